"""Finds the optimum with as little branching as it can.

1. Solve with no integers. That gives a lower bound.
2. Round, fix the integers and solve again. That gives a plan.
3. While the plan is not within the gap of the bound, branch, and complete the result as in 2.
   A small tree is searched in `tree`, and a large one by HiGHS.

An either-or becomes binary only after a solution has broken it, and tangents are added only where
solutions land. Both only ever tighten the model, so each bound holds for the exact problem.
"""

import time
from typing import NamedTuple

import numpy as np

from ies_model.algebra.problem import Problem
from ies_model.algebra.terms import AT_ONCE_KW, EitherOr
from ies_model.core.base import Array
from ies_model.errors import PlanningError
from ies_model.site import Solver
from ies_model.solver.highs import FEW_INTEGERS, Highs, InfeasibleError, Result
from ies_model.solver.tree import WHOLE, Tree

LEAST_CURVE_ERROR = 0.02  # money; no gap makes the tangents finer than this
MOST_REFINEMENTS = 30
COMPLETION_S = 2.0  # past the time limit, to turn the solver's last solution into a plan


class Solution(NamedTuple):
    values: Array
    duals: Array
    gap: float
    optimal: bool
    linear: Result  # the solve that gave it, with its decisions fixed


class Search:
    def __init__(self, problem: Problem, highs: Highs, settings: Solver, deadline: float) -> None:
        self._problem, self._highs, self._gap, self._deadline = problem, highs, settings.mip_gap, deadline
        self._binaries = np.concatenate(
            [np.zeros(0, dtype=int), *(var.labels.ravel() for var in problem.binaries)]
        )
        self._broken = np.zeros(len(problem.costs), dtype=bool)  # either-ors that have to be binary
        self._refinements = 0
        self.bound = -np.inf

    def relax(self) -> Result:
        relaxed = self._solve_refined(np.full(len(self._broken), np.nan), self._deadline)
        if relaxed is None:
            raise PlanningError("the time limit passed with no solution")
        self.bound = relaxed.objective
        return relaxed

    def run(self, guess: Array | None = None) -> Solution:
        """`guess` has a value for each variable. Its on/off decisions and directions of flow are tried."""
        relaxed, optimal = self.relax().values, True
        # A unit that is partly on is usually one that is needed, so rounding up comes first.
        up, nearest = np.ceil(relaxed[self._binaries] - WHOLE), np.round(relaxed[self._binaries])
        best = self._complete(up, relaxed)
        if not self._good_enough(best) and (up != nearest).any():
            best = _better(best, self._complete(nearest, relaxed))
        if guess is not None:
            best = _better(best, self._complete(np.round(guess[self._binaries]), guess))
        if len(self._binaries) <= FEW_INTEGERS:
            best = self._search_small_tree(best)
        while not self._good_enough(best):
            progress = self._broken.sum(), self._refinements
            branched = self._search_with_highs(best)
            best = _better(best, self._plan_from(branched))
            optimal = branched is not None and branched.finished
            if not optimal or progress == (self._broken.sum(), self._refinements):
                break
        if best is None:
            raise PlanningError("the solver found no usable solution within the time limit")
        gap = max(best.objective - self.bound, 0) / max(abs(best.objective), 1)
        return Solution(best.values, best.duals, gap, optimal or self._good_enough(best), best)

    def _search_small_tree(self, best: Result | None) -> Result | None:
        """Searches again only if finer tangents give the tree something new to find."""
        while not self._good_enough(best):
            to_beat, refinements = best.objective if best else np.inf, self._refinements
            tree = Tree(self._highs, self._binaries, self._problem.either_ors, to_beat)
            is_closed = tree.search(self._gap, self._deadline)
            self.bound = max(self.bound, tree.bound)
            for rule in tree.broken:
                self._broken[rule.is_first.labels] = True
            best = _better(best, self._plan_from(tree.found))
            if not is_closed or refinements == self._refinements:
                break
        return best

    def _search_with_highs(self, best: Result | None) -> Result | None:
        integers = np.concatenate([self._binaries, np.flatnonzero(self._broken)])
        start = None if best is None else best.values
        branched = self._highs.solve_mixed(integers, start, self._gap, self._deadline - time.monotonic())
        if branched is not None:
            self.bound = max(self.bound, branched.bound)
        return branched

    def _plan_from(self, branched: Result | None) -> Result | None:
        if branched is None:
            return None
        if self._curve_error(branched) > self._curve_tolerance(branched):
            self._refine(branched)
        return self._complete(np.round(branched.values[self._binaries]), branched.values)

    def preferred(self, solution: Solution, costs: Array) -> Solution:
        """The same decisions at the same cost, with the flows that are least by other costs."""
        fixed = self._decided(solution.values[self._binaries])
        # What the tangents understate depends on where a solution lands, so that stays as it is.
        for labels in (curve.labels for curve in self._problem.curves):
            fixed[labels] = solution.values[labels]
        self._settle_either_ors(solution.values, fixed)
        try:
            other = self._highs.solve_among_equals(solution.linear, fixed, costs, COMPLETION_S)
        except PlanningError:  # rounding has left no room
            return solution
        if other is None or any(
            rule.at_once_kw(other.values).max() > AT_ONCE_KW for rule in self._problem.either_ors
        ):
            return solution
        is_same = self._problem.costs @ (other.values - solution.values) <= 1e-9 * max(
            abs(solution.linear.objective), 1
        )
        return solution._replace(values=other.values) if is_same else solution

    def _decided(self, decisions: Array) -> Array:
        fixed = np.full(len(self._broken), np.nan)
        fixed[self._binaries] = np.abs(decisions)
        for on, flow in self._problem.gates:  # beside a huge rating, the solver's tolerance would let it leak
            fixed[flow.labels[(fixed[on.labels] == 0) & (flow.lower == 0)]] = 0
        return fixed

    def duals_near(self, solution: Solution) -> Array:
        """The duals with a solution's decisions fixed, after the problem's limits have moved a little."""
        fixed = np.full(len(solution.values), np.nan)
        fixed[self._binaries] = solution.values[self._binaries]
        for rule in self._problem.either_ors:
            if self._broken[rule.is_first.labels[0]]:  # an idle step may give, since more load is asked for
                _choose(rule, solution.values[rule.second.labels] <= AT_ONCE_KW, fixed)
        self._highs.load_limits()
        try:
            result = self._highs.solve_linear(fixed, max(self._deadline - time.monotonic(), COMPLETION_S))
        except PlanningError:  # a plan is worth more than its explanation
            result = None
        return (result or solution).duals

    def _good_enough(self, plan: Result | None) -> bool:
        if plan is None:
            return False
        return (
            plan.objective - self.bound
            <= self._gap * abs(plan.objective) + self._curve_tolerance(plan) + 1e-6
        )

    def _curve_tolerance(self, result: Result) -> float:
        return max(self._gap * abs(result.objective), LEAST_CURVE_ERROR) if self._problem.curves else 0.0

    def _curve_error(self, result: Result) -> float:
        return sum(float(curve.errors(result.values).sum()) for curve in self._problem.curves)

    def _refine(self, result: Result) -> bool:
        if self._refinements >= MOST_REFINEMENTS:
            return False
        rows = sum(len(curve.value.labels) for curve in self._problem.curves)
        for curve in self._problem.curves:
            curve.refine(result.values, self._curve_tolerance(result) / rows / 2)
        self._highs.load_tangents()
        self._refinements += 1
        return True

    def _solve_refined(self, fixed: Array, deadline: float) -> Result | None:
        while True:
            result = self._highs.solve_linear(fixed, deadline - time.monotonic())
            if (
                result is None
                or self._curve_error(result) <= self._curve_tolerance(result)
                or not self._refine(result)
            ):
                return result

    def _complete(self, decisions: Array, values: Array) -> Result | None:
        """The best plan, if any, with these on/off decisions. Its objective includes the curves' error."""
        deadline = max(self._deadline, time.monotonic() + COMPLETION_S)
        fixed = self._decided(decisions)
        self._settle_either_ors(values, fixed)
        try:
            result = self._solve_refined(fixed, deadline)
            while result is not None and self._settle_either_ors(result.values, fixed):
                result = self._solve_refined(fixed, deadline)
        except InfeasibleError:
            return None
        return result and result._replace(objective=result.objective + self._curve_error(result))

    def _settle_either_ors(self, values: Array, fixed: Array) -> bool:
        """Fixes each either-or that has been broken to its larger flow. Says whether any was still open."""
        was_open = False
        for rule in self._problem.either_ors:
            labels = rule.is_first.labels
            if (rule.at_once_kw(values)[np.isnan(fixed[labels])] > AT_ONCE_KW).any():
                self._broken[labels] = True
            if self._broken[labels[0]] and np.isnan(fixed[labels[0]]):
                first, second = values[rule.first.labels], values[rule.second.labels]
                idle = np.maximum(first, second) <= AT_ONCE_KW
                _choose(rule, np.where(idle, values[labels] > 0.5, first > second), fixed)
                was_open = True
        return was_open


def _better(best: Result | None, found: Result | None) -> Result | None:
    return found if best is None or (found is not None and found.objective < best.objective) else best


def _choose(rule: EitherOr, is_first: Array, fixed: Array) -> None:
    """Also pins the other flow to zero: beside a huge limit, the solver's tolerance would let it leak."""
    fixed[rule.is_first.labels] = is_first
    fixed[np.where(is_first, rule.second.labels, rule.first.labels)] = 0
