"""From a power meter's samples to a mean for each step, and whether the meter reported throughout."""

import numpy as np

from daemon.inputs.averaging import JITTER_S, SLOW_INTERVAL_S
from ies_model.core.base import Array
from ies_model.core.calendar import HOUR_S, MINUTE_S

LONG_SILENCE_S = 900  # a shorter one leaves no gap, however fast the meter usually reports
SILENT_INTERVALS = 3  # nor does one of up to this many sampling intervals
MISSED_S = 120  # a shorter silence is not worth reading a meter again for days
MISSED_INTERVALS = 1.5  # a silence of more sampling intervals shows that a reading is missing
FEW_READINGS = 7  # fewer do not show a sampling interval yet
FEW_SLOW_READINGS = 3  # enough to guess the interval of a meter that is slower than the steps
INTERVAL_SLACK = 0.1  # the share by which a steady sampling interval may vary
SLOWEST_INTERVAL_S = (
    1 + INTERVAL_SLACK
) * HOUR_S  # readings further apart do not show when the energy flowed
QUICK, USUAL, SLOW = 0.25, 0.5, 0.9  # shares of the gaps between readings; see `gap_s`


def gap_s(times: Array, share: float) -> float:
    """A quantile of the time between readings: this share of the gaps is no longer."""
    gaps = np.sort(times[1:] - times[:-1])
    return float(gaps[int(share * (len(gaps) - 1))]) if len(gaps) else np.inf


def on_boundaries(times: Array, boundary: int, step_s: int) -> Array:
    """Remove a slow meter's jitter: stamps that fall on either side of step boundaries snap to them."""
    if (
        len(times) < FEW_SLOW_READINGS
        or not (times % MINUTE_S).any()
        or np.median(np.diff(times)) < SLOW_INTERVAL_S
    ):
        return times
    late_s = (times + JITTER_S) % MINUTE_S - JITTER_S
    side_changes = np.count_nonzero(np.diff(late_s < 0))
    jitters = side_changes > 1 or (side_changes == 1 and len(np.unique(late_s)) > 2)
    offset_s = (times - boundary + JITTER_S) % step_s - JITTER_S
    snapped: Array = np.where(offset_s <= JITTER_S, times - offset_s, times)
    return snapped if jitters and (np.diff(snapped) > 0).all() else times


def missed_samples(times: Array, edges: Array) -> Array:
    """The steps in which a meter was silent for longer than it usually is, so that more may yet come."""
    if len(times) < FEW_READINGS:
        return np.ones(len(edges) - 1, dtype=bool)
    cuts = np.sort(np.concatenate([edges, times[(times > edges[0]) & (times < edges[-1])]]))
    longest_s = np.maximum.reduceat(np.diff(cuts), np.searchsorted(cuts, edges[:-1]))
    return np.asarray(longest_s > max(MISSED_INTERVALS * gap_s(times, USUAL), MISSED_S))


def meter_means(times: Array, values: Array, edges: Array) -> tuple[Array, Array]:
    """Each step's mean, NaN where no reading bears on it, and whether the meter reported throughout it."""
    known = np.isfinite(values)
    times, values = times[known], values[known]
    means = np.full(len(edges) - 1, np.nan)
    complete = np.zeros(len(edges) - 1, dtype=bool)
    allowed_s = max(SILENT_INTERVALS * gap_s(times, SLOW), LONG_SILENCE_S)
    bounds = np.searchsorted(times, edges)  # the index of each step's first reading
    gaps_s = np.diff(times)
    for step in np.flatnonzero(np.diff(bounds)):
        start, end = edges[step], edges[step + 1]
        first, last = bounds[step], bounds[step + 1]
        cuts = np.concatenate([[start], times[first:last], [end]])
        seconds = cuts[1:] - cuts[:-1]
        # The reading that holds at the step's start: the one before, unless it is over a step old.
        before = first - 1 if first and times[first - 1] >= start - (end - start) else first
        even_gap_s = (end - start) / (last - first)
        step_gaps_s = gaps_s[first if last - first > 1 else before : last - 1]
        if (np.abs(step_gaps_s - even_gap_s) <= INTERVAL_SLACK * even_gap_s + 1).all():
            means[step] = values[first:last].mean()  # evenly sampled: each reading has the same weight
        else:  # zero-order hold
            means[step] = seconds @ np.append(values[before], values[first:last]) / (end - start)
        complete[step] = seconds.max() <= allowed_s
    # A step may fall between two readings of a meter that is slower than the steps, and misses no sample.
    if len(times) > FEW_SLOW_READINGS:
        on_time_s = min((1 + INTERVAL_SLACK) * gap_s(times, QUICK), SLOWEST_INTERVAL_S)
        for step in np.flatnonzero(np.diff(bounds) == 0):
            after = bounds[step]
            if 0 < after < len(times) and times[after] - times[after - 1] <= on_time_s:
                means[step] = values[after - 1]
                complete[step] = True
    return means, complete
