"""Finds identical units, so that the MILP decides only how many of them run (clustered unit commitment).

That breaks the symmetry: it spares the solver every solution that is another with the names swapped.
"""

import numpy as np

from ies_model.algebra.terms import CommittedUnit
from ies_model.core.base import Array
from ies_model.solver.matrices import Matrices


def group_identical(units: list[CommittedUnit], model: Matrices) -> list[list[CommittedUnit]]:
    """Groups the units that differ only in their initial state. Any other unit is a group of one."""
    groups: list[list[CommittedUnit]] = []
    for unit in units:
        for group in groups:
            if _are_identical(group[0], unit, model):
                group.append(unit)
                break
        else:
            groups.append([unit])
    return groups


def _are_identical(one: CommittedUnit, other: CommittedUnit, model: Matrices) -> bool:
    """Whether swapping the two leaves the model as it is. So a limit that names one tells them apart."""
    if not (_can_be_aggregated(one) and _can_be_aggregated(other)):
        return False
    if len(one.columns) != len(other.columns) or len(one.rows) != len(other.rows):
        return False
    columns = _swapped(len(model.costs), one.columns, other.columns)
    rows = _swapped(len(model.row_lower), one.rows, other.rows)
    same_column, same_row = columns.copy(), rows.copy()  # but for where the initial state enters
    for unit in (one, other):
        same_column[unit.on.labels] = unit.on.labels
        same_row[unit.transition.labels[0]] = unit.transition.labels[0]
    return (
        np.array_equal(model.costs[columns], model.costs)
        and all(np.array_equal(bounds[same_column], bounds) for bounds in (model.lower, model.upper))
        and all(np.array_equal(bounds[same_row], bounds) for bounds in (model.row_lower, model.row_upper))
        and not (model.coefficients[rows][:, columns] != model.coefficients).nnz
    )


def _can_be_aggregated(unit: CommittedUnit) -> bool:
    """Whether only its minimum times restrict its commitment, once it may leave its initial state."""
    is_fixed = unit.on.lower == unit.on.upper
    return unit.only_min_times_couple and not is_fixed[unit.steps_held :].any()


def _swapped(size: int, these: Array, those: Array) -> Array:
    """The permutation of `size` indices that swaps two sets of them."""
    order = np.arange(size)
    order[these], order[those] = those, these
    return order


def assign_commitment(units: list[CommittedUnit], running: Array) -> Array:
    """Which of some identical units is on, by [unit, step], given how many are running in each step.

    The unit that switches is the one that has been free to do so longest.
    """
    is_on = [unit.was_on for unit in units]
    free_from = [unit.steps_held for unit in units]
    on = np.zeros((len(units), len(running)))
    for step, count in enumerate(running.tolist()):
        while sum(is_on) != count:
            starts = sum(is_on) < count
            candidates = [index for index in range(len(units)) if is_on[index] != starts]
            chosen = min(candidates, key=lambda index: free_from[index])
            is_on[chosen] = starts
            free_from[chosen] = step + units[chosen].min_steps(on=starts)
        on[:, step] = is_on
    return on
