"""Tables with a row per day, under any numbering of their columns."""

import pandas as pd
import pytest

from ies_model.errors import InputError


def clocks(minutes, pattern="{:02}:{:02}", first=0, wrap=24):
    """Headers for a day's slots of `minutes` each, from minute `first`. The hour wraps at `wrap`."""
    return [pattern.format(m // 60 % wrap, m % 60) for m in range(first, first + 1440, minutes)]


def numbered(pattern, count, first=1):
    return [pattern.format(n) for n in range(first, first + count)]


def table(headers, date_header="Giorno", days=("17.02.2025", "18.02.2025"), lead=""):
    """A table with a row per day, whose values count up from 0."""
    count = len(headers)
    rows = [
        f"{lead}{day};" + ";".join(str(n * count + i) for i in range(count)) for n, day in enumerate(days)
    ]
    return "\n".join([";".join([date_header, *headers]), *rows])


def assert_two_days(result, count, first="2025-02-16T23:00Z", factor=1):
    """Assert that `load` counts up from 0, times `factor`, through two days of `count` intervals each."""
    load = result.frame["load"]
    assert load.tolist() == pytest.approx([factor * n for n in range(2 * count)])
    assert list(load.index) == list(pd.date_range(first, periods=2 * count, freq=f"{1440 // count}min"))


HEADERS = {
    "brackets": clocks(30, "[{:02}:{:02}]", 30),
    "T0000": clocks(15, "T{:02}{:02}"),
    "V2400": clocks(15, "V{:02}{:02}", 15, 25),
    "bare hhmm": [str(int(text)) for text in clocks(30, "{:02}{:02}", 30, 25)],
    "dots": clocks(30, "{}.{:02}"),
    "underscores": clocks(30, "t_{:02}_{:02}"),
    "chinese": clocks(15, "{}点{:02}分"),
    "spans": [f"{a}-{b}" for a, b in zip(clocks(15), clocks(15, first=15), strict=True)],
    "hour spans": [f"{hour}-{hour + 1}" for hour in range(24)],
    "am and pm": [f"{(hour + 11) % 12 + 1}:00 {'AP'[hour % 24 // 12]}M" for hour in range(1, 25)],
    "decimal hours": [f"{n / 2:g}" for n in range(1, 49)],
    "minutes": [str(minute) for minute in range(0, 1440, 30)],
    "HH01": numbered("HH{:02}", 48),
    "bare periods": numbered("{}", 48),
    "from zero": numbered("hh_{}", 48, 0),
    "hours from zero": numbered("{}", 24, 0),
    "hour ending": numbered("Hour Ending {}", 24),
    "P96": numbered("P{}", 96),
    "five minutes": numbered("Interval {}", 288),
}


@pytest.mark.parametrize("form", HEADERS)
def test_any_numbering(read, form):
    assert_two_days(read(table(HEADERS[form]), columns={"load": "value"}), len(HEADERS[form]))


@pytest.mark.parametrize("headers", [numbered("kWh_{}", 48), clocks(30, "{:02}:{:02} kWh")])
def test_the_unit_in_each_header(read, headers):
    result = read(table(headers), columns={"load": "value"}, per_interval=("load",))
    assert_two_days(result, 48, factor=2)


@pytest.mark.parametrize(
    "days", [("20250217", "20250218"), ("Feb 17 2025 12:00AM", "Feb 18 2025 12:00AM"), ("45705", "45706")]
)
def test_a_meter_number_before_any_spelling_of_the_date(read, days):
    text = table(numbered("{}", 48), "MPAN;Date", days, lead="1200000000001;")
    assert_two_days(read(text, columns={"load": "value"}, per_interval=("load",)), 48, factor=2)


@pytest.mark.parametrize("form", ["brackets", "HH01"])
def test_the_latest_column_first(read, form):
    text = "\n".join(";".join(line.split(";")[::-1]) for line in table(HEADERS[form]).splitlines())
    assert_two_days(read(text, columns={"load": "value"}), 48)


def test_a_customer_number_and_a_channel(read):
    rows = [
        f"{n},{kind},2025-02-17{f',{10 * n + i}' * 48}" for n in (1, 2) for i, kind in enumerate(["GC", "GG"])
    ]
    text = "\n".join([f"Customer,Category,date,{','.join(clocks(30))}", *rows])
    assert set(read(text, columns={"load": "2 GG"}).frame["load"]) == {21}


def test_no_header(read):
    text = table(numbered("{}", 48), days=("20250217", "20250218")).split("\n", 1)[1]
    assert_two_days(read(text, columns={"load": "value"}, per_interval=("load",)), 48, factor=2)


def test_a_gas_day_runs_into_the_next(read):
    assert_two_days(read(table(clocks(60, first=360)), columns={"load": "value"}), 24, "2025-02-17T05:00Z")


@pytest.mark.parametrize("flag", ["Flag", "Type {}"])
def test_a_flag_beside_each_value(read, flag):
    header = "".join(f",HH{n},{flag.format(n)}" for n in range(1, 49))
    day = "".join(f",{n},{'invalid' if n == 3 else 'ok'}" for n in range(1, 49))
    load = read(f"Date{header}\n2025-02-17{day}\n", columns={"load": "value"}, units={"load": "kW"}).frame[
        "load"
    ]
    assert load.fillna(-1).tolist() == [1, 2, -1, *range(4, 49)]


def test_two_quantities_a_day(read):
    text = table([*numbered("Import {} (kW)", 24), *numbered("Export {} (kW)", 24)], days=["17.02.2025"])
    assert read(text, columns={"load": "Export"}).frame["load"].tolist() == list(range(24, 48))


@pytest.mark.parametrize("spare", ["", "0"])
def test_fifty_columns_hold_days_of_any_length(read, spare):
    days = {"2025-03-30": 46, "2025-06-01": 48, "2025-10-26": 50}
    rows = [",".join([day, *["7"] * count, *[spare] * (50 - count)]) for day, count in days.items()]
    text = "\n".join([",".join(["Date", *numbered("P{}", 50)]), *rows])
    load = read(text, site_zone="Europe/London", columns={"load": "value"}).frame["load"]
    assert load.tolist() == [7] * 144
    assert load.index[[45, -1]].strftime("%m-%d %H:%M").tolist() == ["03-30 22:30", "10-26 23:30"]


def test_48_periods_on_the_longest_day_are_asked_about(read):
    text = table(numbered("HH{}", 48), days=("26.10.2025", "27.10.2025"))
    with pytest.raises(InputError, match="give --timezone UTC if"):
        read(text, site_zone="Europe/London", columns={"load": "value"})
    assert_two_days(read(text, timezone="UTC", columns={"load": "value"}), 48, "2025-10-26T00:00Z")


def test_numbered_meters_are_no_periods(read):
    assert read(table(numbered("Meter {}", 24))).frame.shape == (2, 24)
    assert read(table(numbered("B{}", 24)), columns={"load": "B2"}).frame["load"].tolist() == [1, 25]
    hourly = table(numbered("{}", 24), days=("17.02.2025 01:00", "17.02.2025 02:00"))
    assert read(hourly).frame.shape == (2, 24)


NEM12 = (
    "100,NEM12,202502190000,A,B\n200,4100000001,E1B1,E1,E1,N1,7,KWH,30,\n"
    f"300,20250217,{'50,' * 48}V,,,20250219000000,\n400,1,46,A,,\n400,47,48,N,,\n"
    f"200,4100000001,E1B1,B1,B1,N1,7,Wh,15,\n300,20250217,{'500,' * 96}A,,,20250219000000,\n900\n"
)


def test_nem12_is_in_market_time_and_has_a_series_a_channel(read):
    frame = read(NEM12, site_zone="Australia/Sydney", columns={"load": "E1", "pv": "B1"}).frame
    assert frame.index[0] == pd.Timestamp("2025-02-16T14:00Z")
    assert (frame["load"].dropna().tolist(), frame["pv"].tolist()) == ([100] * 46, [2] * 96)
    with pytest.raises(InputError, match="line 3 should hold 48 values"):
        read(NEM12.replace("50,", "", 1))


def test_the_dates_column_may_be_named(read):
    text = table(HEADERS["T0000"], "YMD", ("20250217", "20250218"))
    assert_two_days(read(text, columns={"load": "value"}, time_columns=("YMD",)), 96)


@pytest.mark.parametrize(("total", "load_kw"), [(96, 4), (48, 2)])
def test_a_total_gives_its_unit_to_what_adds_up_to_it(read, total, load_kw):
    text = f"Date,Total kWh,{','.join(clocks(30))}\n2025-02-17,{total}{',1,3' * 24}\n"
    assert read(text, columns={"load": "value"}).frame["load"].mean() == load_kw


def test_the_same_headers_again_for_flags(read):
    periods = ",".join(numbered("HH{}", 48))
    text = f"Date,{periods},Total,{periods}\n2025-02-17{',2' * 48},96,missing{',A' * 47}\n"
    assert read(text, columns={"load": "value"}).frame["load"].fillna(-1).tolist() == [-1] + [2] * 47


def test_a_midnight_that_closes_its_date(read):
    rows = [f"{day};{clock}" for day in ("17.02.2025", "18.02.2025") for clock in clocks(30, first=30)]
    assert_two_days(read("Date;Time;load\n" + "".join(f"{row};{n}\n" for n, row in enumerate(rows))), 48)
