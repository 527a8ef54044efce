"""A file that could be read to an implausible shape gets the right reading, or a warning."""

import pandas as pd
import pytest

from daemon.files.slots import find_slots
from tests.daemon.files.test_advice import SPRING, UP, hours, quarters, table
from tests.daemon.files.test_values import warnings


def numbered(header, *counts, first=1):
    """Two days with a row for each number, or for each pair of numbers. The load counts the rows."""
    labels = pd.MultiIndex.from_product(
        [["2024-01-15", "2024-01-16"], *(range(first, first + n) for n in counts)]
    )
    rows = (",".join(map(str, [*label, n + 0.5])) for n, label in enumerate(labels))
    return "\n".join([f"Date,{header},load (kW)", *rows])


@pytest.mark.parametrize(
    ("text", "minutes"),
    [
        (numbered("TARGET_PERIOD", 48), 30),
        (numbered("時刻コード", 48), 30),
        (numbered("Trading slot", 24), 60),
        (numbered("Index", 96, first=0), 15),
        (numbered("Interval", 288), 5),
        (numbered("Delivery Hour,Delivery Interval", 24, 4), 15),
        (numbered("Hour,Quarter", 24, 4, first=0), 15),
        (numbered("Hour Ending,Interval", 24, 12), 5),
    ],
    ids=lambda value: str(value).partition("\n")[0],
)
def test_numbered_periods_make_one_series(read, text, minutes):
    result = read(text)
    times = pd.date_range("2024-01-14T23:00Z", periods=2 * 1440 // minutes, freq=f"{minutes}min")
    assert result.frame.to_dict() == {"load": {time: n + 0.5 for n, time in enumerate(times)}}
    assert not warnings(result)


@pytest.mark.parametrize("text", [numbered("Tunti", 24), numbered("Meter", 48)], ids=["unknown", "meters"])
def test_a_daily_series_for_each_number_is_warned_of(read, text):
    (warning,) = warnings(read(text, wanted=()))
    assert "daily series" in warning


def test_a_tariffs_periods_do_not_divide_the_hour(read):
    text = "Date,Hour,Tariff period,load\n" + "".join(f"2024-01-15,{h},{h // 6 + 1},5\n" for h in range(24))
    assert list(read(text).frame.index) == list(pd.date_range("2024-01-14T23:00Z", periods=24, freq="h"))


def test_a_jump_by_months_is_warned_of(read):
    text = "time,load\n" + "".join(
        f"2025-{month}-03 0{hour}:00,1\n" for month in (10, 11) for hour in range(3)
    )
    (warning,) = warnings(read(text))
    assert "from 2025-10-03 (line 4) to 2025-11-03 (line 5)" in warning
    assert not warnings(read("time,load (kW)\n" + "".join(f"2025-0{month}-01,1\n" for month in range(1, 9))))


@pytest.mark.parametrize(
    ("header", "cell", "count"),
    [
        ("tz", "Europe/London", 1),
        ("Aikavyöhyke", "UTC", 1),
        ("Time zone", "Eastern Standard Time", 1),
        ("UTC offset", "-5", 1),
        ("tz", "Europe/Berlin", 0),
        ("Zone", "DE-LU", 0),
    ],
)
def test_a_column_of_zones_that_is_not_used_is_warned_of(read, header, cell, count):
    text = f"time,{header},load\n" + hours(f"{{}},{cell},{{}}", UP)
    assert len(warnings(read(text))) == count
    assert not warnings(read(text, timezone="Europe/London"))


def test_a_fixed_zone_for_rows_that_follow_the_clock_is_warned_of(read):
    text = table(quarters(SPRING, "00:00", "01:45"), quarters(SPRING, "03:00", "06:00"))
    (warning,) = warnings(read(text, timezone="UTC+1"))
    assert "clock change of Europe/Berlin" in warning


def test_a_chosen_column_with_no_unit_may_be_energy(read):
    text = "time,levering\n2024-01-15 08:00,0.2\n2024-01-15 08:15,0.3\n"
    (warning,) = warnings(read(text, columns={"load": "levering"}))
    assert "its mean is 1 kW" in warning


def test_a_price_is_not_suspected_of_being_energy(cli, make_rig, tmp_path):
    rig = make_rig("devices.grid.price.series=spot")
    (path := tmp_path / "spot.csv").write_text("time,RRP\n2024-01-15 08:00,0.2\n2024-01-15 08:15,0.3\n")
    code, _, errors = cli("ingest", rig.site, path, "--column", "spot=RRP", "--dry-run", *rig.flags)
    assert (code, "Warning" in errors) == (0, False)


def test_australias_settlement_date_ends_its_interval_in_market_time(read):
    text = "SETTLEMENTDATE,load\n2024/01/15 08:00:00,50\n2024/01/15 08:30:00,51\n"
    assert read(text, site_zone="Australia/Melbourne").frame.index[0] == pd.Timestamp("2024-01-14T21:30Z")


@pytest.mark.parametrize("digits", [6, 13, 400, 5000])
def test_long_meter_numbers_are_no_slots(digits):
    assert not find_slots([f"{n}{'7' * (digits - 2)}" for n in range(10, 40)])
