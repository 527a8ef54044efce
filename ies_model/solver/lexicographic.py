"""Lexicographic optimisation: the soft limits in the order of their ranks, and only then money.

1. Solve for money, with a penalty on each slack. A solution with no slack is the answer, as most are.
2. Otherwise take the ranks in order. Minimise each one's slack with no prices in the model, and bound it.
3. If that has lowered any slack, solve for money again within those bounds, from the basis of step 1.

The search of step 2 never sees a price, nor starts from a solution that one has shaped. So even where it
stops at a gap, no price has decided how much load goes unmet.
"""

from collections.abc import Callable, Sequence
from functools import partial

from ies_model.algebra.problem import Problem
from ies_model.algebra.soft_limits import RankedSlack
from ies_model.core.base import Array
from ies_model.core.plan_settings import Solver
from ies_model.errors import PlanningError
from ies_model.solver.deadline import Deadline
from ies_model.solver.highs import Highs, InfeasibleError
from ies_model.solver.search import Search, Solution, Strategy

Minimise = Callable[[RankedSlack, Array], Array]  # from a solution, finds one with the least of a slack


class LexicographicSearch:
    """One solve of a problem by rank, whose data must already be set and loaded into `highs`.

    `deadline` is on the clock of `time.monotonic`. Steps 2 and 3 get a short grace even if it has passed.
    """

    def __init__(self, problem: Problem, highs: Highs, settings: Solver, deadline: float) -> None:
        self._problem = problem
        self._highs = highs
        self._deadline = Deadline(deadline)
        self._search_until = partial(Search, problem, highs, settings)
        self._ran_out_of_time = False

    def run(
        self, mip_start: Array | None = None, extra_strategies: Sequence[Strategy] = ()
    ) -> tuple[Search, Solution]:
        """Solves the MILP, with the arguments of `Search.run`. Returns the solution with its search."""
        self._lift_bounds()
        search = self._search_until(self._deadline.at)
        solution = search.run(mip_start, extra_strategies)
        try:
            least = self._bound_slacks(solution.values, partial(self._minimise_milp, extra_strategies))
            if least is not None:
                search, solution = self._within_bounds(
                    self._deadline, lambda search: search.run(least, extra_strategies, last_resort=least)
                )
        except InfeasibleError as error:  # there is a solution, so the caller must not loosen the problem
            raise PlanningError("the solver lost its accuracy while it ranked the soft limits") from error
        return search, solution._replace(status="time_limit") if self._ran_out_of_time else solution

    def _within_bounds(
        self, deadline: Deadline, run: Callable[[Search], Solution]
    ) -> tuple[Search, Solution]:
        """Runs a search with the slacks bounded, and once more with eased bounds if it finds nothing.

        The solution that set a bound may keep it only by the solver's tolerance, which the next solve need
        not grant. The bounds are eased by far less than any meter shows.
        """
        search = self._search_until(deadline.with_grace().at)
        try:
            return search, run(search)
        except PlanningError:
            for slack in self._problem.ranked_slacks:
                slack.ease_bound()
            self._highs.load_data()
        search = self._search_until(deadline.with_grace().at)
        return search, run(search)

    def relax(self) -> Array:
        """Solves only the LP relaxation, and returns its values."""
        self._lift_bounds()
        values = self._relaxed_values()
        if self._bound_slacks(values, lambda _slack, _values: self._relaxed_values()) is None:
            return values
        return self._relaxed_values()

    def _relaxed_values(self) -> Array:
        return self._search_until(self._deadline.with_grace().at).relax().values

    def _bound_slacks(self, values: Array, minimise: Minimise) -> Array | None:
        """Bounds each rank's slack at its least, and returns a solution within those bounds.

        If `values` already have the least of each, it sets no bound and returns None.
        """
        slacks = self._problem.ranked_slacks
        if not any(slack.is_used(values) for slack in slacks):
            return None
        is_lowered = False
        basis_for_money = self._highs.basis()
        for slack in slacks:
            if slack.is_used(values):
                with self._problem.minimising(slack):
                    self._highs.load_data()
                    least = minimise(slack, values)
                if slack.exceeds(values, slack.total(least)):
                    values, is_lowered = least, True
            slack.bound(values)
        if not is_lowered:
            for slack in slacks:
                slack.lift_bound()
        self._highs.load_data(warm_start=basis_for_money)
        return values if is_lowered else None

    def _minimise_milp(self, strategies: Sequence[Strategy], slack: RankedSlack, values: Array) -> Array:
        """Searches for the least of a slack in half the time left, unless the LP rules out less."""
        deadline = self._deadline.halfway()
        if not slack.exceeds(values, self._search_until(deadline.with_grace().at).relax().objective):
            return values
        _, least = self._within_bounds(
            deadline, lambda search: search.run(extra_strategies=strategies, last_resort=values)
        )
        self._ran_out_of_time |= least.status == "time_limit"
        return least.values

    def _lift_bounds(self) -> None:
        """Lifts the bounds that an earlier search of the same data has left."""
        if any(slack.is_bounded for slack in self._problem.ranked_slacks):
            for slack in self._problem.ranked_slacks:
                slack.lift_bound()
            self._highs.load_data()
