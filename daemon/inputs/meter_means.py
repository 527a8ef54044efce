"""From a power meter's samples to a mean for each step, and whether the meter reported throughout."""

import numpy as np

from daemon.inputs.averaging import OFF_S, SLOW_INTERVAL_S
from ies_model.core.base import Array
from ies_model.core.calendar import HOUR_S, MINUTE_S

LONG_SILENCE_S = 900  # a shorter one leaves no hole, however fast the meter usually reports
SILENT_BEATS = 3  # nor does one of up to this many beats
MISSED_S = 120  # a shorter silence is not worth reading a meter again for days
MISSED_BEATS = 1.5  # a longer one shows that a reading is missing
FEW_READINGS = 7  # fewer do not show a rhythm yet
FEW_SLOW_READINGS = 3  # enough to guess the beat of a meter that is slower than the steps
INTERVAL_SLACK = 0.1  # the share by which a steady beat may vary
SLOWEST_INTERVAL_S = (
    1 + INTERVAL_SLACK
) * HOUR_S  # readings further apart do not show when the energy flowed
QUICK, USUAL, SLOW = 0.25, 0.5, 0.9  # shares of the gaps between readings; see `gap_s`


def gap_s(times: Array, share: float) -> float:
    """The time between readings that this share of them stays within."""
    gaps = np.sort(times[1:] - times[:-1])
    return float(gaps[int(share * (len(gaps) - 1))]) if len(gaps) else np.inf


def on_boundaries(times: Array, boundary: int, step_s: int) -> Array:
    """A slow meter whose stamps fall now before and now after the minute means the steps' boundaries."""
    if (
        len(times) < FEW_SLOW_READINGS
        or not (times % MINUTE_S).any()
        or np.median(np.diff(times)) < SLOW_INTERVAL_S
    ):
        return times
    late_s = (times + OFF_S) % MINUTE_S - OFF_S
    turns = np.count_nonzero(np.diff(late_s < 0))
    jitters = turns > 1 or (turns == 1 and len(np.unique(late_s)) > 2)
    off_s = (times - boundary + OFF_S) % step_s - OFF_S
    moved: Array = np.where(off_s <= OFF_S, times - off_s, times)
    return moved if jitters and (np.diff(moved) > 0).all() else times


def missed_samples(times: Array, edges: Array) -> Array:
    """The steps in which a meter was silent for longer than it usually is, so that more may yet come."""
    if len(times) < FEW_READINGS:
        return np.ones(len(edges) - 1, dtype=bool)
    cuts = np.sort(np.concatenate([edges, times[(times > edges[0]) & (times < edges[-1])]]))
    longest_s = np.maximum.reduceat(np.diff(cuts), np.searchsorted(cuts, edges[:-1]))
    return np.asarray(longest_s > max(MISSED_BEATS * gap_s(times, USUAL), MISSED_S))


def meter_means(times: Array, values: Array, edges: Array) -> tuple[Array, Array]:
    """Each step's mean, NaN where no reading bears on it, and whether the meter reported throughout it."""
    known = np.isfinite(values)
    times, values = times[known], values[known]
    means, complete = np.full(len(edges) - 1, np.nan), np.zeros(len(edges) - 1, dtype=bool)
    allowed_s = max(SILENT_BEATS * gap_s(times, SLOW), LONG_SILENCE_S)
    bounds, gaps_s = np.searchsorted(times, edges), np.diff(times)
    for step in np.flatnonzero(np.diff(bounds)):
        start, end, first, last = edges[step], edges[step + 1], bounds[step], bounds[step + 1]
        cuts = np.concatenate([[start], times[first:last], [end]])
        seconds = cuts[1:] - cuts[:-1]
        before = first - 1 if first and times[first - 1] >= start - (end - start) else first
        beat_s = (end - start) / (last - first)
        rhythm = gaps_s[first if last - first > 1 else before : last - 1]
        if (np.abs(rhythm - beat_s) <= INTERVAL_SLACK * beat_s + 1).all():
            means[step] = values[first:last].mean()  # on a steady beat, each reading stands for one beat
        else:
            means[step] = seconds @ np.append(values[before], values[first:last]) / (end - start)
        complete[step] = seconds.max() <= allowed_s
    # A step may fall between two readings of a meter that is slower than the steps, and misses no beat.
    on_beat_s = min((1 + INTERVAL_SLACK) * gap_s(times, QUICK), SLOWEST_INTERVAL_S)
    for step in np.flatnonzero(np.diff(bounds) == 0) if len(times) > FEW_SLOW_READINGS else ():
        after = bounds[step]
        if 0 < after < len(times) and times[after] - times[after - 1] <= on_beat_s:
            means[step], complete[step] = values[after - 1], True
    return means, complete
