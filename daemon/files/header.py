"""Finds the header and the first row of data, below any titles."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import pairwise

from daemon.files import words
from daemon.files.names import match_rank
from daemon.files.numbers import is_missing, is_number
from daemon.files.rows import SAMPLE_ROWS, FileRow, cell_at, quoted
from daemon.files.slots import find_slots
from daemon.files.stamps import is_compact_date, is_time
from daemon.files.units import is_unit, split_header
from ies_model.errors import InputError


@dataclass(frozen=True)
class Header:
    """A table's header, and where its data begins. Rows are counted among those that are not empty."""

    cells: list[str]  # as written
    names: list[str]  # with the units from the rows around it
    title_rows: int
    first_data_row: int
    anchor: int  # a column that holds a time in each row of data
    holds_time: Callable[[str], bool]


def find_header(rows: list[FileRow], sought: Collection[str], time_columns: Collection[str]) -> Header:
    """Find the first row of data, and the row above it that best names the columns or `sought` series."""
    if not rows:
        raise InputError("is empty")
    anchor, holds_time = _find_anchor(rows, time_columns)
    has_time = [holds_time(cell_at(row, anchor)) and not is_comment(row) for row in rows]
    with_values = [
        i for i, row in enumerate(rows) if has_time[i] and any(map(is_number, _other_cells(row, anchor)))
    ]
    if not with_values and not any(has_time):
        raise InputError("has no rows of data")
    # A title may hold a date and a number too, but has neither a header above it nor such a row below.
    for first in with_values:
        is_last = first + 1 == len(rows)
        if is_last or has_time[first + 1] or (first > 0 and _is_time_header(rows[first - 1], anchor)):
            break
    else:
        first = with_values[-1] if with_values else has_time.index(True)
    while first and (has_time[first - 1] or _is_broken_data(rows[first - 1], anchor)):
        first -= 1

    width = len(_other_cells(rows[first], anchor))
    above = range(max(first - 8, 0), first)
    candidates = [i for i in above if _may_be_header(rows[i], anchor, width)]
    if not candidates:
        names = [f"column {n + 1}" for n in range(max(len(row.cells) for row in rows[first:]))]
        return Header([], names, first, first, anchor, holds_time)

    def score(index: int) -> tuple[bool, bool, int, bool, int]:
        row = rows[index]
        found = sum(any(match_rank(name, cell) is not None for cell in row.cells) for name in sought)
        names_time = words.TIME.occur_in(cell_at(row, anchor))
        return not is_comment(row), names_time, found, not _is_unit_row(row, anchor), index

    header_row = max(candidates, key=score)
    names = _names_with_units(rows, header_row, first, anchor)
    return Header(rows[header_row].cells, names, header_row, first, anchor, holds_time)


def _find_anchor(rows: list[FileRow], time_columns: Collection[str]) -> tuple[int, Callable[[str], bool]]:
    """Find a column with a time in each row of data. Return its position and a test for its cells."""
    for row in rows:
        if "_time" in row.cells:  # InfluxDB, whose other times are the bounds of the query
            return row.cells.index("_time"), lambda cell: is_time(cell) or cell.isdigit()

    def most_times(among: list[FileRow]) -> list[tuple[int, int]]:
        return Counter(i for row in among for i, cell in enumerate(row.cells) if is_time(cell)).most_common(1)

    numeric = [row for row in rows if any(map(is_number, row.cells))][-100:]
    if len(numeric) > 1 and find_slots(numeric[0].cells):
        numeric = numeric[1:]  # the first is a header that numbers the periods of a day
    top = most_times(numeric)
    if top and 2 * top[0][1] > len(numeric):
        return top[0][0], is_time
    # Times may be plain numbers, which only their header or their digits give away.
    for row, below in pairwise(rows):
        for position, cell in enumerate(row.cells):
            is_in_options = any(match_rank(name, cell) == 0 for name in time_columns)
            named = is_in_options or words.ONLY_TIME.are_all_of(cell)
            if named and is_number(cell_at(below, position)) and _may_name_columns(row):
                return position, is_number
    for position in range(len(numeric[-1].cells) if numeric else 0):
        if sum(is_compact_date(cell_at(row, position)) for row in numeric) > 0.6 * len(numeric):
            return position, is_number
    if re.fullmatch(r"\d{10,19}(\.\d+)?", rows[-1].cells[0]):
        return 0, is_number
    if top := top or most_times(rows):
        return top[0][0], is_time
    if len(rows) == 1:
        raise InputError("has no rows of data")
    raise InputError(
        f"has no column of times, or no header within {SAMPLE_ROWS} rows: line {rows[1].line} begins with "
        f"{quoted(rows[1].cells[0])}. Write times as in 2024-01-15 07:00. If they are numbers, name their "
        "column with --time-column, or those of the year, month, day and hour with one each"
    )


