"""The formats of utility portals and weather services, on made-up rows."""

import pandas as pd
import pytest

from ies_model.errors import InputError


def start(result):
    return result.frame.index[0].strftime("%Y-%m-%d %H:%M")


@pytest.mark.parametrize(
    ("above", "header", "first"),
    [
        ("latitude,utc_offset_seconds,timezone\n40.5,-14400,America/New_York\n\n", "time", "16:00"),
        ("latitude,utc_offset_seconds,timezone\n19.5,19800,Asia/Kolkata\n\n", "time", "06:30"),
        ("Source,Time Zone,Local Time Zone\nmodel,-7,-6\n", "time", "19:00"),
        ("Site,Timezone\nroof,Asia/Tokyo\n", "time", "03:00"),
        ("# Time reference: Universal time (UT)\n", "time", "12:00"),
        ("# Units: time in UTC, local_time in Asia/Tokyo\n", "time", "12:00"),
        ("# Units: time in UTC, local_time in Asia/Tokyo\n", "local_time", "03:00"),
        ("Radiation database: PVGIS-ERA5\n", "time", "12:00"),
        ("", "MESS_DATUM", "12:00"),
    ],
)
def test_the_zone_that_a_weather_service_means(read, above, header, first):
    text = f"{above}{header},pv\n2024-01-15 12:00,1\n2024-01-15 13:00,2\n"
    assert start(read(text)) == f"2024-01-15 {first}"
    assert start(read(text, timezone="UTC+2")) == "2024-01-15 10:00"


def test_a_legend_gives_units(read):
    text = "time,P,T\n20240115:1110,500,3\n20240115:1210,800,4\n\nP: PV system power (W)\nT: Air (degree)\n"
    assert read(text).frame.to_dict("list") == {"p": [0.5, 0.8], "t": [3, 4]}


@pytest.mark.parametrize(("stamps", "first"), [("start", "2024-01-15 06:00"), ("end", "2024-01-15 05:00")])
def test_hourly_energy_among_quarter_hours(read, stamps, first):
    times = pd.date_range("2024-01-15 06:00Z", periods=13, freq="15min")
    sums = {0: 8, 4: 6, 8: 7, 12: 5}
    rows = "".join(f"{time},{sums.get(row, '-')},{2 + row % 2}\n" for row, time in enumerate(times))
    frame = read("time,load (kWh),pv (kWh)\n" + rows, stamps=stamps).frame
    assert frame["load"].dropna().tolist() == [8, 6, 7, 5]
    assert frame["load"].first_valid_index() == pd.Timestamp(first, tz="UTC")
    assert frame["pv"].dropna().tolist()[:2] == [8, 12]


def test_a_meters_days_are_asked_about_though_they_have_offsets(read):
    times = pd.date_range("2024-01-15 00:30+01:00", periods=4 * 48, freq="30min")
    text = "Horodate;load (W)\n" + "".join(f"{time.isoformat()};500\n" for time in times)
    with pytest.raises(InputError, match="--stamps end"):
        read(text)
    assert start(read(text, stamps="end")) == "2024-01-14 23:00"


def registers(*rows):
    """A long table of meter registers, from rows of (hour, label, kWh)."""
    lines = (f'15.01.2024;{h}:00;{h + 1}:00;="5412";{label};{value};kWh\n' for h, label, value in rows)
    return "Date;From;Until;EAN;Register;Volume;Unit\n" + "".join(lines)


def test_tariffs_that_take_turns_are_one_series(read):
    text = registers(
        (6, "Offtake Night", 3), (6, "Injection Night", 0), (7, "Offtake Day", 2), (7, "Injection Day", 1)
    )
    assert read(text, columns={"load": "Offtake"}).frame["load"].tolist() == [3, 2]


def test_tariffs_side_by_side_stay_apart(read):
    text = registers(
        (6, "Offtake Night", 3), (6, "Offtake Day", 0), (7, "Offtake Night", 0), (7, "Offtake Day", 2)
    )
    assert read(text, columns={"load": "Offtake Day"}).frame["load"].tolist() == [0, 2]
    with pytest.raises(InputError, match=r"could be load: 'Offtake Night' \(#6\), 'Offtake Day' \(#6\);"):
        read(text, columns={"load": "Offtake"})


def test_a_column_is_chosen_by_words_inside_its_header(read):
    text = "time;Main St - AT001 - Verbrauch [W];Main St - AT001 - Einspeisung [W]\n15.01.2024 07:00;500;0\n"
    assert read(text, columns={"load": "Verbrauch"}).frame["load"].tolist() == [0.5]


def test_the_last_interval_of_a_single_day_shows_the_date_order(read):
    text = "MTU (UTC),load\n01/10/2025 22:00 - 01/10/2025 23:00,1\n01/10/2025 23:00 - 02/10/2025 00:00,2\n"
    assert start(read(text)) == "2025-10-01 22:00"


