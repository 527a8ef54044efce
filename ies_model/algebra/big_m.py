"""Big-M bounds in place of ratings such as 1e9, which people write for "no limit".

On/off constraints and emission curves multiply by a flow's upper bound, and one that large ruins the
solver's accuracy. So such a flow is first bounded by a multiple of all the site's other flows together. If a
solution reaches that bound, the planner widens it and solves again.
"""

import math

import numpy as np

from ies_model.algebra.terms import Var
from ies_model.core.base import NEGLIGIBLE, Array

UNLIMITED_KW = 1e6  # a rating from here up means "no limit"
FIRST_HEADROOM = 2.0
HEADROOM_GROWTH = 30


class BigMBounds:
    """The big M of each flow with a huge rating: its headroom × the sum of the other flows' bounds."""

    def __init__(self) -> None:
        self.flows: set[Var] = set()  # all that enter a balance
        self.rated: list[Var] = []  # those whose upper bound is a rating, not a load or the weather
        self._headroom: dict[Var, float] = {}
        self._in_force_kw: dict[Var, float] = {}

    def reset(self) -> None:
        """Goes back to the first headroom, so that a plan does not depend on the one before."""
        self._headroom = dict.fromkeys(self.rated, FIRST_HEADROOM)

    def apply(self) -> None:
        """Lowers each huge upper bound to its big M."""
        unlimited = [var for var in self.rated if UNLIMITED_KW <= var.upper.max() < np.inf]
        self._in_force_kw = {}
        if not unlimited:
            return
        others_kw = (var.upper.max() for var in self.flows.difference(unlimited))
        site_kw = max(math.fsum(kw for kw in others_kw if kw < np.inf), 1)
        for var in unlimited:
            big_m_kw = self._headroom.get(var, FIRST_HEADROOM) * site_kw
            if big_m_kw < var.upper.max():
                var.upper[:] = np.minimum(var.upper, big_m_kw)
                self._in_force_kw[var] = big_m_kw

    def widen(self, solution: Array | None = None) -> bool:
        """Widens the bounds that a solution reaches or, without one, all. Returns whether there were any.

        It takes effect at the next `apply`.
        """
        reached = [
            var
            for var, big_m_kw in self._in_force_kw.items()
            if solution is None or solution[var.labels].max() > big_m_kw - NEGLIGIBLE
        ]
        for var in reached:
            self._headroom[var] *= HEADROOM_GROWTH
        return bool(reached)
