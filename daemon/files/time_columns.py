"""Finds the columns that hold the time, and joins them into one timestamp per row."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np
import pandas as pd

from daemon.files import words
from daemon.files.layout import FileTable
from daemon.files.names import find_position
from daemon.files.numbers import is_missing, is_number
from daemon.files.options import ReadOptions
from daemon.files.rows import listed, quoted
from daemon.files.slots import period_minutes
from daemon.files.stamps import (
    Stamps,
    date_and_clock,
    has_time_of_day,
    is_clock,
    is_compact_date,
    is_time,
    parse_stamps,
)
from ies_model.errors import InputError


@dataclass(frozen=True)
class TimeColumns:
    """A table's timestamps, and the columns that they came from."""

    stamps: Stamps
    header: str
    positions: set[int]  # every column that tells the time, and so is no series
    mark_ends: bool = False  # the header says that each stamp marks the end of its interval
    since_midnight: np.ndarray | None = None  # numbered periods: the time elapsed since each stamp


def read_times(table: FileTable, options: ReadOptions, notes: list[str]) -> TimeColumns:
    """Choose the best time columns and parse them, with any columns of zones or interval ends."""
    headers = table.headers
    kinds = time_kinds(table, options.time_columns)
    allowed = _named_by_option(table, options.time_columns, kinds) or kinds
    if table.unpivoted_time in kinds:
        allowed = {i: kind for i, kind in allowed.items() if kind != "clock"}
        allowed[table.unpivoted_time] = kinds[table.unpivoted_time]

    def of_kind(*wanted: str) -> list[int]:
        found = [i for i, kind in allowed.items() if kind in wanted]
        return sorted(found, key=lambda i: _preference(table, i), reverse=True)

    def joined(day: int, clock: int | None) -> Sequence[str]:
        if kinds[day] == "year":
            return _join_date_parts(table, kinds, clock)
        cells = _as_text(table, day, notes)
        if clock is None:
            return cells
        # A date that spans merged cells is written only in the first.
        written = {cell: date_and_clock(cell)[0] or cell for cell in set(cells)}
        dates = accumulate((written[cell] for cell in cells), _fill_down)
        return [f"{d} {c}" for d, c in zip(dates, _clock_cells(table, clock, kinds), strict=True)]

    full = of_kind("stamp")  # columns with both the date and the time of day
    dates = of_kind("date") or of_kind("year")
    clocks = of_kind("clock") or of_kind("hour")
    if not clocks and all(_is_end(headers[i]) for i in full):
        # Days from 00:00 to 23:59 start at what looks like a bare date.
        full = [i for i in of_kind("date") if words.START.occur_in(headers[i])] or full
    if not full and not dates:
        raise InputError(
            f"has no column of dates among {listed(headers)}; add one, or name those of the year, month, day "
            "and time with a --time-column each, in that order"
        )
    day = (full or dates)[0]
    clock = clocks[0] if clocks and not full else None
    used = [day] if clock is None else [day, clock]
    header = " ".join(headers[i] for i in used)
    notes.append(f"Times are from {' and '.join(quoted(headers[i]) for i in used)}.")
    mark_ends = _is_end(headers[used[-1]])
    positions = {i for i, kind in kinds.items() if kind not in ("hour", "minute") or not full}
    order = options.date_order or _stated_order(header)

    periods = _periods(table, clock, kinds, options) if clock is not None else None
    if periods is not None:
        midnights = parse_stamps(joined(day, None), table.lines, order, notes)
        return _numbered_times(midnights, periods, header, positions, notes)
    cells = joined(day, clock)
    if zones := [table.columns[i] for i, kind in kinds.items() if kind == "zone" and not _is_end(headers[i])]:
        cells = [c if c.endswith(zone) else f"{c} {zone}" for c, zone in zip(cells, zones[0], strict=True)]
    stamps = parse_stamps(cells, table.lines, order, notes)
    if table.days_later:
        later = np.array(table.days_later, "timedelta64[D]")
        stamps = replace(stamps, wall=stamps.wall + later, ends=stamps.ends + later)

    like_start = [i for i, kind in kinds.items() if kind == ("stamp" if full else "clock") and i not in used]
    ending = [i for i in like_start if _is_end(headers[i]) and headers[i] != "_stop"]
    end = max(ending, key=lambda i: (i in allowed, _preference(table, i)), default=None)
    if end is not None and not mark_ends and (full or clocks):
        ends = parse_stamps(joined(end, None) if full else joined(day, end), table.lines, order, [])
        if not full:  # an end with no date, as in 23:00 to 00:00, may lie on the next day
            ends.wall[ends.wall <= stamps.wall] += np.timedelta64(1, "D")
        stamps = replace(stamps, ends=ends.wall)
    return TimeColumns(stamps, header, positions, mark_ends and bool(np.isnat(stamps.ends).all()))


