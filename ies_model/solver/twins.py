"""Identical units. The search decides only how many of them run, and not which.

That spares it every plan that is another with the names swapped.
"""

import numpy as np

from ies_model.algebra.terms import CommittedUnit
from ies_model.core.base import Array
from ies_model.solver.matrices import Matrices


def grouped(switches: list[CommittedUnit], model: Matrices) -> list[list[CommittedUnit]]:
    """Each unit, together with those that differ from it only in their state."""
    groups: list[list[CommittedUnit]] = []
    for unit in switches:
        if twins := next((group for group in groups if _are_twins(group[0], unit, model)), None):
            twins.append(unit)
        else:
            groups.append([unit])
    return groups


def _are_twins(one: CommittedUnit, other: CommittedUnit, model: Matrices) -> bool:
    """Whether swapping the two leaves the model as it is. So a limit that names one tells them apart."""
    if not (_is_free(one) and _is_free(other)):
        return False
    if len(one.columns) != len(other.columns) or len(one.rows) != len(other.rows):
        return False
    columns = _swapped(len(model.costs), one.columns, other.columns)
    rows = _swapped(len(model.row_lower), one.rows, other.rows)
    same_column, same_row = columns.copy(), rows.copy()  # but for where the state enters
    for unit in (one, other):
        same_column[unit.on.labels] = unit.on.labels
        same_row[unit.change.labels[0]] = unit.change.labels[0]
    return (
        np.array_equal(model.costs[columns], model.costs)
        and all(np.array_equal(ends[same_column], ends) for ends in (model.lower, model.upper))
        and all(np.array_equal(ends[same_row], ends) for ends in (model.row_lower, model.row_upper))
        and not (model.cells[rows][:, columns] != model.cells).nnz
    )


def _is_free(unit: CommittedUnit) -> bool:
    """Whether it can take any turn, once it may leave its present state."""
    return unit.takes_any_turn and not (unit.on.lower == unit.on.upper)[unit.steps_held :].any()


def _swapped(size: int, these: Array, those: Array) -> Array:
    order = np.arange(size)
    order[these], order[those] = those, these
    return order


def turns(twins: list[CommittedUnit], running: Array) -> Array:
    """Which of them is on, by [unit, step]. The one that switches is the one that has been free longest."""
    is_on, free_from = [unit.was_on for unit in twins], [unit.steps_held for unit in twins]
    on = np.zeros((len(twins), len(running)))
    for step, count in enumerate(running.tolist()):
        while sum(is_on) != count:
            starts = sum(is_on) < count
            index = min((own for own in range(len(twins)) if is_on[own] != starts), key=free_from.__getitem__)
            is_on[index], free_from[index] = starts, step + twins[index].least_steps(on=starts)
        on[:, step] = is_on
    return on
