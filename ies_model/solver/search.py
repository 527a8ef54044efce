"""Finds the optimum with as little branching as it can.

1. Solve with no integers. That gives a lower bound.
2. Round, fix the integers and solve again. That gives a plan.
3. While the plan is not within the gap of the bound, branch, and complete the result as in 2.
   A small tree is searched in `tree`. A large one goes to HiGHS as a `Folding`: first by the hour, which
   is where a quick search ends, and then by the step. A span of many days is first searched in `Parts`.

An either-or becomes binary only after a solution has broken it, and tangents are added only where
solutions land. Both only ever tighten the model, so each bound holds for the exact problem.
"""

import time
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ies_model.algebra.problem import Problem
from ies_model.algebra.terms import AT_ONCE_KW, MutualExclusion
from ies_model.core.base import Array, PlanStatus
from ies_model.errors import PlanningError
from ies_model.site import Solver
from ies_model.solver.folding import Folding, hourly_blocks
from ies_model.solver.highs import Branched, Effort, Highs, InfeasibleError, Result
from ies_model.solver.parts import PART_HOURS, Parts
from ies_model.solver.tree import WHOLE, Tree

FEW_INTEGERS = 72
QUICK_GAP, QUICK_NODES = 5e-4, 100
NEAR_GAP = 0.02  # a quick search goes on until it has proven this much
MISLED_GAP = 1e-3  # what the steps may add to the hours' gap before they are searched themselves
LEAST_CURVE_ERROR = 0.02  # money; no gap makes the tangents finer than this
MOST_REFINEMENTS = 30
COMPLETION_S = 2.0  # past the time limit, to turn the solver's last solution into a plan


class Solution(NamedTuple):
    values: Array
    duals: Array
    gap: float
    status: PlanStatus
    linear: Result  # the solve that gave it, with its decisions fixed


