"""The aggregated MILPs, in an exact and a quick search. Both are checked against a plain solve."""

from unittest.mock import patch

import numpy as np
import pytest

from ies_model import Planner
from ies_model.solver import branch_and_bound, search
from ies_model.solver.deadline import Deadline
from ies_model.solver.highs import Highs
from ies_model.solver.identical_units import group_identical
from ies_model.solver.matrices import Matrices
from tests.ies_model.tiny import boiler, case, chp, gas, grid, hold, near, steps, storage
from tests.support import PATIENCE_S

ENGINE = chp((50, 80, 150), (100, 140, 270), start_cost=30, min_up_hours=1.5, min_down_hours=0.75)
STATES = [
    {},
    {"a": {"on": True, "hours_in_state": 0.25}},
    {"a": {"on": True, "hours_in_state": 1}, "b": {"on": False, "hours_in_state": 0}},
    {"a": {"on": True, "hours_in_state": 0}, "b": {"on": True, "hours_in_state": 5}},
    {"a": {"in_service": False}},
    {"a": {"on": True, "in_service": False}},
]


@pytest.fixture(autouse=True)
def no_small_trees(monkeypatch):
    monkeypatch.setattr(branch_and_bound, "NODE_LIMIT", 0)


def engines(seed=0, effort="exact", b=ENGINE, **settings):
    """A site with two CHPs, identical unless `b` is given, on random quarter-hours."""
    random = np.random.default_rng(seed)
    devices = {
        "grid": grid(steps(*np.repeat(random.uniform(0.3, 4, 10), 2))),
        "gas": gas(),
        "a": ENGINE,
        "b": b,
        "boiler": boiler(heat_max_kw=300),
        "tank": storage("heat"),
    }
    loads = {"electricity": 250, "heat": steps(*random.uniform(90, 260, 20))}
    return case(devices, loads, minutes=15, solver={"mip_gap": 0, "effort": effort}, **settings)


def optimum(planner):
    """The cost from a plain solve of the planner's whole linopy model."""
    model = planner.model
    model.solve("highs", io_api="direct", output_flag=False, mip_rel_gap=0)
    return model.objective.value + planner._problem.fixed_cost


def planned(day):
    planner = Planner(day.site)
    return planner, planner.plan(day.forecast, day.state)


@pytest.mark.parametrize(("seed", "state"), list(enumerate(STATES)))
def test_identical_units_in_any_state_reach_the_optimum_of_the_whole_model(seed, state):
    planner, plan = planned(engines(seed, state=state))
    assert (plan.status, plan.cost.total) == ("optimal", near(optimum(planner)))


@pytest.mark.parametrize(
    ("changes", "groups"),
    [
        ({}, 1),
        ({"state": STATES[2]}, 1),
        ({"state": STATES[5]}, 2),
        ({"b": ENGINE | {"start_cost": 31}}, 2),
        ({"b": ENGINE | {"min_up_hours": 1}}, 2),
        ({"b": ENGINE | {"derate": 0.99}}, 2),
        ({"b": ENGINE | {"holds": [hold(False, 2, 3)]}}, 2),
        ({"limits": {"cable": {"sum": {"a.power_kw": 1}, "max_kw": 80}}}, 2),
    ],
)
def test_only_units_that_can_swap_places_are_identical(changes, groups):
    day = engines(**changes)
    problem = Planner(day.site)._problem
    problem.set_data(day.window)
    assert len(group_identical(problem.committed_units, Matrices.of(problem))) == groups


@pytest.mark.parametrize("seed", range(3))
def test_a_quick_plan_reports_a_gap_that_covers_its_distance_from_the_optimum(seed):
    day = engines(seed, "quick")
    planner, plan = planned(day)
    assert plan.status == ("optimal" if plan.gap < 1e-8 else "near_optimal")
    assert -1e-9 <= 1 - optimum(planner) / plan.cost.total <= plan.gap + 1e-9 <= search.NEAR_OPTIMAL_GAP
    planner.plan(engines(seed + 1).forecast)
    assert planner.plan(day.forecast, day.state).to_dict() == plan.to_dict()  # as a replay needs


def test_a_quick_plan_is_not_misled_by_an_hours_mean():
    """The boiler covers every hour's mean, but not the peak of one quarter."""
    heat_kw = np.full(16, 80.0)
    heat_kw[10] = 130
    devices = {"grid": grid(0.1), "gas": gas(), "a": ENGINE, "boiler": boiler()}
    loads = {"electricity": steps(*np.where(np.arange(16) == 8, 20, 100)), "heat": steps(*heat_kw)}
    planner, plan = planned(case(devices, loads, minutes=15, solver={"effort": "quick"}))
    assert plan.warnings == []
    assert plan.cost.total == pytest.approx(optimum(planner), rel=1e-3)


def test_a_quick_search_that_runs_out_of_time_says_so():
    solve_lp = Highs.solve_lp
    with (
        patch.object(Deadline, "left_s", return_value=0),
        patch.object(Highs, "solve_lp", lambda highs, fixed, _: solve_lp(highs, fixed, PATIENCE_S)),
    ):  # only the LPs get time, so that rounding finds a plan
        assert planned(engines(0, "quick"))[1].status == "time_limit"


def test_a_flat_day_on_which_wasting_heat_would_pay_is_proven_in_a_small_tree():
    devices = {
        "grid": grid(0.3, export_max_kw=500, export_price=0.25),
        "gas": gas(0.05),
        "chp": chp((100, 140, 280), (200, 250, 520)),
        "tank": storage(
            "heat",
            **{"capacity_kwh": 600, "charge_max_kw": 300, "discharge_max_kw": 300, "soc_final": 0.5},
            **{"charge_efficiency": 0.97, "discharge_efficiency": 0.97},
        ),
    }
    solve_milp = Highs.solve_milp

    def in_few_nodes(model, is_integer, mip_start, options, time_limit_s):
        return solve_milp(model, is_integer, mip_start, options._replace(node_limit=500), time_limit_s)

    with patch.object(Highs, "solve_milp", staticmethod(in_few_nodes)):
        plan = case(devices, {"electricity": 50, "heat": 60}, hours=24, solver={"mip_gap": 1e-4}).plan()
    # It runs for 8 hours. The tank takes all but 60 kW then, gives 60 kW in the other 16, and ends full.
    heat_kwh = 8 * 60 + (300 + 16 * 60 / 0.97) / 0.97
    above_minimum = (heat_kwh - 8 * 140) / 110
    fuel_kwh, power_kwh = 8 * 280 + 240 * above_minimum, 8 * 100 + 100 * above_minimum
    assert plan.status == "optimal"
    assert plan.cost.total == pytest.approx(0.05 * fuel_kwh + 0.3 * 16 * 50 - 0.25 * (power_kwh - 400), 1e-4)
