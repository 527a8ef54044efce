"""Parses cells as numbers, with a decimal point or comma, thousands separators, signs and units."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import overload

import numpy as np
from numpy.typing import NDArray

from daemon.files.options import AmbiguityError
from daemon.files.rows import StoredNumber, quoted
from daemon.files.units import UNIT_IN_CELL
from ies_model.errors import InputError

Floats = NDArray[np.float64]

LARGEST = 1e30
MISSING = {
    *("", "-", "--", "---", "–", "—", "?", ".", "\\n", "n/a", "n.a.", "na", "#n/a", "#nv", "n/e", "k.a."),
    *("nan", "<na>", "null", "nil", "none", "missing", "no data", "undefined", "unavailable", "unknown"),
}
_NUMBER = re.compile(
    r"(?P<sign>[-+−–]?)\s?(?:[€$£¥]\s?)?(?P<late_sign>-?)"
    r"(?P<digits>[0-9][0-9.,]*(?:[\s'\u2019][0-9]{3}[0-9.,]*)*|[.,][0-9]+)(?P<exponent>[eE][-+]?[0-9]+)?"
    rf"(?P<last_sign>-?)\s?(?P<unit>{UNIT_IN_CELL})?"
)
_PLAIN = re.compile(r"-?[0-9]+(?:\.[0-9]+)?")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~"))}  # as East Asian keyboards type
_SPACING = re.compile(r"[\s'\u2019]")
_SPELLINGS = {
    "point": re.compile(r"(?:\d*|[1-9]\d{0,2}(?:,\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3})(?:\.\d*)?"),
    "comma": re.compile(r"(?:\d*|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?"),
}
_FORMULA_REMEDY = " but a formula with no result; open the file in a spreadsheet program and save it"


class Numbers(Sequence[str]):
    """A column that is already parsed to floats. It acts as text, formatting only the cells asked for."""

    def __init__(self, values: Floats) -> None:
        self.values = values

    def __len__(self) -> int:
        return len(self.values)

    @overload
    def __getitem__(self, at: int) -> str: ...
    @overload
    def __getitem__(self, at: slice) -> "Numbers": ...
    def __getitem__(self, at: int | slice) -> "str | Numbers":
        if isinstance(at, slice):
            return Numbers(self.values[at])
        return "" if math.isnan(value := float(self.values[at])) else StoredNumber.of(value)


def pick_rows(cells: Sequence[str], rows: list[int]) -> Sequence[str]:
    return Numbers(cells.values[rows]) if isinstance(cells, Numbers) else [cells[row] for row in rows]


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_number(cell: str) -> bool:
    if _PLAIN.fullmatch(cell):
        return True
    match = _match(cell)
    return match is not None and bool(_by_mark(match))


def is_text(cells: Sequence[str]) -> bool:
    """Whether a sample of the column holds text and no numbers."""
    filled = [cell for cell in cells[:: len(cells) // 200 + 1] if not is_missing(cell)]
    return bool(filled) and not any(map(is_number, filled))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell proves: 1,5 and 1.234,5 do, while 1,234 does not."""
    marks: set[str] = set()
    for cell in {cell for cell in cells if not isinstance(cell, StoredNumber)}:
        if ("," in cell or "." in cell) and (match := _match(cell)) and len(found := _by_mark(match)) == 1:
            marks.update(found)
    return marks


def parse_numbers(
    cells: Sequence[str], lines: Sequence[int], stated: str | None, usual: str | None
) -> tuple[Floats, list[str]]:
    """Parse a column. Return the values, and the unit written in each cell.

    `stated` is the decimal mark that the user gave. `usual` is the one that the rest of the file suggests,
    for a column in which no cell proves its own.
    """
    units = [""] * len(cells)
    if isinstance(cells, Numbers):
        return cells.values, units
    values = np.full(len(cells), np.nan)
    undecided: dict[int, dict[str, float]] = {}
    proven: set[str] = set()
    point_is_known = (stated or usual) == "point" and not any("," in cell for cell in cells)
    for row, cell in enumerate(cells):
        if isinstance(cell, StoredNumber) or (point_is_known and _PLAIN.fullmatch(cell)):
            values[row] = float(cell)  # most cells, and much faster than the rest
        elif not is_missing(cell):
            match = _match(cell)
            by_mark = _by_mark(match) if match else {}
            if match is None or not by_mark:
                remedy = _FORMULA_REMEDY if cell.startswith("=") else "; correct or empty the cell"
                raise InputError(f"line {lines[row]}: {quoted(cell)} is not a number{remedy}")
            if stated and stated not in by_mark:
                raise InputError(f"line {lines[row]}: {quoted(cell)} does not fit --decimal {stated}")
            units[row] = match["unit"] or ""
            if len(by_mark) == 1:
                proven.update(by_mark)
            elif by_mark["point"] != by_mark["comma"]:
                undecided[row] = by_mark
            values[row] = by_mark["point" if "point" in by_mark else "comma"]
    if undecided:
        mark = stated or _settle_mark(cells, undecided, proven, usual)
        if mark is None:
            row, by_mark = min(undecided.items())
            choices = {f"--decimal {mark}": f"if it is {value:g}" for mark, value in by_mark.items()}
            raise AmbiguityError(f"line {lines[row]}: {quoted(cells[row])} can be read in two ways", choices)
        values[list(undecided)] = [by_mark[mark] for by_mark in undecided.values()]
    if (huge := np.flatnonzero(np.abs(values) > LARGEST)).size:
        raise InputError(f"line {lines[huge[0]]}: {quoted(cells[huge[0]])} is too large to be a reading")
    return values, units


def _settle_mark(
    cells: Sequence[str], undecided: dict[int, dict[str, float]], proven: set[str], usual: str | None
) -> str | None:
    """The decimal mark for ambiguous cells such as 1,234, or None if the user must say."""
    if proven:
        return proven.pop() if len(proven) == 1 else None
    # Among 820 and 960, with no fraction anywhere, 1,270 is a thousand and more.
    hundreds = sum(bool(re.fullmatch(r"-?[1-9]\d\d", cell)) for cell in cells)
    if usual is None and hundreds >= 3 and all(abs(min(r.values())) < 10 for r in undecided.values()):
        marks = {max(r, key=lambda mark: abs(r[mark])) for r in undecided.values()}
        return marks.pop() if len(marks) == 1 else None
    return usual


def _match(cell: str) -> re.Match[str] | None:
    if len(cell) > 60:
        return None
    if not cell.isascii():
        cell = cell.translate(_FULL_WIDTH)
    if cell.startswith("(") and cell.endswith(")"):  # an accountant's minus
        cell = "-" + cell[1:-1]
    return _NUMBER.fullmatch(cell)


def _by_mark(match: re.Match[str]) -> dict[str, float]:
    """The value under each decimal mark that the spelling allows."""
    digits, exponent = _SPACING.sub("", match["digits"]), match["exponent"] or ""
    sign = -1 if match["sign"] not in ("", "+") or match["late_sign"] or match["last_sign"] else 1
    by_mark = {}
    for mark, decimal, thousands in (("point", ".", ","), ("comma", ",", ".")):
        if _SPELLINGS[mark].fullmatch(digits) and not (exponent and thousands in digits):
            by_mark[mark] = sign * float(digits.replace(thousands, "").replace(decimal, ".") + exponent)
    return by_mark
