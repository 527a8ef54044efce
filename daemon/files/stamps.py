"""Parses timestamps ("stamps") into wall-clock times. The time zone is applied later, in `zones`."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from sys import intern
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from daemon.files import words
from daemon.files.options import AmbiguityError
from daemon.files.rows import by_shape, quoted
from ies_model.errors import InputError

Times = NDArray[np.datetime64]
T = TypeVar("T")

_ORDERS = {"dmy": "day, month, year", "mdy": "month, day, year", "ymd": "year, month, day"}
_NAME = r"[^\W\d_]{3,10}\.?"
_DATE = (
    r"\d{4}[-./年] ?\d\d?[-./月] ?\d\d?[.日]?|\d\d?[-./] ?\d\d?[-./] ?(?:\d{4}|\d\d)|\d{8}(?=[T :_]\d)"
    rf"|\d\d?(?:st|nd|rd|th|\.)?[-/ ]?{_NAME}[-/, ]*(?:\d{{4}}|\d\d)"
    rf"|{_NAME}[- ]\d\d?(?:st|nd|rd|th)?[-, ]+\d{{4}}|\d{{4}}[-/ ]{_NAME}[-/ ]\d\d?"
)
# Austrian and German grid operators write the doubled hour as 2A:00 and 2B:00.
_CLOCK = (
    r"(?:\d\d?(?:(?:[ab]?:|[.h])\d\d?(?:[:.]\d\d?(?:[.,]\d+)?)?)?|\d{4}|\d{6})(?:\s*[ap]\.?m\.?|\s?uhr|\s?h)?"
)
_OFFSET = r"[+−-]\d\d?(?::?\d\d)?"
_ZONE = rf"\s?\(?(?:(?:z|(?!to|bis)[a-z]{{2,5}})(?:{_OFFSET})?|{_OFFSET}(?: [a-z]{{3,5}})?)\)?"
_WEEKDAY = r"(?:[^\W\d_]{2,10}\.?,?\s+)??"
_UNTIL = r"(?:\s+(?:-|to|bis)\s+|\s*[–~]\s*|/)"
_STAMP = re.compile(
    rf"'?{_WEEKDAY}(?P<date>{_DATE})"
    rf"(?:(?:[T_:]|,?\s+(?:at )?|,| - (?=\d\d?:))(?P<clock>{_CLOCK})(?P<zone>{_ZONE})?(?:\[[\w/]+\])?)?"
    rf"(?:{_UNTIL}(?P<end_date>{_DATE})?[T\s]*(?:(?P<end_clock>{_CLOCK})(?:{_ZONE})?)?)?",
    re.IGNORECASE,
)
_CLOCK_CELL = re.compile(
    rf"(?=\d\d?(?::\d|h\d\d|\s?[ap]m)){_CLOCK}(?:{_ZONE})?(?:{_UNTIL}{_CLOCK}(?:{_ZONE})?)?", re.IGNORECASE
)


@dataclass(frozen=True)
class Stamps:
    """The parsed timestamps of a table. Each array has one entry per row."""

    lines: NDArray[np.int64]
    wall: Times
    zones: NDArray[np.object_]  # the offset or abbreviation as written, or ""
    ends: Times  # wall clock too; NaT where the file gives no end
    is_24_00: NDArray[np.bool_]

    def take(self, rows: NDArray[np.intp]) -> "Stamps":
        return Stamps(
            self.lines[rows], self.wall[rows], self.zones[rows], self.ends[rows], self.is_24_00[rows]
        )


def is_clock(cell: str) -> bool:
    return _CLOCK_CELL.fullmatch(cell) is not None


def is_time(cell: str) -> bool:
    return len(cell) < 100 and (_STAMP.fullmatch(cell) is not None or is_clock(cell))


def has_time_of_day(cell: str) -> bool:
    """Whether a stamp is more than a date, which programs may write with 00:00 or 12:00 AM."""
    return re.search("[1-9]", re.sub(r"(?i)^12(?=[:.0 ]*a)", "", date_and_clock(cell)[1])) is not None


def is_compact_date(cell: str) -> bool:
    """Whether a cell is a date like 20240115, perhaps followed by the hour, minute and second."""
    return re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d(\d\d){0,2})?", cell) is not None


def clock_us(cell: str) -> int:
    """Microseconds from midnight to a time of day, or to the start of a span such as 07:00-08:00."""
    start = re.match(_CLOCK, cell, re.IGNORECASE)
    try:
        return _parse_clock_us(start[0] if start else "0")
    except ValueError:
        raise InputError(f"{quoted(cell)} is no valid time of day; correct it") from None


def date_and_clock(cell: str) -> tuple[str, str]:
    match = _STAMP.fullmatch(cell)
    return (match["date"], match["clock"] or "") if match else ("", "")


def parse_stamps(cells: Sequence[str], lines: Sequence[int], order: str | None, notes: list[str]) -> Stamps:
    """Parse a column of timestamps. `order` is dmy, mdy or ymd; if it is None, it is inferred."""
    dates, clocks, zones, end_dates, end_clocks = _split_stamps(cells, lines)
    if len({zone for zone in set(zones) if re.fullmatch(r"-[\d:]+", zone)}) > 2:
        # No zone has three offsets, so "07:00-08:00" is an interval.
        cells = [" - ".join(cell.rsplit("-", 1)) for cell in cells]
        dates, clocks, zones, end_dates, end_clocks = _split_stamps(cells, lines)

    def convert(parts: Sequence[str], parse: Callable[[str], T], empty: T) -> list[T]:
        known = {"": empty}
        for part in dict.fromkeys(parts):
            try:
                known[part] = parse(part) if part else empty
            except ValueError:
                row = parts.index(part)
                problem = f"line {lines[row]}: {quoted(cells[row])} is no valid time"
                choices = {f"--date-order {other}": "" for other in _ORDERS if needs_order and other != order}
                problem += f" in {order} order" if choices else ""
                raise AmbiguityError(problem, choices, "correct it") from None
        return list(map(known.__getitem__, parts))

    needs_order = any(_needs_date_order(text) for text in set(dates))
    if needs_order:
        order = order or _find_order(dates + end_dates, [*lines, *lines], has_clocks=len(set(clocks)) > 1)
        notes.append(f"Dates are read as {_ORDERS[order]}.")

    def days(parts: Sequence[str]) -> Times:
        numbers = convert(parts, lambda text: (_parse_date(text, order) - date(1970, 1, 1)).days, 0)
        return np.array(numbers).astype("datetime64[D]")

    day = _unswapped(days(dates), dates, notes) if needs_order else days(dates)
    clock = np.array(convert(clocks, _parse_clock_us, 0), "timedelta64[us]")
    clock = clock if any(end_clocks) else _with_closing_midnights(day, clock)
    wall = day + clock
    ends = np.full(len(wall), np.datetime64("NaT", "us"))
    if any(end_dates) or any(end_clocks):
        has_date, has_clock = np.array(end_dates) != "", np.array(end_clocks) != ""
        ends = np.where(has_date, days(end_dates), day)
        ends = ends + np.array(convert(end_clocks, _parse_clock_us, 0), "timedelta64[us]")
        ends[~has_date & (ends <= wall)] += np.timedelta64(1, "D")
        ends[~has_date & ~has_clock] = np.datetime64("NaT", "us")
    return Stamps(np.array(lines), wall, np.array(zones, object), ends, clock == np.timedelta64(24, "h"))


def _unswapped(days: Times, texts: list[str], notes: list[str]) -> Times:
    """Undo a spreadsheet's damage: it parses days 1 to 12 as months, into ISO dates, and leaves the rest."""
    parsed = {text: text.split("-") for text in set(texts) if re.fullmatch(r"\d{4}-\d\d-\d\d", text)}
    if not parsed or any(int(day) > 12 for _, _, day in parsed.values()):
        return days
    swaps = {text: np.datetime64(f"{year}-{day}-{month}") for text, (year, month, day) in parsed.items()}
    swapped = np.array([swaps.get(text, day) for text, day in zip(texts, days, strict=True)])
    if np.abs(np.diff(swapped)).sum() >= np.abs(np.diff(days)).sum():  # the rows follow each other no better
        return days
    notes.append("The dates mix text and date cells, whose day and month were swapped; that is undone.")
    return swapped