def time_kinds(table: FileTable, named: Sequence[str]) -> dict[int, str]:
    """The kind of each time column: stamp, date, clock, zone, year, month, day, hour or minute."""
    kinds = {i: kind for i in range(len(table.headers)) if (kind := _time_kind(table, i, named))}
    return kinds | _date_parts(table, kinds, named)


def _fill_down(above: str, cell: str) -> str:
    return cell or above


def _named_by_option(table: FileTable, names: Sequence[str], kinds: dict[int, str]) -> dict[int, str]:
    named = {}
    for name in names:
        position = find_position(name, table.headers)
        if position is None:
            raise InputError(f"--time-column {name!r}: no such column; there are {listed(table.headers)}")
        if position not in kinds:
            first = quoted(table.columns[position][0])
            raise InputError(f"--time-column {name!r}: {first} on line {table.lines[0]} is not a time")
        named[position] = kinds[position]
    return named


def _date_parts(table: FileTable, kinds: dict[int, str], names: Sequence[str]) -> dict[int, str]:
    """Find year, month and day columns under unknown headers, by their order in the options or the file."""
    if {"date", "stamp"} & set(kinds.values()) or {"year", "month", "day"} <= set(kinds.values()):
        return {}
    places = [find_position(name, table.headers) for name in names] or range(len(table.headers))
    highest = {
        i: max(map(int, table.columns[i]))
        for i in places
        if i is not None and all(cell.isdecimal() and len(cell) <= 4 for cell in table.columns[i])
    }
    order = list(highest)
    for year, month, day in zip(order, order[1:], order[2:], strict=False):
        if 1900 < highest[year] < 2200 and highest[month] <= 12 and highest[day] <= 31:
            parts = order[order.index(year) :] if names else [year, month, day]
            if not names and not {"clock", "hour"} & set(kinds.values()) and day != order[-1]:
                return {}  # the next column may be the hour or a value
            return dict(zip(parts, ("year", "month", "day", "hour", "minute"), strict=False))
    return {}


def _time_kind(table: FileTable, position: int, named: Sequence[str]) -> str | None:
    header = table.headers[position]
    cells = [cell for cell in dict.fromkeys(table.columns[position][:2000]) if not is_missing(cell)][:50]
    if not cells:
        return None
    is_named = any(find_position(name, table.headers) == position for name in named)
    about_time = is_named or words.ONLY_TIME.are_all_of(header) or position == table.anchor
    if 2 * sum(map(is_clock, cells)) >= len(cells):
        return "clock"
    if 2 * sum(map(is_time, cells)) >= len(cells):
        return "stamp" if any(map(has_time_of_day, cells)) else "date"
    if words.ZONE.are_all_of(header) and all(re.fullmatch(r"[A-Z]{1,5}|[+-]\d\d:?\d\d", c) for c in cells):
        return "zone"
    if about_time and all(re.fullmatch(r"\d\d?\s*[-–]\s*\d\d?|\d\d?\.[0-5][05]", c) for c in cells):
        return "clock"
    if not all(is_number(cell) and re.fullmatch(r"[\d.,]+([eE]\+?\d+)?", cell) for cell in cells):
        return None
    numbers = pd.to_numeric(pd.Series(cells).str.replace(",", "."), errors="coerce")
    if numbers.min() > 3e8 and about_time:  # Unix time, or digits as in 202401151300
        return "stamp"
    are_excel_days = numbers.between(25_000, 75_000).all()
    if about_time and (are_excel_days or numbers.between(19_000_101, 22_000_101).all()):
        return "date" if (numbers % 1 == 0).all() else "stamp"
    parts = {"year": words.YEAR, "month": words.MONTH, "day": words.DAY, "minute": words.MINUTE}
    if all(cell.isdigit() for cell in cells):
        for kind, keywords in parts.items():
            if keywords.are_all_of(header):
                return kind
        if numbers.max() <= 100 and (is_named or words.HOUR.are_all_of(header)):
            return "hour"
    return None


def _stated_order(header: str) -> str | None:
    """The order that a pattern in the header gives, as in "Date (MM/DD/YYYY)"."""
    patterns = {"dmy": r"dd\Wmm\Wyy", "mdy": r"mm\Wdd\Wyy"}
    return next((order for order, pattern in patterns.items() if re.search(pattern, header.lower())), None)


def _is_end(header: str) -> bool:
    return words.END.occur_in(header) and not words.START.occur_in(header)


