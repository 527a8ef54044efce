"""Charging sets no peak for the sake of a forecast one."""

from dataclasses import replace

import pytest

from ies_model import Planner
from ies_model.operation import run_plant, step_of
from tests.ies_model.tiny import case, grid, near, steps, storage

CEILING = {"charging_peak_kw.grid": 150}
LEARNT = CEILING | {"expected_peak_kw.electricity": 150}


def first_step(loads_kw, series, true_load_kw=None, *, regulation="fixed", reached_kw=0, soc=0, **supply):
    """The import and the net charge in the first step, in which power is cheap."""
    prices = steps(1, *[2] * (len(loads_kw) - 1))
    devices = {
        "grid": grid(prices, **{"demand_charge": {"price_per_kw": 50}} | supply),
        "battery": storage(capacity_kwh=1000, charge_max_kw=200, discharge_max_kw=200, regulation=regulation),
    }
    state = {"battery": {"soc": soc}, "grid": {"peak_kw": reached_kw}}
    tiny = case(devices, {"electricity": steps(*loads_kw)}, state=state)
    window = tiny.window
    window = replace(window, series=window.series | {key: window.values(kw) for key, kw in series.items()})
    plan = Planner(tiny.site).plan_window(window)
    setpoints = step_of(plan.fields, 0)
    setpoints["battery"] |= plan.edges.get("battery", {})
    true_load = {tiny.site.loads["electricity"].demand_kw.series: window.values(true_load_kw or loads_kw[0])}
    truth = replace(window, series=window.series | true_load).step(0, window.state)
    step = run_plant(tiny.site, setpoints, truth)
    return step["grid"]["import_kw"], step["battery"]["charge_kw"] - step["battery"]["discharge_kw"]


def test_a_plan_that_asks_for_no_ceiling_takes_its_forecast_as_certain():
    assert first_step([100, 800], {}) == near((300, 200))


@pytest.mark.parametrize(("reached_kw", "import_kw"), [(0, 150), (220, 220)])
def test_it_charges_up_to_the_ceiling_or_the_peak_so_far(reached_kw, import_kw):
    assert first_step([100, 800], CEILING, reached_kw=reached_kw) == near((import_kw, import_kw - 100))


def test_a_load_above_the_ceiling_is_served_and_nothing_is_charged():
    assert first_step([180, 800], CEILING) == near((180, 0))


def test_a_fixed_power_leaves_room_for_three_errors():
    assert first_step([100, 800], CEILING | {"error_kw.electricity": 10}) == near((120, 20))


def test_it_charges_above_the_ceiling_as_far_as_a_later_load_needs():
    assert first_step([100, 800], CEILING, import_max_kw=700) == near((200, 100))


def test_the_ceiling_holds_under_any_charge():
    assert first_step([100, 800], CEILING, demand_charge={"price_per_kw": 1e7}) == near((150, 50))


def test_a_peak_that_the_price_spread_pays_for_is_allowed():
    assert first_step([100, 200], CEILING, demand_charge={"price_per_kw": 0.1}) == near((300, 200))


def test_there_is_no_ceiling_outside_the_hours_of_the_charge():
    charge = {"price_per_kw": 50, "hours": ["01:00-02:00"]}
    assert first_step([100, 800], CEILING, demand_charge=charge) == near((300, 200))


@pytest.mark.parametrize(
    ("forecast_kw", "true_kw", "expected"),
    [(100, 60, (150, 90)), (100, 130, (150, 20)), (100, 190, (150, -40)), (180, 120, (120, 0))],
)
def test_balancing_sets_no_peak_whatever_the_load_turns_out_to_be(forecast_kw, true_kw, expected):
    assert first_step([forecast_kw, 800], LEARNT, true_kw, regulation="plant", soc=0.05) == near(expected)


def test_balancing_only_stops_charging_at_a_ceiling_that_was_not_learnt():
    assert first_step([100, 800], CEILING, 190, regulation="plant", soc=0.05) == near((190, 0))