def _with_closing_midnights(day: Times, clock: NDArray[np.timedelta64]) -> NDArray[np.timedelta64]:
    """The times of day, with 24:00 where a file closes each date with 00:00."""
    is_late = (clock[1:-1] >= np.timedelta64(23, "h")) & (clock[:-2] < clock[1:-1])
    closes_day = is_late & (day[2:] == day[1:-1]) & (clock[2:] == np.timedelta64(0, "h"))
    closes_day &= np.append(day[3:] != day[2:-1], True)[: len(closes_day)]
    opens_day = (np.diff(day) > np.timedelta64(0, "D")) & (clock[1:] == np.timedelta64(0, "h"))
    if clock[:1].any() and not opens_day.any():
        clock[2:][closes_day] = np.timedelta64(24, "h")
    return clock


def _split_stamps(cells: Sequence[str], lines: Sequence[int]) -> list[list[str]]:
    """Split the cells into five lists: dates, clock times, zones, end dates and end clock times."""

    def places(shape: str) -> list[slice]:
        match = _STAMP.fullmatch(shape)
        return [slice(*match.span(group + 1)) for group in range(_STAMP.groups)] if match else []

    found = by_shape(cells, places)
    if not all(found):
        row = found.index([])
        raise InputError(f"line {lines[row]}: {quoted(cells[row])} is not a time; correct or remove the row")
    return [
        [intern(cell[place[group]]) for cell, place in zip(cells, found, strict=True)]
        for group in range(_STAMP.groups)
    ]


