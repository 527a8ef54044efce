"""A count that may not pass a limit within a local day, such as a unit's starts.

The state says how much of the day's is used. The ledger keeps that across cycles and restarts.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ies_model.algebra.terms import Term
from ies_model.core.base import Array
from ies_model.core.calendar import most_periods, period
from ies_model.core.window import Window
from ies_model.state import DeviceState

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem


class DailyLimit(NamedTuple):
    """A daily limit on a count, which the device's state holds under `key`."""

    key: str
    maximum: float

    def left(self, window: Window) -> Array:
        """How much of the limit is left, for each day of the window."""
        used = window.periods("day").outside_window(getattr(window.device_state, self.key), 0)
        return np.asarray(np.maximum(self.maximum - used, 0))

    def formulate(self, problem: "Problem", counted: Term) -> None:
        """Adds the limit on each day's sum of `counted`."""
        per_unit, var = counted
        days = var.for_each("day", most_periods(problem.steps * problem.step_hours, "day"))
        in_day = (lambda window: window.values(per_unit) * window.periods("day").holds_step, days)
        problem.constraint(self.key, [in_day], "<=", self.left)

    def excess(self, counts: Array, window: Window) -> Array:
        """By how much each step leaves its day beyond the limit."""
        holds_step = window.periods("day").holds_step
        beyond = np.cumsum(holds_step * counts, axis=1) - self.left(window)[:, None]
        return np.asarray((holds_step * beyond).sum(axis=0))

    def booked_after(self, count: float, window: Window) -> dict[str, float]:
        """The ledger's count after a step that adds `count`."""
        return {self.key: getattr(window.device_state, self.key) + count}

    def booked_at(self, state: DeviceState, booked: int, window: Window) -> dict[str, float]:
        """The ledger's count at the window's start: zero if the step at `booked` was on an earlier day."""
        is_same_day = booked >= period(window.times[0], "day", window.zone)[0]
        return {self.key: getattr(state, self.key) if is_same_day else 0.0}

    def state_after(self, count: float, window: Window) -> dict[str, float]:
        """The count at the next step's start, for a plant or a rule that runs without a ledger."""
        day_goes_on = window.times[0] + window.step_s < period(window.times[0], "day", window.zone)[1]
        return self.booked_after(float(np.nan_to_num(count)), window) if day_goes_on else {self.key: 0.0}
