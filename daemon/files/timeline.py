"""The interval that each row covers."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daemon.files.stamps import Stamps, Times
from daemon.files.time_columns import TimeColumns
from daemon.files.zones import Zone, to_utc
from ies_model.errors import InputError

Spans = NDArray[np.timedelta64]

HOUR = np.timedelta64(1, "h")
_MINUTE = np.timedelta64(1, "m")
_UNKNOWN = np.timedelta64("NaT", "us")


@dataclass(frozen=True)
class Timeline:
    """One entry for each row, in order of time. Times are UTC."""

    rows: NDArray[np.intp]  # within the group
    lines: NDArray[np.int64]
    instants: Times  # as stamped
    starts: Times  # NaT where a stamp ends an interval of unknown length
    lengths: Spans  # NaT where the file does not show it
    is_stated: bool  # the file gives intervals, not instants
    may_be_ends: bool  # stamps were taken as starts, but whole days would come out if they were ends


def build_timeline(
    times: TimeColumns,
    group: NDArray[np.intp],
    is_empty: NDArray[np.bool_],
    zone: Zone,
    stated: str | None,
    notes: list[str],
) -> Timeline:
    rows = np.arange(len(group))
    moves = np.diff(times.stamps.wall[group])
    if (moves < np.timedelta64(0, "s")).sum() > (moves > np.timedelta64(0, "s")).sum():
        rows = rows[::-1]  # newest first; the doubled hour can only be read oldest first
    stamps, is_empty = times.stamps.take(group[rows]), is_empty[rows]
    is_open = times.since_midnight is None and bool(np.isnat(stamps.ends).all())
    at_end = is_open and (stated == "end" if stated else times.mark_ends or _closes_days(stamps))
    if times.since_midnight is not None:
        instants = _numbered_periods(stamps, times.since_midnight[group[rows]], zone, is_empty, notes)
    elif at_end:
        notes.append("Each stamp is read as the end of its interval; --stamps changes that.")
        instants = _ends_to_utc(stamps, zone, is_empty, notes)
    else:
        instants = to_utc(stamps, zone, is_empty, notes)

    order = np.argsort(instants, kind="stable")[: (~np.isnat(instants)).sum()]
    if not len(order):
        raise InputError("has no rows of data")
    stamps, instants = stamps.take(order), instants[order]
    lengths = _lengths(stamps, instants, zone, at_end)
    if len(instants) > 2 and np.isnat(lengths).any():
        notes.append("The rows are not evenly spaced.")
    may_be_ends = is_open and not stated and not at_end and _looks_shifted(stamps)
    starts = instants - lengths if at_end else instants
    return Timeline(rows[order], stamps.lines, instants, starts, lengths, not is_open, may_be_ends)


def usual_step(times: Times) -> np.timedelta64:
    """The most common distance between rows, or NaT if there is none to speak of."""
    steps = _steps(np.unique(times))
    if not len(steps):
        return _UNKNOWN
    values, counts = np.unique(steps, return_counts=True)
    step: np.timedelta64 = values[counts.argmax()]
    is_regular = 3 * counts.max() >= len(steps) and step > np.timedelta64(0, "s")
    return step if is_regular else _UNKNOWN


def _steps(times: Times) -> Spans:
    """Distances between rows, without the few seconds by which a logger is late."""
    steps = np.diff(times)
    minutes = np.round(steps / _MINUTE).astype(int) * _MINUTE
    return np.where(np.abs(steps - minutes) * 20 < steps, minutes, steps)


def _closes_days(stamps: Stamps) -> bool:
    """Days that run to 24:00 and never begin at 00:00 are stamped at the end of each interval."""
    midnight = stamps.wall == stamps.wall.astype("datetime64[D]")
    return bool(stamps.is_24_00.any() and not (midnight & ~stamps.is_24_00).any())


def _looks_shifted(stamps: Stamps) -> bool:
    first, last = stamps.wall[0], stamps.wall[-1]
    one_step_in = first - first.astype("datetime64[D]") == usual_step(stamps.wall)
    is_utc = stamps.zones[0] in ("Z", "+00:00")  # as programs write forecasts, from any time of day
    return bool(one_step_in and last == last.astype("datetime64[D]") and not is_utc)


def _ends_to_utc(stamps: Stamps, zone: Zone, is_empty: NDArray[np.bool_], notes: list[str]) -> Times:
    # The interval before a clock change ends at 02:00 or at 03:00, by the old clock or by the new.
    step = usual_step(stamps.wall)
    attempts: list[tuple[Times, list[str]]] = []
    errors = []
    for shift in (np.timedelta64(0, "s"), step) if step <= HOUR else (np.timedelta64(0, "s"),):
        said: list[str] = []
        try:
            attempts.append(
                (to_utc(replace(stamps, wall=stamps.wall - shift), zone, is_empty, said) + shift, said)
            )
        except InputError as error:
            errors.append(error)
    if not attempts:
        raise errors[0]
    instants, said = min(attempts, key=lambda attempt: int((np.diff(attempt[0]) != step).sum()))
    notes.extend(said)
    return instants


def _numbered_periods(
    midnights: Stamps, elapsed: Spans, zone: Zone, is_empty: NDArray[np.bool_], notes: list[str]
) -> Times:
    """Some markets count on to hour 23 or 25 when the clock changes; others skip or repeat a number."""
    counted = to_utc(midnights, zone, is_empty, notes) + elapsed
    day_ends = to_utc(replace(midnights, wall=midnights.wall + 24 * HOUR), zone, is_empty, [])
    beyond = counted >= day_ends
    if not (beyond & ~is_empty).any() and not pd.Index(counted[~beyond]).has_duplicates:
        return np.where(beyond, np.datetime64("NaT", "us"), counted)
    return to_utc(replace(midnights, wall=midnights.wall + elapsed), zone, is_empty, notes)


def _lengths(stamps: Stamps, instants: Times, zone: Zone, at_end: bool) -> Spans:
    unique, first, inverse = np.unique(instants, return_index=True, return_inverse=True)
    wall = stamps.wall[first]
    lengths = _calendar_lengths(wall, zone, at_end)
    if lengths is None:
        steps = _steps(unique)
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


def _run_lengths(steps: Spans, times: Times) -> Spans:
    """A row lasts as long as those of its run: a gap does not stretch it, and a new resolution does."""
    usual = usual_step(times)
    if not len(steps):
        return np.array([usual])
    series = pd.Series(steps)
    run = series.groupby(series.ne(series.shift()).cumsum()).transform("size")
    steady = series.where((run >= 6) | (series == usual)).ffill().bfill().to_numpy("timedelta64[us]")
    return np.append(np.minimum(steady, steps), steady[-1])


def _calendar_lengths(wall: Times, zone: Zone, at_end: bool) -> Spans | None:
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
    lengths: Spans = np.abs((there - here).to_numpy("timedelta64[us]"))
    return lengths
