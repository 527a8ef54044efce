"""The LP relaxation of a problem, and the two ways in which a search tightens it.

- Mutual exclusions are lazy constraints. One is enforced only after a solution has violated it.
- The outer approximation of a quadratic term gets more tangents only where solutions land.

The model stays a relaxation of the exact problem throughout, so every lower bound holds for that too.

An array named `fixed` has an entry for each variable: the value at which it is fixed, or NaN if it is free.
"""

import numpy as np

from ies_model.algebra.problem import Problem
from ies_model.algebra.terms import OVERLAP_TOLERANCE_KW, MutualExclusion
from ies_model.core.base import Array
from ies_model.errors import PlanningError
from ies_model.solver.deadline import Deadline
from ies_model.solver.highs import Highs, InfeasibleError, LpSolution, MilpSolution

MIN_APPROXIMATION_TOLERANCE = 0.02  # money; no gap makes the outer approximation finer than this
MAX_REFINEMENTS = 30


class Relaxation:
    """The LP that a search solves again and again: with the binaries free, or fixed to a commitment.

    It remembers which mutual exclusions are enforced, and how often the outer approximation was refined.
    """

    def __init__(self, problem: Problem, highs: Highs, mip_gap: float) -> None:
        self.problem = problem
        self.highs = highs
        self.mip_gap = mip_gap
        # Their labels. Those of the mutual exclusions are not among them.
        self.binaries = np.concatenate(
            [np.zeros(0, dtype=int), *(var.labels.ravel() for var in problem.binaries)]
        )
        self.refinements = 0
        self._enforced: set[MutualExclusion] = set()

    @property
    def version(self) -> tuple[int, int]:
        """A value that changes when the model becomes tighter, which makes it worth solving again."""
        return len(self._enforced), self.refinements

    # --- Solving

    def solve(self, deadline: Deadline) -> LpSolution:
        """Solves the root relaxation, in which every binary may be fractional."""
        root = self._solve_and_refine(self.nothing_fixed(), deadline)
        if root is None:
            raise PlanningError("the time limit passed with no solution")
        return root

    def dispatch(
        self, values: Array, deadline: Deadline, commitment: Array | None = None
    ) -> LpSolution | None:
        """Economic dispatch: the cheapest feasible solution with the binaries fixed, if one is found.

        The binaries take `commitment`, by default their rounded `values`. Mutual exclusions take their
        direction from `values`. The objective includes the outer approximation's error.
        """
        deadline = deadline.with_grace()
        fixed = self.fix_commitment(np.round(values[self.binaries]) if commitment is None else commitment)
        self.fix_exclusions(values, fixed)
        try:
            solution = self._solve_and_refine(fixed, deadline)
            while solution is not None and self.fix_exclusions(solution.values, fixed):
                solution = self._solve_and_refine(fixed, deadline)
        except InfeasibleError:
            return None
        if solution is None:
            return None
        return solution._replace(objective=solution.objective + self._approximation_error(solution))

    def refine_and_dispatch(self, found: LpSolution | MilpSolution, deadline: Deadline) -> LpSolution | None:
        """Refines the outer approximation around an integer solution, and dispatches its commitment."""
        self._refine(found)
        return self.dispatch(found.values, deadline)

    def _solve_and_refine(self, fixed: Array, deadline: Deadline) -> LpSolution | None:
        """Solves the LP until the outer approximation is fine enough. None if time ran out."""
        while True:
            solution = self.highs.solve_lp(fixed, deadline.left_s())
            if solution is None or not self._refine(solution):
                return solution

    # --- Fixing variables

    def nothing_fixed(self) -> Array:
        return np.full(len(self.problem.costs), np.nan)

    def fix_commitment(self, commitment: Array) -> Array:
        """A `fixed` array with these values of the binaries, and zero for the flows that they switch off."""
        fixed = self.nothing_fixed()
        fixed[self.binaries] = np.abs(commitment)
        for (
            on,
            flow,
        ) in self.problem.switched_flows:  # beside a big M, the solver's tolerance would let it leak
            fixed[flow.labels[(fixed[on.labels] == 0) & (flow.lower == 0)]] = 0
        return fixed

    def fix_exclusions(self, values: Array, fixed: Array) -> bool:
        """Enforces the exclusions that `values` violate, and fixes each enforced one to its larger flow.

        It writes into `fixed`, and returns whether it has fixed any that was still free.
        """
        has_fixed = False
        for exclusion in self.problem.mutual_exclusions:
            labels = exclusion.is_first.labels
            is_free = np.isnan(fixed[labels])
            if (exclusion.overlap_kw(values)[is_free] > OVERLAP_TOLERANCE_KW).any():
                self._enforced.add(exclusion)
            if exclusion in self._enforced and is_free[0]:
                first, second = values[exclusion.first.labels], values[exclusion.second.labels]
                idle = np.maximum(first, second) <= OVERLAP_TOLERANCE_KW
                fix_direction(exclusion, np.where(idle, values[labels] > 0.5, first > second), fixed)
                has_fixed = True
        return has_fixed

    # --- Lazy mutual exclusions

    def enforced_exclusions(self) -> list[MutualExclusion]:
        """The mutual exclusions whose indicator is treated as binary, in the problem's order."""
        return [exclusion for exclusion in self.problem.mutual_exclusions if exclusion in self._enforced]

    def enforce(self, exclusions: set[MutualExclusion]) -> None:
        self._enforced |= exclusions

    def reset_exclusions(self, root: LpSolution) -> set[MutualExclusion]:
        """Enforces only the mutual exclusions that the root relaxation violates. Returns those of before.

        A better solution mostly keeps those that a cruder one violated, so they would only slow the search.
        """
        before = self._enforced
        self._enforced = set()
        self.fix_exclusions(root.values, self.nothing_fixed())
        return before

    # --- Outer approximation

    def approximation_tolerance(self, objective: float) -> float:
        """The money by which the outer approximation may understate a solution of this cost."""
        if not self.problem.approximations:
            return 0.0
        return max(self.mip_gap * abs(objective), MIN_APPROXIMATION_TOLERANCE)

    def _approximation_error(self, solution: LpSolution | MilpSolution) -> float:
        return sum(float(term.errors(solution.values).sum()) for term in self.problem.approximations)

    def _refine(self, solution: LpSolution | MilpSolution) -> bool:
        """Adds tangents around a solution whose cost is understated too much. Returns whether it did."""
        tolerance = self.approximation_tolerance(solution.objective)
        if self._approximation_error(solution) <= tolerance or self.refinements >= MAX_REFINEMENTS:
            return False
        rows = sum(len(term.value.labels) for term in self.problem.approximations)
        for term in self.problem.approximations:
            term.refine(solution.values, tolerance / rows / 2)
        self.highs.load_bounds_and_coefficients()
        self.refinements += 1
        return True


def fix_direction(exclusion: MutualExclusion, is_first: Array, fixed: Array) -> None:
    """Writes into `fixed` which of two flows may run in each step.

    The other is fixed to zero too: beside a big M, the solver's tolerance would let it leak.
    """
    fixed[exclusion.is_first.labels] = is_first
    fixed[np.where(is_first, exclusion.second.labels, exclusion.first.labels)] = 0
