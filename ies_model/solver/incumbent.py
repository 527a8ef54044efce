"""The best solution so far, the lower bound on the optimum, and the rule for when to stop."""

from collections.abc import Callable

import numpy as np

from ies_model.solver.highs import LpSolution

ABSOLUTE_GAP = 1e-6  # money


class Incumbent:
    """The best feasible solution and the best lower bound that any strategy has found.

    The search stops at the relative `target_gap`. `approximation_tolerance` gives, for an objective, the
    money by which the outer approximation may understate it. That comes on top of the gap.
    """

    def __init__(
        self, bound: float, target_gap: float, approximation_tolerance: Callable[[float], float]
    ) -> None:
        self.solution: LpSolution | None = None
        self.bound = bound
        self.target_gap = target_gap
        self._approximation_tolerance = approximation_tolerance

    def offer(self, candidate: LpSolution | None) -> bool:
        """Keeps a feasible solution if it is cheaper than the incumbent. Returns whether it was."""
        if candidate is None or candidate.objective >= self.objective:
            return False
        self.solution = candidate
        return True

    def raise_bound(self, bound: float) -> None:
        """Keeps a lower bound if it is tighter."""
        self.bound = max(self.bound, bound)

    @property
    def objective(self) -> float:
        """The incumbent's cost; infinite while there is none."""
        return np.inf if self.solution is None else self.solution.objective

    @property
    def gap(self) -> float:
        """The relative MIP gap; infinite while there is no solution."""
        if self.solution is None:
            return np.inf
        return max(self.objective - self.bound, 0) / max(abs(self.objective), 1)

    def is_within(self, gap: float) -> bool:
        """Whether there is a solution that is proven to be within this relative gap of the optimum."""
        if self.solution is None:
            return False
        allowed = gap * abs(self.objective) + self._approximation_tolerance(self.objective) + ABSOLUTE_GAP
        return self.objective - self.bound <= allowed

    def is_good_enough(self) -> bool:
        """Whether the search may stop."""
        return self.is_within(self.target_gap)
