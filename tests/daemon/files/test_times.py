"""Timestamps: their formats, date order, time zones and daylight saving time."""

import pandas as pd
import pytest

from ies_model.errors import InputError


def table(stamps, header="time"):
    return f"{header};load\n" + "".join(f"{stamp};{row}\n" for row, stamp in enumerate(stamps))


def assert_even(result, first, step="1h", values=None):
    """Assert even steps from `first` in UTC, with these values, or else with the row numbers."""
    frame = result.frame
    assert list(frame.index) == list(pd.date_range(first, periods=len(frame), freq=step, tz="UTC"))
    assert frame["load"].tolist() == (values or list(range(len(frame))))


@pytest.mark.parametrize(
    "stamp",
    [
        "2024-01-15T12:00:00.000Z",
        "2024-01-15 13:00",
        "2024-01-15 07:00:00-05:00",
        "2024-01-15 17:30:00 +0530",
        "2024-01-15 12:00:00 +0000 UTC",
        "2024-01-15T13:00+01:00[Europe/Berlin]",
        "2024-01-15 13:00 MEZ",
        "2024/1/15 13:00",
        "2024年1月15日 13:00",
        "15.01.24 13:00 Uhr",
        "Mo, 15.01.2024, 13:00",
        "15/01/2024 13h00",
        "15-01-2024 13:00",
        "1/15/2024 1:00:00 PM",
        "1/15/24 12:00 pm UTC",
        "15-Jan-24 13:00",
        "15 janvier 2024 13:00",
        "Monday, January 15, 2024 1 PM",
        "Mon, 15 Jan 2024 12:00:00 GMT",
        "15.01.2024 13:00 - 15.01.2024 14:00",
        "15.01.2024 13:00 - 14:00",
        "2024-01-15T12:00Z/2024-01-15T13:00Z",
        "20240115T120000Z",
        "202401151300",
        "2024011513",
        "1705320000",
        "1705320000000",
        "45306,54167",
    ],
)
def test_spellings_of_one_instant(read, stamp):
    assert_even(read(table([stamp])), "2024-01-15 12:00")


@pytest.mark.parametrize(
    ("header", "stamps"),
    [
        ("Date;Time", ["15.01.2024;23:00", "16.01.2024;00:00"]),
        ("Date;Time", ["1/15/2024;11:00 PM", "1/16/2024;12:00 AM"]),
        ("Date;Time", ["2024-01-15 00:00:00;23:00", "2024-01-16 00:00:00;00:00"]),
        ("Date;Hour", ["2024-01-15;23", "2024-01-16;0"]),
        ("Date;Hours", ["2024-01-15;23 - 00", "2024-01-16;00 - 01"]),
        ("Date;Time", ["15.01.2024;23:00-00:00", "16.01.2024;00:00-01:00", ";01:00-02:00"]),
        ("Datum;Ende;Anfang", ["15.01.2024;00:00;23:00", "16.01.2024;01:00;00:00"]),
        ("Year;Month;Day;Hour;Minute", ["2024;1;15;23;0", "2024;1;16;0;0"]),
        ("HourDK;HourUTC", ["2024-01-15 23:00;2024-01-15 22:00", "2024-01-16 00:00;2024-01-15 23:00"]),
        ("Issued;Valid", ["2024-01-14 09:00;2024-01-15 23:00", "2024-01-14 09:00;2024-01-16 00:00"]),
        ("Time (UTC+2)", ["2024-01-16 00:00", "2024-01-16 01:00"]),
        ("Time;Time zone", ["2024-01-15 17:00;EST", "2024-01-15 18:00;EST"]),
        ("Time zone: UTC\nTime", ["2024-01-15 22:00", "2024-01-15 23:00"]),
        ("Interval end", ["2024-01-16 00:00", "2024-01-16 01:00"]),
        ("time", ["15.01.2024 24:00", "16.01.2024 01:00"]),
    ],
)
def test_columns_and_headers_that_tell_the_time(read, header, stamps):
    assert_even(read(table(stamps, header)), "2024-01-15 22:00")


def test_date_order_is_asked_for_unless_the_rows_show_it(read):
    text = table(["01/02/2024 01:00", "01/02/2024 02:00"])
    with pytest.raises(
        InputError, match=r"line 2: '01/02/2024' is ambiguous; give --date-order dmy if it is 2024-02-01"
    ):
        read(text)
    assert_even(read(text, date_order="mdy"), "2024-01-02")
    assert_even(read(table(["01/02/2024 23:00", "02/02/2024 00:00"])), "2024-02-01 22:00")
    assert_even(read(table(["01/02/2024 23:00", "01/03/2024 00:00"])), "2024-01-02 22:00")