@pytest.mark.parametrize(("pattern", "day"), [("dd/MM/yyyy", "2024-02-01"), ("MM/DD/YYYY", "2024-01-02")])
def test_a_pattern_in_the_header_gives_the_date_order(read, pattern, day):
    assert start(read(f"Time ({pattern}),load\n01/02/2024 12:00,1\n")) == f"{day} 11:00"


def test_the_doubled_hour_with_letters(read):
    clocks = ["01:00", "2A:00", "2B:00", "03:00", "04:00"]
    rows = "".join(f"29.10.2023 {clocks[i]};29.10.2023 {clocks[i + 1]};{i}\n" for i in range(4))
    load = read("Zeit von;Zeit bis;load\n" + rows).frame["load"]
    assert load.to_dict() == {pd.Timestamp("2023-10-28 23:00Z") + pd.Timedelta(hours=i): i for i in range(4)}


def test_first_rows_are_not_lost_above_a_broken_time(read):
    text = "time,note,load\n" + "".join(f"2024-01-15 {hour}:00,a,1\n" for hour in ("01", "2X", "03", "04"))
    with pytest.raises(InputError, match=r"line 3: .* is not a time"):
        read(text)


def test_cells_protected_from_excel(read):
    result = read('time;load\n"=""15.01.2024 07:00""";="1,5"\n')
    assert (start(result), result.frame["load"].tolist()) == ("2024-01-15 06:00", [1.5])


def test_two_rows_of_names_above_the_units(read):
    text = ";2100;2100\n;Yield;Power\n;Counter;Analog\ndd.MM.yyyy HH:mm;kWh;W\n"
    text += "15.01.2024 07:00;5;500\n15.01.2024 08:00;7;600\n"
    frame = read(text, columns={"pv": "Power", "load": "Yield"}).frame
    assert frame.iloc[0].to_dict() == {"load": 2, "pv": 0.5}


def test_a_counter_beside_an_interval_was_read_at_its_end(read):
    rows = [(6, 2, 102), (7, 3, 105), (8, 1, 106)]
    text = "Start;Ende;load (kWh);Zählerstand (kWh)\n"
    text += "".join(f"15.01.2024 {h}:00;15.01.2024 {h + 1}:00;{used};{total}\n" for h, used, total in rows)
    assert read(text).frame.iloc[1:].to_dict("list") == {"load": [3, 1], "zahlerstand": [3, 1]}


def test_the_time_of_a_reading_ends_its_interval(read):
    text = "Ablesezeitpunkt;load (kWh)\n15.01.2024 07:00;3\n15.01.2024 08:00;2\n"
    assert start(read(text)) == "2024-01-15 05:00"


def test_only_a_counter_may_have_uneven_ends(read):
    days = {1: 0, 2: 24, 4: 72, 7: 144, 11: 240, 16: 360}
    text = "Ablesezeitpunkt;load (kWh)\n" + "".join(f"{day}.01.2024;{total}\n" for day, total in days.items())
    assert read(text, counters=("load",)).frame["load"].tolist() == [1] * 5
    with pytest.raises(InputError, match="intervals of unknown length"):
        read(text, units={"load": "kW"})


def test_tables_side_by_side_are_read_one_at_a_time(read):
    text = (
        "Energy (kWh);;;Energy (kWh);;\nFROM;TO;VALUE;FROM;TO;VALUE\n"
        "15.01.2024 00:00;15.01.2024 23:59;48;20.01.2024 07:00;20.01.2024 07:14;3\n"
        "16.01.2024 00:00;16.01.2024 23:59;36;20.01.2024 07:15;20.01.2024 07:29;2\n"
        ";;;20.01.2024 07:30;20.01.2024 07:44;4\n"
    )
    with pytest.raises(InputError, match=r"side by side.*--time-column '#1' or --time-column '#4'"):
        read(text)
    days, quarters = (read(text, time_columns=(column,)) for column in ("#1", "#4"))
    assert (start(days), days.frame["value"].tolist()) == ("2024-01-14 23:00", [2, 1.5])
    assert (start(quarters), quarters.frame["value"].tolist()) == ("2024-01-20 06:00", [12, 8, 16])


def test_a_start_named_by_option_keeps_its_end(read):
    text = "From;To;load (kWh)\n15.01.2024 07:00;15.01.2024 07:15;3\n15.01.2024 09:00;15.01.2024 09:15;2\n"
    assert read(text, time_columns=("From",)).frame["load"].tolist() == [12, 8]


def test_days_that_end_at_23_59(read):
    result = read(
        "From;To;load (kWh)\n15.01.2024 00:00;15.01.2024 23:59;48\n16.01.2024 00:00;16.01.2024 23:59;36\n"
    )
    assert (start(result), result.frame["load"].tolist()) == ("2024-01-14 23:00", [2, 1.5])


def test_tables_side_by_side_with_the_same_times_are_one(read):
    text = "time,load,time,pv\n2024-01-15 07:00,1,2024-01-15 07:00,2\n"
    assert read(text).frame.iloc[0].to_dict() == {"load": 1, "pv": 2}
