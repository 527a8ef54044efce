"""Recognises headers that divide a day into time slots: 00:30, [00:30], T0030, HH01, kWh_1, 0.5 and so on."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from daemon.files import words
from daemon.files.stamps import is_clock

DAY_MINUTES = 24 * 60
PERIOD_MINUTES = (60, 30, 20, 15, 10, 5, 1)
_MIN_SLOTS = 23  # the hours of the day on which the clock goes forward

_TIME = r"\d+(?:[:.,h]\d+)*(?:\s?[ap]m\b)?"
_SLOT = re.compile(rf"({_TIME})[ab]?(?![a-z]\d)(?:\s*(?:[-–~]|to|bis)\s*({_TIME})[ab]?)?", re.IGNORECASE)


_Family = dict[int, tuple[str, str]]  # the start and end that each header gives, by position


class DaySlots(NamedTuple):
    """The columns that hold one quantity, a column for each time slot of the day."""

    stem: str  # what their headers share
    positions: list[int]
    times: list[str]  # clocks, or periods numbered from 1

    @property
    def are_numbered(self) -> bool:
        return self.times[0].isdigit()


def find_slots(headers: Sequence[str]) -> list[DaySlots]:
    """Group the headers by their stem, and return each group that covers a whole day."""
    if len(headers) < _MIN_SLOTS:
        return []
    families: dict[str, list[_Family]] = defaultdict(lambda: [{}])
    for position, header in enumerate(headers):
        if slot := _parse_slot(header):
            stem, start, end = slot
            last = families[stem][-1]
            if len(last) >= _MIN_SLOTS and (start, end) == last[min(last)]:
                families[stem].append({})  # the same headers again, for flags or another quantity
            families[stem][-1][position] = start, end
    return [
        DaySlots(stem, list(family), times)
        for stem, runs in families.items()
        for family in map(_earliest_first, _with_closing_midnight(runs))
        if len(family) >= _MIN_SLOTS and (times := _slot_times(stem, *zip(*family.values(), strict=True)))
    ]


def _earliest_first(family: _Family) -> _Family:
    numbers = [[int(digits) for digits in re.findall(r"\d+", start)] for start, _ in family.values()]
    falls = sum(first > second for first, second in pairwise(numbers))
    return dict(reversed(family.items())) if 2 * falls > len(numbers) else family


def _with_closing_midnight(runs: list[_Family]) -> list[_Family]:
    """Rejoin a short second run to the first: a last 00:00 ends the day, and starts no new quantity."""
    return [runs[0] | runs[1]] if len(runs) == 2 and len(runs[1]) < _MIN_SLOTS else runs


def _parse_slot(header: str) -> tuple[str, str, str] | None:
    """Split a header into its stem, its start and any end. None if it holds no time or number."""
    if is_clock(header) and ":" in header and not re.search(r"[-–~]|\d [a-zA-Z]{3,}", header):
        return "", header, ""
    header = re.sub(r"(?<=\d)[_时点](?=\d\d(?!\d))", ":", header)
    slot = max(_SLOT.finditer(header), key=lambda match: len(match[0]), default=None)
    if slot is None or re.search(r"\d{7}", slot[0]):  # so long a number is a meter's
        return None
    stem = f"{header[: slot.start()]} {header[slot.end() :]}".strip(" _-.:*#'")
    return re.sub(r"[(\[]\s*[)\]]", "", stem).strip(), slot[1], slot[2] or ""


def period_minutes(count: int) -> int | None:
    """The length of a period, if a day of 23 to 25 hours has `count` of them. Otherwise None."""
    return next((minutes for minutes in PERIOD_MINUTES if abs(count * minutes - DAY_MINUTES) <= 60), None)


def _slot_times(stem: str, starts: Sequence[str], ends: Sequence[str]) -> list[str] | None:
    """The slots as clock times or as period numbers. None if no interpretation covers a day."""
    if all(map(is_clock, starts)):
        return [f"{start} - {end}" if end else start for start, end in zip(starts, ends, strict=True)]
    if words.THING.occur_in(stem):
        return None
    numbers = [int(start) for start in starts if start.isdecimal()]
    distinct = sorted(set(numbers))
    counts_up = len(numbers) == len(starts) and distinct[-1] - distinct[0] == len(distinct) - 1
    if counts_up and numbers[0] == 1 and (minutes := period_minutes(max(numbers))):
        return list(map(str, numbers)) if max(numbers) * minutes % 60 == 0 else None
    step = period_minutes(len(set(starts))) or 0
    parts = [[int(part) for part in re.findall(r"\d+", start)] for start in starts]
    interpretations = (
        [60 * p[0] + p[1] if p[1:] else 60 * (p[0] // 100) + p[0] % 100 for p in parts],  # 0.30, 0030
        [60 * p[0] + sum(p[1:2]) for p in parts],  # hours, from any on
        [round(60 * float(s.replace(",", "."))) for s in starts if re.fullmatch(r"\d+([.,]\d+)?", s)],  # 0.5
        numbers,  # minutes
        [step * number for number in numbers if numbers[0] == 0],  # periods from 0
    )
    for offsets in interpretations:
        in_day = sorted({minute % DAY_MINUTES for minute in offsets})
        covers_day = step and in_day == list(range(0, DAY_MINUTES, step))
        if covers_day and len(offsets) == len(starts) and max(offsets) <= DAY_MINUTES:
            return [f"{minute // 60:02}:{minute % 60:02}" for minute in offsets]
    return None
