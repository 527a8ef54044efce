"""One step without the solver: the simulated plant, and the rule-based fallback."""

import math

import numpy as np
import pytest

from ies_model.operation import as_fields, rule_based_step, run_plant, state_after, step_of
from tests.ies_model.plant import whole_plant
from tests.ies_model.tiny import (
    boiler,
    case,
    chp,
    dump,
    gas,
    grid,
    heat_pump,
    near,
    renewable,
    steps,
    storage,
)

HEATING_CHP = chp((50, 50, 125), (100, 100, 250), min_up_hours=2, min_down_hours=2)


def run(devices, loads, setpoints=None, **settings):
    tiny = case(devices, loads, **settings)
    return run_plant(tiny.site, setpoints or {}, tiny.window)


def fallback(devices, loads, **settings):
    tiny = case(devices, loads, **settings)
    return rule_based_step(tiny.site, tiny.window)


@pytest.mark.parametrize("without", ["tank", "boiler"])
def test_a_plant_whose_forecast_comes_true_does_what_the_plan_says(without):
    # With both, the plant empties the tank before it fires the boiler, whatever the plan says.
    plant = whole_plant(without)
    plan = plant.plan()
    state, done = plant.state, []
    for index in range(len(plan.times)):
        window = plant.window.step(index, state)
        done.append(run_plant(plant.site, step_of(plan.fields, index), window))
        state = state_after(plant.site, done[-1], window)
    for name, fields in as_fields(done).items():
        for field, values in fields.items():
            assert values == near(plan.fields[name][field]), (name, field)
    assert state.devices["chp"].hours_in_state == 5


def test_the_grid_takes_up_a_forecast_error_and_the_battery_keeps_its_setpoint():
    setpoints = {"grid": {"import_kw": 10}, "battery": {"charge_kw": 20}}
    step = run({"grid": grid(), "battery": storage()}, {"electricity": 50}, setpoints)
    assert (step["grid"]["import_kw"], step["battery"]["soc"]) == near((70, 0.2))


@pytest.mark.parametrize(
    ("load_kw", "expected_kw"), [(20, (20, 0, 0)), (50, (30, 20, 0)), (150, (30, 100, 20))], ids=str
)
def test_the_tank_and_then_the_boiler_close_the_heat_balance(load_kw, expected_kw):
    devices = {"gas": gas(), "boiler": boiler(), "tank": storage("heat")}
    step = run(devices, {"heat": load_kw}, {"boiler": {"heat_kw": 50}}, state={"tank": {"soc": 0.3}})
    flows_kw = step["tank"]["discharge_kw"], step["boiler"]["heat_kw"], step["load_heat"]["shortfall_kw"]
    assert flows_kw == near(expected_kw)
    assert step["gas"]["import_kw"] == near(expected_kw[1])


def test_unwanted_heat_fills_the_tank_then_the_dump_and_the_rest_is_a_surplus():
    devices = {
        "gas": gas(),
        "chp": HEATING_CHP,
        "tank": storage("heat"),
        "cooler": dump("heat", input_max_kw=5),
    }
    step = run(devices, {"electricity": 50, "heat": 10}, {"chp": {"on": 1}}, state={"tank": {"soc": 0.8}})
    flows_kw = step["tank"]["charge_kw"], step["cooler"]["input_kw"], step["load_heat"]["surplus_kw"]
    assert flows_kw == near((20, 5, 15))


def test_pv_is_curtailed_where_it_cannot_be_exported():
    step = run({"grid": grid(export_max_kw=20), "pv": renewable(100)}, {"electricity": 30})
    assert step["pv"] == near({"output_kw": 50, "curtailed_kw": 50})


@pytest.mark.parametrize(
    ("state", "commanded", "on"),
    [
        ({"on": True, "hours_in_state": 1}, 0, 1),
        ({"on": False, "hours_in_state": 1}, 1, 0),
        ({"on": True, "hours_in_state": 1, "in_service": False}, 1, 0),
    ],
    ids=["minimum up time", "minimum down time", "trip"],
)
def test_a_units_own_rules_beat_its_setpoint(state, commanded, on):
    step = run({"gas": gas(), "chp": HEATING_CHP}, {}, {"chp": {"on": commanded}}, state={"chp": state})
    assert step["chp"]["on"] == on


def test_a_setpoint_beyond_the_ramp_is_approached():
    devices = {"grid": grid(), "gas": gas(), "chp": chp(ramp_kw_per_hour=40)}
    setpoints = {"chp": {"on": 1, "power_kw": 100, "fuel_kw": 200}}
    state = {"chp": {"on": True, "power_kw": 50}}
    step = run(devices, {"electricity": 100}, setpoints, state=state, minutes=15)
    assert (step["chp"]["power_kw"], step["chp"]["fuel_kw"]) == near((60, 120))


def test_the_fallback_idles_storage_and_follows_demand():
    devices = {"grid": grid(), "gas": gas(), "boiler": boiler(), "pump": heat_pump(), "tank": storage("heat")}
    step = fallback(devices, {"electricity": 10, "heat": 130}, state={"tank": {"soc": 0.5}})
    assert step["tank"] == near({"charge_kw": 0, "discharge_kw": 0, "soc": 0.5})
    assert (step["grid"]["import_kw"], step["gas"]["import_kw"]) == near((35, 30))


@pytest.mark.parametrize(
    ("heat_kw", "state", "chp_heat_kw"),
    [
        (80, {"on": True}, 80),
        (80, {"on": False}, 0),
        (170, {"on": False}, 100),
        (10, {"on": True}, 0),
        (10, {"on": True, "hours_in_state": 1}, 50),
    ],
    ids=["stays on", "stays off", "starts for a shortfall", "stops for a surplus", "finishes its run"],
)
def test_the_fallback_switches_a_chp_only_to_balance_the_heat(heat_kw, state, chp_heat_kw):
    devices = {"grid": grid(), "gas": gas(), "chp": HEATING_CHP, "boiler": boiler()}
    step = fallback(devices, {"electricity": 200, "heat": heat_kw}, state={"chp": state})
    assert step["chp"]["heat_kw"] == near(chp_heat_kw)


@pytest.mark.parametrize(
    "rule", [rule_based_step, lambda site, window: run_plant(site, {}, window)], ids=["fallback", "run"]
)
def test_an_unknown_load_makes_what_follows_it_unknown_and_not_zero(rule):
    tiny = case({"grid": grid(), "gas": gas(), "boiler": boiler()}, {"electricity": 10, "heat": steps(50)})
    unknown = dict.fromkeys(tiny.site.series, np.array([np.nan]))
    step = rule(tiny.site, tiny.site.window(0, 1, unknown, tiny.state))
    assert math.isnan(step["boiler"]["heat_kw"])
    assert math.isnan(step["gas"]["import_kw"])
    assert step["grid"]["import_kw"] == 10


def test_an_unknown_price_changes_no_flow():
    tiny = case({"grid": grid(steps(1))}, {"electricity": 10})
    unknown = dict.fromkeys(tiny.site.series, np.array([np.nan]))
    assert rule_based_step(tiny.site, tiny.site.window(0, 1, unknown, tiny.state))["grid"]["import_kw"] == 10
