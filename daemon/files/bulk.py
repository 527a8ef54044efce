"""The fast path for a large, plain table: its head and tail are read row by row, and its body in bulk."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Protocol

from daemon.files.layout import BLOCK, FileTable, find_table
from daemon.files.numbers import decimal_marks, is_missing, is_number
from daemon.files.options import ReadOptions
from daemon.files.rows import SAMPLE_ROWS, FileRow, by_shape, check_size
from daemon.files.stamps import is_time
from daemon.files.time_columns import time_kinds
from ies_model.errors import InputError

_TAIL_ROWS = 50  # footers and legends lie within these
_BARE_NUMBER = re.compile(r"-?(?:0|[1-9]\d{0,14})(?:[.,]\d+)?(?:[eE][-+]?\d+)?")


class RowSource(Protocol):
    """A CSV file or a sheet, which can be read by rows or by columns."""

    line_count: int

    @property
    def separator(self) -> str | None: ...

    def rows(self, lines: range) -> list[FileRow]:
        """The rows on these lines that are not empty."""

    def columns(self, lines: range, numeric: Collection[int], mark: str) -> list[Sequence[str]] | None:
        """The columns of these lines, with the `numeric` ones as `Numbers`. None if they are irregular."""


def plain_table(
    source: RowSource, sought: Collection[str], options: ReadOptions, notes: list[str]
) -> FileTable | None:
    """Read the table in bulk. None if it is small or irregular: the slow path then reads or rejects it."""
    end = source.line_count + 1
    sample_notes: list[str] = []
    if end < 2 * SAMPLE_ROWS:
        return None
    try:
        rows = source.rows(range(1, SAMPLE_ROWS + 1)) + source.rows(range(end - _TAIL_ROWS, end))
        sample = find_table(rows, sought, options.time_columns, sample_notes)
    except InputError:
        return None
    lines, width = range(sample.lines[0], sample.lines[-1] + 1), len(sample.headers)
    # Blocks, and tables side by side or with a margin, need the slow path.
    is_single = BLOCK not in sample.headers and sample.headers.count(sample.headers[sample.anchor]) == 1
    if not is_single or (options.time_columns and not any(sample.columns[0])) or lines[-1] <= SAMPLE_ROWS:
        return None
    check_size(len(lines), width, len(lines) * width)
    times = {sample.anchor, *time_kinds(sample, options.time_columns)}
    numeric = [
        i
        for i, cells in enumerate(sample.columns)
        if i not in times
        and any(map(is_number, cells))
        and all(_BARE_NUMBER.fullmatch(c) or is_missing(c) for c in cells)
    ]
    marks = decimal_marks(cell for i in numeric for cell in sample.columns[i])
    mark = options.decimal or (marks.pop() if len(marks) == 1 else None)
    if mark is None and source.separator not in (",", None):
        return None
    columns = source.columns(lines, numeric, mark or "point")
    if columns is None or len(columns) < width or any(any(cells) for cells in columns[width:]):
        return None
    holds_time = is_time if is_time(sample.columns[sample.anchor][0]) else is_number
    has_comments = 0 not in numeric and any(cell.startswith("#") for cell in columns[0])
    if has_comments or not all(by_shape(columns[sample.anchor], holds_time)):
        return None
    notes += sample_notes
    return replace(sample, columns=columns[:width], lines=lines, decimal_mark=mark if numeric else None)
