"""Works out the length of each row's interval, from stated ends or from the spacing of the rows."""

from datetime import tzinfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daemon.files.stamps import Stamps, Times
from daemon.files.zones import Zone

Durations = NDArray[np.timedelta64]

HOUR = np.timedelta64(1, "h")
_MINUTE = np.timedelta64(1, "m")
_UNKNOWN = np.timedelta64("NaT", "us")


def row_lengths(stamps: Stamps, instants: Times, zone: Zone, at_end: bool) -> Durations:
    """The length of each row's interval, or NaT if it is unknown. `at_end` says that stamps are ends."""
    unique, first, inverse = np.unique(instants, return_index=True, return_inverse=True)
    wall = stamps.wall[first]
    lengths = _calendar_lengths(wall, zone, at_end)
    if lengths is None:
        steps = _rounded(np.diff(unique))
        lengths = _run_lengths(steps[::-1], unique)[::-1] if at_end else _run_lengths(steps, unique)
        given = stamps.ends[first] - wall
        if not np.isnat(given).any():
            inclusive = given % (5 * _MINUTE) >= 4 * _MINUTE  # 00:00 to 00:14, or to 00:14:59
            given[inclusive] += _MINUTE - given[inclusive] % _MINUTE
        # By the wall clock, the interval across a clock change is an hour too long or too short.
        room = np.append(steps, given[-1:])
        fits = (given > np.timedelta64(0, "s")) & (given <= room)
        lengths = np.where(fits, given, lengths)
    return lengths[inverse]


def _run_lengths(steps: Durations, times: Times) -> Durations:
    """Each row's length, from its run of equal steps. A gap does not stretch it; a new resolution does."""
    usual = usual_step(times)
    if not len(steps):
        return np.array([usual])
    series = pd.Series(steps)
    run_size = series.groupby(series.ne(series.shift()).cumsum()).transform("size")
    # A file may begin with a few hours, and then change to a finer step.
    leading_hours = (series.index < run_size.iloc[0]) & (run_size >= 2) & (series == HOUR)
    is_steady = (run_size >= 6) | (series == usual) | leading_hours
    steady = series.where(is_steady).ffill().bfill().to_numpy("timedelta64[us]")
    return np.append(np.minimum(steady, steps), steady[-1])


def _calendar_lengths(wall: Times, zone: Zone, at_end: bool) -> Durations | None:
    """The lengths of days or months, which differ. None for any other resolution."""
    local = pd.DatetimeIndex(wall)
    if len(local) < 2 or len(np.unique(wall - wall.astype("datetime64[D]"))) > 1:
        return None
    if (local.day == 1).all():
        period = pd.DateOffset(months=1)
    elif usual_step(wall) == 24 * HOUR:
        period = pd.DateOffset(days=1)
    else:
        return None
    here, there = (
        side.tz_localize(zone.info, ambiguous=np.full(len(side), True), nonexistent="shift_forward")
        for side in (local, local - period if at_end else local + period)
    )
    lengths: Durations = np.abs((there - here).to_numpy("timedelta64[us]"))
    return lengths


def coarser_intervals(starts: Times, lengths: Durations, zone: tzinfo) -> tuple[Times, Durations] | None:
    """The intervals of values that fill only every so many rows, as hourly sums among quarter-hours do."""
    gaps, step = np.diff(starts), usual_step(starts)
    if len(gaps) < 2 or not (gaps.min() >= 2 * lengths.max() and gaps.min() >= 0.9 * step):
        return None  # also where a length or the step is NaT
    spans = np.where(np.abs(gaps - step) * 10 <= step, gaps, step)  # days and months are not all as long

    def are_round(times: Times) -> bool:
        wall = pd.DatetimeIndex(times, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy()
        return not ((wall - wall.astype("datetime64[D]")) % min(step, 24 * HOUR)).any()

    if are_round(starts + lengths) and not are_round(starts):  # each sum is in the last of its rows
        spans = np.append(step, spans)
        return starts + lengths - spans, spans
    return starts, np.append(spans, step)


def usual_step(times: Times) -> np.timedelta64:
    """The most common distance between rows, or NaT if they are too irregular."""
    gaps = np.diff(np.sort(times))
    steps = _rounded(gaps[gaps > np.timedelta64(0, "s")])
    if not len(steps):
        return _UNKNOWN
    values, counts = np.unique(steps, return_counts=True)
    step: np.timedelta64 = values[counts.argmax()]
    is_regular = 3 * counts.max() >= len(steps) and step > np.timedelta64(0, "s")
    return step if is_regular else _UNKNOWN


def _rounded(steps: Durations) -> Durations:
    """Distances between rows, without the few seconds by which a logger is late."""
    minutes = np.round(steps / _MINUTE).astype(int) * _MINUTE
    return np.where(np.abs(steps - minutes) * 20 < steps, minutes, steps)
