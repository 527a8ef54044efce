"""Aggregation: a smaller MILP to branch on, made by merging variables and averaging their rows.

Identical units become one unit with an integer commitment. That loses no solution, so its bound holds.
Steps may also be aggregated into blocks. That gives a good solution far sooner, but no bound.
"""

import numpy as np
from scipy import sparse

from ies_model.algebra.problem import Problem
from ies_model.algebra.terms import STEP, CommittedUnit, MutualExclusion
from ies_model.core.base import Array
from ies_model.core.calendar import HOUR_S
from ies_model.solver.cuts import discharge_cuts
from ies_model.solver.identical_units import assign_commitment, group_identical
from ies_model.solver.matrices import Matrices

FULL_RESOLUTION_S = HOUR_S  # the steps that start this soon are the ones acted on, and so stay apart
ROUNDING = 1e-12  # what is left where two coefficients cancel


def hourly_blocks(problem: Problem) -> Array:
    """Whether each step starts a block: the first few, each full hour, and where a binary's bounds change."""
    starts: Array = (problem.times < problem.times[0] + FULL_RESOLUTION_S) | (problem.times % HOUR_S == 0)
    for var in problem.binaries:
        if var.dim == STEP:
            starts[1:] |= (np.diff(var.lower) != 0) | (np.diff(var.upper) != 0)
    return starts


class Aggregation:
    """A problem's aggregated MILP, `model` and `is_integer`, with the maps between the two.

    `exclusions` are the mutual exclusions to enforce, with binaries and cuts. `starts_block` says whether
    each step starts a block. By default every step does.
    """

    def __init__(
        self,
        problem: Problem,
        exclusions: list[MutualExclusion],
        starts_block: Array | None = None,
        *,
        aggregate_units: bool = True,
    ) -> None:
        self._problem = problem
        self._starts_block = np.ones(problem.steps, dtype=bool) if starts_block is None else starts_block
        # For each step, the first step of its block.
        self._block_start = np.maximum.accumulate(np.where(self._starts_block, np.arange(problem.steps), 0))

        original = Matrices.of(problem)
        units = problem.committed_units
        self._groups = group_identical(units, original) if aggregate_units else [[unit] for unit in units]
        self.has_identical_units = len(self._groups) < len(units)
        for unit in units:  # one that is held in its initial state cannot switch in place of another
            min_time = unit.min_up if unit.was_on else unit.min_down
            original.row_upper[min_time.labels[: unit.steps_held]] -= 1
        cuts = [cut for exclusion in exclusions for cut in discharge_cuts(problem, original, exclusion)]

        self._column_of, shares = self._merge_columns()
        # The problem's values = this matrix @ the aggregated values.
        self._expansion = sparse.csr_array((shares, (np.arange(len(shares)), self._column_of)))
        model = self._aggregated(original.with_rows(cuts), shares)

        # Where heat has nowhere to go, each unit's total running time settles the cost. So branch on that.
        self._totals: list[Array] = []
        if exclusions:
            self._totals = [np.unique(self._column_of[group[0].on.labels]) for group in self._groups]
        self.model = model.with_totals(self._totals)
        self.is_integer = np.append(np.zeros(len(model.costs), bool), np.ones(len(self._totals), bool))
        for var in (*problem.binaries, *(exclusion.is_first for exclusion in exclusions)):
            self.is_integer[self._column_of[var.labels]] = True

    def _merge_columns(self) -> tuple[Array, Array]:
        """For each variable: its column in the aggregated model, and its share of that column's value."""
        merged_into = np.arange(len(self._problem.costs))
        shares = np.ones(len(self._problem.costs))
        for var in self._problem.variables:
            if var.dim == STEP:
                merged_into[var.labels] = var.labels[self._block_start]
        for group in self._groups:
            for unit in group:
                merged_into[unit.columns] = merged_into[group[0].columns]
                shares[unit.columns] = 1 / len(group)
                for events in (unit.starts, unit.stops):  # a unit switches only as a block starts
                    shares[events.labels] *= self._starts_block
        return np.unique(merged_into, return_inverse=True)[1], shares

    def _mean_of_rows(self, count: int) -> sparse.csr_array:
        """The matrix that averages `count` rows, the problem's and then the cuts, into aggregated rows."""
        merged_into, weights = np.arange(count), np.ones(count)
        cuts = np.arange(sum(len(row.rhs) for row in self._problem.rows.values()), count)
        in_steps = [row.labels for row in self._problem.rows.values() if row.dim == STEP]
        for labels in (*in_steps, *cuts.reshape(-1, self._problem.steps)):
            merged_into[labels] = labels[self._block_start]
        for group in self._groups:
            for unit in group:
                merged_into[unit.rows] = merged_into[group[0].rows]
                for row in (unit.min_up, unit.min_down):  # a block's first is the tightest
                    weights[row.labels] = self._starts_block
        row_of = np.unique(merged_into, return_inverse=True)[1]
        used = np.flatnonzero(weights)
        shares = 1 / np.bincount(row_of, weights)[row_of[used]]
        return sparse.csr_array((shares, (row_of[used], used)), (row_of.max() + 1, count))

    def _aggregated(self, original: Matrices, shares: Array) -> Matrices:
        mean = self._mean_of_rows(len(original.row_lower))
        coefficients = mean @ original.coefficients @ self._expansion
        coefficients.data[np.abs(coefficients.data) < ROUNDING] = 0
        coefficients.eliminate_zeros()

        def merged(bounds: Array) -> Array:
            summed = np.bincount(self._column_of, np.where(shares > 0, bounds, 0))
            return summed / np.bincount(self._column_of, shares)

        return Matrices(
            coefficients,
            row_lower=mean @ original.row_lower,
            row_upper=mean @ original.row_upper,
            costs=original.costs @ self._expansion,
            lower=merged(original.lower),
            upper=merged(original.upper),
            fixed_cost=original.fixed_cost,
        )

    @property
    def column_steps(self) -> Array:
        """For each column, the first step that it stands for, or -1 if it belongs to none."""
        steps = np.full(len(self.model.costs), -1)
        for var in self._problem.variables:
            if var.dim == STEP:
                steps[self._column_of[var.labels.T]] = self._block_start
        return steps

    def aggregate(self, values: Array) -> Array:
        """A solution of the problem as one of the aggregated model. Each step must be a block by itself."""
        aggregated = np.bincount(self._column_of, values)
        return np.append(aggregated, [aggregated[columns].sum() for columns in self._totals])

    def disaggregate(self, aggregated: Array) -> Array:
        """A solution of the aggregated model as values of the problem's variables."""
        values: Array = self._expansion @ aggregated[: self._expansion.shape[1]]
        for group in self._groups:
            if len(group) > 1:
                _share_out(group, values)
        return values


def _share_out(units: list[CommittedUnit], values: Array) -> None:
    """Decides which of some identical units are on, and gives their flows to those, within `values`."""
    running = np.round(sum(values[unit.on.labels] for unit in units))
    for unit, on in zip(units, assign_commitment(units, running), strict=True):
        share = np.where(running > 0, on * len(units) / np.maximum(running, 1), 1)
        for var in unit.variables:
            if var.dim == STEP:
                values[var.labels.T] *= share
        values[unit.on.labels] = on
