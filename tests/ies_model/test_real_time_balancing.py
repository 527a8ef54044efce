"""Real-time balancing: the exchange limits that a plan gives a battery, and what the plant makes of them.

The second objective is tested here too.
"""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from pydantic import ValidationError

from ies_model import Planner
from ies_model.devices.balancing import ExchangeLimits, Stock, balancing_kw
from ies_model.operation import run_plant, step_of
from ies_model.solver.search import Search
from tests.ies_model.tiny import case, grid, near, renewable, solve, steps, storage

BATTERY = storage(regulation="plant", capacity_kwh=1000)
CHARGE = {"price_per_kw": 50, "expected_peak_kw": 150}


def surprised(tiny, load_kw, **learnt):
    """The net import and the net discharge, when the first step's load turns out to be `load_kw`.

    `learnt` holds further series, as the daemon learns them from history.
    """
    window = tiny.window
    window = replace(
        window, series=window.series | {key: np.array(value, float) for key, value in learnt.items()}
    )
    plan = Planner(tiny.site).plan_window(window)
    setpoints = step_of(plan.fields, 0)
    setpoints["battery"] |= plan.edges["battery"]
    name = tiny.site.loads["electricity"].demand_kw.series
    truth = replace(window, series=window.series | {name: np.full(window.steps, float(load_kw))})
    step = run_plant(tiny.site, setpoints, truth.step(0, window.state))
    net_import_kw = step["grid"]["import_kw"] - step["grid"]["export_kw"]
    return net_import_kw, step["battery"]["discharge_kw"] - step["battery"]["charge_kw"]


def site(prices, loads_kw, soc, battery=BATTERY, more=None, limits=None, **supply):
    """A `Case` of a grid, a battery and any `more` devices. Further keys are the grid's."""
    devices = {"grid": grid(steps(*prices), **supply), "battery": battery} | (more or {})
    return case(
        devices, {"electricity": steps(*loads_kw)}, state={"battery": {"soc": soc}}, limits=limits or {}
    )


@pytest.mark.parametrize(
    ("net_load_kw", "soc", "given_kw"),
    [
        (50, 0.5, 10),
        (130, 0.5, 30),
        (130, 0.3, 10),
        (260, 0.3, 60),
        (400, 0.3, 80),
        (260, 0.11, 10),
        (5, 0.5, 5),
        (-30, 0.5, -30),
        (-30, 0.89, -10),
        (-90, 0.5, -70),
    ],
)
def test_the_rule_departs_only_as_far_as_its_exchange_soc_and_power_limits_say(net_load_kw, soc, given_kw):
    limits = ExchangeLimits(0, 0.9, 100, 0.3, 200, 0.1, 70, 80)
    assert balancing_kw(10, limits, net_load_kw, Stock(soc, 1000, 1000)) == near(given_kw)


@pytest.mark.parametrize(("load_kw", "expected"), [(80, (0, 80)), (20, (0, 20))])
def test_energy_whose_shadow_price_is_below_the_grids_covers_a_surprise(load_kw, expected):
    tiny = site([9, 2], [50, 90], 0.1, export_max_kw=500, export_price=1)
    assert surprised(tiny, load_kw) == near(expected)


def test_energy_with_a_higher_value_later_is_kept():
    battery = BATTERY | {"charge_max_kw": 0}
    assert surprised(site([2, 9], [50, 90], 0.05, battery), 80) == near((80, 0))


@pytest.mark.parametrize(("export_price", "expected"), [(1, (0, -40)), (5, (-40, 0))])
def test_a_surplus_is_stored_only_if_that_beats_exporting_it(export_price, expected):
    pv = {"pv": renewable(steps(50, 0))}
    tiny = site([9, 3], [50, 90], 0, more=pv, export_max_kw=500, export_price=steps(export_price, 0))
    assert surprised(tiny, 10) == near(expected)


def test_a_shrinking_surplus_charges_less_but_draws_nothing_with_a_higher_value_later():
    lossy = BATTERY | {"charge_efficiency": 0.5}
    tiny = site([3, 4], [20, 100], 0.01, lossy, {"pv": renewable(steps(60, 0))})
    assert [surprised(tiny, load_kw) for load_kw in (40, 90)] == [near((0, -20)), near((30, 0))]


@pytest.mark.parametrize(("load_kw", "expected"), [(220, (150, 70)), (90, (150, -60))])
def test_the_peak_is_held_both_ways_while_power_is_cheap(load_kw, expected):
    tiny = site([1, 9, 9], [120, 100, 100], 0.1, demand_charge=CHARGE)
    assert surprised(tiny, load_kw) == near(expected)


