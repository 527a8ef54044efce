"""A linopy model whose structure is built once and whose data is set for each window.

Wherever a bound, coefficient, right-hand side or cost is given as a function of the window, the
problem remembers the array of the linopy model that it fills. `set_data` calls them all again.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Literal

import linopy
import numpy as np
import xarray as xr
from linopy.constants import TERM_DIM

from ies_model.algebra.big_m import BigMBounds
from ies_model.algebra.terms import (
    STEP,
    Approximation,
    CommittedUnit,
    Derived,
    MutualExclusion,
    Row,
    Term,
    Var,
    scaled,
    total,
)
from ies_model.core.base import Array
from ies_model.core.window import Data, Window, lasting

PIN_SLACK_KW = 1e-5  # pinned flows that depend on each other agree only so far


class Problem:
    def __init__(self, steps: int, step_hours: float) -> None:
        self.model = linopy.Model()
        self.steps, self.step_hours = steps, step_hours
        self.owner = ""  # the component that is being added: it names things, and its data sees its state
        self.accounts: dict[str, list[Term]] = defaultdict(list)
        self.fields: dict[str, dict[str, Var]] = {}  # by component
        self.variables: list[Var] = []
        self.binaries: list[Var] = []
        self.committed_units: list[CommittedUnit] = []
        self.least_flows: list[tuple[Var, Var, Array]] = []  # a binary, a flow, and its least where that is 1
        self.balances: list[Row] = []  # of the carriers
        self.times = np.zeros(0)  # of the steps
        self._parts: dict[str, tuple[list[Var], list[Row]]] = defaultdict(lambda: ([], []))  # by owner
        self.mutual_exclusions: list[MutualExclusion] = []
        self.gates: list[tuple[Var, Var]] = []  # a binary, and a flow that is zero where that is
        self.curves: list[Approximation] = []
        self.big_m = BigMBounds()
        self.rows: dict[str, Row] = {}
        self.rows_with_data: list[Row] = []  # those whose coefficients change
        self.costs = np.zeros(0)  # by variable label
        self.fixed_cost = 0.0  # linopy's objective has no constant, but the relative gap needs it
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
        dims = dims or {STEP: self.steps}
        coords = {dim: np.arange(size) for dim, size in dims.items()}
        variable = self.model.add_variables(coords=coords, name=f"{self.owner}.{name}", binary=binary)
        bounds = [_own_array(variable.data, bound) for bound in ("lower", "upper")]
        var = Var(variable.labels.values, bounds[0], bounds[1], next(iter(dims)))
        self.bind(var.lower, lower)
        self.bind(var.upper, 1.0 if binary and upper is np.inf else upper)
        self.variables.append(var)
        self._parts[self.owner][0].append(var)
        if binary:
            self.binaries.append(var)
        return var

    def rated(self, name: str, limit_kw: Callable[[Window], Array]) -> Var:
        """A flow up to a rating. A rule that needs its largest value reads its bound, as `Derived` data."""
        var = self.variable(name, upper=limit_kw)
        self.big_m.rated.append(var)
        return var

    def constraint(
        self, name: str, terms: Sequence[Term], sign: Literal["<=", "=", ">="], rhs: Data = 0.0
    ) -> Row:
        """Adds: the sum of coefficient × variable over `terms`, `sign`, `rhs`."""
        by_variable: dict[Var, list[Data]] = defaultdict(list)
        for coefficient, var in terms:
            by_variable[var].append(coefficient)
        dim, size = terms[0][1].dim, len(terms[0][1].labels)
        labels = np.hstack([var.labels.reshape(size, -1) for var in by_variable])
        cells = (dim, TERM_DIM)
        arrays = {
            "vars": (cells, labels),
            "coeffs": (cells, np.ones(labels.shape)),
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
            data["labels"].values, labels, _own_array(data, "coeffs"), _own_array(data, "rhs"), sign, dim
        )
        self._parts[self.owner][1].append(row)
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
        return self._parts[self.owner]

    def at_least_while(self, flow: Var, least: Data, on: Var) -> None:
        """Tells the search what the rows already imply: a flow is at least this where a binary is 1."""
        self.least_flows.append((on, flow, np.zeros(self.steps)))
        self.bind(self.least_flows[-1][2], least)

    def mutual_exclusion(self, name: str, first: Var, second: Var) -> None:
        """At most one of two flows is above zero in a step. The first is the one that gives to the site."""
        is_first = self.variable(name, binary=True)
        self.binaries.pop()  # the solver makes it binary only once a solution breaks the rule
        first_max, second_max = Derived(lambda _: -first.upper), Derived(lambda _: second.upper)
        self.constraint(f"only_when_{name}", [(1, first), (first_max, is_first)], "<=")
        self.constraint(f"only_when_not_{name}", [(1, second), (second_max, is_first)], "<=", second_max)
        self.mutual_exclusions.append(MutualExclusion(first, second, is_first))

    def only_while(self, name: str, flows: Sequence[Var], on: Var) -> None:
        """Flows of which one at a time may be above zero, and only where a binary is 1."""
        most = Derived(lambda _: -np.max([flow.upper for flow in flows], axis=0))
        self.constraint(name, [*((1, flow) for flow in flows), (most, on)], "<=")
        self.gates += [(on, flow) for flow in flows]

    def pin(self, var: Var, values: Callable[[Window], Array | None]) -> None:
        """Holds a variable at the values that are not NaN, as far as its bounds allow."""
        owner, rated = self.owner, (var.lower.copy(), var.upper.copy())

        def release(_: Window) -> None:
            var.lower[:], var.upper[:] = rated

        def hold(window: Window) -> None:
            if (wanted := values(window.of(owner))) is not None:
                held = np.clip(wanted, var.lower, var.upper)
                var.lower[:] = np.fmax(var.lower, held - PIN_SLACK_KW)
                var.upper[:] = np.fmin(var.upper, held + PIN_SLACK_KW)

        self._setters = [release, *self._setters, hold]

    def cost(self, per_unit: Data, var: Var) -> None:
        self._cost_terms.append((self.owned(per_unit), var))

    def constant_cost(self, amount: Callable[[Window], float | Array]) -> None:
        self._fixed_costs.append((self.owner, amount))

    def terms(self, account: str, factor: Data = 1.0) -> list[Term]:
        """All that the components put into an account, such as a carrier's balance."""
        return scaled(self.accounts[account], factor)

    def amounts(self, account: str, factor: float = 1.0) -> list[Term]:
        """The same over each step's length: kWh of kW."""
        return scaled(self.terms(account, factor), lasting)

    def owned(self, data: Data) -> Data:
        """The same data, seeing the state of the current component whichever window it is given."""
        owner = self.owner
        return (lambda window: data(window.of(owner))) if callable(data) else data

    def bind(self, target: Array, data: Data) -> None:
        """Fills an array of the model now or, if `data` is a function, at each `set_data`."""
        if not callable(data):
            target[...] = data
            return
        owner = self.owner

        def fill(window: Window) -> None:
            target[...] = data(window.of(owner))

        (self._derived_setters if isinstance(data, Derived) else self._setters).append(fill)

    def finish(self) -> None:
        """Adds the objective, with a coefficient for every variable."""
        labels = np.concatenate([var.labels.ravel() for var in self.variables])
        arrays = xr.Dataset({"vars": (TERM_DIM, labels), "coeffs": (TERM_DIM, np.ones(len(labels)))})
        self.model.add_objective(linopy.LinearExpression(arrays, self.model))
        self.costs = _own_array(self.model.objective.expression.data, "coeffs")

    def set_data(self, window: Window) -> None:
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


def _own_array(data: xr.Dataset, name: str) -> Array:
    """A writable array inside the linopy model; linopy's own may be a broadcast scalar."""
    array = np.array(data.variables[name].values, dtype=float)
    data.variables[name].values = array
    return array
