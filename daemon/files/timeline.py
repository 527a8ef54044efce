"""Works out the interval in UTC that each row covers, and whether its stamp is the start or the end."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daemon.files.lengths import HOUR, Durations, row_lengths, usual_step
from daemon.files.options import AmbiguityError
from daemon.files.stamps import Stamps, Times
from daemon.files.time_columns import TimeColumns
from daemon.files.zones import END_STAMPS, RowContent, Zone, shows_clock_change, to_utc
from ies_model.errors import InputError


@dataclass(frozen=True)
class Timeline:
    """The intervals of a group of rows, in UTC. Each array has one entry per row, in order of time."""

    rows: NDArray[np.intp]  # within the group
    stamps: Stamps
    instants: Times  # as stamped
    starts: Times  # NaT where a stamp ends an interval of unknown length
    lengths: Durations  # NaT where the file does not show it
    has_intervals: bool  # the file gives intervals, not instants
    may_be_ends: bool  # stamps were taken as starts, but whole days would come out if they were ends
    zone: Zone


def build_timeline(
    times: TimeColumns,
    group: NDArray[np.intp],
    content: NDArray[np.int8],
    zone: Zone,
    stated: str | None,
    notes: list[str],
) -> Timeline:
    """Sort a group's rows and convert their stamps to intervals in UTC. `stated` is the --stamps option."""
    rows = np.arange(len(group))
    steps = np.diff(times.stamps.wall[group])
    if (steps < np.timedelta64(0, "s")).sum() > (steps > np.timedelta64(0, "s")).sum():
        rows = rows[::-1]  # newest first; the doubled hour can only be read oldest first
    stamps, content = times.stamps.take(group[rows]), content[rows]
    elapsed = None if times.since_midnight is None else times.since_midnight[group[rows]]
    wall = stamps.wall if elapsed is None else stamps.wall + elapsed
    if (stamps.zones == "").all():
        filled = wall[content != RowContent.EMPTY]
        zone = replace(zone, is_followed=shows_clock_change(filled, usual_step(filled), zone.info))
    lacks_ends = elapsed is None and bool(np.isnat(stamps.ends).all())
    at_end = lacks_ends and (stated == "end" if stated else times.mark_ends or _closes_days(stamps))
    may_end = lacks_ends and not at_end and not stated
    if elapsed is not None:
        instants = _numbered_periods(stamps, elapsed, zone, content, notes)
    elif at_end:
        notes.append("Each stamp is read as the end of its interval; --stamps changes that.")
        instants = _ends_to_utc(stamps, zone, content, notes)
    else:
        instants = to_utc(stamps, zone, content, notes)
    if may_end and _has_duplicates(instants) and _fit_as_ends(stamps, zone, content):
        line = stamps.lines[pd.Index(instants).duplicated().argmax()]
        raise AmbiguityError(f"line {line} repeats a time just after the clock went back", END_STAMPS)

    order = np.argsort(instants, kind="stable")[: (~np.isnat(instants)).sum()]
    if not len(order):
        raise InputError("has no rows of data")
    stamps, instants = replace(stamps, wall=wall).take(order), instants[order]
    lengths = row_lengths(stamps, instants, zone, at_end)
    if len(instants) > 2 and np.isnat(lengths).any():
        notes.append("The rows are not evenly spaced.")
    may_be_ends = may_end and _looks_shifted(stamps)
    starts = instants - lengths if at_end else instants
    return Timeline(rows[order], stamps, instants, starts, lengths, not lacks_ends, may_be_ends, zone)


def _has_duplicates(times: Times) -> bool:
    return pd.Index(times).dropna().has_duplicates


def _fit_as_ends(stamps: Stamps, zone: Zone, content: NDArray[np.int8]) -> bool:
    """Whether the rows would fit the clock changes if each stamp ended its interval."""
    try:
        return zone.is_followed and not _has_duplicates(_ends_to_utc(stamps, zone, content, []))
    except AmbiguityError:
        return False