class Search:
    def __init__(self, problem: Problem, highs: Highs, settings: Solver, deadline: float) -> None:
        self._problem, self._highs, self._gap, self._deadline = problem, highs, settings.mip_gap, deadline
        self._is_quick = settings.effort == "quick"
        self._aim = max(self._gap, QUICK_GAP) if self._is_quick else self._gap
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
        relaxed = self.relax().values
        # A unit that is partly on is usually one that is needed, so rounding up comes first.
        up, nearest = np.ceil(relaxed[self._binaries] - WHOLE), np.round(relaxed[self._binaries])
        best = self._complete(up, relaxed)
        if not self._good_enough(best) and (up != nearest).any():
            best = _better(best, self._complete(nearest, relaxed))
        if guess is not None:
            best = _better(best, self._complete(np.round(guess[self._binaries]), guess))
        if len(self._binaries) <= FEW_INTEGERS:
            best = self._search_small_tree(best)
        status: PlanStatus = "near_optimal"
        if not self._good_enough(best):
            best, status = self._search_large_tree(best, relaxed)
        if best is None:
            raise PlanningError("the solver found no usable solution within the time limit")
        status = "optimal" if self._is_within(best, self._gap) else status
        return Solution(best.values, best.duals, self._gap_of(best), status, best)

    def _search_small_tree(self, best: Result | None) -> Result | None:
        """Searches again only if finer tangents give the tree something new to find."""
        while not self._good_enough(best):
            to_beat, refinements = best.objective if best else np.inf, self._refinements
            tree = Tree(self._highs, self._binaries, self._problem.mutual_exclusions, to_beat)
            is_closed = tree.search(self._aim, self._deadline)
            self.bound = max(self.bound, tree.bound)
            for rule in tree.broken:
                self._broken[rule.is_first.labels] = True
            best = _better(best, self._plan_from(tree.found))
            if not is_closed or refinements == self._refinements:
                break
        return best

    def _search_large_tree(self, best: Result | None, relaxed: Array) -> tuple[Result | None, PlanStatus]:
        quick = Effort(max(QUICK_GAP, self._gap), QUICK_NODES)
        best, is_fair = self._search_hours(best, relaxed, quick)
        if not self._is_quick:
            broken_before, effort = self._mend_either_ors(relaxed), Effort(self._gap, only_proves=is_fair)
            found, is_proven = self._search_steps(self._search_parts(best), effort)
            if found is best:
                self._broken |= broken_before
            return found, "optimal" if is_proven else "time_limit"
        if not is_fair:
            best, _ = self._search_steps(best, quick)
        if self._gap_of(best) > NEAR_GAP:
            best, _ = self._search_steps(best, Effort(max(NEAR_GAP, self._gap)))
        return best, "near_optimal" if self._time_left_s() > 0 else "time_limit"

    def _search_hours(
        self, best: Result | None, relaxed: Array, effort: Effort
    ) -> tuple[Result | None, bool]:
        """Also says whether the hours were a fair picture. Their means can hide a peak that needs a unit."""
        blocks = hourly_blocks(self._problem)
        if blocks.all():
            return best, False
        broken_before = self._mend_either_ors(relaxed)
        folding, found, is_fair = Folding(self._problem, self._binary_rules(), blocks), None, False
        with suppress(PlanningError):  # the steps may have a plan where their means have none
            linear = self._highs.solve_relaxed(folding.model, self._time_left_s())
            branched = self._branch(folding, None, effort)
            found = branched and self._complete(np.round(branched.values[self._binaries]), branched.values)
            if linear and branched and found:
                added = (found.objective - self.bound) - (branched.objective - linear.objective)
                is_fair = added <= MISLED_GAP * abs(found.objective)
        if _better(best, found) is best:
            self._broken |= broken_before
        return _better(best, found), is_fair

    def _mend_either_ors(self, relaxed: Array) -> Array:
        """What a cruder plan has broken, a better one mostly keeps. It would only slow the search."""
        broken_before, self._broken = self._broken, np.zeros_like(self._broken)
        self._settle_either_ors(relaxed, np.full(len(relaxed), np.nan))
        return broken_before

    def _search_parts(self, best: Result | None) -> Result | None:
        """It starts again whenever the model has become tighter."""
        if (count := int(self._problem.steps * self._problem.step_hours / PART_HOURS)) < 2:
            return best
        progress = None
        with suppress(PlanningError):  # whether there is a plan is for the search of the whole to say
            while not self._good_enough(best) and progress != self._progress:
                progress = self._progress
                for plan in self._plans_of_parts(count):
                    best = _better(best, plan)
                    if self._good_enough(best) or progress != self._progress:
                        break
        return best

    def _plans_of_parts(self, count: int) -> Iterator[Result | None]:
        """One from the parts as they are cut, and one more after each joining."""
        folding = Folding(self._problem, self._binary_rules(), np.ones(self._problem.steps, dtype=bool))
        if (linear := self._highs.solve_relaxed(folding.model, self._time_left_s())) is None:
            return
        parts = Parts(folding.model, folding.is_integer, folding.steps, linear, self._gap, self._deadline)
        parts.search(count)

        def plan_from(values: Array) -> Result | None:
            return self._plan_from(linear._replace(values=folding.unfold(values)))

        while True:
            self.bound = max(self.bound, parts.bound)
            yield (plan := plan_from(parts.values) or plan_from(parts.mended()))
            if not parts.join_worst(plan and folding.fold(plan.values)):
                return

    def _search_steps(self, best: Result | None, effort: Effort) -> tuple[Result | None, bool]:
        """Also says whether it has finished. It searches again while the model has become tighter."""
        every_step, joins_twins = np.ones(self._problem.steps, dtype=bool), True
        while not self._good_enough(best):
            progress = self._progress
            folding = Folding(self._problem, self._binary_rules(), every_step, joins_twins=joins_twins)
            branched = self._branch(folding, best and folding.fold(best.values), effort)
            if branched is None:
                return best, False
            self.bound = max(self.bound, branched.bound)
            best = _better(best, self._plan_from(branched))
            if not branched.finished or (not self._good_enough(best) and self._gap_of(best) <= effort.gap):
                return best, branched.finished
            if progress == self._progress:
                if not (folding.has_twins and joins_twins):
                    break
                joins_twins = False  # their sum has promised what they cannot give one by one
        return best, True

    def _branch(self, folding: Folding, start: Array | None, effort: Effort) -> Branched | None:
        found = self._highs.solve_mixed(folding.model, folding.is_integer, start, effort, self._time_left_s())
        return found and found._replace(values=folding.unfold(found.values))

    @property
    def _progress(self) -> tuple[int, int]:
        """It changes when the model has become tighter."""
        return int(self._broken.sum()), self._refinements

    def _binary_rules(self) -> list[MutualExclusion]:
        return [rule for rule in self._problem.mutual_exclusions if self._broken[rule.is_first.labels[0]]]

    def _time_left_s(self) -> float:
        return self._deadline - time.monotonic()

    def _plan_from(self, branched: Result | Branched | None) -> Result | None:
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
            rule.at_once_kw(other.values).max() > AT_ONCE_KW for rule in self._problem.mutual_exclusions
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
        for rule in self._problem.mutual_exclusions:
            if self._broken[rule.is_first.labels[0]]:  # an idle step may give, since more load is asked for
                _choose(rule, solution.values[rule.second.labels] <= AT_ONCE_KW, fixed)
        self._highs.load_limits()
        try:
            result = self._highs.solve_linear(fixed, max(self._deadline - time.monotonic(), COMPLETION_S))
        except PlanningError:  # a plan is worth more than its explanation
            result = None
        return (result or solution).duals

    def _gap_of(self, plan: Result | None) -> float:
        return max(plan.objective - self.bound, 0) / max(abs(plan.objective), 1) if plan else np.inf

    def _good_enough(self, plan: Result | None) -> bool:
        return plan is not None and self._is_within(plan, self._aim)

    def _is_within(self, plan: Result, gap: float) -> bool:
        return plan.objective - self.bound <= gap * abs(plan.objective) + self._curve_tolerance(plan) + 1e-6

    def _curve_tolerance(self, result: Result | Branched) -> float:
        return max(self._gap * abs(result.objective), LEAST_CURVE_ERROR) if self._problem.curves else 0.0

    def _curve_error(self, result: Result | Branched) -> float:
        return sum(float(curve.errors(result.values).sum()) for curve in self._problem.curves)

    def _refine(self, result: Result | Branched) -> bool:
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
        for rule in self._problem.mutual_exclusions:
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


def _choose(rule: MutualExclusion, is_first: Array, fixed: Array) -> None:
    """Also pins the other flow to zero: beside a huge limit, the solver's tolerance would let it leak."""
    fixed[rule.is_first.labels] = is_first
    fixed[np.where(is_first, rule.second.labels, rule.first.labels)] = 0
