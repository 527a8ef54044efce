"""Values: number formats, units, energy per interval, counters and quality flags."""

from math import nan

import pandas as pd
import pytest

from ies_model.errors import InputError


def table(header, values, minutes=60):
    """A table of these values. `minutes` is the step, or a list of each row's offset."""
    offsets = [row * minutes for row in range(len(values))] if isinstance(minutes, int) else minutes
    times = pd.Timestamp("2024-01-15T06:00Z") + pd.to_timedelta(offsets, "min")
    return f"time;{header}\n" + "".join(f"{t.isoformat()};{v}\n" for t, v in zip(times, values, strict=True))


def values(result):
    return pytest.approx(result.frame.iloc[:, 0].tolist(), nan_ok=True)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1,234", "0.5"], [1234, 0.5]),
        (["1.234", "1.234.567"], [1234, 1234567]),
        (["820", "960", "1.270", "990"], [820, 960, 1270, 990]),
        (["−5", "(5)", "5-", "+5", "1,5E+03"], [-5, -5, -5, 5, 1500]),
        (["1", "", "-", "N/A", "unavailable"], [1, nan, nan, nan, nan]),
        (["€ 12,5", "-€3"], [12.5, -3]),
    ],
)
def test_spellings_of_numbers(read, cells, expected):
    assert values(read(table("load", cells))) == expected


def test_a_mark_that_could_be_either_is_asked_for(read):
    text = table("load", ["1.234", "2.345"])
    with pytest.raises(
        InputError, match=r"line 2: '1.234' can be .* point if it is 1.234, or .* comma if it is 1234"
    ):
        read(text)
    assert values(read(text, decimal="comma")) == [1234, 2345]
    assert values(read(text.replace(";", ","))) == [1.234, 2.345]


@pytest.mark.parametrize(
    ("header", "factor"),
    [
        ("Load in MW", 1000),
        ("LoadMW", 1000),
        ("load\uff08MW\uff09", 1000),
        ("load (MWth)", 1000),
        ("load [Watt]", 0.001),
        ("load (kWh/h)", 1),
        ("load (kWh)", 4),
        ("load_wh", 0.004),
        ("Load K Wh", 4),
        ("load (GJ)", 4000 / 3.6),
        ("Price [EUR/MWh]", 1),
        ("Price (MWh)", 1),
        ("spot_eur_mwh", 1),
        ("co2_g_per_kwh", 1),
        ("Sun (W/m²)", 1),
        ("Yield (kWh/kWp)", 1),
    ],
)
def test_power_and_energy_become_kw_and_nothing_else_changes(read, header, factor):
    assert values(read(table(header, [4, 3, 5], 15))) == [4 * factor, 3 * factor, 5 * factor]


def test_units_from_the_title_the_option_or_the_series_name(read):
    assert values(read("Unit: MW\n" + table("load", [2]))) == [2000]
    assert values(read(table("load", [2]), units={"load": "W"})) == [0.002]
    assert values(read(table("load (MW)", [2]), units={"load": "none"})) == [2]
    assert values(read(table("wind_mw", [2]), wanted=["wind_mw"])) == [2]


def test_a_gap_does_not_stretch_an_interval(read):
    assert values(read(table("load (kWh)", [4, 3, 5, 4], [0, 15, 120, 135]))) == [16, 12, 20, 16]


def test_energy_follows_a_change_of_resolution(read):
    minutes = [*range(0, 480, 60), *range(480, 660, 15)]
    assert values(read(table("load (kWh)", [4] * 8 + [1] * 12, minutes), per_interval=("load",))) == [4] * 20


def test_days_and_months_have_their_true_length(read):
    days = "date;load (kWh)\n2023-10-28;24\n2023-10-29;25\n2023-10-30;24\n"
    months = "date;load (kWh)\n2024-01-01;744\n2024-02-01;696\n2024-03-01;743\n"
    assert values(read(days)) == [1, 1, 1]
    assert values(read(months)) == [1, 1, 1]


