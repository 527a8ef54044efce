"""Unpivots a table with a row per day and a column per interval, to one with a row per interval."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

from daemon.files import words
from daemon.files.layout import FileTable
from daemon.files.names import find_position
from daemon.files.numbers import is_number, is_text
from daemon.files.slots import DaySlots, find_slots, period_minutes
from daemon.files.stamps import clock_us, has_time_of_day, is_clock
from daemon.files.units import header_unit

_HALF_DAY_US = 12 * 3600 * 10**6


def unpivot_days(table: FileTable, sought: Collection[str], notes: list[str]) -> FileTable:
    """Give each interval a row, if the table has a row per day. `sought` are the headers asked for."""
    families = find_slots(table.headers) if table.has_header else _unnamed_slots(table)
    numeric = [f for f in families if not is_text([c for i in f.positions for c in table.columns[i][:50]])]
    if not numeric or not _holds_days(table, numeric[0], sought):
        return table
    slots = numeric[0]
    numeric = [family for family in numeric if family.times == slots.times]
    stems = {family.stem for family in numeric}
    unpivoted = {
        family.stem if len(stems) > 1 and family.stem else _value_header(table, family, n): family.positions
        for n, family in enumerate(numeric)
    }
    beside = [i + 1 for i in slots.positions]
    text_families = [f.positions for f in families if f not in numeric and f.times == slots.times]
    flags = text_families[0] if text_families else beside  # where quality flags would be
    are_other_columns = max(flags) < len(table.headers) and set(flags).isdisjoint(slots.positions)
    if are_other_columns and not any(is_number(table.columns[i][0]) for i in flags):
        unpivoted["status"] = flags
    used = {i for positions in unpivoted.values() for i in positions}
    kept = [i for i, h in enumerate(table.headers) if i not in used and not words.TOTAL.occur_in(h)]
    notes.append(f"Each row holds a day, in {len(slots.times)} columns.")
    times, days_later = _through_midnight(slots, notes)
    rows = range(len(table.lines))
    time_header = "hour" if slots.are_numbered else f"time of day {slots.stem}".strip()
    return replace(
        table,
        headers=[*(table.headers[i] for i in kept), time_header, *unpivoted],
        columns=[
            *([cell for cell in table.columns[i] for _ in times] for i in kept),
            times * len(rows),
            *([table.columns[i][row] for row in rows for i in positions] for positions in unpivoted.values()),
        ],
        lines=[line for line in table.lines for _ in times],
        anchor=kept.index(table.anchor) if table.anchor in kept else -1,
        unpivoted_time=len(kept),
        days_later=days_later * len(rows),
        is_summed=True,
    )


def _unnamed_slots(table: FileTable) -> list[DaySlots]:
    """In a table with no header, take the value columns as a day's periods if their count fits."""
    positions = [i for i in range(table.anchor + 1, len(table.columns)) if not is_text(table.columns[i])]
    positions = [i for i in positions if any(table.columns[i])]
    if len(positions) * (period_minutes(len(positions)) or 1) % 60:
        return []
    periods = [str(n + 1) for n in range(len(positions))]
    return [DaySlots("", positions, periods)] if period_minutes(len(positions)) else []


def _holds_days(table: FileTable, slots: DaySlots, sought: Collection[str]) -> bool:
    """Whether numbered columns are periods. They are meters if rows have a time, or one is asked for."""
    if all(is_clock(table.headers[i]) for i in slots.positions):
        return True
    others = [i for i in range(len(table.headers)) if i not in slots.positions]
    dates = table.columns[table.anchor][:50]
    if any(has_time_of_day(d) or (is_number(d) and not re.fullmatch(r"\d{4,8}", d)) for d in dates):
        return False
    if any(is_clock(table.columns[i][0]) or words.HOUR.are_all_of(table.headers[i]) for i in others):
        return False
    names = [name for name in sought if not (table.has_header and name.startswith("#"))]
    return not any(find_position(name, table.headers) in slots.positions for name in names)


def _value_header(table: FileTable, slots: DaySlots, number: int) -> str:
    """A header for unpivoted values, with the unit of their columns or of a total that they add up to."""
    unit = header_unit(slots.stem)
    for header, cells in zip(table.headers, table.columns, strict=True):
        if not unit and (total_unit := header_unit(header)) and total_unit.is_energy:
            parts = (_rough_sum(table.columns[i]) for i in slots.positions)
            if _rough_sum(cells) and math.isclose(sum(parts), _rough_sum(cells), rel_tol=0.02):
                unit = total_unit
    return "value" + (f" {number + 1}" if number else "") + (f" ({unit.name})" if unit else "")


def _rough_sum(cells: Sequence[str]) -> float:
    """The sum of the plain numbers in the first ten cells."""
    return sum(float(cell.replace(",", ".")) for cell in cells[:10] if re.fullmatch(r"\d+([.,]\d+)?", cell))


def _through_midnight(slots: DaySlots, notes: list[str]) -> tuple[list[str], list[int]]:
    """The times, and how many days after the row's date each lies: a gas day runs from 06:00 to 06:00."""
    times = list(slots.times)
    if slots.are_numbered:
        return times, []
    if re.fullmatch(r"(?i)0?0:00(:00)?|12(:00)* ?am", times[-1]):
        times[-1] = "24:00"
    starts_us = [clock_us(time) for time in times]
    later = list(accumulate((a - b > _HALF_DAY_US for a, b in pairwise(starts_us)), initial=0))
    # The doubled hour of autumn may have its columns at the end.
    if not later[-1] or starts_us[0] <= _HALF_DAY_US / 12:
        return times, []
    notes.append(f"A row begins at {times[0]} on its date, and runs into the next day.")
    return times, later
