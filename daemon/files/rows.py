"""A row of text cells, as CSV files and workbooks both give it, and the limits on how many there are."""

from collections.abc import Iterable
from typing import NamedTuple

from ies_model.errors import InputError

MAX_FILE_MB = 100
MAX_ROWS = 2_000_000
MAX_COLUMNS = 2_000
MAX_CELLS = 20_000_000
SAMPLE_ROWS = 500  # the header is looked for within these


class Row(NamedTuple):
    line: int
    cells: list[str]


class StoredNumber(str):
    """A number that a workbook holds as a number, so its point is a decimal point in any locale."""


def cell_at(row: Row, position: int) -> str:
    return row.cells[position] if position < len(row.cells) else ""


def filled_rows(rows: Iterable[Row]) -> list[Row]:
    """The rows that hold anything. Stops at the first one beyond the limits."""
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
    """A cell, short enough for a message."""
    return repr(cell if len(cell) <= 70 else cell[:67] + "...")


def listed(cells: Iterable[str]) -> str:
    names = [quoted(cell) for cell in cells]
    return ", ".join(names[:20]) + (f" and {len(names) - 20} more" if len(names) > 20 else "")
