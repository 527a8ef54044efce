"""The data of one plan: its steps, their series and the state before them."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from ies_model.core.base import Array
from ies_model.core.calendar import (
    HOUR_S,
    BillingPeriod,
    HolidayCalendar,
    is_holiday,
    iso,
    most_periods,
    period,
)
from ies_model.state import DeviceState, State

NO_STATE = DeviceState()


class Release(IntEnum):
    """Which hard constraints are dropped (*released*) because the MILP is infeasible with them.

    Each stage includes those before it. See `planner.loosened`.
    """

    NOTHING = 0
    SOC_FLOOR = 1  # self-discharge may take a storage device below its lowest SoC
    MUST_RUN = 2  # a device may stop at once, despite a minimum up time, a ramp, an override or being stuck


class Periods(NamedTuple):
    """The settlement periods of a window, padded with empty ones to a fixed number."""

    holds_step: Array  # [period, step]
    hours: Array  # each period's whole length
    hours_after_window: Array  # the part of that beyond the horizon

    def outside_window(self, booked: float, rate_per_hour: float) -> Array:
        """Each period's expected total without the window's steps: what is booked, and the rest at a rate."""
        expected = rate_per_hour * self.hours_after_window
        expected[0] += booked
        return expected

    def step_costs(self, amounts: Array, outside: Array, cost: Callable[[Array], Array]) -> Array:
        """What each step adds to the cost of its period. `cost` prices positions [period, step]."""
        positions = outside[:, None] + np.cumsum(self.holds_step * amounts, axis=1)
        added: Array = np.diff(cost(np.hstack([outside[:, None], positions])), axis=1).sum(axis=0)
        return added


@dataclass(frozen=True)
class Window:
    """The rolling horizon of one plan: its steps, the series over them, and the state at its start.

    It remembers what it has worked out. A copy made with `dataclasses.replace` starts afresh.
    """

    times: Array  # step starts, in epoch seconds
    step_s: int
    zone: ZoneInfo
    series: Mapping[str, Array]
    state: State
    penalty_per_kwh: float  # of shortfall or surplus. Other soft constraints cost a multiple of it
    device_state: DeviceState = NO_STATE  # in the view that `of` gives: the state of that device
    released: Release = Release.NOTHING
    elapsed_s: int = 0  # of the first step. The state is of that moment, and only the rest is planned
    holidays: HolidayCalendar | None = None  # the site's calendar
    limits_are_soft: bool = False  # the limits across devices cannot all be kept, so a violation is priced
    _views: dict[str, "Window"] = field(default_factory=dict, init=False, repr=False, compare=False)
    _calendar: dict[object, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def steps(self) -> int:
        return len(self.times)

    @property
    def step_hours(self) -> float:
        return self.step_s / HOUR_S

    @property
    def hours(self) -> Array:
        """How long each step lasts. Of the first, only the part that is still to come counts."""
        return self.first((self.step_s - self.elapsed_s) / HOUR_S, self.step_hours)

    def of(self, device: str) -> "Window":
        """This window as one device sees it: its *view*, in which `device_state` is that device's."""
        if device not in self._views:
            # A cycle makes hundreds of views, and `replace` is slow. A view shares the calendar too.
            view = object.__new__(Window)
            vars(view).update(vars(self), device_state=self.state.devices.get(device, NO_STATE), _views={})
            self._views[device] = view
        return self._views[device]

    def step(self, index: int, state: State) -> "Window":
        """One step of this window, from another state."""
        at = slice(index, index + 1)
        series = {name: values[at] for name, values in self.series.items()}
        return Window(
            self.times[at],
            self.step_s,
            self.zone,
            series,
            state,
            self.penalty_per_kwh,
            elapsed_s=self.elapsed_s if index == 0 else 0,
            holidays=self.holidays,
        )

    def values(self, data: "Data") -> Array:
        """A number or a signal as an array with a value for each step."""
        values = np.empty(len(self.times))  # np.full takes thrice as long, and this is called most of all
        values[:] = data(self) if callable(data) else data
        return values

    def now(self, data: "Data") -> float:
        """The value of a number or a signal in the first step."""
        return data if type(data) is float else float(self.values(data)[0])

    def first(self, value: float, others: float = 0.0) -> Array:
        """An array with `value` in the first step and `others` in the rest."""
        values = self.values(others)
        values[0] = value
        return values

    def local(self) -> Array:
        """Rows of month (0-11), weekday (0 is Monday) and minute of the day at each step's start."""
        return self.of_calendar("local", lambda: _local(self.times.astype(np.int64).tobytes(), self.zone))

    def is_holiday(self) -> Array:
        """Which steps start on a public holiday."""
        return self.of_calendar("is_holiday", self._find_holidays)

    def _find_holidays(self) -> Array:
        found = np.zeros(self.steps, dtype=bool)
        if self.holidays:
            days = [datetime.fromtimestamp(time, self.zone).date() for time in self.times.tolist()]
            holidays = {day for day in set(days) if is_holiday(day, self.holidays)}
            found[:] = [day in holidays for day in days]
        return found

    def periods(self, settlement: BillingPeriod) -> Periods:
        """The days, months or years that the window touches."""
        if settlement not in self._calendar:
            count = most_periods(self.steps * self.step_hours, settlement)
            found = Periods(np.zeros((count, self.steps), dtype=bool), np.zeros(count), np.zeros(count))
            time = self.times[0]
            window_end = self.times[-1] + self.step_s
            for index in range(count):
                if time <= self.times[-1]:
                    start, time = period(time, settlement, self.zone)
                    found.holds_step[index] = (self.times >= start) & (self.times < time)
                    found.hours[index] = (time - start) / HOUR_S
                    found.hours_after_window[index] = max(time - window_end, 0) / HOUR_S
            self._calendar[settlement] = found
        periods: Periods = self._calendar[settlement]
        return periods

    def of_calendar(self, key: Hashable, work_out: Callable[[], Array]) -> Array:
        """A read-only array that follows from the steps' times alone, worked out once for each key."""
        if key not in self._calendar:
            self._calendar[key] = work_out()
            self._calendar[key].flags.writeable = False
        found: Array = self._calendar[key]
        return found

    def when(self, happens: Array) -> str:
        """The steps at which something happens, in words."""
        times = self.times[happens]
        if len(times) == 1:
            return f"at {iso(times[0])}"
        return f"in {len(times)} steps from {iso(times[0])} to {iso(times[-1])}"


@lru_cache(16)  # a cycle makes many windows of the same steps
def _local(times: bytes, zone: ZoneInfo) -> Array:
    stamps = (datetime.fromtimestamp(time, zone) for time in np.frombuffer(times, np.int64).tolist())
    return np.array(
        [(stamp.month - 1, stamp.weekday(), stamp.hour * 60 + stamp.minute) for stamp in stamps]
    ).T


# A bound, coefficient or cost of the model: a constant, or a function of the window such as a signal.
Data = float | Array | Callable[[Window], float | Array]


def lasting(window: Window) -> Array:
    """Each step's length in hours, as `Data`. Multiplied by it, a rate becomes an amount."""
    return window.hours
