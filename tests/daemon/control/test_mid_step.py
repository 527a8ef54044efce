"""What happens within a step: limits that change, monitoring passes and event-triggered re-plans."""

import pytest

from tests.daemon.rig import HOUR, T0, on_influx

LIMIT = 'devices.grid.import_max_kw={ series = "limit" }'


@pytest.fixture
def limited(rig):
    """Cheap power for an hour, so that only a limit keeps the site from importing."""
    rig.restart(LIMIT)
    rig.series(T0, price=[0.01] + [0.3] * 20, limit=[1000] * 30)
    rig.report(T0 + 1, "chp", on=0)
    return rig


@pytest.mark.parametrize("quarters", [[1000, 1000, 100, 100], [100, 1000, 1000, 1000]])
def test_a_limit_finer_than_the_step_binds_at_its_strictest(limited, quarters):
    limited.series(T0, every=900, limit=quarters + [1000] * 100)
    assert limited.run(T0).decision.step["grid"]["import_kw"] == pytest.approx(100)


def test_a_short_outage_takes_a_device_out_of_its_step_even_where_the_series_is_scaled(rig):
    rig.restart('devices.chp.in_service={ series = "closed", scale = -1, offset = 2 }')
    rig.series(T0, every=900, closed=[0, 0, 0, 2] + [0] * 40)
    assert rig.run(T0).decision.plan.devices["chp"]["on"][:2].tolist() == [0, 1]


def test_a_limit_that_has_ended_frees_the_rest_of_the_step(limited):
    limited.series(T0, every=900, limit=[100] + [1000] * 100)
    limited.run(T0)
    assert limited.cycle.monitor(T0 + 600) is None
    assert limited.cycle.monitor(T0 + 910) == "limit has changed to 1000"


@pytest.mark.parametrize(
    ("change", "trigger", "device", "field", "value"),
    [
        (lambda rig: rig.report(T0 + 60, "boiler", in_service=0), "boiler has tripped", "chp", "on", 1),
        (lambda rig: rig.series(T0, limit=[100]), "limit has changed to 100", "grid", "import_kw", 100),
        (
            lambda rig: rig.report(T0 + 60, "battery", manual=1),
            "battery has stopped following",
            "battery",
            "charge_kw",
            0,
        ),
    ],
)
def test_a_trigger_gives_a_new_setpoint_once(limited, change, trigger, device, field, value):
    assert limited.run(T0).decision.step[device][field] != pytest.approx(value)
    assert limited.cycle.monitor(T0 + 40) is None
    change(limited)
    assert limited.cycle.monitor(T0 + 80) == trigger
    limited.run(T0 + 80, trigger)
    assert limited.stored("setpoint", field, device=device) == {T0: pytest.approx(value)}
    assert (limited.stored("cycle", "trigger"), limited.cycle.monitor(T0 + 100)) == ({T0: trigger}, None)


def test_a_unit_that_stops_by_itself_is_seen_at_once(rig):
    rig.run(T0)
    rig.report(T0 + 5, "chp", on=1)
    assert rig.cycle.monitor(T0 + 100) is None
    rig.report(T0 + 300, "chp", on=0)
    assert rig.cycle.monitor(T0 + 310) == "chp has stopped following"


@pytest.mark.parametrize("lacking", ["forecast", "soc"])
def test_a_fallback_ends_when_its_input_returns(make_rig, lacking):
    rig = make_rig()
    rig.report(T0 - 9 * HOUR, "chp", on=0)
    if lacking == "forecast":
        rig.report(T0, "battery", soc=0.5)
    else:
        rig.steady()
    assert (rig.run(T0).decision.source, rig.cycle.monitor(T0 + 100)) == ("safe_rule", None)
    if lacking == "forecast":
        rig.steady()
    else:
        rig.report(T0 + 200, "battery", soc=0.5)
    assert rig.run(T0 + 210, rig.cycle.monitor(T0 + 210)).trigger
    assert rig.stored("setpoint", "source", device="battery") == {T0: "optimal"}


@pytest.mark.parametrize(("most", "expected"), [(0, 0), (2, 2), (6, 5)])
def test_a_device_that_keeps_tripping_cannot_keep_the_solver_busy(rig, most, expected):
    rig.restart(f"supervision.replans_per_hour={most}")
    rig.run(T0)
    replans = 0
    for minute in range(1, 6):
        rig.report(T0 + 60 * minute, "boiler", in_service=1 - minute % 2)
        if trigger := rig.cycle.monitor(T0 + 60 * minute):
            replans += bool(rig.run(T0 + 60 * minute, trigger))
    assert replans == expected


@pytest.mark.parametrize(("minutes", "charge_kw"), [(45, 400), (30, 200)])
def test_a_start_in_mid_step_plans_what_is_left(rig, minutes, charge_kw):
    sizes = "capacity_kwh=100 charge_max_kw=400 charge_efficiency=1 soc_min=0 soc_final=0"
    rig.restart(*(f"devices.battery.{size}" for size in sizes.split()))
    rig.series(T0, price=[0.01] + [0.9] * 9)
    rig.report(T0, "battery", soc=0)
    rig.report(T0 + 60 * minutes, "battery", soc=0)
    step = rig.run(T0 + 60 * minutes).decision.step["battery"]
    assert (step["charge_kw"], step["soc"]) == pytest.approx((charge_kw, 1))


@pytest.mark.parametrize("keeps_state", [True, False])
@pytest.mark.parametrize("backend", ["sqlite", "influx"])
def test_a_steps_second_setpoint_inherits_no_field(make_rig, request, backend, keeps_state):
    rig = make_rig(*on_influx(request.getfixturevalue("influx")) if backend == "influx" else [])
    rig.steady(price=0.01)
    rig.ready()
    rig.run(T0)
    rig.report(T0 + HOUR, "battery", soc=0.6)
    rig.run(T0 + HOUR)
    rig.report(T0 + HOUR + 590, "chp", on=1)
    if not keeps_state:
        with rig.journal.transaction():
            rig.journal.remember("plant", None)
    rig.restart('loads.heat.demand_kw={ series = "heat_new" }')
    assert rig.run(T0 + HOUR + 600).dead_letters == 0
    assert rig.stored("setpoint", "heat_kw", device="boiler") == {T0: 150}
    assert rig.stored("setpoint", "source", device="boiler") == {T0: "optimal", T0 + HOUR: "safe_rule"}
