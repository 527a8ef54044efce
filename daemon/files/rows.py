"""Rows of text cells, as CSV files and workbooks both give them, with size limits and small helpers."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

from ies_model.errors import InputError

MAX_FILE_MB = 100
MAX_ROWS = 2_000_000
MAX_COLUMNS = 2_000
MAX_CELLS = 20_000_000
SAMPLE_ROWS = 500  # the header is looked for within these

T = TypeVar("T")
_ALL_ONES = str.maketrans("023456789", "1" * 9)


class FileRow(NamedTuple):
    """The text cells of one row, and its line number in the file, counted from 1."""

    line: int
    cells: list[str]


class StoredNumber(str):
    """The text of a cell that is stored as a number, so its point is a decimal point in any locale."""

    __slots__ = ()

    @classmethod
    def of(cls, value: float) -> "StoredNumber":
        return cls(value if value % 1 else int(value))


def by_shape(cells: Sequence[str], function: Callable[[str], T]) -> list[T]:
    """Apply `function` to each cell, calling it once per shape. It must not care which digits a cell has.

    A shape is a cell with every digit replaced by 1. A million cells have only a handful, such as 11.11.
    """
    shapes = "\0".join(cells).translate(_ALL_ONES).split("\0")
    if len(shapes) != len(cells):
        return list(map(function, cells))
    results = {shape: function(shape) for shape in set(shapes)}
    return list(map(results.__getitem__, shapes))


def cell_at(row: FileRow, position: int) -> str:
    return row.cells[position] if position < len(row.cells) else ""


def filled_rows(rows: Iterable[FileRow]) -> list[FileRow]:
    """The rows that are not empty. Raises at the first row beyond the size limits."""
    filled = []
    width = 0
    for row in rows:
        width = max(width, len(row.cells))
        if any(row.cells):
            filled.append(row)
        check_size(row.line, width, len(filled) * width)
    return filled


def check_size(rows: int, columns: int, cells: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS or cells > MAX_CELLS:
        raise InputError(
            f"is beyond the limit of {MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells; "
            "split it into smaller files"
        )


def quoted(cell: str) -> str:
    """A cell in quotes, shortened for a message."""
    return repr(cell if len(cell) <= 70 else cell[:67] + "...")


def listed(cells: Iterable[str]) -> str:
    names = [quoted(cell) for cell in cells]
    return ", ".join(names[:20]) + (f" and {len(names) - 20} more" if len(names) > 20 else "")
