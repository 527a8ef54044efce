"""CSV and its relatives, to rows."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from daemon.files.numbers import is_number
from daemon.files.rows import SAMPLE_ROWS, Row, check_size, filled_rows
from daemon.files.stamps import is_time
from daemon.files.text import decode
from ies_model.errors import InputError

# A tie goes to the earlier one, since commas and spaces also occur inside cells.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"%PDF": "a PDF",
    b"\x1f\x8b": "compressed with gzip",
    b"PAR1": "a Parquet file",
}


def read_rows(data: bytes, encoding: str | None, notes: list[str]) -> tuple[list[Row], str]:
    """The rows and their separator."""
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise InputError(f"is {kind}; give a plain CSV or xlsx file")
    text, used = decode(data, encoding)
    if re.match(r'\s*(<[!?a-zA-Z][^\n]*?>\s*(<|$|\n)|\[?\s*\{\s*")', text[:2000]):
        raise InputError("is HTML, XML or JSON; give a plain CSV or xlsx file")
    text = _unwrap(text)
    separator = _find_separator(text[:200_000])
    check_size(text.count("\n"), 0, text.count(separator) if separator != " " else 0)
    notes.append(f"Read as {used} text, separated by {_SEPARATORS[separator]}.")
    if encoding is None and not used.startswith("utf"):
        notes.append("The file names no encoding; if headers look garbled, give --encoding.")
    return filled_rows(_split(text, separator)), separator


def _split(text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # A stray quote swallows the rows after it, with no complaint from the csv module.
            if reader.line_num > line and any(re.search(r"\n.*(\d:\d\d|\d{10})", cell) for cell in cells):
                raise InputError(f"line {line}: a quotation mark is opened and not closed")
            yield Row(line, _clean(cells))
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"line {line}: a cell is too long; is a quotation mark left open?") from None


def _clean(cells: list[str]) -> list[str]:
    # Portals write ="..." to keep Excel from reformatting a cell.
    return [(cell[2:].rstrip('"') if cell.startswith('="') else cell).strip() for cell in cells]


def _find_separator(sample: str) -> str:
    """The one that best cuts lines into times and numbers. csv.Sniffer trips on titles and decimal commas."""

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


def _unwrap(text: str) -> str:
    """Excel quotes each whole line when it saves a CSV that it opened with the wrong separator."""
    head = [line for line in text[:20_000].split("\n")[:5] if line]
    if not head or not all(
        re.fullmatch(r'"(?:[^"]|"")*"', line) and re.search("[,;\t]", line) for line in head
    ):
        return text
    return re.sub(r'(?m)^"((?:[^"\n]|"")*)"$', lambda line: line[1].replace('""', '"'), text)
