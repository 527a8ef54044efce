"""Converts Australia's meter data format NEM12 to the rows of a long table."""

from collections.abc import Iterator

from daemon.files.numbers import is_number
from daemon.files.rows import FileRow, cell_at, filled_rows
from ies_model.errors import InputError

_CHANNEL, _DAY, _QUALITY = "200", "300", "400"  # the kinds of record that bear on values
HEADER = ["time (UTC+10)", "channel", "value", "unit", "quality"]  # market time has no daylight saving


def is_nem12(rows: list[FileRow]) -> bool:
    kinds = [row.cells[0] for row in rows[:3]]
    return bool(rows) and (cell_at(rows[0], 1).upper() == "NEM12" or kinds[:2] == [_CHANNEL, _DAY])


def long_rows(rows: list[FileRow], notes: list[str]) -> list[FileRow]:
    """A row per interval, under `HEADER`. Record 200 starts a channel, 300 is a day, and 400 flags it."""
    notes.append("Read as NEM12; a series is named by its NMI and suffix, such as E1 for import.")
    table = [FileRow(1, HEADER)]
    channel = None
    day: list[FileRow] = []
    for row in rows:
        if row.cells[0] == _CHANNEL:
            channel = row
        elif row.cells[0] == _DAY:
            day = list(_intervals(row, channel))
            table += day
        elif row.cells[0] == _QUALITY:
            first, last = cell_at(row, 1), cell_at(row, 2)
            if not (first.isdecimal() and last.isdecimal()):
                raise InputError(f"line {row.line}: a 400 record needs its first and last interval")
            for interval in day[int(first) - 1 : int(last)]:
                interval.cells[-1] = _quality(cell_at(row, 3))
    return filled_rows(table)


def _intervals(day: FileRow, channel: FileRow | None) -> Iterator[FileRow]:
    """A row for each interval of a 300 record. `channel` is the 200 record above it."""
    if channel is None or cell_at(channel, 8) not in ("1", "5", "10", "15", "30", "60"):
        raise InputError(f"line {day.line}: no 200 record above it gives the length of an interval")
    minutes, date = int(channel.cells[8]), cell_at(day, 1)
    count = 24 * 60 // minutes
    values, flag = day.cells[2 : 2 + count], cell_at(day, 2 + count)
    if len(values) < count or is_number(flag) or any(value[:1].isalpha() for value in values):
        raise InputError(f"line {day.line} should hold {count} values of {minutes} minutes; export it again")
    name = f"{channel.cells[1]} {channel.cells[4]}"
    clocks = [f"{minute // 60:02}:{minute % 60:02}" for minute in range(0, 24 * 60 + 1, minutes)]
    for start, end, value in zip(clocks, clocks[1:], values, strict=False):
        yield FileRow(day.line, [f"{date} {start} - {end}", name, value, channel.cells[7], _quality(flag)])


def _quality(flag: str) -> str:
    return {"N": "invalid", "E": "estimated", "S": "substituted", "F": "substituted"}.get(flag[:1], "actual")
