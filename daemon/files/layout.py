"""Finds the table among titles, unit rows, totals and footers."""

from bisect import bisect
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import pairwise, takewhile
from typing import NamedTuple

from daemon.files import words
from daemon.files.header import Header, find_header, is_comment
from daemon.files.numbers import is_number
from daemon.files.rows import SAMPLE_ROWS, FileRow, by_shape, cell_at, check_size, quoted
from daemon.files.side_by_side import choose_table, only_columns
from daemon.files.units import split_header
from ies_model.errors import InputError

BLOCK = "block of the file"  # the header of a column that is added where the file repeats its header
_TITLE_ROWS = 20  # the most title rows above a repeated header


@dataclass(frozen=True)
class FileTable:
    """A file's table as columns of text cells, without its titles, totals and footers."""

    headers: list[str]
    columns: Sequence[Sequence[str]]
    lines: Sequence[int]
    titles: list[str]
    anchor: int  # a column that holds a time in each row
    has_header: bool
    is_summed: bool  # it has totals or a row per day, which suggests that its values are energy
    unpivoted_time: int | None = None  # the time column that `days.unpivot_days` made from the headers
    days_later: list[int] = field(default_factory=list)  # days to add to each row's date; may be empty
    decimal_mark: str | None = None  # of the columns that were parsed in bulk, as `Numbers`


def find_table(
    rows: list[FileRow], sought: Collection[str], time_columns: Collection[str], notes: list[str]
) -> FileTable:
    """Build the table from a file's rows. `sought` are the series and headers that the user asks for."""
    header = find_header(rows[:SAMPLE_ROWS], sought, time_columns)
    if kept := choose_table(rows[header.first_data_row :], header.cells, time_columns):
        rows = only_columns(rows, kept)
        header = find_header(rows[:SAMPLE_ROWS], sought, time_columns)
    titles = _titles(rows[: header.title_rows])
    if titles:
        notes.append(f"The table starts on line {rows[header.title_rows].line}.")
    names, body, skipped, block_lines = _read_body(rows[header.first_data_row :], header)
    if skipped:
        shown = ", ".join(str(row.line) for row in skipped[:10]) + (", ..." if len(skipped) > 10 else "")
        notes.append(f"Skipped totals or remarks on line {shown}.")
    check_size(len(body), len(names), len(body) * len(names))
    lines, width = [row.line for row in body], len(names)
    cells: list[str] = []
    for row in body:
        cells += row.cells if len(row.cells) == width else (row.cells + [""] * width)[:width]
    columns = [cells[position::width] for position in range(width)]
    remarks = (*rows[: header.title_rows], *(row for row in rows[-50:] if row.line > body[-1].line))
    names = _with_legend(names, remarks)
    if block_lines:
        labels = [f"block {n} from line {line}" for n, line in enumerate([lines[0], *block_lines], 1)]
        names.append(BLOCK)
        columns.append([labels[bisect(block_lines, line)] for line in lines])
    is_summed = any(words.SUM.occur_in(cell) for row in skipped[-50:] for cell in row.cells)
    return FileTable(names, columns, lines, titles, header.anchor, bool(header.cells), is_summed)


def _titles(rows: list[FileRow]) -> list[str]:
    """The lines above the table. Where they are a small table themselves, its unit and zone come first."""
    stated = [
        f"{'Unit' if words.UNIT.are_all_of(cell) else 'Zone'}: {cell_at(below, i)}"
        for row, below in pairwise(rows)
        for i, cell in enumerate(row.cells)
        if words.UNIT.are_all_of(cell) or words.ZONE.are_all_of(cell)
    ]
    return stated + [" ".join(row.cells).strip() for row in rows]


def _with_legend(names: list[str], remarks: Collection[FileRow]) -> list[str]:
    """The headers, with the units from lines such as "P: PV system power (W)"."""
    entries = (" ".join(row.cells).lstrip("# ").partition(": ") for row in remarks)
    units = {name: split_header(meaning.strip())[1] for name, _, meaning in entries}
    return [
        f"{name} ({units[name]})" if units.get(name) and not split_header(name)[1] else name for name in names
    ]


class _TableBody(NamedTuple):
    """The rows below the header, sorted into data and skipped remarks."""

    names: list[str]
    rows: list[FileRow]
    skipped: list[FileRow]
    block_lines: list[int]  # where the header comes again


def _read_body(rows: list[FileRow], header: Header) -> _TableBody:
    """Separate data from totals, remarks and repeated headers. Any other row with numbers is an error."""
    body = _TableBody(list(header.names), [], [], [])
    written = list(header.cells)
    time_header = written[header.anchor] if header.anchor < len(written) else ""
    places = in_order = list(range(len(body.names)))  # where each cell of a row goes
    has_time = by_shape([cell_at(row, header.anchor) for row in rows], header.holds_time)
    for index, row in enumerate(rows):
        if is_comment(row):
            continue
        if row.cells == header.cells:
            places = in_order
            body.block_lines.append(row.line)
            continue
        if time_header and time_header in row.cells:
            # InfluxDB starts each table with a header of its own, as do files that were joined.
            for cell in row.cells:
                if cell not in written:
                    written.append(cell)
                    body.names.append(cell)
            places = [written.index(cell) for cell in row.cells]
            continue
        has_extra_cells = any(row.cells[len(places) :])
        if places is not in_order:
            moved = dict(zip(places, row.cells, strict=False))
            row = FileRow(row.line, [moved.get(position, "") for position in range(len(body.names))])
        time = cell_at(row, header.anchor)
        if not (has_time[index] if places is in_order else header.holds_time(time)):
            is_total = any(map(words.TOTAL.occur_in, row.cells)) or (not time and row.line == rows[-1].line)
            is_footer = len(row.cells) <= 2 < len(body.names) and bool(body.rows)
            below = takewhile(lambda i: not has_time[i], range(index, min(index + _TITLE_ROWS, len(rows))))
            is_title = time[:1].isalpha() and any(rows[i].cells == header.cells for i in below)
            is_remark = is_total or is_title or (is_footer and not time[:1].isdigit())
            if any(map(is_number, row.cells)) and not is_remark:
                raise InputError(f"line {row.line}: {quoted(time)} is not a time; correct or remove the row")
            body.skipped.append(row)
        elif has_extra_cells:
            raise InputError(
                f"line {row.line} has more cells than the header's {len(places)}; name every column, and "
                "put numbers that hold the separator in quotation marks"
            )
        else:
            body.rows.append(row)
    if not body.rows:
        raise InputError("has no rows of data")
    return body
