"""Splits CSV and other delimited text into rows, detecting the separator."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice

import numpy as np
import pandas as pd

from daemon.files.numbers import LARGEST, MISSING, Numbers, is_number
from daemon.files.rows import MAX_COLUMNS, SAMPLE_ROWS, FileRow, check_size, filled_rows
from daemon.files.stamps import is_time
from daemon.files.text import decode
from ies_model.errors import InputError

# A tie goes to the earlier one, since commas and spaces also occur inside cells.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_OTHER_FORMATS = {
    b"%PDF": "a PDF",
    b"\x1f\x8b": "compressed with gzip",
    b"PAR1": "a Parquet file",
}


class Delimited:
    """A delimited text file, whose lines are parsed on demand. It implements `bulk.RowSource`."""

    def __init__(self, data: bytes, encoding: str | None, notes: list[str]) -> None:
        for signature, kind in _OTHER_FORMATS.items():
            if data.startswith(signature):
                raise InputError(f"is {kind}; give a plain CSV file or a workbook")
        text, used_encoding = decode(data, encoding)
        if re.match(r'\s*(<[!?a-zA-Z][^\n]*?>\s*(<|$|\n)|\[?\s*\{\s*")', text[:2000]):
            raise InputError("is HTML, XML or JSON; give a plain CSV file or a workbook")
        text = _unquote_lines(text)
        self.separator = _find_separator(text[:200_000])
        check_size(text.count("\n"), 0, text.count(self.separator) if self.separator != " " else 0)
        notes.append(f"Read as {used_encoding} text, separated by {_SEPARATORS[self.separator]}.")
        if encoding is None and not used_encoding.startswith("utf"):
            notes.append("The file names no encoding; if headers look garbled, give --encoding.")
        self._utf8 = text.encode()
        line_ends = np.flatnonzero(np.frombuffer(self._utf8, np.uint8) == ord("\n")) + 1
        self._line_starts = np.concatenate([[0], line_ends, [len(self._utf8)]])
        self.line_count = len(line_ends) + 1

    def _bytes(self, lines: range) -> io.BytesIO:
        return io.BytesIO(self._utf8[self._line_starts[lines.start - 1] : self._line_starts[lines.stop - 1]])

    def rows(self, lines: range) -> list[FileRow]:
        text = io.TextIOWrapper(self._bytes(lines), "utf-8")
        return filled_rows(_parse_rows(text, self.separator, lines.start))

    def columns(self, lines: range, numeric: Collection[int], mark: str) -> list[Sequence[str]] | None:
        missing = [spelling for cell in MISSING for spelling in (cell, cell.upper(), cell.title(), "NaN")]
        try:
            frame = pd.read_csv(
                self._bytes(lines),
                sep=self.separator,
                header=None,
                dtype={i: float if i in numeric else object for i in range(MAX_COLUMNS)},
                decimal="," if mark == "comma" else ".",
                na_values=dict.fromkeys(numeric, missing),  # type: ignore[arg-type]
                keep_default_na=False,
                skipinitialspace=True,
            )
        except ValueError:
            return None
        numbers = {i: frame[i].to_numpy(copy=True) for i in frame if i in numeric}
        if len(frame) != len(lines) or any((np.abs(values) > LARGEST).any() for values in numbers.values()):
            return None
        return [Numbers(numbers[i]) if i in numbers else _clean(frame[i].fillna("").tolist()) for i in frame]


def _parse_rows(text: Iterable[str], separator: str, first_line: int) -> Iterator[FileRow]:
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            # A stray quote swallows the rows after it, with no complaint from the csv module.
            if first_line + reader.line_num > line + 1 and any(
                re.search(r"\n.*(\d:\d\d|\d{10})", cell) for cell in cells
            ):
                raise InputError(f"line {line}: a quotation mark is opened and not closed")
            yield FileRow(line, _clean(cells))
            line = first_line + reader.line_num
    except csv.Error:
        raise InputError(f"line {line}: a cell is too long; is a quotation mark left open?") from None


def _clean(cells: list[str]) -> list[str]:
    # Portals write ="..." to keep Excel from reformatting a cell.
    if '="' in "".join(cells):
        cells = [cell[2:].rstrip('"') if cell.startswith('="') else cell for cell in cells]
    return list(map(str.strip, cells))


def _find_separator(sample: str) -> str:
    """The separator that best yields times and numbers. csv.Sniffer trips on titles and decimal commas."""

    def score(separator: str) -> tuple[int, int, int]:
        lines = islice(sample.splitlines(), SAMPLE_ROWS)
        rows = [
            next(csv.reader([line[:20_000]], delimiter=separator, skipinitialspace=True)) for line in lines
        ]
        rows = [_clean(row[:50]) for row in rows if len(row) > 1]
        timed = [row for row in rows if any(map(is_time, row))]
        numeric = sum(any(map(is_number, row)) for row in timed or rows)
        # A space cuts the date from the clock in any file, so it counts only where nothing else works.
        return (0, 0, numeric) if separator == " " else (len(timed), numeric, 0)

    return max(_SEPARATORS, key=score)


def _unquote_lines(text: str) -> str:
    """Remove quotes around whole lines. Excel adds them to a CSV that it opened with the wrong separator."""
    head = [line for line in text[:20_000].split("\n")[:5] if line]
    if not head or not all(
        re.fullmatch(r'"(?:[^"]|"")*"', line) and re.search("[,;\t]", line) for line in head
    ):
        return text
    return re.sub(r'(?m)^"((?:[^"\n]|"")*)"$', lambda line: line[1].replace('""', '"'), text)