def test_stated_ends_give_the_length(read):
    text = (
        "DATE,START TIME,END TIME,USAGE,UNITS\n2024-01-15,07:00,07:14,2,kWh\n2024-01-15,09:00,09:14,3,kWh\n"
    )
    assert values(read(text)) == [8, 12]


def test_a_meters_day_from_00_15_to_midnight_is_asked_about(read):
    times = pd.date_range("2024-01-15 00:15", periods=96, freq="15min")
    text = "time;load (kWh)\n" + "".join(f"{time};{3 + row % 2}\n" for row, time in enumerate(times))
    with pytest.raises(InputError, match="--stamps end"):
        read(text)
    assert read(text, stamps="end").frame.index[0] == pd.Timestamp("2024-01-14T23:00Z")


@pytest.mark.parametrize(
    ("readings", "expected_kw"),
    [
        ([900, 902, 905, 905], [2, 3, 0]),
        ([900, 902, "", "", 911], [2, 3, 3, 3]),
        ([900, 902, 905, 1, 3], [2, 3, 1, 2]),  # a reset
        ([900, 902, 904, 0, 0, 910, 912], [2] * 6),  # an outage logged as zero
        ([900, 902, 904, 99_999, 908, 910], [2] * 5),  # a spike
        ([900, 902, 904, 903.9, 908, 910], [2] * 5),
        ([900, 902, 904, 400, 402, 404], [2, 2, nan, 2, 2]),  # another meter
        ([900, 902, 904, 70_000, 70_002, 70_004], [2, 2, nan, 2, 2]),
        ([0, 2, 5, 6, 0, 0, 3, 7], [2, 3, 1, 0, 0, 3, 4]),  # reset each day
    ],
)
def test_a_counter_neither_loses_nor_invents_energy(read, readings, expected_kw):
    assert values(read(table("load (kWh)", readings), counters=("load",))) == expected_kw


def test_a_counter_read_at_any_time_gives_even_steps(read):
    minutes = [0, 7, 19, 33, 42, 60]
    result = read(table("Zählerstand (Wh)", [5000 + 100 * minute for minute in minutes], minutes))
    assert values(result) == [6] * 4


def test_a_counter_is_known_by_its_numbers_or_asked_about(read):
    readings = [5000, 5001, 5003, 5004, 5008, 5009, 5011, 5012]
    assert values(read(table("load (kWh)", readings))) == [1, 2, 1, 4, 1, 2, 1]
    with pytest.raises(InputError, match="--counter load or --per-interval load"):
        read(table("load (kWh)", [1, 2, 3]))
    with pytest.raises(InputError, match="rises like a counter; give --unit load=kWh"):
        read(table("load", readings))


@pytest.mark.parametrize(
    ("title", "header", "row"),
    [
        ("", "Read Value;Read Type", "500;Active Import (W)"),
        ("", "import;export;unit", "500;0;W"),
        ("", "_value;_measurement", "500;W"),
        ("Meter;Unit;Kind\n123;W;load curve\n", "Valeur", "500"),
    ],
)
def test_a_unit_that_stands_elsewhere_is_found(read, title, header, row):
    assert values(read(title + table(header, [row, row]))) == [0.5, 0.5]


def test_a_quality_flag_is_no_unit(read):
    assert values(read(table("load;status", ["500;W", "500;W"]))) == [500, 500]


@pytest.mark.parametrize(
    ("header", "factor"),
    [
        ("Active energy Wh (A)", 0.004),
        ("Active energy Wh (B)", 0.004),
        ("Power (W) (A)", 0.001),
        ("Power W L1", 0.001),
        ("power_mw_c", 1000),
        ("Current (A)", 1),
        ("Flow temperature_c", 1),
        ("Consumption in kilowatt hours", 4),
        ("Verbrauch Kilowattstunden", 4),
        ("Megawatts", 1000),
        ("solar_watt_hours", 0.004),
        ("kWhDelivered", 4),
        ("KWHDEL", 4),
        ("energykwh", 4),
        ("EnergyWh", 0.004),
        ("loadmw", 1000),
        ("Energy (kW·h)", 4),
        ("Load (1000 kW)", 1000),
        ("负荷(万千瓦)", 10_000),
        ("BMW plant", 1),
        ("Whitehall", 1),
        ("Price per megawatt hour", 1),
    ],
)
def test_a_unit_in_words_joined_to_a_name_or_beside_a_phase(read, header, factor):
    assert values(read(table(header, [4, 3, 5], 15))) == [4 * factor, 3 * factor, 5 * factor]


