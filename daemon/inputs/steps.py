"""One value for each step, of a series that may be finer than the steps."""

import numpy as np

from daemon.inputs.averaging import Held
from ies_model.core.base import Array


def step_values(held: Held, edges: Array, side: int) -> tuple[Array, Array]:
    """Each step's minimum (`side` -1), mean (0) or maximum (1), and the share of the step that is known."""
    values, covered = held.means(edges)
    if side:
        firsts = np.searchsorted(held.ends, edges[:-1], side="right")
        stops = np.searchsorted(held.starts, edges[1:])
        for step in np.flatnonzero(covered):
            values[step] = side * np.nanmax(side * held.values[firsts[step] : stops[step]])
    return values, covered
