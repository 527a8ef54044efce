"""Branch and bound for small trees, with HiGHS solving each node from the last one's basis.

HiGHS's own search spends longer on presolve and cuts than a day with a few units needs for its whole tree.
"""

import heapq
import time
from itertools import count

import numpy as np

from ies_model.algebra.terms import AT_ONCE_KW, MutualExclusion
from ies_model.core.base import Array
from ies_model.errors import PlanningError
from ies_model.solver.highs import Highs, InfeasibleError, Result

MOST_NODES = 200  # past this, HiGHS's cuts pay for themselves
WHOLE = 1e-6  # this near to 0 or 1 counts as decided, as in HiGHS

Pins = dict[int, float]  # values by variable label


class Tree:
    """Always takes the node with the lowest bound next, so that bound holds for the whole tree."""

    def __init__(
        self, highs: Highs, binaries: Array, either_ors: list[MutualExclusion], to_beat: float
    ) -> None:
        self._highs, self._binaries, self._either_ors, self._to_beat = highs, binaries, either_ors, to_beat
        self._nodes: list[tuple[float, int, Pins]] = [(-np.inf, 0, {})]  # a heap, by the parent's objective
        self._ages = count(1)
        self.found: Result | None = None  # the best solution, if any beats the given objective
        self.broken: set[MutualExclusion] = set()  # those that it had to branch on

    @property
    def bound(self) -> float:
        return min(self._nodes[0][0], self._to_beat) if self._nodes else self._to_beat

    def search(self, gap: float, deadline: float) -> bool:
        """Says whether it has closed the gap. If not, the tree is too large or the time is up."""
        for _ in range(MOST_NODES):
            if self._is_closed(gap) or not self._solve_lowest(deadline):
                break
        if not self._nodes and np.isinf(self._to_beat):
            raise InfeasibleError("the model has no feasible solution")
        return self._is_closed(gap)

    def _is_closed(self, gap: float) -> bool:
        if np.isinf(self._to_beat):
            return not self._nodes
        return self._to_beat - self.bound <= gap * abs(self._to_beat)

    def _solve_lowest(self, deadline: float) -> bool:
        """False if it could not be solved. The node then stays, and so the bound still holds."""
        pins = self._nodes[0][2]
        fixed = np.full(len(self._highs.lower), np.nan)
        fixed[list(pins)] = list(pins.values())
        try:
            result = self._highs.solve_linear(fixed, deadline - time.monotonic(), below=self._to_beat)
        except InfeasibleError:
            heapq.heappop(self._nodes)
            return True
        except PlanningError:
            return False
        if result is None:
            return False
        heapq.heappop(self._nodes)
        if result.objective < self._to_beat:
            choices = self._choices(result.values)
            for choice in choices:
                heapq.heappush(self._nodes, (result.objective, -next(self._ages), pins | choice))
            if not choices:
                self.found, self._to_beat = result, result.objective
        return True

    def _choices(self, values: Array) -> list[Pins]:
        """The two ways to mend the worst breach of a rule; none if the solution keeps every rule."""
        undecided = np.minimum(values[self._binaries], 1 - values[self._binaries])
        if undecided.max(initial=0) > WHOLE:
            label = int(self._binaries[undecided.argmax()])
            return [{label: 0}, {label: 1}]
        worst = max(self._either_ors, key=lambda rule: rule.at_once_kw(values).max(), default=None)
        if worst is None or worst.at_once_kw(values).max() <= AT_ONCE_KW:
            return []
        self.broken.add(worst)
        step = worst.at_once_kw(values).argmax()
        return [{int(flow.labels[step]): 0} for flow in (worst.first, worst.second)]
