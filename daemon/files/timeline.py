"""The interval that each row covers."""

from dataclasses import dataclass, replace
from datetime import UTC, timedelta, timezone, tzinfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daemon.files.stamps import Stamps, Times
from daemon.files.time_columns import TimeColumns
from daemon.files.zones import ClockError, Filling, Zone, shows_clock_change, to_utc
from ies_model.errors import InputError

Spans = NDArray[np.timedelta64]

HOUR = np.timedelta64(1, "h")
_MINUTE = np.timedelta64(1, "m")
_ENDS = "the rows fit the clock if each stamp ends its interval, so give --stamps end"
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
    zone: tzinfo
    repeat_advice: str  # what else might explain two values for one time


def build_timeline(
    times: TimeColumns,
    group: NDArray[np.intp],
    filling: NDArray[np.int8],
    zone: Zone,
    stated: str | None,
    notes: list[str],
) -> Timeline:
    rows = np.arange(len(group))
    moves = np.diff(times.stamps.wall[group])
    if (moves < np.timedelta64(0, "s")).sum() > (moves > np.timedelta64(0, "s")).sum():
        rows = rows[::-1]  # newest first; the doubled hour can only be read oldest first
    stamps, filling = times.stamps.take(group[rows]), filling[rows]
    wall = stamps.wall if times.since_midnight is None else stamps.wall + times.since_midnight[group[rows]]
    wall, is_local = wall[filling != Filling.EMPTY], bool((stamps.zones == "").all())
    if is_local:
        zone = replace(zone, is_followed=shows_clock_change(wall, usual_step(wall), zone.info))
    is_open = times.since_midnight is None and bool(np.isnat(stamps.ends).all())
    at_end = is_open and (stated == "end" if stated else times.mark_ends or _closes_days(stamps))
    may_end = is_open and is_local and not at_end and not stated
    try:
        if times.since_midnight is not None:
            instants = _numbered_periods(stamps, times.since_midnight[group[rows]], zone, filling, notes)
        elif at_end:
            notes.append("Each stamp is read as the end of its interval; --stamps changes that.")
            instants = _ends_to_utc(stamps, zone, filling, notes)
        else:
            instants = to_utc(stamps, zone, filling, notes)
    except ClockError as error:
        advice = _ENDS if may_end and _fit_as_ends(stamps, zone, filling) else _advice(error, zone, wall)
        raise InputError(f"{error}; {advice}") from None
    repeat_advice = ""
    if is_local and pd.Index(instants).dropna().has_duplicates:
        if may_end and _fit_as_ends(stamps, zone, filling):
            line = stamps.lines[pd.Index(instants).duplicated().argmax()]
            raise InputError(f"line {line} repeats a time just after the clock went back; {_ENDS}")
        if times.since_midnight is None and (wall == wall.astype("datetime64[D]")).all():
            repeat_advice = ". If a column has the time of day, give --time-column for the date and for it"
        elif zone.info.utcoffset(None) is not None:
            repeat_advice = (
                f". If the clock went back there, name the region in place of {zone.info} with --timezone"
            )

    order = np.argsort(instants, kind="stable")[: (~np.isnat(instants)).sum()]
    if not len(order):
        raise InputError("has no rows of data")
    stamps, instants = stamps.take(order), instants[order]
    if times.since_midnight is not None:
        stamps = replace(stamps, wall=stamps.wall + times.since_midnight[group[rows[order]]])
    lengths = _lengths(stamps, instants, zone, at_end)
    if len(instants) > 2 and np.isnat(lengths).any():
        notes.append("The rows are not evenly spaced.")
    may_be_ends = is_open and not stated and not at_end and _looks_shifted(stamps)
    starts = instants - lengths if at_end else instants
    return Timeline(
        rows[order],
        stamps.lines,
        instants,
        starts,
        lengths,
        not is_open,
        may_be_ends,
        zone.info,
        repeat_advice,
    )


def _fit_as_ends(stamps: Stamps, zone: Zone, filling: NDArray[np.int8]) -> bool:
    try:
        return (
            zone.is_followed and not pd.Index(_ends_to_utc(stamps, zone, filling, [])).dropna().has_duplicates
        )
    except ClockError:
        return False


def _advice(error: ClockError, zone: Zone, wall: Times) -> str:
    """No fixed zone is advised for a file that follows the clock: it would shift the whole summer."""
    if zone.is_followed or not error.may_be_other_zone:
        return error.remedy
    seasons = (pd.Timestamp(pd.Timestamp(wall[0]).year, month, 15, tz=zone.info) for month in (1, 7))
    winter = timezone(min(season.utcoffset() or timedelta() for season in seasons))
    in_winter_time = "" if winter == UTC else f", or --timezone {winter} if it keeps winter time all year"
    return f"give --timezone UTC if the file is in UTC{in_winter_time}; or else {error.remedy}"


