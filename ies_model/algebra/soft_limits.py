"""The slack variables of one rank of soft limits, and the row that can bound their total."""

from typing import NamedTuple

import numpy as np

from ies_model.algebra.terms import Row
from ies_model.core.base import Array

USED_FROM = 1e-6  # kW or kWh; a smaller slack is rounding
SCALE = 1000  # totals are in Wh, so that a step's last second is well above the solver's tolerances
ABSOLUTE_MARGIN, RELATIVE_MARGIN = 1e-6, 1e-9  # totals that differ by less are the same
EASED_BY = 0.01  # Wh


class RankedSlack(NamedTuple):
    """All the slack of one rank. Its row is empty, and so costs no time, until `bound` is called."""

    row: Row
    amounts: Array  # what a unit of each slack variable adds to the total, such as its step's hours

    @property
    def labels(self) -> Array:
        return np.asarray(self.row.variables[0])

    @property
    def weights(self) -> Array:
        """The coefficients of the total."""
        return SCALE * self.amounts

    @property
    def is_bounded(self) -> bool:
        return bool(self.row.coefficients.any())

    def is_used(self, values: Array) -> bool:
        """Whether a solution misses one of these limits, for however short a time."""
        return bool((values[self.labels][self.amounts > 0] > USED_FROM).any())

    def total(self, values: Array) -> float:
        return float(self.weights @ values[self.labels])

    def exceeds(self, values: Array, total: float) -> bool:
        """Whether a solution uses more slack than this total."""
        return self.is_used(values) and self.total(values) > _with_margin(total)

    def bound(self, values: Array) -> None:
        """Allows no more slack than this solution uses. The next `Problem.set_data` lifts the bound."""
        total = self.total(values)
        self.row.coefficients[0] = self.weights
        self.row.rhs[0] = _with_margin(total) if self.is_used(values) else total

    def ease_bound(self) -> None:
        """Allows a little more of a slack that is used anyway."""
        if self.row.rhs[0] > ABSOLUTE_MARGIN:
            self.row.rhs[0] += EASED_BY

    def lift_bound(self) -> None:
        self.row.coefficients[0] = self.row.rhs[0] = 0


def _with_margin(total: float) -> float:
    return total + ABSOLUTE_MARGIN + RELATIVE_MARGIN * abs(total)
