"""Following the advice in an error message gives the right values."""

import argparse
import re
import shlex

import pandas as pd
import pytest

from daemon.files.options import ReadOptions, add_arguments
from ies_model.errors import InputError

OPTION = re.compile(r"--[a-z-]+ (?:'[^']*'|[^\s,;)]+)")


@pytest.fixture
def follow(read):
    """Reads a file that is refused, then again with options from the message. `places` picks which."""

    def follow(text, *places, **given):
        with pytest.raises(InputError) as refusal:
            read(text, **given)
        advised = OPTION.findall(str(refusal.value))
        add_arguments(parser := argparse.ArgumentParser())
        arguments = parser.parse_args([word for place in places for word in shlex.split(advised[place])])
        options = {key: value for key, value in vars(ReadOptions.from_arguments(arguments)).items() if value}
        return read(text, **given | options).frame["load"]

    return follow


def quarters(day, first, last, value=100):
    """Rows with one value for each quarter-hour from `first` to `last`."""
    return [
        f"{time:%d.%m.%Y %H:%M};{value}"
        for time in pd.date_range(f"{day} {first}", f"{day} {last}", freq="15min")
    ]


def table(*runs):
    return "\n".join(["Datum;load [kW]", *(row for run in runs for row in run)])


def assert_unbroken(load, *starts):
    """Assert 100 kW in every quarter-hour, in unbroken runs that begin at these UTC times."""
    assert set(load) == {100}
    breaks = load.index[load.index.to_series().diff() != pd.Timedelta("15min")]
    assert list(breaks) == [pd.Timestamp(start, tz="UTC") for start in starts]


SPRING, AUTUMN = "2025-03-30", "2025-10-26"
SPRING_ENDS = quarters(SPRING, "00:15", "02:00") + quarters(SPRING, "03:15", "06:00")
AUTUMN_ENDS = quarters(AUTUMN, "00:15", "03:00") + quarters(AUTUMN, "02:15", "06:00")
AUTUMN_STARTS = quarters(AUTUMN, "00:00", "02:45") + quarters(AUTUMN, "02:00", "06:00")
BOTH_DAYS = "2025-03-29 23:00", "2025-10-25 22:00"


@pytest.mark.parametrize(("rows", "start"), [(SPRING_ENDS, BOTH_DAYS[0]), (AUTUMN_ENDS, BOTH_DAYS[1])])
def test_a_change_that_is_off_by_one_row_shows_end_stamps(follow, rows, start):
    assert_unbroken(follow(table(rows), 0), start)


@pytest.mark.parametrize(
    "runs",
    [
        (SPRING_ENDS[:8], quarters(SPRING, "02:15", "03:00", 0), SPRING_ENDS[8:], AUTUMN_ENDS),
        (SPRING_ENDS, quarters(AUTUMN, "00:15", "06:00"), quarters(AUTUMN, "02:15", "03:00")),
        (SPRING_ENDS, quarters(AUTUMN, "00:15", "02:45"), quarters(AUTUMN, "02:00", "06:00")),
    ],
    ids=["padded", "second pass after its day", "old clock in spring and new in autumn"],
)
def test_untidy_clock_changes_are_read(read, runs):
    assert_unbroken(read(table(*runs), stamps="end").frame["load"], *BOTH_DAYS)


def test_no_fixed_zone_is_advised_for_a_file_that_follows_the_clock(read):
    rows = quarters(SPRING, "00:00", "06:00")
    with pytest.raises(InputError, match=r"lines 10 to 13: .* empty the values$") as refusal:
        read(table(rows, AUTUMN_STARTS))
    assert "--timezone" not in str(refusal.value)
    rows[8:12] = quarters(SPRING, "02:00", "02:45", "")
    assert_unbroken(read(table(rows, AUTUMN_STARTS)).frame["load"], *BOTH_DAYS)


def test_shuffled_rows_of_autumn_are_named_and_not_those_of_spring(read):
    shuffled = [*AUTUMN_ENDS[:8], *AUTUMN_ENDS[8:16][::-1], *AUTUMN_ENDS[16:]]
    with pytest.raises(InputError, match=r"lines 30 to 37: the hour from 2025-10-26 .* out of order; put"):
        read(table(SPRING_ENDS, shuffled), stamps="end")


def test_the_fixed_zone_that_is_advised_is_the_sites_own(follow):
    text = table(quarters("2025-03-09", "00:00", "06:00"))
    assert_unbroken(follow(text, 0, site_zone="America/New_York"), "2025-03-09 00:00")
    assert_unbroken(follow(text, 1, site_zone="America/New_York"), "2025-03-09 05:00")


def test_zeros_of_a_night_are_no_padding(read):
    with pytest.raises(InputError, match="--timezone UTC"):
        read(table(quarters(SPRING, "00:00", "05:45", 0), quarters(SPRING, "06:00", "07:00")))


def hours(pattern, values, first=0):
    """Hourly lines: `pattern` filled in with the time and each value."""
    return "".join(pattern.format(f"2025-02-03 {first + n:02}:00", v) + "\n" for n, v in enumerate(values))


UP, DOWN = [80, 120, 100, 100], [70, 30, 50, 50]


