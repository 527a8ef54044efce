"""An xlsx workbook, to rows."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from itertools import islice
from typing import Any

from daemon.files.layout import find_header
from daemon.files.options import ReadOptions
from daemon.files.rows import SAMPLE_ROWS, Row, StoredNumber, filled_rows, listed
from ies_model.errors import InputError

MAX_UNPACKED_MB = 300

_NO_RESULT = re.compile(rb'(?<!t="str")><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def read_rows(data: bytes, options: ReadOptions, notes: list[str]) -> list[Row]:
    import openpyxl  # slow to load, and most files are CSV

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_archive(archive)
            # Formulas that were never calculated would pass for empty cells, so show them as text.
            sheets = (name for name in archive.namelist() if "worksheets/" in name)
            has_results = not any(_NO_RESULT.search(archive.read(name)) for name in sheets)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are about styles and extensions, which are not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=has_results)
            sheet = _choose_sheet(book.worksheets, options)
            notes.append(f"Read sheet {sheet.title!r} of the workbook.")
            return filled_rows(_rows(sheet))
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(f"is a damaged workbook ({error}); save it again as xlsx or CSV") from None


def _check_archive(archive: zipfile.ZipFile) -> None:
    if "[Content_Types].xml" not in archive.namelist():
        raise InputError("is a zip archive or an .ods file; unpack it, or save it as xlsx or CSV")
    if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_MB * 1_000_000:
        raise InputError(f"unpacks to more than the limit of {MAX_UNPACKED_MB} MB; save it as CSV")


def _choose_sheet(sheets: list[Any], options: ReadOptions) -> Any:
    if options.sheet is not None:
        for sheet in sheets:
            if sheet.title.strip().casefold() == options.sheet.strip().casefold():
                return sheet
        raise InputError(f"has no sheet {options.sheet!r}; --sheet takes {listed(s.title for s in sheets)}")
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    timed = [sheet for sheet in visible if _has_series(sheet, options)]
    if len(timed) > 1:
        raise InputError(f"has series on sheets {listed(s.title for s in timed)}; choose one with --sheet")
    return (timed or visible)[0]


def _has_series(sheet: Any, options: ReadOptions) -> bool:
    try:
        find_header(filled_rows(islice(_rows(sheet), SAMPLE_ROWS)), (), options.time_columns)
    except InputError:
        return False
    return True


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # many exporters state a wrong size, which would cut the data short
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        cells = [_as_text(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        yield Row(line, cells)


def _as_text(value: object) -> str:
    if isinstance(value, int | float):
        return StoredNumber(float(value) if isinstance(value, bool) else value)
    if isinstance(value, time):
        value = timedelta(
            hours=value.hour, minutes=value.minute, seconds=value.second + value.microsecond / 1e6
        )
    if isinstance(value, datetime):
        if value.year > 1904:
            # Excel keeps times as fractions of a day, so a filled-down 01:00 can be 00:59:59.997.
            return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
        value = value - datetime.fromisoformat("1899-12-31")  # how a cell with 24:00 comes back
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else str(value).strip()
