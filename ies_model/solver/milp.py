"""The two strategies that hand an aggregated model to HiGHS's MILP solver, which is branch and cut."""

from contextlib import suppress

from ies_model.core.base import Array
from ies_model.errors import PlanningError
from ies_model.solver.aggregation import Aggregation, hourly_blocks
from ies_model.solver.deadline import Deadline
from ies_model.solver.highs import Highs, LpSolution, MilpOptions, MilpSolution
from ies_model.solver.incumbent import Incumbent
from ies_model.solver.relaxation import Relaxation

CLOSE_APPROXIMATION_GAP = 1e-3  # the most that the steps may add to the hourly model's gap


def solve_hourly_milp(
    relaxation: Relaxation, incumbent: Incumbent, deadline: Deadline, root: LpSolution, options: MilpOptions
) -> bool:
    """Solves with hourly commitment, and dispatches the result by the step. It is a heuristic, with no bound.

    Returns whether the hourly model was a close approximation: an hour's mean can hide a peak that needs a
    unit. Where there are no steps to aggregate, it does nothing and returns False.
    """
    starts_block = hourly_blocks(relaxation.problem)
    if starts_block.all():
        return False
    enforced_before = relaxation.reset_exclusions(root)
    hourly = Aggregation(relaxation.problem, relaxation.enforced_exclusions(), starts_block)
    dispatched = None
    is_close = False
    with suppress(PlanningError):  # the steps may have a solution where their means have none
        hourly_root = Highs.solve_relaxation(hourly.model, deadline.left_s())
        found = _solve_milp(hourly, None, options, deadline)
        if found is not None:
            dispatched = relaxation.dispatch(found.values, deadline)
        if hourly_root and found and dispatched:
            added_gap = (dispatched.objective - incumbent.bound) - (found.objective - hourly_root.objective)
            is_close = added_gap <= CLOSE_APPROXIMATION_GAP * abs(dispatched.objective)
    if not incumbent.offer(dispatched):
        relaxation.enforce(enforced_before)
    return is_close


def solve_full_milp(
    relaxation: Relaxation, incumbent: Incumbent, deadline: Deadline, options: MilpOptions
) -> bool:
    """Solves with a commitment for every step, and with the incumbent as the MIP start.

    It solves again whenever the result has tightened the relaxation. Returns whether it has finished, as
    opposed to stopping at the node limit or the deadline.
    """
    aggregate_units = True
    while not incumbent.is_good_enough():
        version = relaxation.version
        full = Aggregation(
            relaxation.problem, relaxation.enforced_exclusions(), aggregate_units=aggregate_units
        )
        mip_start = None if incumbent.solution is None else full.aggregate(incumbent.solution.values)
        found = _solve_milp(full, mip_start, options, deadline)
        if found is None:
            return False
        incumbent.raise_bound(found.bound)
        incumbent.offer(relaxation.refine_and_dispatch(found, deadline))
        if not found.finished:
            return False
        if incumbent.gap <= options.gap:
            break
        if version == relaxation.version:
            if not full.has_identical_units:
                break
            aggregate_units = False  # their sum has promised what they cannot give one by one
    return True


def _solve_milp(
    aggregation: Aggregation, mip_start: Array | None, options: MilpOptions, deadline: Deadline
) -> MilpSolution | None:
    """Solves an aggregated model. The values that it returns are those of the problem's variables."""
    found = Highs.solve_milp(aggregation.model, aggregation.is_integer, mip_start, options, deadline.left_s())
    if found is None:
        return None
    return found._replace(values=aggregation.disaggregate(found.values))
