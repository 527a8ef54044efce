"""One value for each step, of a series that may be finer than the steps."""

import numpy as np

from daemon.inputs.averaging import Held
from ies_model.core.base import Array


def step_values(held: Held, edges: Array, side: int) -> tuple[Array, Array]:
    """Between each two edges: the least (side -1), mean (0) or most (1), and the share that is known."""
    values, covered = held.means(edges)
    if side:
        firsts = np.searchsorted(held.ends, edges[:-1], side="right")
        pasts = np.searchsorted(held.starts, edges[1:])
        for step in np.flatnonzero(covered):
            values[step] = side * np.nanmax(side * held.values[firsts[step] : pasts[step]])
    return values, covered
