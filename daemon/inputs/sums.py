"""Derived meters: the sum of several sources that may log at different moments.

Each reading holds until its meter's next one, for at most that meter's usual interval or five minutes. A
counter gives its mean power between readings. So a sum is as late as its slowest part, and it has a gap
while any part is silent.
"""

from typing import NamedTuple

import numpy as np

from daemon.inputs.averaging import SHORT_SILENCE_S, Held, changes_held, counter_held, series_held
from daemon.inputs.no_data_codes import no_data
from daemon.settings.source import Part
from ies_model.core.base import Array
from ies_model.core.calendar import DAY_S

LONGEST_HOLD_S = DAY_S  # how far before a span a part's last reading is looked for
RESAMPLING_INTERVALS_S = (1, 2, 5, 10, 15, 30, 60)  # each divides every step, so a step's mean stays exact


def as_logged(part: Part) -> Part:
    """The source to read for a part. A counter that is subtracted is still read as one that rises."""
    return part.model_copy(update={"scale": part.kwh_per_count}) if part.counter else part


class PartReadings(NamedTuple):
    """One part of a sum, with its readings."""

    part: Part
    times: Array
    raw: Array  # scaled, but not yet checked or capped

    def _capped(self, values: Array) -> Array:
        return values if self.part.at_most is None else np.minimum(values, self.part.at_most)

    @property
    def values(self) -> Array:
        """The values to add. A code for "no data" becomes NaN first, since a sum would hide it."""
        return self._capped(np.where(no_data(self.raw, self.part), np.nan, self.raw))

    def held(self, until: int) -> Held:
        """The part by zero-order hold; for a counter, its power."""
        if self.part.counter:
            power = counter_held(self.times, self.raw)
            return power._replace(values=self._capped(np.sign(self.part.scale) * power.values))
        if self.part.on_change:
            return changes_held(self.times, self.values, until)
        return series_held(self.times, self.values, SHORT_SILENCE_S)


def first_or_last(parts: list[PartReadings], *, is_first: bool) -> tuple[Array, Array]:
    """When the sum begins or ends, given each part's first or last reading. Its value there is NaN."""
    times = [logged.times[0] for logged in parts]
    return np.array([max(times) if is_first else min(times)]), np.array([np.nan])


def added(parts: list[PartReadings], start: int, end: int) -> tuple[Array, Array]:
    """The sum's times and values, like those of one meter. Parts with different stamps are resampled."""
    if all(logged.part.on_change and not logged.part.counter for logged in parts):
        return _at_each_change(parts)
    shared = parts[0].times[parts[0].times >= start]
    if all(
        not logged.part.counter
        and not logged.part.on_change
        and np.array_equal(logged.times[logged.times >= start], shared)
        for logged in parts
    ):
        return shared, np.sum([logged.values[logged.times >= start] for logged in parts], axis=0)
    return _resampled(parts, start, end)


def _at_each_change(parts: list[PartReadings]) -> tuple[Array, Array]:
    """The sum of parts that are logged on change, at each time that one of them changes."""
    times = np.unique(np.concatenate([logged.times for logged in parts]))
    times = times[times >= max(logged.times[0] for logged in parts)]
    return times, np.sum(
        [logged.values[np.searchsorted(logged.times, times, "right") - 1] for logged in parts], axis=0
    )


def _resampled(parts: list[PartReadings], start: int, end: int) -> tuple[Array, Array]:
    """The sum of the parts' means on a regular grid.

    Their merged stamps would have no sampling interval, so a gap could not be recognised.
    """
    series = [logged.held(end) for logged in parts]
    if not all(len(held.starts) for held in series):
        return np.zeros(0, dtype=np.int64), np.zeros(0)
    quickest_s = min(np.median(held.ends - held.starts) for held in series)
    fine_enough_s = [seconds for seconds in RESAMPLING_INTERVALS_S if seconds <= quickest_s]
    interval_s = max(fine_enough_s, default=RESAMPLING_INTERVALS_S[0])
    first = max(start, *(held.starts[0] for held in series)) // interval_s * interval_s
    times = np.arange(first, min(end, *(held.ends[-1] for held in series)), interval_s, dtype=np.int64)
    if not len(times):
        return times, np.zeros(0)
    total = np.sum([held.means(np.append(times, times[-1] + interval_s))[0] for held in series], axis=0)
    known = np.isfinite(total) & (times >= start)
    return times[known], total[known]
