"""A site whose InfluxDB has its own names and units."""

import pytest

from tests.daemon.rig import HOUR, SMALL, T0, codes, on_influx

SITE = """
extends = "{small}"
[series.price]
forecast = {{ measurement = "EPEX spot", field = "EUR/MWh", scale = 0.001, database = "{market}" }}
[series.power]
forecast = {{ measurement = "prognose", field = "W", tags = {{ art = "strom" }}, scale = 0.001 }}
[series.heat]
forecast = {{ measurement = "prognose", field = "W", tags = {{ art = "wärme" }}, scale = 0.001 }}
actual = {{ measurement = "meter", field = "MWh", tags = {{ id = "wmz" }}, scale = 1000, counter = true }}
[telemetry]
battery.soc = {{ measurement = "bms", field = "SOC", percent = true }}
chp.on = {{ measurement = "bhkw", field = "P", above = 5 }}
grid.import_kw = {{ measurement = "netz", field = "P", signed = true }}
gas.import_kw = {{ measurement = "meter", field = "m3", tags = {{ id = "gas" }}, scale = 10, counter = true }}
"""


@pytest.fixture
def mapped(influx, make_rig, tmp_path):
    """A rig on InfluxDB, with some hours of data under the site's own names."""
    market = influx.new_database()
    (tmp_path / "site.toml").write_text(SITE.format(small=SMALL, market=market))
    rig = make_rig(*on_influx(influx), site=tmp_path / "site.toml")
    hours = [T0 + hour * HOUR for hour in range(12)]
    influx.write(market, [f"EPEX\\ spot EUR/MWh=200 {time}" for time in hours])
    lines = [
        f"prognose,art={kind} W={watts}i {time}"
        for kind, watts in [("strom", 200_000), ("wärme", 150_000)]
        for time in hours
    ]
    lines += [f"bms,rack=1 SOC={57 + index} {time}" for index, time in enumerate(hours)]
    lines += [f"bhkw P=0.4 {T0 - 9 * HOUR}", f"bhkw P=98 {T0 + HOUR}"]
    lines += [f"netz P={kw} {T0 + index * 1800}" for index, kw in enumerate([100, 300, 200, -50, 0, 0])]
    lines += [
        f"meter,id=gas m3={m3} {T0 + index * 1800}"
        for index, m3 in enumerate([900, 910, 920, 930, 5, 20, 35])
    ]
    lines += [f"meter,id=wmz MWh={50 + index * 0.14} {time}" for index, time in enumerate(hours)]
    influx.write(rig.settings.store.database, lines)
    return rig


def test_it_runs_by_configuration_alone(mapped):
    outcomes = [mapped.run(T0 + hour * HOUR) for hour in range(4)]
    assert [outcome.status for outcome in outcomes] == ["ok"] * 4
    state = outcomes[-1].window.state.devices
    assert (state["battery"].soc, state["chp"].on, state["chp"].hours_in_state) == (0.6, True, 2)
    assert outcomes[0].window.series["price"] == pytest.approx([0.2] * 6)
    # Gas is 200, then 100 + 50 across the reset, then 300 kWh.
    assert list(mapped.stored("carbon", "emitted_kg").values()) == pytest.approx([100 + 40, 50 + 30, 60])
    assert set(mapped.stored("carbon", "basis").values()) == {"metered"}
    assert list(mapped.stored("cost", "start_stop").values()) == [0, 2, 0]
    assert mapped.stored("forecast_error", "error", series="heat")[T0] == pytest.approx(10)


def test_check_shows_where_it_looked_the_value_and_its_age(mapped, cli):
    code, out, _ = cli("check", mapped.site, *mapped.flags, "--at", "2024-03-12T02:40Z")
    rows = [" ".join(line.split()) for line in out.splitlines()]
    assert code == 0
    assert "battery.soc stale plans bms SOC 0.59 40 min" in rows
    assert "gas.import_kw ok ledger meter m3 id=gas 300 kW 10 min" in rows
    assert "forecast heat ok plans prognose W art=wärme 150 4 h ahead" in rows
    assert "1 inputs need attention." in rows


def test_a_source_that_mixes_two_meters_is_not_used(mapped, influx):
    influx.write(mapped.settings.store.database, [f"bms,rack=2 SOC=99 {T0}"])
    assert codes(mapped.run(T0)) == {"source_ambiguous", "state_unknown"}
