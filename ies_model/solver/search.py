"""Solves the MILP with as little branching as it can, by trying the cheapest strategies first.

1. The LP relaxation gives a lower bound.
2. Rounding it gives a first incumbent, and so may a MIP start.
3. With few binaries, a small branch and bound often closes the gap.
4. HiGHS solves the MILP with hourly commitment. A quick search usually ends here.
5. HiGHS solves the MILP with a commitment for every step.

Steps 3 to 5 are skipped if the incumbent is already within the gap. The strategies do not call each other.
They share only the `Incumbent`, the `Deadline` and the `Relaxation`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ies_model.algebra.problem import Problem
from ies_model.core.base import Array, PlanStatus
from ies_model.core.plan_settings import Solver
from ies_model.errors import PlanningError
from ies_model.solver.branch_and_bound import branch_and_bound
from ies_model.solver.deadline import Deadline
from ies_model.solver.highs import Highs, LpSolution, MilpOptions
from ies_model.solver.incumbent import Incumbent
from ies_model.solver.milp import solve_full_milp, solve_hourly_milp
from ies_model.solver.postsolve import minimise_second_objective, solve_for_shadow_prices
from ies_model.solver.relaxation import Relaxation
from ies_model.solver.rounding import round_relaxation

FEW_BINARIES = 72  # up to this many, the small branch and bound is tried
QUICK_GAP = 5e-4
QUICK_NODE_LIMIT = 100
NEAR_OPTIMAL_GAP = 0.02  # a quick search goes on until it has proven this much

Strategy = Callable[[Relaxation, Incumbent, Deadline], None]  # it improves the incumbent or its bound


class Solution(NamedTuple):
    """What a search has found."""

    values: Array  # by variable label
    duals: Array  # by constraint label, with the commitment fixed
    gap: float
    status: PlanStatus
    dispatch: LpSolution  # the LP that gave it, with the commitment fixed


class Search:
    """One solve of a problem, whose data must already be set and loaded into `highs`.

    `run` finds the solution. `with_second_objective` and `shadow_prices` then work on its commitment.
    `deadline` is on the clock of `time.monotonic`.
    """

    def __init__(self, problem: Problem, highs: Highs, settings: Solver, deadline: float) -> None:
        self._relaxation = Relaxation(problem, highs, settings.mip_gap)
        self._deadline = Deadline(deadline)
        self._mip_gap = settings.mip_gap
        self._is_quick = settings.effort == "quick"
        self._quick_options = MilpOptions(max(QUICK_GAP, settings.mip_gap), QUICK_NODE_LIMIT)

    def relax(self) -> LpSolution:
        """Solves only the LP relaxation, whose objective is a lower bound."""
        return self._relaxation.solve(self._deadline)

    def run(
        self,
        mip_start: Array | None = None,
        extra_strategies: Sequence[Strategy] = (),
        last_resort: Array | None = None,
    ) -> Solution:
        """Runs the strategies in order, until the incumbent is within the gap or the deadline has passed.

        `mip_start` has a value for each variable. Its commitment and directions of flow are tried.
        An exact search runs `extra_strategies` between steps 4 and 5.
        `last_resort` is a feasible solution, which is dispatched anew if time runs out.
        Raises `InfeasibleError` if there is no solution, and `PlanningError` if none is found in time.
        """
        relaxation, deadline = self._relaxation, self._deadline
        root = self.relax()
        target_gap = self._quick_options.gap if self._is_quick else self._mip_gap
        incumbent = Incumbent(root.objective, target_gap, relaxation.approximation_tolerance)

        round_relaxation(relaxation, incumbent, deadline, root)
        if mip_start is not None:
            incumbent.offer(relaxation.dispatch(mip_start, deadline))
        if len(relaxation.binaries) <= FEW_BINARIES:
            branch_and_bound(relaxation, incumbent, deadline)
        status: PlanStatus = "near_optimal"
        if not incumbent.is_good_enough():
            hourly_is_close = solve_hourly_milp(relaxation, incumbent, deadline, root, self._quick_options)
            if self._is_quick:
                status = self._finish_quick(incumbent, hourly_is_close)
            else:
                status = self._finish_exact(incumbent, hourly_is_close, root, extra_strategies)

        if last_resort is not None and (status == "time_limit" or incumbent.solution is None):
            incumbent.offer(relaxation.dispatch(last_resort, deadline))
            if incumbent.solution is None:  # with its own directions of flow, it cannot fail
                relaxation.enforce(set(relaxation.problem.mutual_exclusions))
                incumbent.offer(relaxation.dispatch(last_resort, deadline))

        dispatch = incumbent.solution
        if dispatch is None:
            raise PlanningError("the solver found no usable solution within the time limit")
        if incumbent.is_within(self._mip_gap):
            status = "optimal"
        return Solution(dispatch.values, dispatch.duals, incumbent.gap, status, dispatch)

    def _finish_quick(self, incumbent: Incumbent, hourly_is_close: bool) -> PlanStatus:
        """Solves the full MILP only if the hourly one was a poor approximation, or the gap is still wide."""
        relaxation, deadline = self._relaxation, self._deadline
        if not hourly_is_close:
            solve_full_milp(relaxation, incumbent, deadline, self._quick_options)
        if incumbent.gap > NEAR_OPTIMAL_GAP:
            solve_full_milp(
                relaxation, incumbent, deadline, MilpOptions(max(NEAR_OPTIMAL_GAP, self._mip_gap))
            )
        return "near_optimal" if deadline.left_s() > 0 else "time_limit"

    def _finish_exact(
        self,
        incumbent: Incumbent,
        hourly_is_close: bool,
        root: LpSolution,
        extra_strategies: Sequence[Strategy],
    ) -> PlanStatus:
        """Solves the full MILP until the incumbent is proven within `mip_gap`."""
        relaxation, deadline = self._relaxation, self._deadline
        solution_before = incumbent.solution
        enforced_before = relaxation.reset_exclusions(root)
        for strategy in extra_strategies:
            strategy(relaxation, incumbent, deadline)
        options = MilpOptions(self._mip_gap, focus_on_bound=hourly_is_close)
        is_proven = solve_full_milp(relaxation, incumbent, deadline, options)
        if (
            incumbent.solution is solution_before
        ):  # its shadow prices need the exclusions that it was found with
            relaxation.enforce(enforced_before)
        return "optimal" if is_proven else "time_limit"

    def with_second_objective(self, solution: Solution, costs: Array) -> Solution:
        """The same commitment at the same cost, with the flows that are least by a second set of costs."""
        return solution._replace(values=minimise_second_objective(self._relaxation, solution.dispatch, costs))

    def shadow_prices(self, solution: Solution) -> Array:
        """The duals with a solution's commitment fixed, after the problem's limits have moved a little.

        If that solve fails, they are the solution's duals from before the move.
        """
        duals = solve_for_shadow_prices(self._relaxation, solution.values, self._deadline)
        return solution.duals if duals is None else duals
