"""Load before money: no price, charge, currency or short rest of a step changes the order of soft limits."""

import time
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import patch

import pytest

from ies_model import Planner
from ies_model.algebra.problem import Problem
from ies_model.solver import deadline, search
from tests.ies_model.tiny import boiler, case, chp, gas, grid, near, solve, steps, storage

EFFORTS = ["exact", "quick"]


def shortfall_kw(plan, carrier="electricity"):
    return plan.loads[carrier]["shortfall_kw"]


@pytest.mark.parametrize("price_per_kw", [260, 4e6, 1e9])
@pytest.mark.parametrize(("minutes", "left_s"), [(15, 900), (30, 20), (60, 480), (60, 1)])
def test_no_load_is_shed_to_avoid_a_demand_charge(price_per_kw, minutes, left_s):
    charge = {"price_per_kw": price_per_kw, "settlement": "year"}
    devices = {"grid": grid(0.2, import_max_kw=2000, demand_charge=charge)}
    tiny = case(devices, {"electricity": steps(1200, *[900] * 11)}, minutes=minutes)
    plan = Planner(tiny.site).plan_window(replace(tiny.window, elapsed_s=60 * minutes - left_s))
    assert plan.devices["grid"]["import_kw"][0] == near(1200)
    assert (plan.status, plan.warnings) == ("optimal", [])


@pytest.mark.parametrize("effort", EFFORTS)
@pytest.mark.parametrize("currency", [1, 2e4, 1e7])
def test_the_plan_is_the_same_in_any_currency(currency, effort):
    """The engine must start for the last kW. Of the 300 kW, no plan can serve more than 200."""
    devices = {
        "grid": grid(0.3 * currency, import_max_kw=100),
        "gas": gas(0.2 * currency),
        "chp": chp(start_cost=50 * currency),
    }
    plan = solve(devices, {"electricity": steps(80, 101, 300, 80)}, solver={"effort": effort})
    assert shortfall_kw(plan) == near([0, 0, 100, 0])
    assert plan.devices["chp"]["power_kw"] == near([0, 50, 100, 0])


def test_only_the_load_that_cannot_be_met_is_shed_and_it_is_priced_at_the_penalty():
    plan = solve({"grid": grid(5000, import_max_kw=100)}, {"electricity": steps(50, 130)})
    assert shortfall_kw(plan) == near([0, 30])
    assert plan.marginal_cost["electricity"] == near([1000, 1000])


def test_a_price_equal_to_the_penalty_sheds_nothing():
    devices = {"grid": grid(1000), "battery": storage(soc_final=0.5)}
    assert shortfall_kw(solve(devices, {"electricity": steps(10, 10)})) == near([0, 0])


def test_a_load_comes_before_a_larger_surplus():
    plan = solve({"gas": gas(), "boiler": boiler(heat_min_kw=30)}, {"heat": 10})
    assert (shortfall_kw(plan, "heat"), plan.loads["heat"]["surplus_kw"]) == (near([0]), near([20]))


def test_a_load_comes_before_an_end_target_however_lossy_the_storage():
    devices = {"battery": storage(soc_final=0.5, discharge_efficiency=0.05)}
    assert shortfall_kw(solve(devices, {"electricity": 2})) == near([0])


def test_the_end_target_comes_before_money():
    devices = {"grid": grid(steps(9e5, 8e5)), "battery": storage(soc_final=0.5)}
    plan = solve(devices, {"electricity": 0}, state={"battery": {"soc": 0}})
    assert plan.devices["battery"]["charge_kw"] == near([0, 50])


def test_the_soc_limits_come_before_money():
    devices = {"grid": grid(steps(9e5, 1)), "battery": storage(soc_min=0.3, soc_final=0.3)}
    plan = solve(devices, {"electricity": 0}, state={"battery": {"soc": 0.1}})
    assert plan.devices["battery"]["soc"] == near([0.3, 0.3])


def test_a_limit_across_devices_is_missed_by_the_least_at_any_price():
    devices = {"grid": grid(1), "gas": gas(1e6), "chp": chp()}
    limits = {"contract": {"sum": {"chp.power_kw": 1}, "min_kw": 130}}
    plan = solve(devices, {"electricity": 200}, limits=limits)
    assert plan.devices["chp"]["power_kw"] == near([100])


@pytest.mark.parametrize("effort", EFFORTS)
def test_the_load_is_served_when_the_first_search_has_used_all_the_time(effort, monkeypatch):
    clock = SimpleNamespace(late_s=0)
    clock.monotonic = lambda: time.monotonic() + clock.late_s
    run = search.Search.run

    def run_and_use_up_the_time(*arguments, **keywords):
        solution = run(*arguments, **keywords)
        clock.late_s += 1000
        return solution

    monkeypatch.setattr(deadline, "time", clock)
    monkeypatch.setattr(search.Search, "run", run_and_use_up_the_time)
    devices = {"gas": gas(1e5), "chp": chp(start_cost=1e8)}
    plan = solve(devices, {"electricity": steps(60, 70)}, solver={"effort": effort})
    assert plan.devices["chp"]["power_kw"] == near([60, 70])


def test_a_plan_with_no_slack_is_solved_once():
    with patch.object(Problem, "minimising", side_effect=AssertionError):
        assert solve({"grid": grid(), "battery": storage()}, {"electricity": 10}).warnings == []


def test_the_bounds_of_one_plan_do_not_reach_the_next():
    tiny = case({"grid": grid(5000, import_max_kw=100)}, {"electricity": steps(50)})
    planner = Planner(tiny.site)
    assert shortfall_kw(planner.plan(tiny.forecast)) == near([0])
    assert shortfall_kw(planner.plan(3 * tiny.forecast)) == near([50])
