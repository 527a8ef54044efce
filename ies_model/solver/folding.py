"""A smaller model to branch on, made by tying variables together and averaging their rows.

Twins are folded into one unit that may be on several times. That loses no plan, so its bound holds.
Steps may also be folded into blocks. That gives a good plan far sooner, but no bound.
"""

import numpy as np
from scipy import sparse

from ies_model.algebra.problem import Problem
from ies_model.algebra.terms import STEP, CommittedUnit, MutualExclusion
from ies_model.core.base import Array
from ies_model.core.calendar import HOUR_S
from ies_model.solver.cuts import giving_only_what_is_taken
from ies_model.solver.matrices import Matrices
from ies_model.solver.twins import grouped, turns

NEAR_S = HOUR_S  # the steps that start this soon are the ones acted on, and so stay apart
ROUNDING = 1e-12  # what is left where two coefficients cancel


def hourly_blocks(problem: Problem) -> Array:
    """Whether each step starts a block: the near ones, each full hour, and where a hold begins or ends."""
    starts: Array = (problem.times < problem.times[0] + NEAR_S) | (problem.times % HOUR_S == 0)
    for var in problem.binaries:
        if var.dim == STEP:
            starts[1:] |= (np.diff(var.lower) != 0) | (np.diff(var.upper) != 0)
    return starts


class Folding:
    def __init__(
        self,
        problem: Problem,
        binary_rules: list[MutualExclusion],
        starts_block: Array,
        *,
        joins_twins: bool = True,
    ) -> None:
        self._problem, self._starts_block = problem, starts_block
        self._head = np.maximum.accumulate(np.where(starts_block, np.arange(problem.steps), 0))
        whole = Matrices.of(problem)
        units = problem.committed_units
        self._groups = grouped(units, whole) if joins_twins else [[unit] for unit in units]
        self.has_twins = len(self._groups) < len(units)
        for unit in units:  # a twin that is bound to its state is not there to take the other's turn
            whole.row_upper[(unit.min_up if unit.was_on else unit.min_down).labels[: unit.steps_held]] -= 1
        cuts = [cut for rule in binary_rules for cut in giving_only_what_is_taken(problem, whole, rule)]
        self._place, shares = self._columns()
        self._spread = sparse.csr_array((shares, (np.arange(len(shares)), self._place)))
        self.model = self._folded(whole.with_rows(cuts), shares)
        binaries = [*problem.binaries, *(rule.is_first for rule in binary_rules)]
        # Where heat has nowhere to go, it is how long each unit runs in all that settles the cost.
        self._totals = (
            [np.unique(self._place[group[0].on.labels]) for group in self._groups] if binary_rules else []
        )
        self.is_integer = np.append(np.zeros(len(self.model.costs), bool), np.ones(len(self._totals), bool))
        for var in binaries:
            self.is_integer[self._place[var.labels]] = True
        self.model = self.model.with_totals(self._totals)

    def _columns(self) -> tuple[Array, Array]:
        """For each variable: its column in the folded model, and its share of that."""
        same, shares = np.arange(len(self._problem.costs)), np.ones(len(self._problem.costs))
        for var in self._problem.variables:
            if var.dim == STEP:
                same[var.labels] = var.labels[self._head]
        for group in self._groups:
            for unit in group:
                same[unit.columns], shares[unit.columns] = same[group[0].columns], 1 / len(group)
                for events in (unit.starts, unit.stops):  # a unit switches only as a block starts
                    shares[events.labels] *= self._starts_block
        return np.unique(same, return_inverse=True)[1], shares

    def _mean_of_rows(self, count: int) -> sparse.csr_array:
        same, weights = np.arange(count), np.ones(count)
        cuts = np.arange(sum(len(row.rhs) for row in self._problem.rows.values()), count)
        in_steps = [row.labels for row in self._problem.rows.values() if row.dim == STEP]
        for labels in (*in_steps, *cuts.reshape(-1, self._problem.steps)):
            same[labels] = labels[self._head]
        for group in self._groups:
            for unit in group:
                same[unit.rows] = same[group[0].rows]
                for row in (unit.min_up, unit.min_down):  # a block's first is the tightest
                    weights[row.labels] = self._starts_block
        place, used = np.unique(same, return_inverse=True)[1], np.flatnonzero(weights)
        return sparse.csr_array(
            (1 / np.bincount(place, weights)[place[used]], (place[used], used)), (place.max() + 1, count)
        )

    def _folded(self, whole: Matrices, shares: Array) -> Matrices:
        mean = self._mean_of_rows(len(whole.row_lower))
        cells = mean @ whole.cells @ self._spread
        cells.data[np.abs(cells.data) < ROUNDING] = 0
        cells.eliminate_zeros()
        lower, upper = (
            np.bincount(self._place, np.where(shares > 0, ends, 0)) / np.bincount(self._place, shares)
            for ends in (whole.lower, whole.upper)
        )
        rows = mean @ whole.row_lower, mean @ whole.row_upper
        return Matrices(cells, *rows, whole.costs @ self._spread, lower, upper, whole.fixed_cost)

    @property
    def steps(self) -> Array:
        """A step that each column stands for, or -1."""
        steps = np.full(len(self.model.costs), -1)
        for var in self._problem.variables:
            if var.dim == STEP:
                steps[self._place[var.labels.T]] = self._head
        return steps

    def fold(self, values: Array) -> Array:
        """A solution as one of the folded model, if each step is its own block."""
        folded = np.bincount(self._place, values)
        return np.append(folded, [folded[columns].sum() for columns in self._totals])

    def unfold(self, folded: Array) -> Array:
        values: Array = self._spread @ folded[: self._spread.shape[1]]
        for twins in self._groups:
            if len(twins) > 1:
                _share_out(twins, values)
        return values


def _share_out(twins: list[CommittedUnit], values: Array) -> None:
    """Gives the twins their turns, and the flows to those that are on."""
    running = np.round(sum(values[unit.on.labels] for unit in twins))
    for unit, on in zip(twins, turns(twins, running), strict=True):
        share = np.where(running > 0, on * len(twins) / np.maximum(running, 1), 1)
        for var in unit.variables:
            if var.dim == STEP:
                values[var.labels.T] *= share
        values[unit.on.labels] = on
