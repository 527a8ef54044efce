"""From readings at any rate to a mean for each step."""

from typing import NamedTuple

import numpy as np

from ies_model.base import Array
from ies_model.calendar import DAY_S, HOUR_S

SHORT_SILENCE_S = 300  # a series that pauses this briefly has no hole
LONG_SILENCE_S = 900  # nor has a meter, however fast it usually reports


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


def series_held(times: Array, values: Array, step_s: int) -> Held:
    """Each value holds for the series' own interval, so a missing row stays a hole."""
    if len(times) > 1 and np.median(np.diff(times)) >= 240:
        times = (times + 30) // 60 * 60  # stamps that are a few seconds off
    last_of_each = np.append(np.diff(times) > 0, True)[: len(times)]
    times, values = times[last_of_each], values[last_of_each]
    gaps = np.diff(times)
    if not len(gaps):
        return Held(times, times + step_s, values)
    beats = _beats(gaps)
    # A day has 23 to 25 hours, and a meter's rhythm is never exact.
    on_beat = gaps <= np.maximum(1.25 * beats, SHORT_SILENCE_S)
    return Held(times, times + np.append(np.where(on_beat, gaps, beats), beats[-1]), values)


def _beats(gaps: Array) -> Array:
    """The interval that the series keeps at each row: that of the last three equal gaps, or of the next."""
    alike = np.abs(np.diff(gaps)) <= 0.05 * gaps[1:]
    in_rhythm = np.zeros(len(gaps), dtype=bool)
    third = np.flatnonzero(alike[:-1] & alike[1:]) + 2
    in_rhythm[np.concatenate([third - 2, third - 1, third])] = True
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
    """The mean power between a counter's readings."""
    keep = np.isfinite(totals_kwh) & np.append(np.diff(times) > 0, True)[: len(times)]
    times, totals_kwh = times[keep], totals_kwh[keep]
    # A gateway that restarts reports zero for a while and then the old total: that is no reset.
    highest = np.maximum.accumulate(totals_kwh)
    keep = np.ones(len(times), dtype=bool)
    for back in np.flatnonzero((totals_kwh[1:] >= highest[:-1]) & (totals_kwh[:-1] < highest[:-1])) + 1:
        dip = (highest[:back] == highest[back - 1]) & (totals_kwh[:back] < highest[:back])
        if (
            totals_kwh[back - 1] < highest[back - 1] / 2
            or totals_kwh[:back][dip].min() > 0.999 * highest[back - 1]
        ):
            keep[:back] &= ~dip
    times, totals_kwh = times[keep], totals_kwh[keep]
    hours, gains_kwh = np.diff(times) / HOUR_S, np.diff(totals_kwh)
    power_kw = gains_kwh / hours
    # After a reset it has counted from zero. A total too high for that is a new meter's, and says nothing.
    restarted_kw = totals_kwh[1:] / hours
    was_reset = (totals_kwh[1:] < totals_kwh[:-1] / 2) & (restarted_kw <= 3 * power_kw.max(initial=0))
    return Held(
        times[:-1], times[1:], np.where(gains_kwh >= 0, power_kw, np.where(was_reset, restarted_kw, np.nan))
    )


def meter_means(times: Array, values: Array, edges: Array) -> tuple[Array, Array]:
    """Each step's mean, NaN where it has no reading, and whether the meter reported throughout it."""
    known = np.isfinite(values)
    times, values = times[known], values[known]
    means, complete = np.full(len(edges) - 1, np.nan), np.zeros(len(edges) - 1, dtype=bool)
    gaps = np.sort(np.diff(times))
    allowed_s = max(3 * gaps[int(0.9 * (len(gaps) - 1))], LONG_SILENCE_S) if len(gaps) else np.inf
    bounds = np.searchsorted(times, edges)
    for step in np.flatnonzero(np.diff(bounds)):
        start, end, first, last = edges[step], edges[step + 1], bounds[step], bounds[step + 1]
        seconds = np.diff(np.concatenate([[start], times[first:last], [end]]))
        before = first - 1 if first and times[first - 1] >= start - (end - start) else first
        beat_s = (end - start) / (last - first)
        rhythm = np.diff(times[first if last - first > 1 else before : last])
        if (np.abs(rhythm - beat_s) <= 0.1 * beat_s + 1).all():
            means[step] = values[first:last].mean()  # on a steady beat, each reading stands for one beat
        else:
            means[step] = seconds @ np.append(values[before], values[first:last]) / (end - start)
        complete[step] = seconds.max() <= allowed_s
    return means, complete
