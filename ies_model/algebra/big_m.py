"""Stand-ins for limits such as 1e9, which people write for "no limit".

On/off rules and emission curves multiply by a flow's limit, and one that large ruins the solver's
accuracy. So such a flow is first capped at a multiple of all the site's other flows together. If a
solution reaches a cap, the planner raises it and solves again.
"""

import math

import numpy as np

from ies_model.algebra.terms import Var
from ies_model.core.base import NEGLIGIBLE, Array

BOUNDLESS_KW = 1e6
FIRST_HEADROOM = 2.0
HEADROOM_GROWTH = 30


class BigMBounds:
    def __init__(self) -> None:
        self.flows: set[Var] = set()  # all that enter a balance
        self.rated: list[Var] = []  # those whose upper bound is a rating, not a load or the weather
        self._headroom: dict[Var, float] = {}
        self._in_force_kw: dict[Var, float] = {}

    def reset(self) -> None:
        self._headroom = dict.fromkeys(self.rated, FIRST_HEADROOM)

    def apply(self) -> None:
        boundless = [var for var in self.rated if BOUNDLESS_KW <= var.upper.max() < np.inf]
        self._in_force_kw = {}
        if not boundless:
            return
        others_kw = (var.upper.max() for var in self.flows.difference(boundless))
        site_kw = max(math.fsum(kw for kw in others_kw if kw < np.inf), 1)
        for var in boundless:
            cap_kw = self._headroom.get(var, FIRST_HEADROOM) * site_kw
            if cap_kw < var.upper.max():
                var.upper[:] = np.minimum(var.upper, cap_kw)
                self._in_force_kw[var] = cap_kw

    def widen(self, solution: Array | None = None) -> bool:
        """Raises the caps that a solution reaches or, without one, all. Says whether there were any."""
        reached = [
            var
            for var, cap_kw in self._in_force_kw.items()
            if solution is None or solution[var.labels].max() > cap_kw - NEGLIGIBLE
        ]
        for var in reached:
            self._headroom[var] *= HEADROOM_GROWTH
        return bool(reached)
