"""Sources that are text, mixed up, missing or ahead of the clock, and codes for "no data"."""

import numpy as np
import pytest
import time_machine

from tests.daemon.rig import HOUR, SMALL, T0, codes, on_influx

PV = 'devices.pv={ type = "renewable", available_kw = { series = "pv" } }'


@pytest.fixture
def on_server(make_rig, influx):
    """Makes a rig on InfluxDB with usual inputs, and writes further points in line protocol."""

    def make(*assignments, lines=()):
        rig = make_rig(*on_influx(influx), *assignments)
        rig.steady()
        rig.ready()
        influx.write(rig.settings.store.database, lines)
        return rig

    return make


@pytest.mark.parametrize(
    ("text", "words", "on"),
    [
        ("on", "", True),
        ("RUNNING", "", True),
        ("1", "", True),
        (" Off", "", False),
        ("Netz", ", words = { NETZ = 1 }", True),
    ],
)
def test_a_status_and_an_soc_may_be_text(on_server, text, words, on):
    rig = on_server(
        f'telemetry.chp.on={{ measurement = "plc", field = "state"{words} }}',
        'telemetry.battery.soc={ measurement = "plc", field = "level", percent = true }',
        lines=[f'plc state="{text}",level="63.5" {T0}'],
    )
    outcome = rig.run(T0)
    state = outcome.window.state.devices
    assert (outcome.status, state["chp"].on, state["battery"].soc) == ("ok", on, 0.635)


@pytest.mark.parametrize(
    ("field", "rows", "is_mixed"),
    [
        ("chp.on", [("unit=1", 9), ("unit=2", 5)], True),
        ("chp.on", [("host=a", 9), ("host=b", 5)], False),
        ("chp.on", [("host=a", 9), ("host=b", 7), ("host=a", 5)], True),
        ("battery.soc", [("rack=1", 30), ("rack=2", 29), ("rack=1", 1), ("rack=2", 0)], True),
        ("battery.soc", [("serial=1", 30), ("serial=1", 1), ("serial=2", 0)], False),
    ],
)
def test_two_units_are_distinguished_from_one_that_changed_its_tags(on_server, field, rows, is_mixed):
    lines = [f"plc,{tag} value=1 {T0 - hours * HOUR}" for tag, hours in rows]
    outcome = on_server(f'telemetry.{field}={{ measurement = "plc" }}', lines=lines).run(T0)
    assert (f"source_ambiguous: {field} " in " ".join(outcome.warnings)) == is_mixed


@pytest.mark.parametrize("place", ['database = "gone"', 'retention_policy = "gone"'])
@pytest.mark.parametrize(
    ("key", "name"), [("series.heat.actual", "actual heat"), ("telemetry.chp.in_service", "chp.in_service")]
)
def test_a_source_in_a_missing_place_is_refused_alone(on_server, place, key, name):
    outcome = on_server(f'{key}={{ measurement = "m", {place} }}').run(T0)
    assert (outcome.decision.source, codes(outcome)) == ("optimal", {"source_refused"})
    assert (name in outcome.warnings[0], "gone" in outcome.warnings[0]) == (True, True)


@pytest.mark.parametrize(
    ("code", "days_ago"), [(4294967.295, 2), (65535, 19), (-999, 5), (65.535, 1), (88888, 19)]
)
def test_one_code_for_no_data_changes_no_forecast(make_rig, code, days_ago):
    def forecast(value):
        rig = make_rig(PV, "series.pv.forecast=builtin", "horizon.hours=18")
        rig.steady()
        rig.ready()
        history = np.tile([0] * 7 + [40, 100, 160, 200, 220, 220, 200, 160, 100, 40] + [0] * 7, 21).astype(
            float
        )
        history[-24 * days_ago + 2] = value
        rig.series(T0 - 21 * 24 * HOUR, "actual", pv=history.tolist())
        return rig.run(T0)

    outcome = forecast(code)
    assert outcome.window.series["pv"] == pytest.approx(forecast(np.nan).window.series["pv"])
    assert outcome.window.series["pv"].max() == pytest.approx(220, rel=0.05)
    assert "reading_refused: actual pv" in " ".join(outcome.warnings)


@pytest.mark.parametrize("hours", [1, 8])
def test_a_logger_that_is_ahead_is_reported(rig, cli, hours):
    for time in range(T0, T0 + hours * HOUR + 1, 600):
        rig.report(time, "battery", soc=0.5)
    with time_machine.travel(T0):
        assert "battery.soc has readings up to" in " ".join(rig.run(T0).warnings)
    code, out, _ = cli("check", SMALL, *rig.flags, "--at", "2024-03-12T00:00Z", "--strict")
    assert (code, f"{hours}.0 h ahead; check the clock" in out) == (1, True)


def test_check_fails_only_when_strict_and_something_is_wanting(make_rig, cli):
    rig = make_rig()
    check = ["check", SMALL, *rig.flags, "--at", "2024-03-12T00:00Z"]
    assert (cli(*check)[0], cli(*check, "--strict")[0]) == (0, 1)
    rig.steady()
    rig.ready()
    rig.meter(T0 - HOUR)
    assert cli(*check, "--strict")[0] == 0


def test_a_mistyped_database_or_site_is_no_quiet_new_site(on_server, influx):
    rig = on_server()
    database = rig.settings.store.database
    for mistake, named in ((f"store.database={database}x", f"{database}x"), ("name=smal", "smal")):
        rig.restart(f"store.database={database}", mistake)
        for hour in (0, 1):
            (warning,) = (
                text for text in rig.run(T0 + hour * HOUR).warnings if text.startswith("store_empty")
            )
            assert named in warning
