"""From readings at any rate to a mean for each step."""

from typing import NamedTuple

import numpy as np

from ies_model.core.base import Array
from ies_model.core.calendar import DAY_S, HOUR_S

SHORT_SILENCE_S = 300  # a series that pauses this briefly has no hole
LONG_SILENCE_S = 900  # nor has a meter, however fast it usually reports
MISSED_S = 120  # a shorter silence is not worth reading a meter again for days
OFF_S = 30  # how far the stamps of a slow series may be off
SLOW_BEAT_S = 240
FEW_READINGS = 7  # fewer do not show a rhythm yet
SLOWEST_BEAT_S = 1.1 * HOUR_S  # readings further apart do not show when the energy flowed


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
    if len(times) > 1 and np.median(np.diff(times)) >= SLOW_BEAT_S:
        times = (times + OFF_S) // 60 * 60  # stamps that are a few seconds off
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
    keep = ~_dips(times, totals_kwh)
    times, totals_kwh = times[keep], totals_kwh[keep]
    hours, gains_kwh = np.diff(times) / HOUR_S, np.diff(totals_kwh)
    power_kw = gains_kwh / hours
    # After a reset it has counted from zero. A total too high for that is a new meter's, and says nothing.
    restarted_kw = totals_kwh[1:] / hours
    was_reset = (totals_kwh[1:] < totals_kwh[:-1] / 2) & (restarted_kw <= 3 * power_kw.max(initial=0))
    return Held(
        times[:-1], times[1:], np.where(gains_kwh >= 0, power_kw, np.where(was_reset, restarted_kw, np.nan))
    )


def _dips(times: Array, totals_kwh: Array) -> Array:
    """Readings after which the old total comes back. A counter that counts its way back to it was reset."""
    dips, past = np.zeros(len(times), dtype=bool), 0
    rates = np.diff(totals_kwh) / np.diff(times)
    for first in np.flatnonzero(rates < 0) + 1:
        old_kwh, later_kwh = totals_kwh[first - 1], totals_kwh[first:]
        if first < past or not (count := int(np.argmax(later_kwh >= old_kwh))):
            continue
        low_kwh, back = later_kwh[:count], int(first) + count
        leaps_back = np.ptp(low_kwh) == 0 or rates[back - 1] > 3 * rates[: back - 1].max()
        if (low_kwh.max() < old_kwh / 2 and leaps_back) or low_kwh.min() > 0.999 * old_kwh:
            dips[first:back], past = True, back
    return dips


def on_boundaries(times: Array, boundary: int, step_s: int) -> Array:
    """A slow meter whose stamps fall now before and now after the minute means the steps' boundaries."""
    if len(times) < 3 or np.median(np.diff(times)) < SLOW_BEAT_S:
        return times
    late_s = (times + OFF_S) % 60 - OFF_S
    turns = np.count_nonzero(np.diff(late_s < 0))
    jitters = turns > 1 or (turns == 1 and len(np.unique(late_s)) > 2)
    off_s = (times - boundary + OFF_S) % step_s - OFF_S
    moved: Array = np.where(off_s <= OFF_S, times - off_s, times)
    return moved if jitters and (np.diff(moved) > 0).all() else times


def _gap_s(times: Array, share: float) -> float:
    """The time between readings that this share of them stays within."""
    gaps = np.sort(np.diff(times))
    return float(gaps[int(share * (len(gaps) - 1))]) if len(gaps) else np.inf


def missed_beats(times: Array, edges: Array) -> Array:
    """The steps in which a meter was silent for longer than it usually is, so that more may yet come."""
    if len(times) < FEW_READINGS:
        return np.ones(len(edges) - 1, dtype=bool)
    cuts = np.sort(np.concatenate([edges, times[(times > edges[0]) & (times < edges[-1])]]))
    longest_s = np.maximum.reduceat(np.diff(cuts), np.searchsorted(cuts, edges[:-1]))
    return np.asarray(longest_s > max(1.5 * _gap_s(times, 0.5), MISSED_S))


def meter_means(times: Array, values: Array, edges: Array) -> tuple[Array, Array]:
    """Each step's mean, NaN where no reading bears on it, and whether the meter reported throughout it."""
    known = np.isfinite(values)
    times, values = times[known], values[known]
    means, complete = np.full(len(edges) - 1, np.nan), np.zeros(len(edges) - 1, dtype=bool)
    allowed_s = max(3 * _gap_s(times, 0.9), LONG_SILENCE_S)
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
    # A step may fall between two readings of a meter that is slower than the steps, and misses no beat.
    on_beat_s = min(1.1 * _gap_s(times, 0.25), SLOWEST_BEAT_S)
    for step in np.flatnonzero(np.diff(bounds) == 0) if len(times) > 3 else ():
        after = bounds[step]
        if 0 < after < len(times) and times[after] - times[after - 1] <= on_beat_s:
            means[step], complete[step] = values[after - 1], True
    return means, complete
