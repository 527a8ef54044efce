"""The rounding heuristic: a first feasible solution from the LP relaxation."""

import numpy as np

from ies_model.solver.deadline import Deadline
from ies_model.solver.highs import INTEGRALITY_TOLERANCE, LpSolution
from ies_model.solver.incumbent import Incumbent
from ies_model.solver.relaxation import Relaxation


def round_relaxation(
    relaxation: Relaxation, incumbent: Incumbent, deadline: Deadline, root: LpSolution
) -> None:
    """Rounds the root's commitment up and dispatches it. If that is not good enough, rounds to the nearest.

    Up comes first, since a unit that is partly on is usually one that is needed.
    """
    fractional = root.values[relaxation.binaries]
    up = np.ceil(fractional - INTEGRALITY_TOLERANCE)
    incumbent.offer(relaxation.dispatch(root.values, deadline, commitment=up))
    nearest = np.round(fractional)
    if not incumbent.is_good_enough() and (up != nearest).any():
        incumbent.offer(relaxation.dispatch(root.values, deadline, commitment=nearest))