AUTUMN = [f"2023-10-29 {clock}" for clock in ("01:30", "02:00", "02:30", "02:00", "02:30", "03:00")]


def test_the_doubled_hour_is_read_in_row_order(read):
    assert_even(read(table(AUTUMN)), "2023-10-28 23:30", "30min")
    assert_even(read(table(AUTUMN[::-1])), "2023-10-28 23:30", "30min", [5, 4, 3, 2, 1, 0])
    assert_even(read(table(sorted(AUTUMN))), "2023-10-28 23:30", "30min", [0, 1, 3, 2, 4, 5])


def test_a_file_may_end_or_begin_in_the_doubled_hour(read):
    assert_even(read(table(AUTUMN[:3])), "2023-10-28 23:30", "30min")
    assert_even(read(table(AUTUMN[3:])), "2023-10-29 01:00", "30min")


def test_each_series_of_a_long_table_has_its_own_doubled_hour(read):
    rows = [f"{stamp};{name};{row}\n" for row, stamp in enumerate(AUTUMN) for name in ("load", "pv")]
    assert_even(read("time;what;kW\n" + "".join(rows)), "2023-10-28 23:30", "30min")


@pytest.mark.parametrize(
    ("day", "clocks", "first"),
    [
        ("2023-10-29", "01:30 02:00 02:30 02:00 02:30 03:00 03:30", "2023-10-28 23:00"),
        ("2023-10-29", "01:30 02:00 02:30 03:00 02:30 03:00 03:30", "2023-10-28 23:00"),
        ("2023-03-26", "01:00 01:30 03:00 03:30", "2023-03-25 23:30"),
        ("2023-03-26", "01:00 01:30 02:00 03:30 04:00", "2023-03-25 23:30"),
    ],
)
def test_end_stamps_by_the_old_clock_or_the_new(read, day, clocks, first):
    assert_even(read(table(f"{day} {clock}" for clock in clocks.split()), stamps="end"), first, "30min")


@pytest.mark.parametrize(
    ("day", "hours", "first"),
    [
        ("2023-10-29", range(1, 26), "2023-10-28 22:00"),
        ("2023-10-29", [1, 2, 3, *range(3, 25)], "2023-10-28 22:00"),
        ("2023-03-26", [1, 2, *range(4, 25)], "2023-03-25 23:00"),
    ],
)
def test_hours_numbered_from_one(read, day, hours, first):
    assert_even(read(table((f"{day};{hour}" for hour in hours), "Date;Hour")), first)


@pytest.mark.parametrize("day", ["2023-03-26", "2023-10-29"])
def test_a_clock_that_never_changes_is_not_the_sites(read, day):
    text = table(f"{day} 0{hour}:00" for hour in range(5))
    with pytest.raises(InputError, match=r"line 4: .*--timezone UTC"):
        read(text)
    assert_even(read(text, timezone="UTC"), day)


def test_an_empty_row_for_the_skipped_hour_is_dropped(read):
    text = "time;load\n26.03.2023 01:00;0\n26.03.2023 02:00;\n26.03.2023 03:00;1\n"
    assert_even(read(text), "2023-03-26 00:00")


def test_an_abbreviation_means_what_it_does_at_the_site(read):
    assert_even(read(table(["2024-01-15 08:00 CST"]), site_zone="Asia/Shanghai"), "2024-01-15")


def test_the_notes_name_the_assumed_zone(read):
    assert any("Europe/Berlin, the site's zone" in note for note in read(table(AUTUMN)).notes)


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        (["2024-02-29 00:00", "2024-02-30 00:00"], "line 3: '2024-02-30 00:00' is no valid time"),
        (["2024-01-15 24:30"], "no valid time"),
        (["13/01/2024 00:00", "01/13/2024 01:00"], "line 3: .* in dmy order"),
        (["2024-01-15 00:00Z", "2024-01-15 01:00"], "line 3 has no offset"),
        (["2024-01-15 00:00 XYZ"], "no known zone"),
        (["07:00", "08:00"], "no column of dates"),
    ],
)
def test_bad_times_are_refused(read, stamps, message):
    with pytest.raises(InputError, match=message):
        read(table(stamps))
