"""The decomposition in time, against a plain solve of the whole span."""

from functools import partialmethod

import numpy as np
import pytest

from ies_model.core.base import outside
from ies_model.solver import decomposition, milp, search
from ies_model.solver.decomposition import TimeDecomposition, decompose_in_time
from ies_model.solver.highs import InfeasibleError
from ies_model.solver.lexicographic import LexicographicSearch
from tests.ies_model.solver.test_aggregation import optimum, planned
from tests.ies_model.tiny import boiler, case, chp, gas, grid, near, steps, storage

ENGINE = chp((50, 80, 150), (100, 140, 270), start_cost=30, min_up_hours=3, min_down_hours=2)
HOURS = 24
SITES = {
    "one engine": {},
    "identical units": {"b": ENGINE},
    "a peak that all subproblems share": {"grid": {"demand_charge": {"price_per_kw": 3}}},
    "starts counted over all subproblems": {"a": {"max_starts_per_day": 2}},
}


@pytest.fixture(autouse=True)
def subproblems_of_four_hours(monkeypatch):
    """It also passes the decomposition to the planner's search, as a backtest does to its keys."""
    monkeypatch.setattr(search, "FEW_BINARIES", 0)
    monkeypatch.setattr(decomposition, "SUBPROBLEM_HOURS", 4)
    run = partialmethod(LexicographicSearch.run, extra_strategies=[decompose_in_time])
    monkeypatch.setattr(LexicographicSearch, "run", run)


def span(seed, changes):
    """A site with one CHP on a random day. `changes` adds devices, or keys to them."""
    random = np.random.default_rng(seed)
    devices = {
        "grid": grid(steps(*random.uniform(0.3, 3, HOURS))),
        "gas": gas(),
        "a": ENGINE,
        "boiler": boiler(heat_max_kw=300),
        "tank": storage("heat"),
    }
    devices |= {name: devices.get(name, {}) | keys for name, keys in changes.items()}
    loads = {
        "electricity": steps(*random.uniform(150, 250, HOURS)),
        "heat": steps(*random.uniform(20, 200, HOURS)),
    }
    return case(devices, loads, solver={"mip_gap": 0})


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("changes", SITES.values(), ids=SITES)
def test_each_bound_of_the_decomposition_holds_and_the_plan_is_the_optimum(monkeypatch, seed, changes):
    bounds, bound = [], TimeDecomposition.bound.fget
    monkeypatch.setattr(
        TimeDecomposition,
        "bound",
        property(lambda decomposed: bounds.append(bound(decomposed)) or bounds[-1]),
    )
    planner, plan = planned(span(seed, changes))
    least_cost = optimum(planner)
    assert (plan.status, plan.cost.total) == ("optimal", near(least_cost))
    assert (
        planner.search(span(seed, changes).window, np.inf).relax().objective + 1
        < max(bounds)
        <= least_cost + 1e-6
    )


def test_the_decomposition_can_prove_a_plan_with_no_search_of_the_whole(monkeypatch):
    monkeypatch.setattr(milp, "_solve_milp", lambda *_: pytest.fail("the whole was searched"))
    planner, plan = planned(span(0, {}))
    assert (plan.status, plan.cost.total) == ("optimal", near(optimum(planner)))


def test_a_subproblem_that_the_solver_gives_up_on_releases_no_rule(monkeypatch):
    def fail(*_):
        raise InfeasibleError("the model has no feasible solution")

    monkeypatch.setattr(TimeDecomposition, "solve", fail)
    planner, plan = planned(span(0, {}))
    assert (plan.status, plan.warnings, plan.cost.total) == ("optimal", [], near(optimum(planner)))


def test_the_last_subproblem_pays_in_full_for_a_missed_final_soc(monkeypatch):
    """Its rows alone price the miss at their duals, which is far less than its penalty."""
    searched = []
    monkeypatch.setattr(
        TimeDecomposition, "merge_worst_pair", lambda decomposed, _: searched.append(decomposed)
    )
    planned(span(0, {"tank": {"soc_final": 0.6}}))
    priced = np.zeros(len(searched[0].values))
    for subproblem in searched[0]._subproblems:
        priced[subproblem.columns] += subproblem.costs
    assert priced == near(searched[0]._model.costs)


def test_the_repair_restores_the_coupling_constraints_that_the_subproblems_violate(monkeypatch):
    searched = []
    monkeypatch.setattr(
        TimeDecomposition, "merge_worst_pair", lambda decomposed, _: searched.append(decomposed)
    )
    planned(span(0, {}))
    decomposed = searched[0]
    model = decomposed._model

    def violation(values):
        return outside(model.coefficients @ values, model.row_lower, model.row_upper).max()

    assert violation(decomposed.repaired_values()) < 1e-6 < violation(decomposed.values)
