"""A long span searched in parts, against a plain solve of the whole."""

import numpy as np
import pytest

from ies_model.core.base import outside
from ies_model.solver import search
from ies_model.solver.highs import InfeasibleError
from ies_model.solver.parts import Parts
from tests.ies_model.solver.test_folding import optimum, planned
from tests.ies_model.tiny import boiler, case, chp, gas, grid, near, steps, store

ENGINE = chp((50, 80, 150), (100, 140, 270), start_cost=30, min_up_hours=3, min_down_hours=2)
HOURS = 24
SITES = {
    "one engine": {},
    "twins": {"b": ENGINE},
    "a peak that all parts share": {"grid": {"demand_charge": {"price_per_kw": 3}}},
    "starts counted over all parts": {"a": {"max_starts_per_day": 2}},
}


@pytest.fixture(autouse=True)
def parts_of_four_hours(monkeypatch):
    monkeypatch.setattr(search, "FEW_INTEGERS", 0)
    monkeypatch.setattr(search, "PART_HOURS", 4)


def span(seed, changes):
    random = np.random.default_rng(seed)
    devices = {
        "grid": grid(steps(*random.uniform(0.3, 3, HOURS))),
        "gas": gas(),
        "a": ENGINE,
        "boiler": boiler(heat_max_kw=300),
        "tank": store("heat"),
    }
    devices |= {name: devices.get(name, {}) | own for name, own in changes.items()}
    loads = {
        "electricity": steps(*random.uniform(150, 250, HOURS)),
        "heat": steps(*random.uniform(20, 200, HOURS)),
    }
    return case(devices, loads, solver={"mip_gap": 0})


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("changes", SITES.values(), ids=SITES)
def test_each_bound_of_the_parts_holds_and_the_plan_is_the_optimum(monkeypatch, seed, changes):
    bounds, bound = [], Parts.bound.fget
    monkeypatch.setattr(Parts, "bound", property(lambda parts: bounds.append(bound(parts)) or bounds[-1]))
    planner, plan = planned(span(seed, changes))
    best = optimum(planner)
    assert (plan.status, plan.cost.total) == ("optimal", near(best))
    assert (
        planner.search(span(seed, changes).window, np.inf).relax().objective + 1 < max(bounds) <= best + 1e-6
    )


def test_parts_can_prove_a_plan_with_no_search_of_the_whole(monkeypatch):
    monkeypatch.setattr(search.Search, "_branch", lambda *_: pytest.fail("the whole was searched"))
    planner, plan = planned(span(0, {}))
    assert (plan.status, plan.cost.total) == ("optimal", near(optimum(planner)))


def test_a_part_that_the_solver_gives_up_on_releases_no_rule(monkeypatch):
    def fail(*_):
        raise InfeasibleError("the model has no feasible solution")

    monkeypatch.setattr(Parts, "search", fail)
    planner, plan = planned(span(0, {}))
    assert (plan.status, plan.warnings, plan.cost.total) == ("optimal", [], near(optimum(planner)))


def test_the_last_part_pays_in_full_for_a_missed_end_level(monkeypatch):
    """Its rows alone price the miss at their duals, which is far less than its penalty."""
    searched = []
    monkeypatch.setattr(Parts, "join_worst", lambda parts, _: searched.append(parts))
    planned(span(0, {"tank": {"soc_final": 0.6}}))
    priced = np.zeros(len(searched[0].values))
    for part in searched[0]._parts:
        priced[part.columns] += part.costs
    assert priced == near(searched[0]._model.costs)


def test_mending_closes_the_joints_that_the_parts_leave_open(monkeypatch):
    searched = []
    monkeypatch.setattr(Parts, "join_worst", lambda parts, _: searched.append(parts))
    planned(span(0, {}))
    parts, model = searched[0], searched[0]._model

    def breach(values):
        return outside(model.cells @ values, model.row_lower, model.row_upper).max()

    assert breach(parts.mended()) < 1e-6 < breach(parts.values)
