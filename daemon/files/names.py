"""Matches columns to series names, by their headers or by the user's --column options."""

import re
import shlex
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, count

from daemon.files.numbers import is_number
from daemon.files.options import AmbiguityError
from daemon.files.rows import listed, quoted
from daemon.files.units import split_header, without_brackets
from daemon.files.words import plain_words, squash

_CODE_PAGES = ("cp1250", "cp1251", "cp932", "gbk", "cp949", "big5")


@dataclass(eq=False)
class SeriesColumn:
    """The cells of one series: a column of a wide table, or some rows of a column of a long one."""

    header: str
    aliases: tuple[str, ...]  # other names that match it
    position: int
    group: int  # columns of one group share their rows, and so their times
    cells: Sequence[str]
    unit_cells: list[str]  # from a column of units; empty without one


def match_rank(name: str, header: str) -> int | None:
    """How closely a header matches a name: 0 is closest, and None is no match."""
    forms = (header, split_header(header)[0], without_brackets(header))
    key = squash(name)
    return next((rank for rank, form in enumerate(forms) if key and squash(form) == key), None)


def find_position(name: str, headers: Sequence[str]) -> int | None:
    """The column that an option names, by its header or as #N."""
    if name not in headers and re.fullmatch(r"#[1-9]\d{0,5}", name):
        return int(name[1:]) - 1 if int(name[1:]) <= len(headers) else None
    ranks = {i: rank for i, header in enumerate(headers) if (rank := match_rank(name, header)) is not None}
    return min(ranks, key=lambda i: (headers[i] != name, ranks[i]), default=None)


def choose_columns(
    columns: list[SeriesColumn], wanted: Collection[str], chosen: Mapping[str, str]
) -> dict[str, SeriesColumn]:
    """Map series to columns: first as --column says (`chosen`), then by a header that matches `wanted`."""
    named = {}
    for series, header in chosen.items():
        found = _chosen_by(header, columns)
        if not found:
            problem = f"no such column; there are {listed(c.header for c in columns)}"
            encodings = {f"--encoding {page}": "" for page in _CODE_PAGES if not header.isascii()}
            raise AmbiguityError(f"--column {series}={header}: {problem}", encodings, "name one of those")
        named[series] = _require_one(series, found)
    for series in sorted(wanted):
        if series not in named and (found := _best_matches(series, columns)):
            named[series] = _require_one(series, found)
    return named


def unique_name(column: SeriesColumn, taken: Collection[str]) -> str:
    """A lower_snake_case name that no other series has. It drops the unit, which conversion may change."""
    stem = plain_words(split_header(column.header)[0]).replace(" ", "_") or f"column_{column.position + 1}"
    return next(name for name in chain([stem], (f"{stem}_{n}" for n in count(2))) if name not in taken)


def _chosen_by(header: str, columns: list[SeriesColumn]) -> list[SeriesColumn]:
    """The columns that a --column value means. Looser matches are tried only if stricter ones find none."""
    sought = f" {plain_words(header)} "

    def having(
        test: Callable[[str, str], bool], texts: Callable[[SeriesColumn], Iterable[str]]
    ) -> list[SeriesColumn]:
        return [c for c in columns if any(test(f" {plain_words(text)} ", sought) for text in texts(c))]

    return (
        [column for column in columns if header == column.header]
        or [column for column in columns if header == f"#{column.position + 1}"]
        or _best_matches(header, columns)
        # A row's label is an alias of its values only, and not of the serial number beside them.
        or having(str.startswith, lambda column: column.aliases or [column.header])
        or having(str.startswith, lambda column: [column.header])
        or having(str.__contains__, lambda column: [column.header])
    )


def _best_matches(name: str, columns: list[SeriesColumn]) -> list[SeriesColumn]:
    ranks: dict[SeriesColumn, int] = {}
    for column in columns:
        found = (match_rank(name, text) for text in (column.header, *column.aliases))
        if (rank := min((rank for rank in found if rank is not None), default=None)) is not None:
            ranks[column] = rank
    return [column for column, rank in ranks.items() if rank == min(ranks.values())]


def _require_one(series: str, found: list[SeriesColumn]) -> SeriesColumn:
    """The one column that was found, or the only one of them with numbers."""
    found = [column for column in found if any(map(is_number, column.cells))] or found
    if len(found) > 1:
        shown = ", ".join(f"{quoted(column.header)} (#{column.position + 1})" for column in found[:10])
        headers_differ = len({column.header for column in found}) == len(found)
        names = (column.header if headers_differ else f"#{column.position + 1}" for column in found)
        choices = {f"--column {shlex.quote(f'{series}={name}')}": "" for name in names}
        raise AmbiguityError(f"more than one column could be {series}: {shown}", choices)
    return found[0]
