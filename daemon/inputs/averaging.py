"""Resampling by zero-order hold: each reading holds for an interval, and a step gets the weighted mean.

The sampling interval is inferred from the stamps, so that a missing row stays a gap. `edges` are the times
of the steps' boundaries.
"""

from typing import NamedTuple

import numpy as np

from daemon.inputs.counters import power_kw, valid_totals
from ies_model.core.base import Array
from ies_model.core.calendar import DAY_S, HOUR_S, MINUTE_S

SHORT_SILENCE_S = 300  # a series that pauses this briefly has no gap
JITTER_S = 30  # how far the stamps of a slow series may be off
SLOW_INTERVAL_S = 240  # from this interval on, a series is slow
MAX_INTERVALS = 1.25  # rows up to so many intervals apart leave no gap: a day has 23 to 25 hours
EQUAL_SHARE = 0.05  # gaps that differ by no more than this share are equal


class Held(NamedTuple):
    """A series by zero-order hold: values that each hold for an interval, in order and with no overlap."""

    starts: Array
    ends: Array
    values: Array

    def means(self, edges: Array) -> tuple[Array, Array]:
        """Between each two edges: the mean of what is known, and the share of the time that is known."""
        steps = len(edges) - 1
        if not len(self.starts):
            return np.full(steps, np.nan), np.zeros(steps)
        cuts = np.concatenate([edges, self.starts, self.ends])
        cuts = np.sort(cuts[(cuts >= edges[0]) & (cuts <= edges[-1])])
        cuts = cuts[np.concatenate([[True], cuts[1:] > cuts[:-1]])]  # np.unique takes far longer
        held = np.searchsorted(self.starts, cuts[:-1], side="right") - 1
        known = (held >= 0) & (cuts[:-1] < self.ends[held]) & np.isfinite(self.values[held])
        step = np.searchsorted(edges, cuts[:-1][known], side="right") - 1
        shares = (cuts[1:] - cuts[:-1])[known] / (edges[1:] - edges[:-1])[step]
        covered = np.bincount(step, shares, steps)
        totals = np.bincount(step, shares * self.values[held[known]], steps)
        return totals / np.where(covered > 0, covered, np.nan), covered


def is_steady(times: Array) -> bool:
    """Whether the times are evenly spaced, and enough to show it."""
    return (
        len(times) > 3 and times[1] > times[0] and bool((times[1:] - times[:-1] == times[1] - times[0]).all())
    )


def series_held(times: Array, values: Array, step_s: int) -> Held:
    """Hold each value for the series' sampling interval, so that a missing row stays a gap."""
    if is_steady(times) and times[1] - times[0] <= DAY_S and not (times[:2] % MINUTE_S).any():
        return Held(times, times + (times[1] - times[0]), values)  # a shortcut for the usual case
    if len(times) > 1 and np.median(np.diff(times)) >= SLOW_INTERVAL_S:
        times = (times + JITTER_S) // MINUTE_S * MINUTE_S  # stamps that are a few seconds off
    last_of_each = np.append(np.diff(times) > 0, True)[: len(times)]
    times, values = times[last_of_each], values[last_of_each]
    gaps = np.diff(times)
    if not len(gaps):
        return Held(times, times + step_s, values)
    intervals_s = _sampling_intervals_s(gaps)
    is_on_time = gaps <= np.maximum(MAX_INTERVALS * intervals_s, SHORT_SILENCE_S)
    return Held(times, times + np.append(np.where(is_on_time, gaps, intervals_s), intervals_s[-1]), values)


def sparse_held(times: Array, values: Array, step_s: int) -> Held:
    """Hold each value of a series that may have none for long, such as an event's baseline.

    Its rows show no rhythm. A value holds for the shortest gap if that is at most an hour, else for a step.
    """
    held = series_held(times, values, step_s)
    shortest_s = np.diff(held.starts).min(initial=DAY_S)
    return held._replace(ends=held.starts + (shortest_s if shortest_s <= HOUR_S else step_s))


def _sampling_intervals_s(gaps: Array) -> Array:
    """The sampling interval at each row: that of the last three equal gaps, or else of the next three."""
    is_equal = np.abs(np.diff(gaps)) <= EQUAL_SHARE * gaps[1:]
    is_regular = np.zeros(len(gaps), dtype=bool)
    third = np.flatnonzero(is_equal[:-1] & is_equal[1:]) + 2
    is_regular[np.concatenate([third - 2, third - 1, third])] = True
    is_regular[:2] |= is_equal[:1].any() and gaps[0] == HOUR_S  # two hourly values, before a finer interval
    is_regular &= gaps <= DAY_S + HOUR_S
    if not is_regular.any():
        daily = (np.abs(gaps - DAY_S) <= HOUR_S).all()
        return np.full(len(gaps), DAY_S if daily else min(np.median(gaps), HOUR_S), dtype=np.int64)
    latest = np.maximum.accumulate(np.where(is_regular, np.arange(len(gaps)), np.argmax(is_regular)))
    return np.asarray(gaps[latest])


def changes_held(times: Array, values: Array, until: int) -> Held:
    """Hold each value until the next, for a series that is logged only when it changes."""
    return Held(times, np.append(times[1:], until)[: len(times)], values)


def counter_held(times: Array, totals_kwh: Array) -> Held:
    """The mean power between an energy counter's valid readings."""
    totals = valid_totals(times, totals_kwh)
    return Held(totals.times[:-1], totals.times[1:], power_kw(totals))