def _preference(table: FileTable, position: int) -> tuple[bool, ...]:
    """A sort key that ranks candidate time columns. The highest is used."""
    header, cells = table.headers[position], table.columns[position]
    candidates = [column for column in table.columns if is_time(column[0]) or column is cells]
    most_times = max(len(set(column[:500])) for column in candidates)
    return (
        header == "_time",  # InfluxDB's _start and _stop are the bounds of the query
        2 * len(set(cells[:500])) > most_times,  # not the time of the export
        not _is_end(header),
        not re.search(r"creat|publish|issue|updated|modified", header.lower()),
        "utc" in header.lower() or re.search(r":\d\d(\.\d+)?(Z|[+-]\d\d:?\d\d)$", cells[0]) is not None,
        not is_number(cells[0]),
    )


def _as_text(table: FileTable, position: int, notes: list[str]) -> Sequence[str]:
    """The cells of a column, with times that are written as numbers spelled out."""
    cells = table.columns[position]
    if not is_number(cells[0]):
        return cells
    if all(map(is_compact_date, cells)):
        return [f"{cell[:4]}-{cell[4:6]}-{cell[6:8]} {cell[8:]}".strip() for cell in cells]
    numbers = pd.to_numeric(pd.Series(cells).str.replace(",", "."), errors="coerce").astype(float)
    if is_excel := numbers.median() < 1e5:
        notes.append("Times are read as Excel's day numbers.")
        seconds = (numbers - 25_569) * 86_400  # day 25569 is 1 January 1970
        minutes = (seconds / 60).round() * 60
        seconds = minutes if (seconds - minutes).abs().max() < 5 else seconds.round()
    else:
        power = next((power for power in (0, 3, 6) if numbers.median() < 1e10 * 10**power), 9)
        prefix = {0: "", 3: "milli", 6: "micro", 9: "nano"}[power]
        notes.append(f"Times are read as {prefix}seconds since 1970, UTC.")
        seconds = numbers / 10**power
    if (bad := np.flatnonzero(~seconds.between(1e7, 7e9))).size:
        raise InputError(f"line {table.lines[bad[0]]}: {quoted(cells[bad[0]])} is not a time; correct it")
    times = (seconds * 1000).round().to_numpy("int64").astype("datetime64[ms]")
    return [str(text) for text in np.datetime_as_string(times, timezone="naive" if is_excel else "UTC")]


def _clock_cells(table: FileTable, position: int, kinds: dict[int, str]) -> Sequence[str]:
    cells = table.columns[position]
    if "" in cells:
        raise InputError(f"line {table.lines[cells.index('')]}: {quoted(table.headers[position])} is empty")
    minute = next((i for i, kind in kinds.items() if kind == "minute"), None)
    if kinds[position] != "hour" or minute is None:
        return cells
    return [f"{hour}:{minutes}" for hour, minutes in zip(cells, table.columns[minute], strict=True)]


def _join_date_parts(table: FileTable, kinds: dict[int, str], clock: int | None) -> list[str]:
    parts = {kind: table.columns[position] for position, kind in kinds.items()}
    if not {"month", "day"} <= parts.keys():
        raise InputError("has a column of years, but none of months and days; add a column of dates")
    dates = ["-".join(date) for date in zip(parts["year"], parts["month"], parts["day"], strict=True)]
    if clock is None:
        return dates
    return [f"{date} {time}" for date, time in zip(dates, _clock_cells(table, clock, kinds), strict=True)]


def _periods(
    table: FileTable, position: int, kinds: dict[int, str], options: ReadOptions
) -> np.ndarray | None:
    """The column's numbers if they count a day's periods from 1, and None if they are hours of the clock."""
    cells, header = table.columns[position], table.headers[position]
    if kinds[position] != "hour" or "minute" in kinds.values():
        return None
    for cell, line in zip(cells, table.lines, strict=True):
        if not re.fullmatch(r"[0-9]{1,3}", cell):
            raise InputError(f"line {line}: {quoted(cell)} in {quoted(header)} is not a whole number")
    numbers = np.array([int(cell) for cell in cells])
    if numbers.min() == 0:
        return None
    if numbers.max() >= 24:
        return numbers
    if "period" in header.lower():
        raise InputError(
            f"{quoted(header)} covers no whole day, so a period's length is unknown; export more"
        )
    if options.stamps is None and not _is_end(header):
        raise InputError(f"{quoted(header)} has neither hour 0 nor 24; give --stamps start or --stamps end")
    return None


def _numbered_times(
    midnights: Stamps, periods: np.ndarray, header: str, positions: set[int], notes: list[str]
) -> TimeColumns:
    minutes = period_minutes(int(periods.max()))
    if minutes is None:
        raise InputError(
            f"{quoted(header)} counts to {periods.max()}, but a day has 24, 48, 96, 144 or 288 periods"
        )
    notes.append(f"Periods are numbered from 1 and last {minutes} minutes.")
    elapsed = (periods - 1) * np.timedelta64(minutes, "m")
    return TimeColumns(midnights, header, positions, since_midnight=elapsed)
