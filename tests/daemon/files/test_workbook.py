"""Workbooks: the choice of sheet, typed cells, formulas and size limits."""

import io
import re
import zipfile
from datetime import date, datetime, time, timedelta

import openpyxl
import pandas as pd
import pytest
import xlwt
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from daemon.files import workbook
from ies_model.errors import InputError

SEVEN = datetime.fromisoformat("2024-01-15 07:00")


def xlsx(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def test_stored_numbers_have_no_locale_and_times_are_rounded(read):
    rows = [["Plant"], [], ["Time", "Load"], [SEVEN, 1.234], [SEVEN + timedelta(seconds=3599.99), "2,5"]]
    frame = read(xlsx(about=[["Notes"]], data=[*rows, ["Total", "=SUM(B4:B5)"]]), decimal="comma").frame
    assert frame["load"].to_dict() == {
        pd.Timestamp("2024-01-15T06:00Z"): 1.234,
        pd.Timestamp("2024-01-15T07:00Z"): 2.5,
    }


def test_date_and_time_in_columns_of_their_own(read):
    rows = [["Date", "Time", "load"], [date(2024, 1, 15), time(23), 1], [None, timedelta(days=1), 2]]
    assert list(read(xlsx(data=rows)).frame.index) == list(
        pd.date_range("2024-01-15T21:00Z", periods=2, freq="h")
    )


def test_24_00_in_a_workbook_of_the_1904_calendar(read):
    book = openpyxl.Workbook()
    book.epoch = CALENDAR_MAC_1904
    for row in [["Date", "Time", "load"], [date(2024, 1, 15), 23 / 24, 1], [date(2024, 1, 15), 1, 2]]:
        book.active.append(row)
    book.active["B2"].number_format = book.active["B3"].number_format = "hh:mm"
    book.save(saved := io.BytesIO())
    assert list(read(saved.getvalue()).frame.index) == list(
        pd.date_range("2024-01-15T21:00Z", periods=2, freq="h")
    )


def test_a_zip_whose_headers_disagree_on_a_files_time(read):
    book = xlsx(data=[["time", "load"], [SEVEN, 1]])
    changed = re.sub(rb"(?s)(PK\x03\x04.{6}).{4}", lambda header: header[1] + bytes(4), book)
    assert read(changed).frame["load"].tolist() == [1]


@pytest.mark.parametrize(
    ("first", "count", "text"), [("2025-03-11", 4, "%m/%d/%Y"), ("2025-01-01", 365, "%d/%m/%Y")]
)
def test_dates_that_a_spreadsheet_half_swapped_are_put_right(read, first, count, text):
    days = pd.date_range(first, periods=count)
    cells = [date(day.year, day.day, day.month) if day.day <= 12 else day.strftime(text) for day in days]
    result = read(xlsx(data=[["Date", "load"], *([cell, 1] for cell in cells)]), timezone="UTC")
    assert list(result.frame.index) == list(days.tz_localize("UTC"))
    assert any("swapped" in note for note in result.notes)


def test_date_cells_that_fit_the_text_beside_them_stay(read):
    rows = [["Date", "load"], [date(2025, 3, 11), 1], [date(2025, 3, 12), 1], ["03/13/2025", 1]]
    assert list(read(xlsx(data=rows), timezone="UTC").frame.index.day) == [11, 12, 13]


def test_two_sheets_of_series_need_a_choice(read):
    book = xlsx(north=[["time", "load"], [SEVEN, 1]], south=[["time", "load"], [SEVEN, 2]])
    with pytest.raises(InputError, match="'north', 'south'; give --sheet north or --sheet south"):
        read(book)
    assert read(book, sheet="South").frame["load"].tolist() == [2]


def test_a_formula_that_was_never_calculated_is_not_taken_for_a_gap(read):
    with pytest.raises(InputError, match=r"line 2: '=1\+1' is not a number"):
        read(xlsx(data=[["time", "load"], [SEVEN, "=1+1"]]))


def test_the_unpacked_size_is_limited(read, monkeypatch):
    monkeypatch.setattr(workbook, "MAX_UNPACKED_MB", 0)
    with pytest.raises(InputError, match="unpacks to more than"):
        read(xlsx(data=[["time", "load"], [SEVEN, 1]]))


def test_an_error_is_not_taken_for_a_gap(read):
    with pytest.raises(InputError, match="line 2: '#DIV/0!' is not a number"):
        read(xlsx(data=[["time", "load"], [SEVEN, "#DIV/0!"]]))


def test_a_formula_with_a_result_is_read_beside_one_without(read):
    book = zipfile.ZipFile(io.BytesIO(xlsx(data=[["time", "load", "other"], [SEVEN, "=1+1", "=3"]])))
    with zipfile.ZipFile(saved := io.BytesIO(), "w") as copy:
        for name in book.namelist():
            copy.writestr(name, re.sub(rb"1\+1</f><v ?(/>|></v>)", b"1+1</f><v>2</v>", book.read(name)))
    assert read(saved.getvalue()).frame["load"].tolist() == [2]


def test_a_stray_cell_far_away_does_not_take_all_memory(read):
    book = openpyxl.load_workbook(io.BytesIO(xlsx(data=[["time", "load"], [SEVEN, 1]])))
    book["data"]["ZZ90000"] = "x"
    book.save(saved := io.BytesIO())
    with pytest.raises(InputError, match="beyond the limit"):
        read(saved.getvalue())


def test_xls_with_an_empty_margin(read):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    sheet.write(2, 1, "time")
    sheet.write(2, 2, "Meter (MW)")
    sheet.write(3, 1, SEVEN, xlwt.easyxf(num_format_str="DD.MM.YYYY hh:mm"))
    sheet.write(3, 2, 1.234)
    book.save(saved := io.BytesIO())
    load = read(saved.getvalue(), columns={"load": "#3"}).frame["load"]
    assert load.to_dict() == {pd.Timestamp("2024-01-15T06:00Z"): 1234}