def _closes_days(stamps: Stamps) -> bool:
    """Whether days run to 24:00 and never begin at 00:00, which shows that stamps end their intervals."""
    midnight = stamps.wall == stamps.wall.astype("datetime64[D]")
    return bool(stamps.is_24_00.any() and not (midnight & ~stamps.is_24_00).any())


def _looks_shifted(stamps: Stamps) -> bool:
    """Whether the stamps run from one step after midnight to midnight, as end stamps would."""
    first, last = stamps.wall[0], stamps.wall[-1]
    one_step_in = first - first.astype("datetime64[D]") == usual_step(stamps.wall)
    is_utc = stamps.zones[0] in ("Z", "+00:00")  # as programs write forecasts, from any time of day
    return bool(one_step_in and last == last.astype("datetime64[D]") and not is_utc)


def _ends_to_utc(stamps: Stamps, zone: Zone, content: NDArray[np.int8], notes: list[str]) -> Times:
    """Convert end stamps to UTC, by half-years: a file may write its two clock changes differently."""
    halves = stamps.wall.astype("datetime64[M]").astype(int) // 6
    if (stamps.zones != "").any():
        halves[:] = 0  # with written offsets, all rows are converted together
    instants, step = np.empty_like(stamps.wall), usual_step(stamps.wall)
    for half in np.unique(halves):
        rows = np.flatnonzero(halves == half)
        instants[rows] = _by_either_clock(stamps.take(rows), step, zone, content[rows], notes)
    return instants


def _by_either_clock(
    stamps: Stamps, step: np.timedelta64, zone: Zone, content: NDArray[np.int8], notes: list[str]
) -> Times:
    """Convert end stamps by the old clock and by the new (02:00 or 03:00). Keep the more even result."""
    attempts: list[tuple[Times, list[str]]] = []
    errors = []
    shifts = [np.timedelta64(0, "s"), step] if step <= HOUR else [np.timedelta64(0, "s")]
    for shift in shifts:
        attempt_notes: list[str] = []
        try:
            shifted = to_utc(replace(stamps, wall=stamps.wall - shift), zone, content, attempt_notes)
            attempts.append((shifted + shift, attempt_notes))
        except AmbiguityError as error:
            errors.append(error)
    if not attempts:
        raise errors[-1]
    uneven_steps = [int((np.diff(np.sort(instants)) != step).sum()) for instants, _ in attempts]
    instants, attempt_notes = attempts[np.argmin(uneven_steps)]
    notes.extend(attempt_notes)
    return instants


def _numbered_periods(
    midnights: Stamps, elapsed: Durations, zone: Zone, content: NDArray[np.int8], notes: list[str]
) -> Times:
    """Numbered periods in UTC. At a clock change, some markets count to 23 or 25; others skip or repeat."""
    day_starts = to_utc(midnights, zone, content, notes)
    day_lengths = to_utc(replace(midnights, wall=midnights.wall + 24 * HOUR), zone, content, []) - day_starts
    counted = day_starts + elapsed
    beyond = elapsed >= day_lengths
    # Zeros may fill the periods that a day lacks, but a short day's last hour may also be a true zero.
    zeros_are_padding = (elapsed >= 24 * HOUR).any() or (content[~beyond] == RowContent.VALUE).all()
    overflows = (content[beyond] > (RowContent.ZERO if zeros_are_padding else RowContent.EMPTY)).any()
    last = elapsed.max()
    falls_short = last < 24 * HOUR and last >= 23 * HOUR and (elapsed[day_lengths > 24 * HOUR] == last).any()
    if not overflows and not falls_short and not pd.Index(counted[~beyond]).has_duplicates:
        return np.where(beyond, np.datetime64("NaT", "us"), counted)
    spare = (elapsed >= 24 * HOUR) & (content != RowContent.VALUE)
    rows = np.flatnonzero(~spare)
    by_clock = replace(midnights, wall=midnights.wall + elapsed).take(rows)
    instants = np.full_like(counted, np.datetime64("NaT"))
    instants[rows] = to_utc(by_clock, zone, content[rows], notes)
    return instants
