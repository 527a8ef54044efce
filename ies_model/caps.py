"""Stand-ins for limits such as 1e9, which people write for "no limit".

On/off rules and emission curves multiply by a flow's limit, and one that large ruins the solver's
accuracy. So such a flow is first capped at a multiple of all the site's other flows together. If a
solution reaches a cap, the planner raises it and solves again.
"""

import numpy as np

from ies_model.base import NEGLIGIBLE, Array
from ies_model.terms import Var

BOUNDLESS_KW = 1e6
FIRST_HEADROOM = 2.0
HEADROOM_GROWTH = 30


class Caps:
    def __init__(self) -> None:
        self.flows: set[Var] = set()  # all that enter a balance
        self.rated: list[Var] = []  # those whose upper bound is a rating, not a load or the weather
        self._lowered: list[Var] = []
        self._cap_kw = np.inf

    def apply(self, headroom: float) -> None:
        boundless = [var for var in self.rated if BOUNDLESS_KW <= var.upper.max() < np.inf]
        if boundless:
            others_kw = sorted(var.upper.max() for var in self.flows.difference(boundless))
            self._cap_kw = headroom * max(sum(kw for kw in others_kw if kw < np.inf), 1)
        self._lowered = [var for var in boundless if var.upper.max() > self._cap_kw]
        for var in self._lowered:
            var.upper[:] = np.minimum(var.upper, self._cap_kw)

    @property
    def in_force(self) -> bool:
        return bool(self._lowered)

    def reached(self, solution: Array) -> bool:
        return any(solution[var.labels].max() > self._cap_kw - NEGLIGIBLE for var in self._lowered)
