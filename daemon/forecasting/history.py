"""A series and its regressors: the series that help to explain it, on the same steps."""

from typing import NamedTuple

import numpy as np

from ies_model.core.base import Array, Fields
from ies_model.core.calendar import DAY_S
from ies_model.core.window import Window

SATURDAY, SUNDAY = 5, 6


class History(NamedTuple):
    """A series and its regressors over a span of steps."""

    span: Window  # gives the steps and their local times
    values: Array  # NaN where unknown, as in the steps to be forecast
    regressors: Fields

    @property
    def day_steps(self) -> int:
        return DAY_S // self.span.step_s

    @property
    def weekdays(self) -> Array:
        """0 is Monday. A holiday of the site's calendar counts as a Sunday."""
        return np.where(self.span.is_holiday(), SUNDAY, self.span.local()[1])

    @property
    def known_days(self) -> float:
        """How many days' worth of steps have a value."""
        return float(np.isfinite(self.values).sum() / self.day_steps)

    @property
    def latest(self) -> int:
        """The last step with a value, or -1."""
        return int(np.flatnonzero(np.isfinite(self.values)).max(initial=-1))


def trailing_mean(values: Array, steps: int) -> Array:
    """The mean of the known values among each step and those before it; zero where there are none."""
    sums, counts = np.nancumsum(values), np.cumsum(np.isfinite(values))
    sums[steps:] -= sums[:-steps].copy()
    counts[steps:] -= counts[:-steps].copy()
    return np.asarray(sums / np.maximum(counts, 1))