@pytest.mark.parametrize("place", [0, 3])
def test_hourly_sums_in_the_first_or_last_of_their_rows_with_a_gap(read, place):
    rows = [row for row in range(24) if row % 4 == place or row // 4 != 2]
    cells = [f"{[80, 120][row // 4 % 2] if row % 4 == place and row // 4 != 4 else '-'};1" for row in rows]
    load = read(table("load (kWh);pv", cells, [15 * row for row in rows])).frame["load"].dropna()
    assert dict(zip(load.index.strftime("%H:%M"), load, strict=True)) == {
        "06:00": 80,
        "07:00": 120,
        "08:00": 80,
        "09:00": 120,
        "11:00": 120,
    }


def test_two_hours_of_energy_before_quarter_hours(read):
    text = table("load (kWh)", [4] * 2 + [1] * 8, [0, 60, *range(120, 240, 15)])
    assert values(read(text, per_interval=("load",))) == [4] * 10


@pytest.mark.parametrize(
    ("header", "good", "bad", "expected"),
    [
        ("load;pv;Status", "1;2;ok", "0;0;Invalid", [nan, nan]),
        ("load;pv;load_status", "1;2;valid", "0;0;invalid", [nan, 0]),
        ("load;Q;pv;Q", "1;Good;2;Good", "0;Good;0;Bad_NoCommunication", [0, nan]),
        ("load;pv;is valid", "1;2;1", "0;0;0", [nan, nan]),
        ("load;pv;Status", "1;2;ok", "0;0;fault", [0, 0]),
    ],
)
def test_flagged_values_are_missing_or_noted(read, header, good, bad, expected):
    result = read(table(header, [good, bad]))
    assert result.frame[["load", "pv"]].to_numpy().ravel().tolist() == pytest.approx(
        [1, 2, *expected], nan_ok=True
    )
    assert any("1 rows" in note for note in result.notes)


@pytest.mark.parametrize("place", ["Bad", "Bad Homburg"])
def test_a_place_is_no_flag(read, place):
    assert values(read(table("load;Ort", [f"1;{place}", f"2;{place}"]))) == [1, 2]


def test_units_before_their_values(read):
    assert read(table("Unit;load;Unit;pv", ["MW;1;W;500"])).frame.iloc[0].tolist() == [1000, 0.5]


def warnings(result):
    return [note for note in result.notes if note.startswith("Warning")]


def test_a_column_that_may_be_energy_is_shown_as_both_kw_and_kwh(read):
    text = table("Consumption;pv", ["20;1", "30;2"], 15)
    (warning,) = warnings(read(text, columns={"load": "Consumption"}))
    assert "25 kW (--unit load=kW)" in warning
    assert "100 kW (--unit load=kWh --per-interval load)" in warning
    result = read(text, columns={"load": "Consumption"}, units={"load": "kWh"}, per_interval=("load",))
    assert (result.frame["load"].mean(), warnings(result)) == (100, [])


@pytest.mark.parametrize(
    ("text", "count"),
    [
        (table("load", [20, 30], 15) + "Total;50\n", 1),
        (table("load;pv (kW)", [f"{n};{4 * n}" for n in (3, 1, 4, 2, 5)], 15), 1),
        (table("load;pv", ["20;1", "30;2"], 15), 0),
        (table("Consumption", [20, 30]), 0),
        (table("Energy price", [20, 30], 15), 0),
    ],
)
def test_only_what_suggests_energy_is_warned_of(read, text, count):
    assert len(warnings(read(text))) == count


def test_the_units_that_were_not_converted_are_passed_on(read):
    assert read(table("Price [EUR/MWh];load (MW)", ["80;1"])).units == {"price": "EUR/MWh"}