@pytest.mark.parametrize(
    "text",
    [
        "Nr,time,Usage (kW)\n" + hours("1000000000001,{},{}", UP) + hours("1000000000002,{},{}", DOWN),
        "".join(f"Meter,{n}\ntime,Usage (kW)\n" + hours("{},{}", v) for n, v in enumerate([UP, DOWN])),
        "time,Usage (kW),Usage (kW)\n" + hours("{},{},1", UP),
    ],
    ids=["meter numbers", "blocks", "columns"],
)
def test_one_of_several_meters_is_chosen(follow, text):
    assert follow(text, 0, columns={"load": "Usage"}).tolist() == UP


def test_blocks_that_continue_each_other_are_one_series(read):
    text = "time,load\n" + hours("{},{}", UP) + "time,load\n" + hours("{},{}", [100, 100, 5], 2)
    assert read(text).frame["load"].tolist() == [*UP, 5]


@pytest.mark.parametrize(
    ("text", "places", "expected"),
    [
        ("time;load\n" + hours("{};{}", ["1.234", "2.345"]), [1], [1234, 2345]),
        ("time,load (kWh)\n" + hours("{},{}", [1, 2, 4]), [0], [1, 2]),
        ("time,load (kWh)\n" + hours("{},{}", [1, 2, 4]), [1], [1, 2, 4]),
        ("time,load\n" + hours("{},{}", [5000, 5001, 5003, 5004, 5008, 5009, 5011]), [0], [1, 2, 1, 4, 1, 2]),
        ("Unit: MW\ntime,load,pv (kW)\n" + hours("{},{},1", [2, 3]), [0], [2000, 3000]),
        ("time,load\n01/02/2024 01:00,3\n", [1], [3]),
        ("Date,Hour,load\n2024-01-15,3,7\n2024-01-15,4,8\n", [1], [7, 8]),
    ],
)
def test_each_option_that_a_message_offers_settles_its_question(follow, text, places, expected):
    assert follow(text, *places).tolist() == expected


def test_parts_of_a_date_in_any_language(read):
    text = "Vuosi,Kk,Pv,Tunti,load\n2025,2,3,0,4\n2025,2,3,1,6\n"
    with pytest.raises(InputError, match="year, month, day and hour with one each"):
        read(text)
    named = read(text, time_columns=("Vuosi", "Kk", "Pv", "Tunti"), timezone="UTC")
    found = read("Vuosi,Kk,Pv,Klo,load\n2025,2,3,00:00,4\n2025,2,3,01:00,6\n", timezone="UTC")
    expected = {pd.Timestamp("2025-02-03T00:00Z"): 4, pd.Timestamp("2025-02-03T01:00Z"): 6}
    assert named.frame.to_dict() == found.frame.to_dict() == {"load": expected}


def refusal(read, text, **given):
    with pytest.raises(InputError) as error:
        read(text, **given)
    return str(error.value)


def test_an_option_that_fails_is_not_offered_but_its_fault_is_named(read):
    text = "time,Usage A (kW),Usage B (kW)\n" + hours("{},{},5", [1, "broken"])
    message = refusal(read, text, columns={"load": "Usage"})
    assert OPTION.findall(message) == ["--column 'load=Usage B (kW)'"]
    assert "Read in another way: column 'Usage A (kW)': line 3: 'broken' is not a number" in message


def test_no_option_is_offered_while_another_fault_stops_all(read):
    message = refusal(read, "time,load\n01/02/2024 01:00,3\n01/02/2024 02:00,broken\n")
    assert "--" not in message
    assert "but first, column 'load': line 3" in message


def test_an_option_that_gives_an_implausible_result_is_not_offered(read):
    days = ["01/03", "02/03", "03/03", "05/03"]
    text = "time,load\n" + "".join(f"{day}/2024 0{hour}:00,1\n" for day in days for hour in range(3))
    assert OPTION.findall(refusal(read, text)) == ["--date-order dmy"]


def test_two_questions_are_asked_together(follow):
    assert follow("time;load\n01/02/2024 01:00;1.234\n", 1, 3).to_dict() == {
        pd.Timestamp("2024-01-02T00:00Z"): 1234
    }


def test_the_encoding_that_shows_the_header_is_offered(follow):
    text = ("日時,需要電力(kW)\n" + hours("{},{}", UP)).encode("cp932")
    assert follow(text, 1, columns={"load": "需要電力"}).tolist() == UP


def test_an_unknown_abbreviation_is_read_in_the_zone_that_is_named(follow):
    load = follow("time,load\n14-Sep-24 01:00 AM SGT,101\n", 0, site_zone="Asia/Singapore")
    assert load.to_dict() == {pd.Timestamp("2024-09-13T17:00Z"): 101}


def test_an_empty_column_does_not_compete_for_a_block(read):
    text = "".join("time,Usage (kW),Events\n" + hours("{},{},", values) for values in (UP, DOWN))
    assert read(text, columns={"load": "block 2"}).frame["load"].tolist() == DOWN


def test_the_moment_of_the_change_may_be_written_by_both_clocks(read):
    text = table(quarters(SPRING, "00:00", "02:00"), quarters(SPRING, "03:00", "06:00"))
    assert_unbroken(read(text).frame["load"], BOTH_DAYS[0])


def test_a_header_that_comes_too_late_is_named(read):
    assert "header within 500 rows" in refusal(read, "a remark\n" * 510 + "time,pv\n" + hours("{},{}", UP))
