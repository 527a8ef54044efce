"""The LPs that follow a search, with its commitment fixed: the second objective, and shadow prices."""

from ies_model.algebra.terms import OVERLAP_TOLERANCE_KW
from ies_model.core.base import Array
from ies_model.errors import PlanningError
from ies_model.solver.deadline import GRACE_S, Deadline
from ies_model.solver.highs import LpSolution
from ies_model.solver.relaxation import Relaxation, fix_direction

SAME_COST = 1e-9  # relative


def minimise_second_objective(relaxation: Relaxation, optimum: LpSolution, costs: Array) -> Array:
    """Lexicographic optimisation: the values that are least by `costs`, at the same commitment and cost.

    If that solve fails, violates a mutual exclusion, uses more slack or costs more, the optimum's values are
    returned.
    """
    problem = relaxation.problem
    fixed = relaxation.fix_commitment(optimum.values[relaxation.binaries])
    # What the outer approximation understates depends on where a solution lands, so that stays as it is.
    for term in problem.approximations:
        fixed[term.labels] = optimum.values[term.labels]
    relaxation.fix_exclusions(optimum.values, fixed)
    try:
        other = relaxation.highs.solve_on_optimal_face(optimum, fixed, costs, GRACE_S)
    except PlanningError:  # rounding has left no room
        return optimum.values
    if other is None:
        return optimum.values
    for exclusion in problem.mutual_exclusions:
        if exclusion.overlap_kw(other.values).max() > OVERLAP_TOLERANCE_KW:
            return optimum.values
    if any(slack.exceeds(other.values, slack.total(optimum.values)) for slack in problem.ranked_slacks):
        return optimum.values
    extra_cost = problem.costs @ (other.values - optimum.values)
    return other.values if extra_cost <= SAME_COST * max(abs(optimum.objective), 1) else optimum.values


def solve_for_shadow_prices(relaxation: Relaxation, values: Array, deadline: Deadline) -> Array | None:
    """The duals of the LP with the commitment of `values`, after the problem's limits have moved a little.

    None if that solve fails, since a plan matters more than its explanation.
    """
    fixed = relaxation.nothing_fixed()
    fixed[relaxation.binaries] = values[relaxation.binaries]
    for exclusion in relaxation.enforced_exclusions():
        # An idle step may supply the site, since more load is asked for.
        fix_direction(exclusion, values[exclusion.second.labels] <= OVERLAP_TOLERANCE_KW, fixed)
    relaxation.highs.load_constraints()
    try:
        solution = relaxation.highs.solve_lp(fixed, deadline.with_grace().left_s())
    except PlanningError:
        return None
    return None if solution is None else solution.duals
