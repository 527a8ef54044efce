"""Chooses one of several tables that stand side by side, each with its own time column."""

from collections.abc import Collection
from itertools import pairwise

from daemon.files.names import find_position
from daemon.files.options import AmbiguityError
from daemon.files.rows import FileRow, cell_at, filled_rows, quoted
from daemon.files.stamps import is_time


def choose_table(body: list[FileRow], headers: list[str], time_columns: Collection[str]) -> range | None:
    """The columns of the table that --time-column names, or None if all columns share their times."""
    timed = [i for i, header in enumerate(headers) if header and is_time(cell_at(body[0], i))]
    starts = [i for i in timed if headers[i] == headers[timed[0]]]
    if len(starts) < 2 or all(len({cell_at(row, i) for i in starts} - {""}) < 2 for row in body):
        return None
    named = {find_position(name, headers) for name in time_columns}
    for start, stop in pairwise([0, *starts[1:], len(headers)]):
        if named and named <= set(range(start, stop)):
            return range(start, stop)
    choices = {f"--time-column '#{start + 1}'": "" for start in starts}
    raise AmbiguityError(f"has tables side by side, each with its own {quoted(headers[starts[0]])}", choices)


def only_columns(rows: list[FileRow], kept: range) -> list[FileRow]:
    """The rows with all other columns emptied, so that #N still counts as in the file."""
    margin = [""] * kept.start
    return filled_rows(FileRow(row.line, margin + row.cells[kept.start : kept.stop]) for row in rows)
