"""A long span as parts that are searched apart. In one tree, each day's branches would multiply the others'.

A part has its own copy of whatever its rows need from outside, such as the levels before its first step, at
the prices that the duals of the whole set. So what integers add to the parts' costs adds up to a bound for
the whole. Where two parts disagree about what they share, they can be joined.
"""

import time
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ies_model.core.base import Array
from ies_model.errors import PlanningError
from ies_model.solver.highs import Effort, Highs, Result
from ies_model.solver.matrices import Matrices

PART_HOURS = 48
GAP_SHARE = 0.5  # of the gap that the parts may leave open; the rest is for their joints
AGREED = 1e-6


class Part(NamedTuple):
    first: int  # step
    past: int
    columns: Array
    costs: Array
    values: Array
    least_rise: float  # of its cost, above the solution with no integers


class Parts:
    def __init__(
        self, model: Matrices, is_integer: Array, steps: Array, relaxed: Result, gap: float, deadline: float
    ) -> None:
        """`steps` has each column's step, or -1. `relaxed` is the model's optimum with no integers."""
        self._model, self._is_integer, self._relaxed = model, is_integer, relaxed
        self._duals, self._reduced_costs = relaxed.duals, relaxed.reduced_costs
        self._gap, self._deadline, self._step_count = gap, deadline, int(steps.max()) + 1
        cells = model.cells.tocoo()
        self._row_first = np.full(len(model.row_lower), self._step_count)
        self._row_last = np.full(len(model.row_lower), -1)
        timed = steps[cells.col] >= 0
        np.minimum.at(self._row_first, cells.row[timed], steps[cells.col[timed]])
        np.maximum.at(self._row_last, cells.row[timed], steps[cells.col[timed]])
        self._steps = steps.copy()  # a column of no step, such as a missed end level, goes with its last row
        np.maximum.at(self._steps, cells.col[~timed], self._row_last[cells.row[~timed]])
        self._parts: list[Part] = []

    @property
    def bound(self) -> float:
        return self._relaxed.objective + sum(part.least_rise for part in self._parts)

    @property
    def values(self) -> Array:
        """Each part's own steps, side by side. Only at the joints can they break a row."""
        values = self._relaxed.values.copy()
        for part in self._parts:
            own = self._within(part.first, part.past)[part.columns]
            values[part.columns[own]] = part.values[own]
        return values

    def mended(self) -> Array:
        """Like `values`, but each part that disagrees is searched again from where the last one ends."""
        values = self.values
        for part in self._parts:
            if self._disagreement(part, values) > AGREED:
                own, again = self._within(part.first, part.past)[part.columns], part
                with suppress(PlanningError):  # then the joint stays broken
                    again = self._searched(part.first, part.past, None, 1 / len(self._parts), before=values)
                values[part.columns[own]] = again.values[own]
        return values

    def search(self, count: int) -> None:
        edges = np.linspace(0, self._step_count, count + 1).astype(int).tolist()
        self._parts = [
            self._searched(first, past, None, 1 / (count - done))
            for done, (first, past) in enumerate(pairwise(edges))
        ]

    def join_worst(self, plan: Array | None) -> bool:
        """Searches two parts again as one. `plan` is what became of `values`. False if that cannot help."""
        losses = [1.0 if plan is None else self._loss(part, plan) for part in self._parts]
        values = self.values
        weights = [
            self._disagreement(later, values) * sum(own)
            for later, own in zip(self._parts[1:], pairwise(losses), strict=True)
        ]
        if len(weights) < 2 or max(weights) <= AGREED or time.monotonic() >= self._deadline:
            return False
        at = int(np.argmax(weights))
        earlier, later = self._parts[at : at + 2]
        joined = self._searched(earlier.first, later.past, plan, 1 / 2)
        least_rise = max(joined.least_rise, earlier.least_rise + later.least_rise)
        self._parts[at : at + 2] = [joined._replace(least_rise=least_rise)]
        return True

    def _within(self, first: int, past: int) -> Array:
        return np.asarray((self._steps >= first) & (self._steps < past))

    def _loss(self, part: Part, plan: Array) -> float:
        """The part's share of the gap between a plan and the bound."""
        return float(part.costs @ (plan - self._relaxed.values)[part.columns]) - part.least_rise

    def _disagreement(self, part: Part, values: Array) -> float:
        """The most by which a copy differs from its original, as a share of its range."""
        ranges = (self._model.upper - self._model.lower)[part.columns]
        apart = np.abs(part.values - values[part.columns]) / np.maximum(ranges, 1)
        return float(apart[self._within(0, part.first)[part.columns]].max(initial=0))

    def _searched(
        self, first: int, past: int, plan: Array | None, time_share: float, before: Array | None = None
    ) -> Part:
        whole, relaxed, length = self._model, self._relaxed, past - first
        # A row over much more than the part, such as a period's total, acts only through its dual.
        rows = (self._row_last >= first) & (self._row_last < past) & (self._row_first >= first - length)
        is_own, cells = self._within(first, past), whole.cells[np.flatnonzero(rows)]
        columns = np.union1d(np.flatnonzero(is_own), cells.indices)
        costs = (self._duals[rows] @ cells + np.where(is_own, self._reduced_costs, 0))[columns]
        model = Matrices(
            *(cells[:, columns], whole.row_lower[rows], whole.row_upper[rows]),
            *(costs, whole.lower[columns], whole.upper[columns]),
            fixed_cost=relaxed.objective - costs @ relaxed.values[columns],  # so gaps are of the whole cost
        )
        effort = Effort(self._gap * GAP_SHARE * length / self._step_count)
        if before is not None:
            is_given = self._within(0, first)[columns]
            model.lower[is_given] = model.upper[is_given] = before[columns][is_given]
        time_s = time_share * (self._deadline - time.monotonic())
        start = None if plan is None else plan[columns]
        found = Highs.solve_mixed(model, self._is_integer[columns], start, effort, time_s)
        if found is None:
            return Part(first, past, columns, costs, relaxed.values[columns], 0.0)
        return Part(first, past, columns, costs, found.values, max(found.bound - relaxed.objective, 0))
