"""Lagrangian decomposition in time, for the weeks that a backtest's perfect-foresight run solves at once.

In one tree, each day's branches would multiply the others'. So the span is split into subproblems that are
solved apart. Each has a copy of the earlier variables that its rows need, such as the state of charge before
its first step. The coupling constraints, copy = original, are priced by the duals of the LP relaxation. So
what integrality adds to the subproblems' costs sums to a lower bound for the whole. Where two neighbours
violate their coupling constraints, they can be merged.

The planner never imports this module, and `make lint` checks that. The backtest passes `decompose_in_time`
to `Search.run`.
"""

from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ies_model.core.base import Array
from ies_model.errors import PlanningError
from ies_model.solver.aggregation import Aggregation
from ies_model.solver.deadline import Deadline
from ies_model.solver.highs import Highs, LpSolution, MilpOptions
from ies_model.solver.incumbent import Incumbent
from ies_model.solver.matrices import Matrices
from ies_model.solver.relaxation import Relaxation

SUBPROBLEM_HOURS = 48
GAP_SHARE = 0.5  # of the gap that the subproblems may leave open; the rest is for their coupling
COUPLING_TOLERANCE = 1e-6


def decompose_in_time(relaxation: Relaxation, incumbent: Incumbent, deadline: Deadline) -> None:
    """Improves the incumbent and its bound by decomposition, if the span holds two subproblems or more.

    It starts again whenever the relaxation has become tighter.
    """
    count = int(relaxation.problem.steps * relaxation.problem.step_hours / SUBPROBLEM_HOURS)
    if count < 2:
        return
    version = None
    with suppress(PlanningError):  # whether there is a solution is for the full MILP to say
        while not incumbent.is_good_enough() and version != relaxation.version:
            version = relaxation.version
            _solve_and_merge(relaxation, incumbent, deadline, count)


def _solve_and_merge(relaxation: Relaxation, incumbent: Incumbent, deadline: Deadline, count: int) -> None:
    """Solves `count` subproblems, and merges pairs until the gap is closed or the relaxation is tighter."""
    version = relaxation.version
    full = Aggregation(relaxation.problem, relaxation.enforced_exclusions())
    root = Highs.solve_relaxation(full.model, deadline.left_s())
    if root is None:
        return
    decomposition = TimeDecomposition(
        full.model, full.is_integer, full.column_steps, root, relaxation.mip_gap, deadline
    )
    decomposition.solve(count)

    def dispatch(values: Array) -> LpSolution | None:
        return relaxation.refine_and_dispatch(root._replace(values=full.disaggregate(values)), deadline)

    while True:
        incumbent.raise_bound(decomposition.bound)
        solution = dispatch(decomposition.values) or dispatch(decomposition.repaired_values())
        incumbent.offer(solution)
        if incumbent.is_good_enough() or version != relaxation.version:
            return
        feasible = None if solution is None else full.aggregate(solution.values)
        if not decomposition.merge_worst_pair(feasible):
            return


class Subproblem(NamedTuple):
    """The solved MILP of a range of steps."""

    first_step: int
    end_step: int  # the one after its last
    columns: Array  # of the whole model: those of its steps, and those that it has copies of
    costs: Array  # of these columns, as are the values
    values: Array
    bound_increase: float  # the least that integrality adds to its cost in the LP relaxation


