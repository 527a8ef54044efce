"""The search for the optimum. The small branch and bound is checked against HiGHS's MILP solver."""

import time
from itertools import count
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ies_model import Planner, PlanningError
from ies_model.solver import branch_and_bound
from ies_model.solver.highs import Highs
from tests.ies_model.random_sites import SEEDED, SITES, inputs, minimised
from tests.ies_model.tiny import boiler, case, chp, gas, grid, near, solve, steps, storage
from tests.support import PATIENCE_S


def spring_day(seed):
    """Less heat than the CHP's minimum, and power so dear at times that wasting heat in the tank pays."""
    random = np.random.default_rng(seed)
    devices = {
        "grid": grid(steps(*random.uniform(0.5, 6, 8))),
        "gas": gas(),
        "chp": chp((50, 80, 150), (100, 140, 270), start_cost=30, min_up_hours=2),
        "boiler": boiler(),
        "tank": storage("heat", charge_efficiency=0.9, discharge_efficiency=0.9),
    }
    return case(devices, {"electricity": 100, "heat": steps(*random.uniform(20, 90, 8))})


def by_highs(planner, *data):
    """The plan with our own branch and bound turned off, so that HiGHS's MILP solver finds it."""
    with patch.object(branch_and_bound, "NODE_LIMIT", 0):
        return planner.plan(*data)


def counting_milp_solves():
    return patch.object(Highs, "solve_milp", side_effect=Highs.solve_milp)


@pytest.mark.parametrize("seed", range(6))
def test_a_small_tree_gives_the_optimum_without_the_search_of_highs(seed):
    site, *data = spring_day(seed)
    planner = Planner(site)
    with counting_milp_solves() as searches:
        plan = planner.plan(*data)
        assert searches.call_count == 0
        expected = by_highs(planner, *data)
        assert searches.call_count > 0
    assert (plan.status, plan.gap, plan.cost.total) == ("optimal", near(0), near(expected.cost.total))


@pytest.mark.parametrize("node_limit", [1, 2, 5, 9])
def test_a_tree_that_outgrows_its_limit_is_handed_over(node_limit):
    site, *data = spring_day(0)
    planner = Planner(site)
    with patch.object(branch_and_bound, "NODE_LIMIT", node_limit), counting_milp_solves() as searches:
        plan = planner.plan(*data)
    assert searches.call_count > 0
    assert (plan.status, plan.cost.total) == ("optimal", near(by_highs(planner, *data).cost.total))


def test_a_node_that_cannot_be_solved_is_not_taken_for_infeasible():
    site, *data = spring_day(0)
    planner, solve_lp, nodes = Planner(site), Highs.solve_lp, count()

    def fails_at_the_second_node(highs, *arguments, **limit):
        if limit and next(nodes) == 1:
            raise PlanningError
        return solve_lp(highs, *arguments, **limit)

    with patch.object(Highs, "solve_lp", fails_at_the_second_node), counting_milp_solves() as searches:
        plan = planner.plan(*data)
    assert searches.call_count > 0
    assert plan.cost.total == near(by_highs(planner, *data).cost.total)


@pytest.mark.parametrize("seed", [7, 13])  # days on which the tree stops short of the optimum
def test_the_gap_of_a_search_that_stops_early_covers_its_distance_from_the_optimum(seed):
    site, *data = spring_day(seed)
    optimum = Planner(site).plan(*data).cost.total
    plan = Planner(site.changed(solver={"mip_gap": 0.06})).plan(*data)
    assert 0.01 < 1 - optimum / plan.cost.total <= plan.gap <= 0.06


def test_a_good_mip_start_is_kept_where_the_search_would_stop_short():
    day = spring_day(7)

    def searched(gap, mip_start=None):
        planner = Planner(day.site.changed(solver={"mip_gap": gap}))
        values = planner.search(day.window, time.monotonic() + PATIENCE_S).run(mip_start).values
        return values, planner._problem.costs @ values

    optimum, least = searched(0)
    assert searched(0.2)[1] > 1.01 * least
    assert searched(0.2, optimum)[1] == near(least)


def test_a_tree_with_no_integer_solution_leads_to_a_release():
    # A CHP that is partly on could hold the battery's SoC, but the gas is too little for its minimum load.
    devices = {
        "gas": gas(import_max_kw=90),
        "chp": chp(),
        "battery": storage(soc_min=0.5, soc_final=0.5, loss_per_hour=0.1),
    }
    with counting_milp_solves() as searches:
        plan = solve(devices, state={"battery": {"soc": 0.5}})
    assert searches.call_count == 0
    assert plan.warnings[0].startswith("released: a store's losses")
    assert plan.devices["battery"]["soc"] == near([0.45])


@settings(SEEDED, max_examples=15)
@given(SITES, st.data())
@pytest.mark.slow
def test_any_site_costs_the_same_by_either_search(site, data):
    planner = Planner(site)
    for _ in range(3):
        drawn = data.draw(inputs(site))
        expected = minimised(site, by_highs(planner, *drawn))
        # Either may stop at the gap, to which the outer approximation adds as much again, or 0.02.
        near_enough = pytest.approx(expected, rel=2 * site.solver.mip_gap, abs=0.02)
        assert minimised(site, planner.plan(*drawn)) == near_enough
