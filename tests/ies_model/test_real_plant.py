"""Plans for a real plant: in mid-step, under a moving limit, or with a device that takes no commands."""

from dataclasses import replace

import pytest

from ies_model import Planner
from ies_model.operation import rule_based_step
from tests.ies_model.tiny import boiler, case, chp, gas, grid, solve, steps, storage

HEATING = chp((50, 50, 125), (100, 100, 250))


def near(expected):
    return pytest.approx(expected, abs=1e-3)


def in_mid_step(tiny, minutes):
    """The plan that is made when so many minutes of the first step have passed."""
    return Planner(tiny.site).plan_window(replace(tiny.window, elapsed_s=60 * minutes))


@pytest.mark.parametrize(("minutes", "charge_kw"), [(45, 400), (30, 200), (0, 100)])
def test_only_the_rest_of_a_step_is_planned_and_paid(minutes, charge_kw):
    devices = {"grid": grid(steps(1, 9), emission_kg_per_kwh=1), "battery": storage(charge_max_kw=400)}
    plan = in_mid_step(case(devices, {"electricity": 400}, state={"battery": {"soc": 0}}), minutes)
    assert plan.devices["battery"]["charge_kw"] == near([charge_kw, 0])
    first_kwh = 400 * (60 - minutes) / 60 + 100
    assert (plan.cost.total, plan.carbon.emitted_kg) == near((first_kwh + 9 * 300, first_kwh + 300))


def test_a_start_in_mid_step_costs_a_whole_start():
    tiny = case({"grid": grid(9), "gas": gas(), "chp": chp(start_cost=20)}, {"electricity": 100})
    assert in_mid_step(tiny, 45).cost.start_stop == near(20)


@pytest.mark.parametrize(("hours", "on"), [(2, [0, 0, 0]), (1.8, [1, 0, 0]), (1.5, [1, 1, 0])])
def test_a_minimum_run_counts_from_the_moment_of_the_plan(hours, on):
    devices = {"grid": grid(0.1), "gas": gas(), "chp": chp(min_up_hours=2)}
    tiny = case(devices, {"electricity": 100}, hours=3, state={"chp": {"on": True, "hours_in_state": hours}})
    assert in_mid_step(tiny, 45).devices["chp"]["on"].tolist() == on


@pytest.mark.parametrize(
    ("price", "state", "power_kw"),
    [
        (9, {"stuck": {"hours": 1.5}}, [0, 0, 100]),
        (9, {"stuck": {}}, [0, 0, 0]),
        (9, {"on": True, "stuck": {"flows_kw": {"power_kw": 60}, "hours": 1}}, [60, 100, 100]),
        (0, {"on": True, "stuck": {"flows_kw": {"power_kw": 60}, "hours": 2}}, [60, 60, 0]),
    ],
)
def test_a_stuck_unit_is_taken_as_it_is_and_the_others_cover_the_load(price, state, power_kw):
    devices = {"grid": grid(price), "gas": gas(), "chp": HEATING, "boiler": boiler(heat_max_kw=300)}
    tiny = case(devices, {"electricity": 200, "heat": 200}, hours=3, state={"chp": state})
    plan = tiny.plan()
    assert plan.devices["chp"]["power_kw"] == near(power_kw)
    assert plan.devices["boiler"]["heat_kw"] == near([200 - kw for kw in power_kw])
    assert rule_based_step(tiny.site, tiny.window)["boiler"]["heat_kw"] == near(200 - power_kw[0])


def test_a_stuck_battery_goes_on_until_it_is_full():
    state = {"battery": {"soc": 0.5, "stuck": {"flows_kw": {"charge_kw": 30}, "hours": 2}}}
    plan = solve({"grid": grid(steps(9, 9, 1)), "battery": storage()}, {"electricity": 100}, state=state)
    assert plan.devices["battery"]["charge_kw"] == near([30, 20, 0])


def test_a_kept_model_forgets_that_a_device_was_stuck():
    devices, loads = {"grid": grid(9), "gas": gas(), "chp": chp()}, {"electricity": 200}
    stuck = case(devices, loads, state={"chp": {"on": True, "stuck": {"flows_kw": {"power_kw": 60}}}})
    planner = Planner(stuck.site)
    assert planner.plan(stuck.forecast, stuck.state).devices["chp"]["power_kw"] == near([60])
    assert planner.plan(stuck.forecast).devices["chp"]["power_kw"] == near([100])


def test_a_banded_limit_binds_at_its_strictest_while_it_lasts():
    bands = {
        "order": {"value": 40, "hours": ["00:10-00:30"]},
        "free": {"value": 900, "hours": ["00:30-00:10"]},
    }
    tiny = case(
        {"grid": grid(1, import_max_kw={"bands": bands}), "gas": gas(), "chp": chp()}, {"electricity": 100}
    )
    assert tiny.plan().devices["grid"]["import_kw"] == near([40])
    assert in_mid_step(tiny, 30).devices["grid"]["import_kw"] == near([100])