def _may_name_columns(row: FileRow) -> bool:
    return not any(map(is_number, row.cells)) or bool(find_slots(row.cells))


def _other_cells(row: FileRow, anchor: int) -> list[str]:
    return [cell for position, cell in enumerate(row.cells) if cell and position != anchor]


def is_comment(row: FileRow) -> bool:
    # #REF! and ##### are what Excel leaves of a cell.
    return row.cells[0].startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]|#N/A|#{3,}", row.cells[0])


def _is_time_header(row: FileRow, anchor: int) -> bool:
    has_values = any(is_number(cell) or is_time(cell) for cell in row.cells)
    return words.ONLY_TIME.are_all_of(cell_at(row, anchor)) and len(row.cells) > 1 and not has_values


def _is_broken_data(row: FileRow, anchor: int) -> bool:
    """Whether a row has numbers but no valid time. It is reported as an error, not skipped as a title."""
    cells = _other_cells(row, anchor)
    label = cell_at(row, anchor)
    is_header = words.TIME.occur_in(label) or is_comment(row) or bool(find_slots(row.cells))
    numbers = sum(map(is_number, cells))
    return (2 * numbers > len(cells) or (numbers > 0 and label[:1].isdigit())) and not is_header


def _may_be_header(row: FileRow, anchor: int, width: int) -> bool:
    """Whether a row is about as wide as the data, and is not a title with a date in it."""
    cells = _other_cells(row, anchor)
    is_dated_title = any(map(is_time, cells)) and not find_slots(row.cells)
    return bool(cells) and 2 * len(cells) >= width - 1 and not is_dated_title


def _is_unit_row(row: FileRow, anchor: int) -> bool:
    cells = [cell for cell in _other_cells(row, anchor) if not is_missing(cell)]
    return 2 * sum(map(is_unit, cells)) > len(cells)


def _names_with_units(rows: list[FileRow], header_row: int, first: int, anchor: int) -> list[str]:
    """The headers, joined with a row of units below them or a row of names above."""
    names = [" ".join(unicodedata.normalize("NFKC", cell).split()) for cell in rows[header_row].cells]
    above = rows[header_row - 1] if header_row else None
    if above and _is_unit_row(rows[header_row], anchor) and not cell_at(above, anchor):
        stack = [above]
        if header_row > 1 and list(map(bool, rows[header_row - 2].cells)) == list(map(bool, above.cells)):
            stack.insert(0, rows[header_row - 2])  # a name, with its kind below
        labels = (" ".join(cell_at(row, i) for row in stack).strip() for i in range(len(names)))
        names = [f"{label} ({name})" if label else name for label, name in zip(labels, names, strict=True)]
    unit_rows = rows[header_row + 1 : first]
    if above and _is_unit_row(above, anchor) and len(_other_cells(above, anchor)) > 1:
        unit_rows.append(above)
    for row in unit_rows:
        for position, cell in enumerate(row.cells[: len(names)]):
            unit = cell.strip("()[]") if is_unit(cell) or position == anchor else split_header(cell)[1]
            if unit and not split_header(names[position])[1]:
                names[position] = f"{names[position]} ({unit})".strip()
    return names