class TimeDecomposition:
    """A MILP as subproblems over consecutive ranges of steps.

    `column_steps` has each column's step, or -1. `root` is the optimum of the model's LP relaxation.
    """

    def __init__(
        self,
        model: Matrices,
        is_integer: Array,
        column_steps: Array,
        root: LpSolution,
        gap: float,
        deadline: Deadline,
    ) -> None:
        self._model = model
        self._is_integer = is_integer
        self._root = root
        self._duals, self._reduced_costs = root.duals, root.reduced_costs
        self._gap = gap
        self._deadline = deadline
        self._step_count = int(column_steps.max()) + 1
        self._subproblems: list[Subproblem] = []

        # The first and the last step that each row involves.
        entries = model.coefficients.tocoo()
        has_step = column_steps[entries.col] >= 0
        self._row_first = np.full(len(model.row_lower), self._step_count)
        self._row_last = np.full(len(model.row_lower), -1)
        np.minimum.at(self._row_first, entries.row[has_step], column_steps[entries.col[has_step]])
        np.maximum.at(self._row_last, entries.row[has_step], column_steps[entries.col[has_step]])
        # A column of no step, such as a missed final state of charge, goes with its last row.
        self._column_steps = column_steps.copy()
        np.maximum.at(self._column_steps, entries.col[~has_step], self._row_last[entries.row[~has_step]])

    @property
    def bound(self) -> float:
        """The Lagrangian lower bound on the whole model."""
        return self._root.objective + sum(subproblem.bound_increase for subproblem in self._subproblems)

    @property
    def values(self) -> Array:
        """The subproblems' solutions side by side. They can violate only the coupling constraints."""
        values = self._root.values.copy()
        for subproblem in self._subproblems:
            self._write(subproblem, values)
        return values

    def repaired_values(self) -> Array:
        """Like `values`, but a subproblem that violates its coupling is solved again with its past fixed."""
        values = self.values
        time_share = 1 / len(self._subproblems)
        for subproblem in self._subproblems:
            if self._coupling_violation(subproblem, values) > COUPLING_TOLERANCE:
                with suppress(PlanningError):  # then the violation stays
                    again = self._solve_range(
                        subproblem.first_step, subproblem.end_step, time_share, past=values
                    )
                    self._write(again, values)
        return values

    def solve(self, count: int) -> None:
        """Splits the steps evenly into `count` subproblems, and solves each in its share of the time left."""
        boundaries = np.linspace(0, self._step_count, count + 1).astype(int).tolist()
        self._subproblems = [
            self._solve_range(first_step, end_step, time_share=1 / (count - done))
            for done, (first_step, end_step) in enumerate(pairwise(boundaries))
        ]

    def merge_worst_pair(self, feasible: Array | None) -> bool:
        """Solves as one the two neighbours whose violated coupling costs most. False if that cannot help.

        `feasible` is the solution that was made of `values`, if any.
        """
        subproblems, values = self._subproblems, self.values
        gaps = [1.0 if feasible is None else self._gap_in(subproblem, feasible) for subproblem in subproblems]
        weights = [
            self._coupling_violation(later, values) * sum(gaps_of_pair)
            for later, gaps_of_pair in zip(subproblems[1:], pairwise(gaps), strict=True)
        ]
        if len(weights) < 2 or max(weights) <= COUPLING_TOLERANCE or self._deadline.left_s() <= 0:
            return False
        worst = int(np.argmax(weights))
        earlier, later = subproblems[worst : worst + 2]
        merged = self._solve_range(earlier.first_step, later.end_step, time_share=1 / 2, mip_start=feasible)
        bound_increase = max(merged.bound_increase, earlier.bound_increase + later.bound_increase)
        subproblems[worst : worst + 2] = [merged._replace(bound_increase=bound_increase)]
        return True

    def _within(self, first_step: int, end_step: int) -> Array:
        """Whether each column belongs to a range of steps."""
        return np.asarray((self._column_steps >= first_step) & (self._column_steps < end_step))

    def _write(self, subproblem: Subproblem, values: Array) -> None:
        """Writes a subproblem's solution, without its copies, into the values of the whole."""
        is_original = self._within(subproblem.first_step, subproblem.end_step)[subproblem.columns]
        values[subproblem.columns[is_original]] = subproblem.values[is_original]

    def _gap_in(self, subproblem: Subproblem, feasible: Array) -> float:
        """A subproblem's share of the gap between a feasible solution and the bound, in money."""
        increase = float(subproblem.costs @ (feasible - self._root.values)[subproblem.columns])
        return increase - subproblem.bound_increase

    def _coupling_violation(self, subproblem: Subproblem, values: Array) -> float:
        """The most by which a copy differs from its original, as a share of its range."""
        ranges = (self._model.upper - self._model.lower)[subproblem.columns]
        differences = np.abs(subproblem.values - values[subproblem.columns]) / np.maximum(ranges, 1)
        is_copy = self._within(0, subproblem.first_step)[subproblem.columns]
        return float(differences[is_copy].max(initial=0))

    def _solve_range(
        self,
        first_step: int,
        end_step: int,
        time_share: float,
        *,
        mip_start: Array | None = None,
        past: Array | None = None,
    ) -> Subproblem:
        """Builds and solves the subproblem of some steps, in a share of the time that is left.

        `mip_start` and `past` are values of the whole model. With `past`, the copies are fixed to it.
        """
        whole, root = self._model, self._root
        length = end_step - first_step
        ends_here = (self._row_last >= first_step) & (self._row_last < end_step)
        # A row over much more than the range, such as a period's total, acts only through its dual.
        rows = ends_here & (self._row_first >= first_step - length)
        coefficients = whole.coefficients[np.flatnonzero(rows)]
        is_original = self._within(first_step, end_step)
        columns = np.union1d(np.flatnonzero(is_original), coefficients.indices)
        costs = (self._duals[rows] @ coefficients + np.where(is_original, self._reduced_costs, 0))[columns]
        model = Matrices(
            coefficients[:, columns],
            row_lower=whole.row_lower[rows],
            row_upper=whole.row_upper[rows],
            costs=costs,
            lower=whole.lower[columns],
            upper=whole.upper[columns],
            fixed_cost=root.objective - costs @ root.values[columns],  # so gaps are of the whole cost
        )
        if past is not None:
            is_copy = self._within(0, first_step)[columns]
            model.lower[is_copy] = model.upper[is_copy] = past[columns][is_copy]
        options = MilpOptions(self._gap * GAP_SHARE * length / self._step_count)
        start = None if mip_start is None else mip_start[columns]
        time_limit_s = time_share * self._deadline.left_s()
        found = Highs.solve_milp(model, self._is_integer[columns], start, options, time_limit_s)
        if found is None:
            return Subproblem(first_step, end_step, columns, costs, root.values[columns], 0.0)
        return Subproblem(
            first_step, end_step, columns, costs, found.values, max(found.bound - root.objective, 0)
        )
