"""The planner as a whole: its kept model, big-M bounds, time limits, failures and output."""

import json
import subprocess
import sys
import time
from unittest.mock import patch

import numpy as np
import pytest

from ies_model import Planner, PlanningError, State
from ies_model.algebra.problem import Problem
from ies_model.solver.branch_and_bound import BranchingTree
from ies_model.solver.deadline import Deadline
from ies_model.solver.highs import Highs, MilpOptions
from ies_model.solver.matrices import Matrices
from tests.ies_model.plant import planned, whole_plant
from tests.ies_model.tiny import boiler, case, chp, converter, gas, grid, near, solve, steps, supply


def solve_with_linopy(planner):
    model = planner.model
    model.solve("highs", io_api="direct", output_flag=False, mip_rel_gap=0)
    return model.objective.value + planner._problem.fixed_cost


def test_the_linopy_model_holds_each_plans_data_and_solves_to_the_same_cost():
    # The kept solver gets its data directly, so nothing else would notice a stale model.
    plant = whole_plant()
    planner = Planner(plant.site)
    across_months = plant.forecast.shift(16 * 24 + 22, freq="h") * 1.3
    resting = State.model_validate(
        {"devices": {"chp": {"on": False, "hours_in_state": 0}}, "carbon": {"position_kg": -300}}
    )
    for inputs in [(plant.forecast, plant.state), (across_months, resting), (plant.forecast, plant.state)]:
        cost = planner.plan(*inputs).cost.total
        assert solve_with_linopy(planner) == near(cost)


def test_a_good_plan_after_a_failed_one_is_that_of_a_fresh_planner():
    plant, fresh = planned()
    planner = Planner(plant.site)

    def fail_and_spoil_the_solver(kept, *_):
        kept._highs.setOptionValue("simplex_iteration_limit", 0)
        raise PlanningError

    with patch.object(Highs, "solve_lp", fail_and_spoil_the_solver), pytest.raises(PlanningError):
        planner.plan(plant.forecast.shift(22, freq="h") * 2)
    assert planner.plan(plant.forecast, plant.state).to_dict() == fresh.to_dict()


def test_a_solution_that_fails_the_audit_is_not_given_out():
    with patch("ies_model.planner.audit", return_value=["x"]), pytest.raises(PlanningError, match="audit: x"):
        solve({"grid": grid()})


def test_an_unlimited_flow_may_exceed_all_the_others():
    devices = {
        "grid": grid(import_max_kw=1e9),
        "cell": converter("electricity", {"ice": 0.01}, input_max_kw=1e9),
    }
    plan = solve(devices, {"ice": 10})
    assert plan.devices["grid"]["import_kw"] == near([1000])


def test_an_unlimited_unit_that_must_run_is_not_released():
    devices = {"gas": gas(import_max_kw=1e9), "boiler": boiler(heat_max_kw=1e9, ramp_kw_per_hour=100)}
    plan = solve(devices, {"heat": 1}, state={"boiler": {"heat_kw": 5000}})
    assert plan.devices["boiler"]["heat_kw"] == near([4900])


@pytest.mark.parametrize("other_trade_kw", [0, 1e9])
def test_unlimited_units_and_supplies_still_weigh_a_start(other_trade_kw):
    # To a solver, 10 kW of 1e9 is as good as off.
    devices = {
        "gas": gas(import_max_kw=1e9),
        "district": supply("heat", 2, import_max_kw=1e9),
        "boiler": boiler(heat_max_kw=1e9, start_cost=15),
        "buy": grid(0, import_max_kw=other_trade_kw),
        "sell": grid(1, export_max_kw=other_trade_kw, export_price=0.001),
    }
    plan = solve(devices, {"heat": steps(10, 10, 0)})
    assert plan.cost.total == near(35 - 3 * 0.001 * other_trade_kw)


@pytest.fixture
def no_time_to_branch():
    solve_milp, search = Highs.solve_milp, BranchingTree.search
    with (
        patch.object(Highs, "solve_milp", lambda *arguments: solve_milp(*arguments[:-1], 0.0)),
        patch.object(
            BranchingTree, "search", lambda tree, gap, _: search(tree, gap, Deadline(time.monotonic()))
        ),
    ):
        yield


def test_at_the_time_limit_the_best_solution_so_far_is_audited_and_used(no_time_to_branch):
    plan = solve({"grid": grid(10), "gas": gas(), "chp": chp()}, {"electricity": steps(20, 100)})
    assert plan.status == "time_limit"
    assert plan.gap == near((400 - 240) / 400)
    assert plan.devices["chp"]["power_kw"] == near([0, 100])


def test_at_the_time_limit_with_no_integer_solution_there_is_an_error_and_not_zeros(no_time_to_branch):
    # The gas is enough for most of the CHP's minimum load, so rounding its status fails.
    with pytest.raises(PlanningError, match="time limit"):
        solve({"gas": gas(import_max_kw=90), "chp": chp()}, {"electricity": 50})


def test_at_the_time_limit_with_no_solution_at_all_there_is_an_error():
    plant = whole_plant()
    with pytest.raises(PlanningError, match="time limit"):
        Planner(plant.site.changed(solver={"time_limit_s": 1e-9})).plan(plant.forecast, plant.state)


def test_each_solve_of_a_long_lived_solver_gets_its_own_time_and_no_more():
    """The test solves a market split problem, which branching does not finish."""
    weights = np.random.default_rng(0).integers(0, 100, (6, 50))
    problem = Problem(len(weights), 1)
    chosen = problem.variable("chosen", binary=True, dims={"item": 50})
    over, under = problem.variable("over"), problem.variable("under")
    split = [(1, under), (-1, over), (weights, chosen.for_each("step", len(weights)))]
    problem.constraint("split", split, "=", weights.sum(axis=1) // 2)
    problem.cost(1, over)
    problem.cost(1, under)
    problem.finish()
    problem.set_data(case({"grid": grid()}).window)
    highs = Highs(problem)
    highs.load_data()
    is_integer = np.isin(np.arange(len(problem.costs)), chosen.labels)
    assert not highs.solve_milp(Matrices.of(problem), is_integer, None, MilpOptions(0), 0.5).finished

    # This limit is below the time already used.
    free = np.full(len(problem.costs), np.nan)
    while highs._highs.getRunTime() < 0.3:
        highs.load_data()
        highs.solve_lp(free, 10)
    highs.load_data()
    assert highs.solve_lp(free, 0.25) is not None


def test_a_plan_is_plain_json_and_planning_prints_nothing(capfd):
    content = json.loads(
        json.dumps(solve({"grid": grid(2)}, {"electricity": 1 / 3}).to_dict(), allow_nan=False)
    )
    assert content["time"] == ["2024-01-15T00:00:00Z"]
    assert content["devices"]["grid"]["import_kw"] == near([1 / 3])
    assert capfd.readouterr().out == ""


def test_reading_a_site_imports_neither_linopy_nor_the_daemon():
    script = (
        "import sys, ies_model.operation, ies_model.planning.audit, ies_model.planning.forecast\n"
        "from ies_model import Site\n"
        f"Site.model_validate({ {'devices': {'chp': chp()}} })\n"
        "print(sorted({'linopy', 'highspy', 'daemon'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
