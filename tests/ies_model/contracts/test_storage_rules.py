"""Storage devices with SoC limits that move, a charge taper, or a limit on cycles a day."""

import pytest

from ies_model.operation import rule_based_step, run_plant
from ies_model.planning.audit import audit
from tests.ies_model.tiny import case, grid, near, solve, steps, storage

TAPER = [{"above_soc": 0.8, "max_kw": 25}]


def test_a_floor_binds_the_soc_at_its_steps_end_whatever_the_price():
    devices = {"grid": grid(steps(2, 3, 1)), "battery": storage(soc_min=steps(0, 0.9, 0), charge_max_kw=60)}
    plan = solve(devices, {"electricity": 100})
    assert (plan.devices["battery"]["soc"], plan.warnings) == (near([0.6, 0.9, 0]), [])


def test_a_ceiling_keeps_room_though_power_is_cheap():
    devices = {"grid": grid(steps(1, 2, 9)), "battery": storage(soc_max=steps(1, 0.3, 1))}
    assert solve(devices, {"electricity": 100}).devices["battery"]["soc"] == near([1, 0.3, 0])


def test_a_floor_out_of_reach_is_approached_and_warned_of():
    plan = solve({"grid": grid(), "battery": storage(soc_min=steps(0, 0.9), charge_max_kw=10)})
    assert plan.devices["battery"]["soc"] == near([0.1, 0.2])
    assert [warning[:39] for warning in plan.warnings] == ["outside_band: battery is up to 70 kWh o"]


@pytest.mark.parametrize(("floors", "charge_kw"), [((0, 0.9), 30), ((0, 0, 0.9), 0), ((0.9, 0), 60)])
def test_the_fallback_charges_just_in_time_for_a_floor(floors, charge_kw):
    tiny = case({"grid": grid(), "battery": storage(soc_min=steps(*floors), charge_max_kw=60)})
    assert rule_based_step(tiny.site, tiny.window)["battery"]["charge_kw"] == near(charge_kw)


def test_the_fallback_sheds_no_load_for_a_floor():
    tiny = case(
        {"grid": grid(import_max_kw=100), "battery": storage(soc_min=steps(0.9, 0))}, {"electricity": 100}
    )
    assert rule_based_step(tiny.site, tiny.window)["load_electricity"]["shortfall_kw"] == 0


@pytest.mark.parametrize(("start", "end"), [(0.525, 0.85), (0.1, 0.575), (0.82, 0.93875)])
def test_a_taper_slows_the_charge_from_the_moment_that_its_soc_is_reached(start, end):
    battery = storage(capacity_kwh=200, charge_efficiency=0.95, charge_taper=TAPER)
    tiny = case(
        {"grid": grid(steps(0.05, 9, 9)), "battery": battery},
        {"electricity": 100},
        state={"battery": {"soc": start}},
    )
    assert tiny.plan().devices["battery"]["soc"][0] == near(end)
    assert run_plant(tiny.site, {"battery": {"charge_kw": 100}}, tiny.window)["battery"]["soc"] == near(end)


def test_a_taper_holds_over_several_steps_with_losses():
    taper = [{"above_soc": 0.5, "max_kw": 20}, {"above_soc": 0.6, "max_kw": 5}]
    devices = {
        "grid": grid(steps(0.01, 0.01, 0.01, 9)),
        "battery": storage(charge_taper=taper, loss_per_hour=0.1),
    }
    # 50 kWh in half an hour, then 10; from 54, 6 in 0.3 h and 3.5; from 57.15, 2.85 in 0.1425 h and 4.2875.
    assert solve(devices, {"electricity": 100}).devices["battery"]["soc"][:3] == near([0.6, 0.635, 0.642875])


def test_cycles_go_to_the_best_spread_and_begin_anew_at_midnight():
    devices = {
        "grid": grid(steps(1, 5, 1, 9, 1, 5)),
        "battery": storage(max_cycles_per_day=1.5, discharge_efficiency=0.8),
    }
    tiny = case(
        devices, {"electricity": 100}, state={"battery": {"cycles_today": 0.25}}, start="2024-01-15T20:00Z"
    )
    assert tiny.plan().devices["battery"]["discharge_kw"] == near([0, 20, 0, 80, 0, 80])


def test_the_plant_stops_at_the_days_cycles():
    state = {"battery": {"soc": 1, "cycles_today": 0.9}}
    tiny = case({"grid": grid(), "battery": storage(max_cycles_per_day=1)}, {"electricity": 100}, state=state)
    step = run_plant(tiny.site, {"battery": {"discharge_kw": 100}}, tiny.window)
    assert step["battery"]["discharge_kw"] == near(10)


@pytest.mark.parametrize(
    ("key", "rule"),
    [({"charge_taper": TAPER}, "charge range"), ({"max_cycles_per_day": 0.5}, "cycles a day")],
)
def test_the_audit_refuses_a_plan_made_without_the_rule(key, rule):
    free, bound = (
        case({"grid": grid(steps(1, 9)), "battery": storage(**keys)}, {"electricity": 100})
        for keys in ({}, key)
    )
    assert [text.partition(" is off")[0] for text in audit(bound.site, free.plan().fields, bound.window)] == [
        f"battery: {rule}"
    ]
