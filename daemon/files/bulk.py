"""The fast way through a large, plain table: its ends are read with care, and what lies between at once."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Protocol

from daemon.files.layout import BLOCK, Table, find_table
from daemon.files.numbers import decimal_marks, is_missing, is_number
from daemon.files.options import ReadOptions
from daemon.files.rows import SAMPLE_ROWS, Row, by_shape, check_size
from daemon.files.stamps import is_time
from daemon.files.time_columns import time_kinds
from ies_model.errors import InputError

_TAIL_ROWS = 50  # footers and legends lie within these
_BARE_NUMBER = re.compile(r"-?(?:0|[1-9]\d{0,14})(?:[.,]\d+)?(?:[eE][-+]?\d+)?")


class Source(Protocol):
    """A CSV file or a sheet."""

    line_count: int

    @property
    def separator(self) -> str | None: ...

    def rows(self, lines: range) -> list[Row]:
        """The rows that hold anything."""

    def columns(self, lines: range, numeric: Collection[int], mark: str) -> list[Sequence[str]] | None:
        """A cell from each line, with the `numeric` columns as `Numbers`. None if they are not so plain."""


def plain_table(
    source: Source, sought: Collection[str], options: ReadOptions, notes: list[str]
) -> Table | None:
    """None for a small table, or one with anything odd in it. The slow way reads that, or names its line."""
    end, said = source.line_count + 1, list[str]()
    if end < 2 * SAMPLE_ROWS:
        return None
    try:
        rows = source.rows(range(1, SAMPLE_ROWS + 1)) + source.rows(range(end - _TAIL_ROWS, end))
        ends = find_table(rows, sought, options.time_columns, said)
    except InputError:
        return None
    lines, width = range(ends.lines[0], ends.lines[-1] + 1), len(ends.headers)
    # Blocks, and tables side by side or with a margin, need each row looked at.
    is_alone = BLOCK not in ends.headers and ends.headers.count(ends.headers[ends.anchor]) == 1
    if not is_alone or (options.time_columns and not any(ends.columns[0])) or lines[-1] <= SAMPLE_ROWS:
        return None
    check_size(len(lines), width, len(lines) * width)
    times = {ends.anchor, *time_kinds(ends, options.time_columns)}
    numeric = [
        i
        for i, cells in enumerate(ends.columns)
        if i not in times
        and any(map(is_number, cells))
        and all(_BARE_NUMBER.fullmatch(c) or is_missing(c) for c in cells)
    ]
    marks = decimal_marks(cell for i in numeric for cell in ends.columns[i])
    mark = options.decimal or (marks.pop() if len(marks) == 1 else None)
    if mark is None and source.separator not in (",", None):
        return None
    columns = source.columns(lines, numeric, mark or "point")
    if columns is None or len(columns) < width or any(any(cells) for cells in columns[width:]):
        return None
    holds_time = is_time if is_time(ends.columns[ends.anchor][0]) else is_number
    has_comments = 0 not in numeric and any(cell.startswith("#") for cell in columns[0])
    if has_comments or not all(by_shape(columns[ends.anchor], holds_time)):
        return None
    notes += said
    return replace(ends, columns=columns[:width], lines=lines, decimal_mark=mark if numeric else None)
