"""A linopy model whose structure is built once and whose data is set for each window.

New data is written in place into linopy's own numpy arrays, past its API, since building a model takes far
longer than solving a small one. linopy does not promise that this works. It relies on three things:

- linopy keeps the arrays that `_writable_array` puts into it, and does not replace them with copies.
- It reads them anew whenever the model is copied or passed to a solver.
- It numbers variables and rows in the order of adding, and keeps coefficients by [row, term] as given.

tests/ies_model/algebra/test_linopy_arrays.py fails if a new linopy breaks one of these.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Literal

import linopy
import numpy as np
import xarray as xr
from linopy.constants import TERM_DIM

from ies_model.algebra.big_m import BigMBounds
from ies_model.algebra.soft_limits import RankedSlack
from ies_model.algebra.terms import (
    STEP,
    Approximation,
    CommittedUnit,
    Derived,
    MutualExclusion,
    Row,
    Term,
    Var,
    product,
    scaled,
    total,
)
from ies_model.core.base import Array
from ies_model.core.ranks import RANKS, Rank
from ies_model.core.window import Data, Window, lasting

PIN_SLACK_KW = 1e-5  # pinned flows that depend on each other agree only so far


class Problem:
    """The unit commitment and dispatch MILP of one site, over a fixed number of steps.

    It is used in two phases:

    1. Build, once. Each component sets `owner` to its name, and adds variables, constraints and costs. Any
       `Data` among them is a constant or a function of the `Window`. `finish` ends this phase.
    2. For each plan, `set_data` evaluates those functions and writes the results into the linopy model.

    It also records the structure that the solver makes use of, such as units and mutual exclusions.
    """

    def __init__(self, steps: int, step_hours: float) -> None:
        self.model = linopy.Model()
        self.steps = steps
        self.step_hours = step_hours
        self.times = np.zeros(0)  # of the steps
        self.owner = ""  # the component that is being added: it names things, and its data sees its state

        # The model. Variables and rows are in the order of linopy's labels.
        self.variables: list[Var] = []
        self.rows: dict[str, Row] = {}
        self.rows_with_data: list[Row] = []  # those whose coefficients change
        self.costs = np.zeros(0)  # by variable label
        self.fixed_cost = 0.0  # linopy's objective has no constant, but the relative gap needs it

        # What the components have added.
        self.accounts: dict[str, list[Term]] = defaultdict(list)
        self.fields: dict[str, dict[str, Var]] = {}  # by component
        self._by_owner: dict[str, tuple[list[Var], list[Row]]] = defaultdict(lambda: ([], []))

        # Structure, for the solver.
        self.binaries: list[Var] = []  # without the indicators of mutual exclusions
        self.committed_units: list[CommittedUnit] = []
        self.mutual_exclusions: list[MutualExclusion] = []
        self.balances: list[Row] = []  # of the carriers
        self.minimum_loads: list[tuple[Var, Var, Array]] = []  # a binary, a flow, its minimum where that is 1
        self.switched_flows: list[tuple[Var, Var]] = []  # a binary, and a flow that is zero where that is
        self.approximations: list[Approximation] = []
        self.big_m = BigMBounds()
        self.ranked_slacks: list[RankedSlack] = []  # in the order of `RANKS`
        self._slack_terms: dict[Rank, list[Term]] = {rank: [] for rank in RANKS}

        # What `set_data` evaluates.
        self._cost_terms: list[Term] = []
        self._fixed_costs: list[tuple[str, Callable[[Window], float | Array]]] = []
        self._setters: list[Callable[[Window], None]] = []
        self._derived_setters: list[Callable[[Window], None]] = []

    def variable(
        self,
        name: str,
        lower: Data = 0.0,
        upper: Data = np.inf,
        *,
        binary: bool = False,
        dims: dict[str, int] | None = None,
    ) -> Var:
        """Adds a variable for each step, or over `dims`, which gives each dimension's size."""
        dims = dims or {STEP: self.steps}
        coords = {dim: np.arange(size) for dim, size in dims.items()}
        variable = self.model.add_variables(coords=coords, name=f"{self.owner}.{name}", binary=binary)
        var = Var(
            labels=variable.labels.values,
            lower=_writable_array(variable.data, "lower"),
            upper=_writable_array(variable.data, "upper"),
            dim=next(iter(dims)),
        )
        self.bind(var.lower, lower)
        self.bind(var.upper, 1.0 if binary and upper is np.inf else upper)
        self.variables.append(var)
        self._by_owner[self.owner][0].append(var)
        if binary:
            self.binaries.append(var)
        return var

    def rated(self, name: str, limit_kw: Callable[[Window], Array]) -> Var:
        """Adds a flow from zero up to a rating.

        A huge rating is replaced by a big-M bound. So a constraint that needs the flow's largest value reads
        its upper bound, as `Derived` data.
        """
        var = self.variable(name, upper=limit_kw)
        self.big_m.rated.append(var)
        return var

    def constraint(
        self, name: str, terms: Sequence[Term], sign: Literal["<=", "=", ">="], rhs: Data = 0.0
    ) -> Row:
        """Adds a constraint: the sum of coefficient × variable over `terms`, `sign`, `rhs`."""
        by_variable: dict[Var, list[Data]] = defaultdict(list)
        for coefficient, var in terms:
            by_variable[var].append(coefficient)
        _, first = terms[0]
        dim, size = first.dim, len(first.labels)
        labels = np.hstack([var.labels.reshape(size, -1) for var in by_variable])
        row_and_term = (dim, TERM_DIM)
        arrays = {
            "vars": (row_and_term, labels),
            "coeffs": (row_and_term, np.ones(labels.shape)),
            "sign": (dim, np.full(size, sign)),
            "rhs": (dim, np.zeros(size)),
        }
        # Ready-made arrays: linopy's operators align and copy for some milliseconds each.
        constraint = linopy.Constraint(
            xr.Dataset(arrays, {dim: np.arange(size)}), self.model, skip_broadcast=True
        )
        name = f"{self.owner}.{name}"
        data = self.model.add_constraints(constraint, name=name).data
        row = Row(
            data["labels"].values,
            labels,
            _writable_array(data, "coeffs"),
            _writable_array(data, "rhs"),
            sign,
            dim,
        )
        self._by_owner[self.owner][1].append(row)
        column = 0
        for var, coefficients in by_variable.items():
            width = var.labels.size // size
            target = row.coefficients[:, column : column + width]
            self.bind(target if var.labels.ndim == 2 else target[:, 0], total(coefficients))
            column += width
        self.bind(row.rhs, rhs)
        self.rows[name] = row
        if any(callable(coefficient) for coefficient, _ in terms):
            self.rows_with_data.append(row)
        return row

    def owner_variables_and_rows(self) -> tuple[list[Var], list[Row]]:
        """The current component's variables and rows. The lists grow as it adds more."""
        return self._by_owner[self.owner]

    def at_least_while(self, flow: Var, minimum_kw: Data, on: Var) -> None:
        """Records a flow's minimum load where a binary is 1, for the solver's cuts.

        It adds no constraint: the rows must already imply it.
        """
        values_kw = np.zeros(self.steps)
        self.bind(values_kw, minimum_kw)
        self.minimum_loads.append((on, flow, values_kw))

    def mutual_exclusion(self, name: str, first: Var, second: Var) -> None:
        """Lets at most one of two flows be above zero in a step, by an indicator and big-M constraints.

        The first flow is the one that supplies the site.
        """
        is_first = self.variable(name, binary=True)
        self.binaries.pop()  # the solver makes it binary only once a solution violates the exclusion
        first_max, second_max = Derived(lambda _: -first.upper), Derived(lambda _: second.upper)
        self.constraint(f"only_when_{name}", [(1, first), (first_max, is_first)], "<=")
        self.constraint(f"only_when_not_{name}", [(1, second), (second_max, is_first)], "<=", second_max)
        self.mutual_exclusions.append(MutualExclusion(first, second, is_first))

    def only_while(self, name: str, flows: Sequence[Var], on: Var) -> None:
        """Holds flows at zero where a binary is 0, by a big-M constraint. Only one may run at a time."""
        minus_big_m = Derived(lambda _: -np.max([flow.upper for flow in flows], axis=0))
        self.constraint(name, [*((1, flow) for flow in flows), (minus_big_m, on)], "<=")
        self.switched_flows += [(on, flow) for flow in flows]

    def pin(self, var: Var, bounds: Callable[[Window], tuple[Array, Array] | None]) -> None:
        """Narrows a variable to the lower and upper bounds that are not NaN, as far as its own allow."""
        owner = self.owner
        unpinned = var.lower.copy(), var.upper.copy()

        def release(_: Window) -> None:
            var.lower[:], var.upper[:] = unpinned

        def hold(window: Window) -> None:
            if (wanted := bounds(window.of(owner))) is not None:
                lower, upper = (np.clip(bound, var.lower, var.upper) for bound in wanted)
                var.lower[:] = np.fmax(var.lower, lower - PIN_SLACK_KW)
                var.upper[:] = np.fmin(var.upper, upper + PIN_SLACK_KW)

        self._setters = [release, *self._setters, hold]

    def cost(self, per_unit: Data, var: Var) -> None:
        """Adds per_unit × var to the objective."""
        self._cost_terms.append((self.owned(per_unit), var))

    def soft_limit(self, rank: Rank, amount: Data, slack: Var) -> None:
        """Ranks and prices a slack variable. The limit is missed by amount × slack, such as hours × kW."""
        self._slack_terms[rank].append((self.owned(amount), slack))
        self.cost(product(rank.penalty, amount), slack)

    def slack_by_step(self, rank: Rank, values: Array) -> Array:
        """The sum of a rank's slack variables in a solution. Each must have a value for each step."""
        return sum((values[slack.labels] for _, slack in self._slack_terms[rank]), np.zeros(self.steps))

    def constant_cost(self, amount: Callable[[Window], float | Array]) -> None:
        """Adds money to the objective that no decision changes."""
        self._fixed_costs.append((self.owner, amount))

    def terms(self, account: str, factor: Data = 1.0) -> list[Term]:
        """All that the components put into an account, such as a carrier's balance."""
        return scaled(self.accounts[account], factor)

    def amounts(self, account: str, factor: float = 1.0) -> list[Term]:
        """An account's terms times each step's length, which turns kW into kWh."""
        return scaled(self.terms(account, factor), lasting)

    def owned(self, data: Data) -> Data:
        """The same data, seeing the state of the current component whichever window it is given."""
        owner = self.owner
        return (lambda window: data(window.of(owner))) if callable(data) else data

    def bind(self, target: Array, data: Data) -> None:
        """Fills an array of the model now or, if `data` is a function, at each `set_data`.

        It writes in place, since `target` is usually one of linopy's own arrays or a view of one.
        """
        if not callable(data):
            target[...] = data
            return
        owner = self.owner

        def fill(window: Window) -> None:
            target[...] = data(window.of(owner))

        if isinstance(data, Derived):
            self._derived_setters.append(fill)
        else:
            self._setters.append(fill)

    def finish(self) -> None:
        """Ends the building. It adds a row for each rank, and the objective over every variable."""
        self.owner = "slack"
        self.ranked_slacks = [
            self._ranked_slack(rank, terms) for rank, terms in self._slack_terms.items() if terms
        ]
        labels = np.concatenate([var.labels.ravel() for var in self.variables])
        arrays = xr.Dataset({"vars": (TERM_DIM, labels), "coeffs": (TERM_DIM, np.ones(len(labels)))})
        self.model.add_objective(linopy.LinearExpression(arrays, self.model))
        self.costs = _writable_array(self.model.objective.expression.data, "coeffs")

    def _ranked_slack(self, rank: Rank, terms: list[Term]) -> RankedSlack:
        def unbounded(_: Window) -> float:
            return 0.0

        all_slacks = [(unbounded, slack.for_each("total", 1)) for _, slack in terms]
        row = self.constraint(rank.name, all_slacks, "<=", unbounded)
        amounts = np.zeros(row.variables.size)
        first = 0
        for amount, slack in terms:
            self.bind(amounts[first : first + slack.labels.size], amount)
            first += slack.labels.size
        return RankedSlack(row, amounts)

    @contextmanager
    def minimising(self, slack: RankedSlack) -> Iterator[None]:
        """Makes one rank's slack the whole objective for a while, with no costs to approximate."""
        money = self.costs.copy(), self.fixed_cost, self.approximations
        self.costs[:], self.fixed_cost, self.approximations = 0, 0.0, []
        self.costs[slack.labels] = slack.weights
        try:
            yield
        finally:
            self.costs[:], self.fixed_cost, self.approximations = money

    def set_data(self, window: Window) -> None:
        """Writes a window's bounds, coefficients, right-hand sides and costs into linopy's own arrays."""
        self.times = window.times
        for fill in self._setters:
            fill(window)
        self.big_m.apply()
        for fill in self._derived_setters:
            fill(window)
        self.costs[:] = 0
        for per_unit, var in self._cost_terms:
            self.costs[var.labels] += per_unit(window) if callable(per_unit) else per_unit
        self.fixed_cost = sum(float(np.sum(amount(window.of(owner)))) for owner, amount in self._fixed_costs)


def _writable_array(data: xr.Dataset, name: str) -> Array:
    """Puts a writable copy of an array into the linopy model, and returns it.

    Writing into it then changes the model. The array that linopy made may be a read-only broadcast scalar.
    """
    array = np.array(data.variables[name].values, dtype=float)
    data.variables[name].values = array
    return array
