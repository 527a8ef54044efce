"""Readings as values that each hold for an interval, and their mean over each step."""

from typing import NamedTuple

import numpy as np

from daemon.inputs.counters import power_kw, valid_totals
from ies_model.core.base import Array
from ies_model.core.calendar import DAY_S, HOUR_S, MINUTE_S

SHORT_SILENCE_S = 300  # a series that pauses this briefly has no hole
OFF_S = 30  # how far the stamps of a slow series may be off
SLOW_INTERVAL_S = 240  # from this interval on, a series is slow
ON_BEAT = 1.25  # a gap of up to this many beats is none: a day has 23 to 25 hours, and no rhythm is exact
ALIKE = 0.05  # gaps that differ by no more than this share are equal


class Held(NamedTuple):
    """Values that each hold for an interval. The intervals are in order and do not overlap."""

    starts: Array
    ends: Array
    values: Array

    def means(self, edges: Array) -> tuple[Array, Array]:
        """Between each two edges: the mean of what is known, and the share of the time that is known."""
        steps = len(edges) - 1
        if not len(self.starts):
            return np.full(steps, np.nan), np.zeros(steps)
        cuts = np.unique(np.clip(np.concatenate([edges, self.starts, self.ends]), edges[0], edges[-1]))
        held = np.searchsorted(self.starts, cuts[:-1], side="right") - 1
        known = (held >= 0) & (cuts[:-1] < self.ends[held]) & np.isfinite(self.values[held])
        step = np.searchsorted(edges, cuts[:-1][known], side="right") - 1
        shares = np.diff(cuts)[known] / np.diff(edges)[step]
        covered = np.bincount(step, shares, steps)
        totals = np.bincount(step, shares * self.values[held[known]], steps)
        return totals / np.where(covered > 0, covered, np.nan), covered


def is_steady(times: Array) -> bool:
    """Whether enough of them to show a rhythm are all equally far apart."""
    return (
        len(times) > 3 and times[1] > times[0] and bool((times[1:] - times[:-1] == times[1] - times[0]).all())
    )


def series_held(times: Array, values: Array, step_s: int) -> Held:
    """Each value holds for the series' own interval, so a missing row stays a hole."""
    if is_steady(times) and times[1] - times[0] <= DAY_S and not (times[:2] % MINUTE_S).any():
        return Held(times, times + (times[1] - times[0]), values)  # as most are; the rest gives the same
    if len(times) > 1 and np.median(np.diff(times)) >= SLOW_INTERVAL_S:
        times = (times + OFF_S) // MINUTE_S * MINUTE_S  # stamps that are a few seconds off
    last_of_each = np.append(np.diff(times) > 0, True)[: len(times)]
    times, values = times[last_of_each], values[last_of_each]
    gaps = np.diff(times)
    if not len(gaps):
        return Held(times, times + step_s, values)
    beats = _beats(gaps)
    on_beat = gaps <= np.maximum(ON_BEAT * beats, SHORT_SILENCE_S)
    return Held(times, times + np.append(np.where(on_beat, gaps, beats), beats[-1]), values)


def _beats(gaps: Array) -> Array:
    """The interval that the series keeps at each row: that of the last three equal gaps, or of the next."""
    alike = np.abs(np.diff(gaps)) <= ALIKE * gaps[1:]
    in_rhythm = np.zeros(len(gaps), dtype=bool)
    third = np.flatnonzero(alike[:-1] & alike[1:]) + 2
    in_rhythm[np.concatenate([third - 2, third - 1, third])] = True
    in_rhythm[:2] |= alike[:1].any() and gaps[0] == HOUR_S  # two hourly values, before a finer interval
    in_rhythm &= gaps <= DAY_S + HOUR_S
    if not in_rhythm.any():
        daily = (np.abs(gaps - DAY_S) <= HOUR_S).all()
        return np.full(len(gaps), DAY_S if daily else min(np.median(gaps), HOUR_S), dtype=np.int64)
    latest = np.maximum.accumulate(np.where(in_rhythm, np.arange(len(gaps)), np.argmax(in_rhythm)))
    return np.asarray(gaps[latest])


def changes_held(times: Array, values: Array, until: int) -> Held:
    """For what is logged only when it changes: each value holds until the next."""
    return Held(times, np.append(times[1:], until)[: len(times)], values)


def counter_held(times: Array, totals_kwh: Array) -> Held:
    """The mean power between a counter's sound readings."""
    totals = valid_totals(times, totals_kwh)
    return Held(totals.times[:-1], totals.times[1:], power_kw(totals))
