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
from daemon.files.options import AmbiguityError, ReadOptions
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

# Australia's market operator stamps the end of each interval, in standard time, and does not say so.
_UNSTATED = dict.fromkeys(["SETTLEMENTDATE", "INTERVAL_DATETIME"], "end (UTC+10)")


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
    day, clock, is_full = _best_columns(table, allowed)
    used = [day] if clock is None else [day, clock]
    notes.append(f"Times are from {' and '.join(quoted(headers[i]) for i in used)}.")
    header = " ".join(headers[i] for i in used)
    header = _UNSTATED.get(header, header) if is_full else header
    mark_ends = _is_end(header if is_full else headers[used[-1]])
    positions = {i for i, kind in kinds.items() if kind not in ("hour", "minute") or not is_full}
    order = options.date_order or _stated_order(header)

    periods = _periods(table, clock, kinds, options) if clock is not None else None
    if periods is not None:
        midnights = parse_stamps(_joined(table, kinds, day, None, notes), table.lines, order, notes)
        return _numbered_times(midnights, periods, header, positions, notes)
    cells = _joined(table, kinds, day, clock, notes)
    if zones := [table.columns[i] for i, kind in kinds.items() if kind == "zone" and not _is_end(headers[i])]:
        cells = [c if c.endswith(zone) else f"{c} {zone}" for c, zone in zip(cells, zones[0], strict=True)]
    stamps = parse_stamps(cells, table.lines, order, notes)
    if table.days_later:
        later = np.array(table.days_later, "timedelta64[D]")
        stamps = replace(stamps, wall=stamps.wall + later, ends=stamps.ends + later)

    others = [i for i, kind in kinds.items() if kind == ("stamp" if is_full else "clock") and i not in used]
    ending = [i for i in others if _is_end(headers[i]) and headers[i] != "_stop"]
    end = max(ending, key=lambda i: (i in allowed, _preference(table, i)), default=None)
    if end is not None and not mark_ends and (is_full or clock is not None):
        day, clock = (end, None) if is_full else (day, end)
        ends = parse_stamps(_joined(table, kinds, day, clock, notes), table.lines, order, [])
        if not is_full:  # an end with no date, as in 23:00 to 00:00, may lie on the next day
            ends.wall[ends.wall <= stamps.wall] += np.timedelta64(1, "D")
        stamps = replace(stamps, ends=ends.wall)
    return TimeColumns(stamps, header, positions, mark_ends and bool(np.isnat(stamps.ends).all()))


def _best_columns(table: FileTable, kinds: dict[int, str]) -> tuple[int, int | None, bool]:
    """The column of dates, any column with the time of day, and whether the first holds both."""

    def of_kind(wanted: str) -> list[int]:
        found = [i for i, kind in kinds.items() if kind == wanted]
        return sorted(found, key=lambda i: _preference(table, i), reverse=True)

    full, dates, clocks = of_kind("stamp"), of_kind("date"), of_kind("clock") or of_kind("hour")
    if not clocks and all(_is_end(table.headers[i]) for i in full):
        # Days from 00:00 to 23:59 start at what looks like a bare date.
        full = [i for i in dates if words.START.occur_in(table.headers[i])] or full
    if not (days := full or dates or of_kind("year")):
        raise InputError(
            f"has no column of dates among {listed(table.headers)}; add one, or name those of the year, "
            "month, day and time with a --time-column each, in that order"
        )
    return days[0], clocks[0] if clocks and not full else None, bool(full)


def _joined(
    table: FileTable, kinds: dict[int, str], day: int, clock: int | None, notes: list[str]
) -> Sequence[str]:
    """The text of each row's stamp, from a column of dates or years, and any with the time of day."""
    cells = _join_date_parts(table, kinds) if kinds[day] == "year" else _as_text(table, day, notes)
    if clock is None:
        return cells
    # A date that spans merged cells is written only in the first.
    written = {cell: date_and_clock(cell)[0] or cell for cell in set(cells)}
    dates: accumulate[str] = accumulate((written[cell] for cell in cells), lambda above, cell: cell or above)
    return [f"{d} {c}" for d, c in zip(dates, _clock_cells(table, clock, kinds), strict=True)]


def time_kinds(table: FileTable, named: Sequence[str]) -> dict[int, str]:
    """The kind of each time column: stamp, date, clock, zone, year, month, day, hour, quarter or minute."""
    kinds = {i: kind for i in range(len(table.headers)) if (kind := _time_kind(table, i, named))}
    kinds |= _date_parts(table, kinds, named)
    return kinds if {"stamp", "clock"} & set(kinds.values()) else kinds | _period_kinds(table, kinds, named)


def _period_kinds(table: FileTable, kinds: dict[int, str], named: Sequence[str]) -> dict[int, str]:
    """Find by their values the columns that number a day's periods, or an hour's parts such as quarters."""
    days = [table.columns[i] for i, kind in kinds.items() if kind in ("date", "year", "month", "day")]

    def distinct(*positions: int) -> int:
        return len(set(zip(*days, *(table.columns[i] for i in positions), strict=True)))

    counts = {i: _count(cells) for i, cells in enumerate(table.columns) if kinds.get(i, "hour") == "hour"}
    periods = [i for i in counts if i in kinds or words.PERIOD.occur_in(table.headers[i])]
    # Under another header, 24 or so may as well count meters. So many more are unlikely to.
    others = [i for i in counts if counts[i] > 25 and not words.THING.occur_in(table.headers[i])]
    hours = [i for i in periods if i in kinds] or ([] if named else [*periods, *others])
    hour = next((i for i in hours if period_minutes(counts[i]) and distinct(i) > 10 * distinct()), None)
    if hour is None:
        return {}
    parts = [i for i in periods if counts[i] in (2, 4, 6, 12) and distinct(hour, i) > 1.9 * distinct(hour)]
    return {hour: "hour"} | dict.fromkeys(parts, "quarter")


def _count(cells: Sequence[str]) -> int:
    """How many different numbers a column holds, if they count up from 0 or 1. Otherwise 0."""
    texts = set(cells) if all(map(str.isdecimal, cells[:50])) else {""}
    numbers = {int(text) if text.isdecimal() and len(text) < 5 else -1 for text in texts}
    return len(numbers) if min(numbers) in (0, 1) and max(numbers) - min(numbers) < len(numbers) else 0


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


def _join_date_parts(table: FileTable, kinds: dict[int, str]) -> list[str]:
    parts = {kind: table.columns[position] for position, kind in kinds.items()}
    if not {"month", "day"} <= parts.keys():
        raise InputError("has a column of years, but none of months and days; add a column of dates")
    return ["-".join(date) for date in zip(parts["year"], parts["month"], parts["day"], strict=True)]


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
    if parts := [np.array(table.columns[i], int) for i, kind in kinds.items() if kind == "quarter"]:
        part = parts[0] - parts[0].min() + 1
        numbers = (numbers - numbers.min()) * part.max() + part
    if numbers.min() == 0:
        return numbers + 1 if numbers.max() > 24 else None
    if numbers.max() >= 24:
        return numbers
    if "period" in header.lower():
        raise InputError(
            f"{quoted(header)} covers no whole day, so a period's length is unknown; export more"
        )
    if options.stamps is None and not _is_end(header):
        choices = {"--stamps start": "if hour 1 begins at 01:00", "--stamps end": "if it ends then"}
        raise AmbiguityError(f"{quoted(header)} has neither hour 0 nor 24", choices)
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
