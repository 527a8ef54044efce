"""Derived meters: the sum of several sources that may log at different moments."""

from typing import NamedTuple

import numpy as np

from daemon.inputs.averaging import SHORT_SILENCE_S, Held, changes_held, counter_held, series_held
from daemon.inputs.no_data_codes import no_data
from daemon.settings.source import Part
from ies_model.core.base import Array
from ies_model.core.calendar import DAY_S

LONGEST_HOLD_S = DAY_S  # how far before a span a part's last reading is looked for
BEATS_S = (1, 2, 5, 10, 15, 30, 60)  # each divides every step, so a step's mean stays exact


def as_logged(part: Part) -> Part:
    """A counter that is subtracted is still read as one that rises."""
    return part.model_copy(update={"scale": part.kwh_per_count}) if part.counter else part


class Logged(NamedTuple):
    part: Part
    times: Array
    read: Array

    def _capped(self, values: Array) -> Array:
        return values if self.part.at_most is None else np.minimum(values, self.part.at_most)

    @property
    def values(self) -> Array:
        """A code for "no data" must go before it is added, since nobody would know it afterwards."""
        return self._capped(np.where(no_data(self.read, self.part), np.nan, self.read))

    def held(self, until: int) -> Held:
        if self.part.counter:
            power = counter_held(self.times, self.read)
            return power._replace(values=self._capped(np.sign(self.part.scale) * power.values))
        if self.part.on_change:
            return changes_held(self.times, self.values, until)
        return series_held(self.times, self.values, SHORT_SILENCE_S)


def edge(parts: list[Logged], *, is_first: bool) -> tuple[Array, Array]:
    """From each part's first or last reading: when the sum begins or ends. Its value is not known."""
    times = [own.times[0] for own in parts]
    return np.array([max(times) if is_first else min(times)]), np.array([np.nan])


def added(parts: list[Logged], start: int, end: int) -> tuple[Array, Array]:
    """Times and values, which read like those of one meter."""
    if all(own.part.on_change and not own.part.counter for own in parts):
        return _at_each_change(parts)
    shared = parts[0].times[parts[0].times >= start]
    if all(
        not own.part.counter
        and not own.part.on_change
        and np.array_equal(own.times[own.times >= start], shared)
        for own in parts
    ):
        return shared, np.sum([own.values[own.times >= start] for own in parts], axis=0)
    return _on_a_beat(parts, start, end)


def _at_each_change(parts: list[Logged]) -> tuple[Array, Array]:
    times = np.unique(np.concatenate([own.times for own in parts]))
    times = times[times >= max(own.times[0] for own in parts)]
    return times, np.sum(
        [own.values[np.searchsorted(own.times, times, "right") - 1] for own in parts], axis=0
    )


def _on_a_beat(parts: list[Logged], start: int, end: int) -> tuple[Array, Array]:
    """The mean over each beat. The parts' own stamps, merged, would have no rhythm to tell a hole by."""
    held = [own.held(end) for own in parts]
    if not all(len(own.starts) for own in held):
        return np.zeros(0, dtype=np.int64), np.zeros(0)
    quickest_s = min(np.median(own.ends - own.starts) for own in held)
    beat_s = max((beat for beat in BEATS_S if beat <= quickest_s), default=BEATS_S[0])
    first = max(start, *(own.starts[0] for own in held)) // beat_s * beat_s
    times = np.arange(first, min(end, *(own.ends[-1] for own in held)), beat_s, dtype=np.int64)
    if not len(times):
        return times, np.zeros(0)
    total = np.sum([own.means(np.append(times, times[-1] + beat_s))[0] for own in held], axis=0)
    known = np.isfinite(total) & (times >= start)
    return times[known], total[known]
