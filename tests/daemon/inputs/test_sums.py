"""A list of sources is their sum."""

import json

import numpy as np
import pytest
from pytest import approx

from daemon.database.base import Points
from daemon.inputs.forecasts import read_steps
from daemon.inputs.sources import Request, read
from daemon.ledger.booking.terms import Terms
from ies_model.errors import InputError
from tests.daemon.rig import HOUR, T0


def summed(key, **parts):
    """The assignment that maps a key to a sum. Each keyword is a measurement, with its options."""
    return f"{key}={json.dumps([{'measurement': name} | options for name, options in parts.items()])}"


def log(rig, name, first, every, value, until=T0 + 3 * HOUR + 1):
    """Write a meter's readings: a constant, or a function of time."""
    times = list(range(first, until, every))
    rig.database.write(
        [Points(name, {}, times, {"value": [value(time) if callable(value) else value for time in times]})]
    )


def hourly_means(rig):
    """The measured power load in each of the first three hours."""
    edges = T0 + HOUR * np.arange(4)
    return read_steps(rig.settings, rig.database, [("actual", "power")], edges, T0 + 3 * HOUR, [])[
        "actual", "power"
    ]


def test_meters_that_log_at_different_moments_add_up(make_rig):
    parts = {"a": {"scale": 0.001}, "b": {}, "c": {"counter": True, "scale": -1}, "d": {"on_change": True}}
    rig = make_rig(summed("series.power.actual", **parts))
    log(rig, "a", T0 - HOUR + 7, 10, 100_000)
    log(rig, "b", T0 - HOUR + 300, 900, lambda time: 80 if time > T0 + HOUR else 20)  # from 01:05 on
    log(rig, "c", T0 - HOUR, 600, lambda time: 5000 + 6 * (time - T0) / HOUR)
    log(rig, "d", T0 - 900 * HOUR, 1000 * HOUR, 1)
    assert hourly_means(rig) == approx([115, 115 + 60 * 55 / 60, 175])


def test_a_part_that_is_silent_or_shows_no_data_leaves_a_gap_not_a_smaller_sum(make_rig):
    rig = make_rig(summed("series.power.actual", a={}, b={"scale": 0.3}))
    log(rig, "a", T0 - HOUR, 60, 100)
    assert np.isnan(hourly_means(rig)).all()
    log(rig, "b", T0 - HOUR, 300, lambda time: 65535 if time >= T0 + HOUR else 100, until=T0 + 2 * HOUR)
    assert hourly_means(rig) == approx([130, np.nan, np.nan], nan_ok=True)


def test_the_ledger_books_a_sum_and_keeps_it_among_its_terms(make_rig, cli):
    rig = make_rig(summed("telemetry.grid.import_kw", a={}, b={"scale": 2}))
    rig.steady()
    rig.ready()
    rig.run(T0)
    log(rig, "a", T0 - HOUR + 13, 60, 100, until=T0 + HOUR + 60)
    log(rig, "b", T0 - HOUR + 120, 300, 25, until=T0 + HOUR + 60)
    log(rig, "telemetry", T0, 60, 0)
    for time in range(T0, T0 + HOUR, 900):
        rig.report(time, "gas", import_kw=0)
    rig.run(T0 + HOUR + 60)
    assert rig.stored("carbon", "emitted_kg")[T0] == approx(0.5 * 150)
    assert Terms(Terms.of(rig.settings).text).site.telemetry == rig.settings.telemetry
    output = cli("check", rig.site, *rig.flags, "--at", "2024-03-12T01:01Z")[1]
    assert [line.split()[1:4] for line in output.splitlines() if line.startswith("  +")] == [
        ["a", "value", "100"],
        ["b", "value", "50"],
    ]


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        (summed("telemetry.chp.on", a={}), "a status is no sum"),
        ("telemetry.grid.import_kw=[]", "at least 1"),
        (summed("telemetry.grid.import_kw", a={}, b={"scael": 2}), r"import_kw\[1\].scael: unknown key"),
    ],
)
def test_a_bad_sum_is_refused(make_rig, assignment, message):
    with pytest.raises(InputError, match=message):
        make_rig(assignment)


def phases(scale):
    return "[" + ", ".join(f'{{ measurement = "l{number}", scale = {scale} }}' for number in (1, 2, 3)) + "]"


@pytest.mark.parametrize(
    "mapping",
    [
        f"import_kw={{ signed=true, sum={phases(1)} }}, export_kw={{ signed=true, sum={phases(-1)} }}",
        f"import_kw = {phases(1)}, export_kw = {phases(-1)}",
        f"net_kw = {phases(1)}",
        'net_kw = { measurement = "l1", scale = -1, offset = 20 }',
    ],
)
def test_phases_are_netted_before_they_are_split_into_import_and_export(make_rig, mapping):
    rig = make_rig(f"telemetry.grid={{ {mapping} }}")
    for name, power_kw in (("l1", 40), ("l2", -30), ("l3", -30)):
        log(rig, name, T0 - HOUR, 60, power_kw)
    requests = {
        field: Request(source, T0, T0 + HOUR) for field, source in rig.settings.telemetry["grid"].items()
    }
    found = {field: set(readings.values) for field, readings in read(rig.database, requests).items()}
    assert found == {"import_kw": {0}, "export_kw": {20}}
    assert Terms(Terms.of(rig.settings).text).site.telemetry == rig.settings.telemetry


def test_check_points_out_phases_that_are_each_signed(make_rig, cli):
    rig = make_rig(summed("telemetry.grid.import_kw", a={"signed": True}, b={"signed": True}))
    assert "the parts are not netted" in cli("check", rig.site, *rig.flags)[1]


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        ('net_kw = { measurement = "a", counter = true }', "power of either sign"),
        ('net_kw.measurement = "a", import_kw.measurement = "b"', "stands for import_kw and export_kw"),
        ("import_kw = { sum = [] }", "telemetry.grid.import_kw.sum"),
    ],
)
def test_a_net_or_signed_meter_that_cannot_work_is_refused(make_rig, mapping, message):
    with pytest.raises(InputError, match=message):
        make_rig(f"telemetry.grid={{ {mapping} }}")