def coarser_intervals(starts: Times, lengths: Spans, zone: tzinfo) -> tuple[Times, Spans] | None:
    """The intervals of values that fill only every so many rows, as hourly sums among quarter-hours do."""
    gaps, step = np.diff(starts), usual_step(starts)
    if len(gaps) < 2 or not gaps.min() >= 2 * lengths.max() or not gaps.min() >= 0.9 * step:
        return None
    spans = np.where(np.abs(gaps - step) * 10 <= step, gaps, step)  # days and months are not all as long

    def are_round(times: Times) -> bool:
        wall = pd.DatetimeIndex(times, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy()
        return not ((wall - wall.astype("datetime64[D]")) % min(step, 24 * HOUR)).any()

    if are_round(starts + lengths) and not are_round(starts):  # each sum is in the last of its rows
        spans = np.append(step, spans)
        return starts + lengths - spans, spans
    return starts, np.append(spans, step)


def usual_step(times: Times) -> np.timedelta64:
    """The most common distance between rows, or NaT if there is none to speak of."""
    gaps = np.diff(np.sort(times))
    steps = _rounded(gaps[gaps > np.timedelta64(0, "s")])
    if not len(steps):
        return _UNKNOWN
    values, counts = np.unique(steps, return_counts=True)
    step: np.timedelta64 = values[counts.argmax()]
    is_regular = 3 * counts.max() >= len(steps) and step > np.timedelta64(0, "s")
    return step if is_regular else _UNKNOWN


def _rounded(steps: Spans) -> Spans:
    """Distances between rows, without the few seconds by which a logger is late."""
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


def _ends_to_utc(stamps: Stamps, zone: Zone, filling: NDArray[np.int8], notes: list[str]) -> Times:
    """Each half of a year by itself, since a file may write its two clock changes in different ways."""
    halves = stamps.wall.astype("datetime64[M]").astype(int) // 6 * (stamps.zones == "").all()
    instants, step = np.empty_like(stamps.wall), usual_step(stamps.wall)
    for half in np.unique(halves):
        rows = np.flatnonzero(halves == half)
        instants[rows] = _by_either_clock(stamps.take(rows), step, zone, filling[rows], notes)
    return instants


def _by_either_clock(
    stamps: Stamps, step: np.timedelta64, zone: Zone, filling: NDArray[np.int8], notes: list[str]
) -> Times:
    # The interval before a clock change ends at 02:00 or at 03:00, by the old clock or by the new.
    attempts: list[tuple[Times, list[str]]] = []
    errors = []
    for shift in (np.timedelta64(0, "s"), step) if step <= HOUR else (np.timedelta64(0, "s"),):
        said: list[str] = []
        try:
            attempts.append(
                (to_utc(replace(stamps, wall=stamps.wall - shift), zone, filling, said) + shift, said)
            )
        except ClockError as error:
            errors.append(error)
    if not attempts:
        raise errors[-1]
    instants, said = min(attempts, key=lambda attempt: int((np.diff(np.sort(attempt[0])) != step).sum()))
    notes.extend(said)
    return instants


def _numbered_periods(
    midnights: Stamps, elapsed: Spans, zone: Zone, filling: NDArray[np.int8], notes: list[str]
) -> Times:
    """Some markets count on to hour 23 or 25 when the clock changes; others skip or repeat a number."""
    day_starts = to_utc(midnights, zone, filling, notes)
    day_lengths = to_utc(replace(midnights, wall=midnights.wall + 24 * HOUR), zone, filling, []) - day_starts
    counted, beyond = day_starts + elapsed, elapsed >= day_lengths
    # Zeros may fill the periods that a day lacks, but a short day's last hour may also be a true zero.
    has_own_length = (elapsed >= 24 * HOUR).any() or (filling[~beyond] == Filling.VALUE).all()
    overflows = (filling[beyond] > (Filling.ZERO if has_own_length else Filling.EMPTY)).any()
    last = elapsed.max()
    falls_short = last < 24 * HOUR and last >= 23 * HOUR and (elapsed[day_lengths > 24 * HOUR] == last).any()
    if not overflows and not falls_short and not pd.Index(counted[~beyond]).has_duplicates:
        return np.where(beyond, np.datetime64("NaT", "us"), counted)
    spare = (elapsed >= 24 * HOUR) & (filling != Filling.VALUE)
    instants, rows = np.full_like(counted, np.datetime64("NaT")), np.flatnonzero(~spare)
    instants[rows] = to_utc(
        replace(midnights, wall=midnights.wall + elapsed).take(rows), zone, filling[rows], notes
    )
    return instants


def _lengths(stamps: Stamps, instants: Times, zone: Zone, at_end: bool) -> Spans:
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


def _run_lengths(steps: Spans, times: Times) -> Spans:
    """A row lasts as long as those of its run: a gap does not stretch it, and a new resolution does."""
    usual = usual_step(times)
    if not len(steps):
        return np.array([usual])
    series = pd.Series(steps)
    run = series.groupby(series.ne(series.shift()).cumsum()).transform("size")
    leads = (series.index < run.iloc[0]) & (run >= 2) & (series == HOUR)  # a few hours, then a finer step
    steady = series.where((run >= 6) | (series == usual) | leads).ffill().bfill().to_numpy("timedelta64[us]")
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