def test_the_reserve_is_spent_on_the_peak_and_not_on_the_price():
    tiny = site([9, 8], [100, 100], 0.5, BATTERY | {"charge_max_kw": 0}, demand_charge=CHARGE)
    learnt = {"reserve_kwh.electricity": [500, 500]}
    assert [surprised(tiny, load_kw, **learnt) for load_kw in (140, 200)] == [near((140, 0)), near((150, 50))]


def test_a_learnt_peak_is_not_shaved_for_nothing():
    tiny = site(
        [1, 1], [200, 100], 0.5, BATTERY | {"maintenance_per_kwh": 2}, demand_charge={"price_per_kw": 50}
    )
    assert surprised(tiny, 200) == near((100, 100))
    assert surprised(tiny, 200, **{"expected_peak_kw.electricity": [180, 180]}) == near((180, 20))


def test_the_exchange_limits_keep_a_limit_across_devices():
    limits = {"inverter": {"sum": {"battery.discharge_kw": 1, "pv.output_kw": 1}, "max_kw": 70}}
    tiny = site([9, 2], [50, 90], 0.1, more={"pv": renewable(30)}, limits=limits)
    assert Planner(tiny.site).plan_window(tiny.window).edges["battery"]["discharge_limit_kw"] == near(40)


def test_a_fixed_battery_has_no_exchange_limits_and_balancing_needs_one_supply():
    assert solve({"grid": grid(), "battery": storage()}, {"electricity": 5}).edges == {}
    assert solve({"grid": grid(), "tank": storage("heat", regulation="plant")}).edges == {}
    with pytest.raises(ValidationError, match=r"devices\.battery\.regulation.*electricity has 2"):
        case({"grid": grid(), "other": grid(), "battery": BATTERY})


def test_a_battery_charges_before_anything_is_curtailed():
    devices = {"grid": grid(), "pv": renewable(steps(80, 80, 80, 0)), "battery": storage(charge_max_kw=60)}
    plan = solve(devices, {"electricity": steps(0, 0, 0, 100)}, state={"battery": {"soc": 0}})
    assert plan.devices["battery"]["charge_kw"] == near([60, 40, 0, 0])


def test_a_free_surplus_is_kept_even_if_the_plan_has_no_use_for_it():
    battery = storage(capacity_kwh=100, charge_max_kw=60, charge_efficiency=0.5, soc_final=0)
    devices = {"grid": grid(), "pv": renewable(steps(80, 80, 80, 80, 80)), "battery": battery}
    plan = solve(devices, {"electricity": steps(0, 0, 0, 0, 0)}, state={"battery": {"soc": 0}})
    assert plan.devices["battery"]["soc"] == near([0.3, 0.6, 0.9, 1, 1])


@pytest.mark.parametrize("seed", range(3))
def test_within_one_price_a_battery_works_in_one_block(seed):
    loads_kw = np.random.default_rng(seed).normal(120, 5, 12)
    devices = {
        "grid": grid(steps(*[1] * 6, *[2] * 6)),
        "battery": storage(charge_max_kw=40, discharge_max_kw=40),
    }
    plan = solve(devices, {"electricity": steps(*loads_kw)}, state={"battery": {"soc": 0}})
    battery = plan.devices["battery"]
    assert battery["charge_kw"] - battery["discharge_kw"] == near(
        [40, 40, 20, 0, 0, 0, -40, -40, -20, 0, 0, 0]
    )


@pytest.mark.parametrize(
    ("regulation", "is_uncertain", "is_applied"),
    [("fixed", False, True), ("fixed", True, False), ("plant", True, True)],
)
def test_the_second_objective_is_skipped_only_for_fixed_storage_on_uncertain_forecasts(
    regulation, is_uncertain, is_applied
):
    day = case(
        {"grid": grid(steps(1, 1, 2, 2)), "battery": storage(regulation=regulation)}, {"electricity": 100}
    )
    errors = {"error_kw.electricity": np.full(4, 5.0)} if is_uncertain else {}
    with patch.object(
        Search, "with_second_objective", autospec=True, side_effect=Search.with_second_objective
    ) as second_objective:
        Planner(day.site).plan_window(replace(day.window, series=day.window.series | errors))
    assert second_objective.called == is_applied


def test_a_renewable_that_only_the_export_limit_holds_back_gets_no_ceiling():
    tiny = site([9, 9], [20, 20], 1, more={"pv": renewable(100)})
    assert Planner(tiny.site).plan_window(tiny.window).edges["pv"] == {"curtailed_kw": 0}
    paid_to_import = site([-1, -1], [20, 20], 1, BATTERY | {"discharge_max_kw": 0}, {"pv": renewable(100)})
    assert "pv" not in Planner(paid_to_import.site).plan_window(paid_to_import.window).edges
