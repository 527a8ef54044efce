"""The interval that each row covers."""

from dataclasses import dataclass, replace
from datetime import UTC, timedelta, timezone, tzinfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daemon.files.lengths import HOUR, Spans, row_lengths, usual_step
from daemon.files.stamps import Stamps, Times
from daemon.files.time_columns import TimeColumns
from daemon.files.zones import ClockError, Filling, Zone, shows_clock_change, to_utc
from ies_model.errors import InputError

_ENDS = "the rows fit the clock if each stamp ends its interval, so give --stamps end"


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
    lengths = row_lengths(stamps, instants, zone, at_end)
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
