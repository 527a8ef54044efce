"""Reads a sheet of a workbook (xlsx, xls, xlsb or ods) as rows, with the calamine library."""

import io
import re
import shlex
import zipfile
from collections.abc import Collection, Iterator, Sequence
from datetime import date, datetime, time, timedelta
from itertools import islice

import numpy as np
from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from daemon.files.header import find_header
from daemon.files.numbers import LARGEST, Numbers
from daemon.files.options import AmbiguityError, ReadOptions
from daemon.files.rows import SAMPLE_ROWS, FileRow, StoredNumber, check_size, filled_rows, listed
from ies_model.errors import InputError

MAX_UNPACKED_MB = 300

_ZIP, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_HALF_SECOND = timedelta(seconds=0.5)
_WORKSHEET = re.compile(r"worksheets/[^/]*\.xml$")
_FORMULA = re.compile(
    rb"<(?P<prefix>(?:\w+:)?)c(?P<attributes> [^>]*)?>"
    rb"<(?P=prefix)f\b[^>]*?(?:/>|>(?P<text>[^<]*)</(?P=prefix)f>)"
    rb"(?P<empty><(?P=prefix)v ?/>|<(?P=prefix)v></(?P=prefix)v>)?</(?P=prefix)c>"
)


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _XLS))


class Sheet:
    """One sheet of a workbook. It implements `bulk.RowSource`."""

    separator = None

    def __init__(self, sheet: CalamineSheet) -> None:
        self.name, self._sheet = sheet.name, sheet
        self.line_count = sheet.end[0] + 1 if sheet.end else 0
        # Calamine leaves out the empty columns on the left, but #N counts them.
        self._margin = sheet.start[1] if sheet.start else 0

    def _values(self, lines: range) -> Iterator[Sequence[object]]:
        return islice(self._sheet.iter_rows() if self.line_count else (), lines.start - 1, lines.stop - 1)

    def rows(self, lines: range) -> list[FileRow]:
        return filled_rows(map(self._row, lines, self._values(lines)))

    def _row(self, line: int, values: Sequence[object]) -> FileRow:
        cells = [""] * self._margin + list(map(_as_text, values))
        while cells and not cells[-1]:
            cells.pop()
        return FileRow(line, cells)

    def columns(self, lines: range, numeric: Collection[int], mark: str) -> list[Sequence[str]]:
        columns: list[Sequence[str]] = [[""] * len(lines)] * self._margin
        for values in zip(*self._values(lines), strict=True):
            is_stored = all(
                value == "" or (type(value) is float and abs(value) <= LARGEST) for value in values
            )
            if is_stored and len(columns) in numeric:
                columns.append(Numbers(np.array([np.nan if value == "" else value for value in values])))
            else:
                columns.append(list(map(_as_text, values)))
        return columns


def open_sheet(data: bytes, options: ReadOptions, notes: list[str]) -> Sheet:
    try:
        if data.startswith(_ZIP):
            data = _preprocess(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheet = _choose_sheet(book, options)
        notes.append(f"Read sheet {sheet.name!r} of the workbook.")
        return sheet
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in calamine is no Exception
        raise InputError(
            f"is a damaged workbook, or has a password ({error}); save it again as xlsx or CSV"
        ) from None


def _preprocess(data: bytes) -> bytes:
    """Check a zipped workbook, and pack it anew, since calamine refuses some archives that Excel opens."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if not {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
            raise InputError("is a zip archive; unpack it")
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_MB * 1_000_000:
            raise InputError(f"unpacks to more than the limit of {MAX_UNPACKED_MB} MB; save it as CSV")
        with zipfile.ZipFile(saved := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as copy:
            for name in archive.namelist():
                content = archive.read(name)
                if _WORKSHEET.search(name):
                    _check_extent(content)
                    # Calamine drops errors and uncalculated formulas, so they become text.
                    content = content.replace(b' t="e"', b' t="str"')
                    if re.search(rb"f[ >/](?<=[<:]f.)", content):
                        content = _FORMULA.sub(_formula_as_text, content)
                copy.writestr(name, content)
    return saved.getvalue()


def _formula_as_text(cell: re.Match[bytes]) -> bytes:
    prefix, attributes = cell["prefix"], cell["attributes"] or b""
    if cell["empty"] and b't="str"' in attributes:
        return cell[0]  # its result is the empty text
    attributes = re.sub(rb' t="\w+"', b"", attributes)
    value = b"<%bv>=%b</%bv>" % (prefix, cell["text"] or b"", prefix)
    return b'<%bc%b t="str">%b</%bc>' % (prefix, attributes, value, prefix)


def _check_extent(xml: bytes) -> None:
    """Refuse a sheet with a far-off cell. Calamine would allocate all cells up to it, and exhaust memory."""
    last_cell = re.match(rb' r="[A-Z]+(\d+)', xml[xml.rfind(b' r="', 0, max(xml.rfind(b"c>"), 0)) :][:20])
    far_columns = set(re.findall(rb' r="([A-Z]{2,3})\d+"[^>/]*>', xml))
    widths = (sum((letter - 64) * 26**i for i, letter in enumerate(name[::-1])) for name in far_columns)
    rows = int(last_cell[1]) if last_cell else 0
    check_size(rows, 0, rows * max(widths, default=0))


def _choose_sheet(book: CalamineWorkbook, options: ReadOptions) -> Sheet:
    """The sheet that --sheet names, else the only visible one with a time series, else the first."""
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if options.sheet is not None:
        for sheet in sheets:
            if sheet.name.strip().casefold() == options.sheet.strip().casefold():
                return Sheet(book.get_sheet_by_name(sheet.name))
        raise InputError(f"has no sheet {options.sheet!r}; --sheet takes {listed(s.name for s in sheets)}")
    visible = [sheet for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible] or sheets
    loaded = (Sheet(book.get_sheet_by_name(sheet.name)) for sheet in visible)
    with_series = [sheet for sheet in loaded if len(visible) == 1 or _has_series(sheet, options)]
    if len(with_series) > 1:
        choices = {f"--sheet {shlex.quote(sheet.name)}": "" for sheet in with_series}
        raise AmbiguityError(f"has series on sheets {listed(sheet.name for sheet in with_series)}", choices)
    return with_series[0] if with_series else Sheet(book.get_sheet_by_name(visible[0].name))


def _has_series(sheet: Sheet, options: ReadOptions) -> bool:
    try:
        find_header(sheet.rows(range(1, SAMPLE_ROWS + 1)), (), options.time_columns)
    except InputError:
        return False
    return True


def _as_text(value: object) -> str:
    """A cell's value as text. Dates and times are written in ISO form, to the second."""
    if isinstance(value, (float, int)):
        return StoredNumber.of(value)
    if isinstance(value, time):
        value = datetime.combine(date.min, value) - datetime.combine(date.min, time())
    if isinstance(value, date):
        moment = value if isinstance(value, datetime) else datetime.combine(value, time())
        if moment.year > 1904:
            # Excel keeps times as fractions of a day, so a filled-down 01:00 can be 00:59:59.997.
            return (moment + _HALF_SECOND).isoformat(" ", "seconds")
        # A cell with 24:00 comes back as day 1 of the workbook's calendar, which starts in 1900 or 1904.
        value = moment - datetime.fromisoformat("1904-01-01" if moment.year == 1904 else "1899-12-31")
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(value).strip()