def _needs_date_order(text: str) -> bool:
    return re.fullmatch(r"\d\d?\W+\d\d?\W+\d+", text) is not None


def _find_order(dates: Sequence[str], lines: Sequence[int], has_clocks: bool) -> str:
    """Infer one date order for the whole file. dateutil would swap day and month date by date."""
    texts = [text for text in dict.fromkeys(dates) if _needs_date_order(text)]
    valid: dict[str, list[date]] = {order: [] for order in _ORDERS}
    for order, days in valid.items():
        for text in texts:
            try:
                days.append(_parse_date(text, order))
            except ValueError:
                continue
    fitting = {order: days for order, days in valid.items() if len(days) == len(texts)}
    if "." in texts[0] and len(valid["dmy"]) >= len(valid["mdy"]):
        return "dmy"  # nobody writes the month first with dots
    # A row a day proves nothing by this test: 01/01, 01/02, 01/03 may as well be months.
    unbroken = [order for order, days in fitting.items() if (max(days) - min(days)).days < len(days)]
    if len(unbroken) == 1 and len(texts) > 1 and (has_clocks or len(texts) > 12):
        return unbroken[0]
    if "/" in texts[0] and len(fitting) > 1:
        fitting.pop("ymd", None)
    if len({tuple(days) for days in fitting.values()}) > 1:
        row = next(i for i in range(len(texts)) if len({days[i] for days in fitting.values()}) > 1)
        choices = {f"--date-order {order}": f"if it is {days[row]}" for order, days in fitting.items()}
        raise AmbiguityError(f"line {lines[dates.index(texts[row])]}: {texts[row]!r} is ambiguous", choices)
    return max(fitting or valid, key=lambda order: len(valid[order]))


def _parse_date(text: str, order: str | None) -> date:
    if text.isdigit():
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    parts = re.findall(r"\d+", text)
    if len(parts) == 2:
        name = re.sub(r"\d+(?:st|nd|rd|th)?", "", words.squash(text))
        months = [n for n, starts in enumerate(words.MONTHS, 1) if name.startswith(tuple(starts.split()))]
        if not months:
            raise ValueError(text)
        parts.insert(1, str(months[0]))
        order = "dmy"
    if len(parts[0]) == 4 or order is None:
        order = "ymd"
    if len(parts[order.index("y")]) not in (2, 4):
        raise ValueError(text)
    year, month, day = (int(parts[order.index(field)]) for field in "ymd")
    if year < 100:
        year += 2000 if year < 70 else 1900
    if not 1900 <= year < 2200:
        raise ValueError(text)
    return date(year, month, day)


def _parse_clock_us(text: str) -> int:
    """Microseconds since midnight. 24:00 is allowed, as the end of the day."""
    parts = re.findall(r"\d+", text)
    if len(parts[0]) > 2:
        parts = re.findall(r"\d\d", parts[0])
    hour, minute, second = (int(part) for part in [*parts, "0", "0"][:3])
    if half := re.search(r"([ap])\.?m", text.lower()):
        if hour > 12 and half[1] == "a":
            raise ValueError(text)
        hour = hour % 12 + (12 if half[1] == "p" else 0)
    seconds = hour * 3600 + minute * 60 + second
    if minute > 59 or second > 59 or seconds > 86_400:
        raise ValueError(text)
    return seconds * 1_000_000 + (int(parts[3][:6].ljust(6, "0")) if len(parts) > 3 else 0)
