"""Running costs, starts a day, fuels and heat grades, and part-load curves."""

import pytest

from ies_model import Planner
from ies_model.operation import rule_based_step, run_plant
from ies_model.planning.audit import audit
from ies_model.solver.branch_and_bound import BranchingTree
from ies_model.solver.highs import Highs
from tests.ies_model.tiny import (
    boiler,
    case,
    chp,
    converter,
    gas,
    grid,
    heat_pump,
    hold,
    near,
    solve,
    steps,
    supply,
)

SHEET = chp((100, 140, 300), (150, 205, 425), (200, 250, 510))["points"]
POOR_AT_HALF = [{"load": 0.5, "factor": 0.5}, {"load": 1, "factor": 1}]
BEST_AT_HALF = [{"load": 0.5, "factor": 1}, {"load": 1, "factor": 0.5}]


def test_a_unit_runs_only_where_it_earns_its_cost_per_hour():
    devices = {"grid": grid(steps(2.4, 2.6)), "gas": gas(), "chp": chp(cost_per_hour=50)}
    plan = solve(devices, {"electricity": 100}, minutes=30)
    assert (plan.devices["chp"]["on"].tolist(), plan.cost.maintenance) == ([0, 1], near(25))


@pytest.mark.parametrize(("so_far", "on"), [(0, [1, 0, 1, 0, 1]), (1, [0, 0, 1, 0, 1]), (2, [0, 0, 0, 0, 1])])
def test_the_days_starts_go_to_the_best_hours_and_begin_anew_at_midnight(so_far, on):
    devices = {"grid": grid(steps(3, -9, 4, -9, 3)), "gas": gas(), "chp": chp(max_starts_per_day=2)}
    plan = solve(
        devices, {"electricity": 100}, state={"chp": {"starts_today": so_far}}, start="2024-01-15T20:00Z"
    )
    assert plan.devices["chp"]["on"].tolist() == on


def test_without_a_start_left_neither_a_hold_nor_the_fallback_starts_a_unit():
    unit = boiler(max_starts_per_day=1, holds=[hold(True, 0, 1)])
    tiny = case({"gas": gas(), "boiler": unit}, {"heat": 50}, state={"boiler": {"starts_today": 1}})
    assert {warning.partition(":")[0] for warning in tiny.plan().warnings} == {"hold_missed", "shortfall"}
    assert rule_based_step(tiny.site, tiny.window)["boiler"]["on"] == 0


def test_each_unit_burns_its_own_fuel_and_serves_its_own_grade_of_heat():
    devices = {
        "grid": grid(9),
        "biogas": supply("biogas", 1),
        "oil": supply("oil", 2, emission_kg_per_kwh=0.25),
        "chp": chp((50, 40, 100), fuel="biogas", heat_carrier="steam"),
        "boiler": boiler(efficiency=0.5, fuel="oil", heat_carrier="steam"),
        "pump": heat_pump(cop=100, heat_carrier="warm"),
    }
    tiny = case(devices, {"electricity": 50, "steam": 100, "warm": 20}, state={"chp": {"on": True}})
    plan, fallback = tiny.plan(), rule_based_step(tiny.site, tiny.window)
    for name, field, kw in [("biogas", "import_kw", 100), ("oil", "import_kw", 120), ("pump", "heat_kw", 20)]:
        assert (plan.devices[name][field], fallback[name][field]) == (near([kw]), near(kw))
    assert plan.carbon.emitted_kg == near(30)


def data_sheet(shape):
    """A site whose CHP has the points of `SHEET` under the key `shape`: as a region or as a curve."""
    devices = {
        "grid": grid(0.3),
        "gas": gas(0.05),
        "chp": {"type": "chp", shape: SHEET},
        "boiler": boiler(heat_max_kw=800),
    }
    return case(devices, {"electricity": steps(150, 125), "heat": 400})


def test_a_chp_runs_through_a_poor_middle_point():
    tiny = data_sheet("part_load")
    plan = tiny.plan()
    assert plan.devices["chp"]["heat_kw"] == near([205, 172.5])
    assert (plan.devices["chp"]["fuel_kw"], plan.warnings) == (near([425, 362.5]), [])
    step = run_plant(tiny.site, {"chp": {"on": 1, "power_kw": 150, "fuel_kw": 405}}, tiny.window)
    assert step["chp"]["fuel_kw"] == near(425)


def test_the_same_points_as_a_region_keep_their_meaning_with_a_warning_and_fail_the_curves_audit():
    plan, curve = data_sheet("points").plan(), data_sheet("part_load")
    assert plan.devices["chp"]["fuel_kw"][0] == near(405)
    assert [text[:52] for text in plan.warnings] == ["off_curve: chp mixes its points and burns up to 20 k"]
    assert "chp: operating region is off by 20" in audit(curve.site, plan.fields, curve.window)[0]


@pytest.mark.parametrize(
    ("unit", "bought_kw"),
    [
        (boiler(efficiency=0.8, part_load=POOR_AT_HALF), [62.5, 125, 125]),
        (boiler(efficiency=0.8, part_load=POOR_AT_HALF, heat_min_kw=10), [62.5, 125, 125]),
        (heat_pump(cop=4, part_load=POOR_AT_HALF), [12.5, 25, 25]),
        (converter("gas", {"heat": 1}, part_load=POOR_AT_HALF), [50, 50 + 50 / 3, 50 + 100 / 3]),
    ],
)
def test_a_poor_part_load_is_paid_for_in_full(unit, bought_kw):
    tiny = case({"grid": grid(), "gas": gas(), "unit": unit}, {"heat": steps(25, 50, 75)})
    assert tiny.plan().accounts.cost["energy"] == near(bought_kw)
    fallback = rule_based_step(tiny.site, tiny.window)
    assert fallback["grid"]["import_kw"] + fallback["gas"]["import_kw"] == near(bought_kw[0])


def test_a_convex_curve_takes_no_branching_until_a_negative_price_rewards_waste(monkeypatch):
    tiny = case({"grid": grid(steps(1)), "pump": heat_pump(cop=1, part_load=BEST_AT_HALF)}, {"heat": 60})
    planner = Planner(tiny.site)
    assert planner.plan(-tiny.forecast).devices["pump"]["input_kw"] == near([80])
    monkeypatch.delattr(BranchingTree, "search")
    monkeypatch.delattr(Highs, "solve_milp")
    assert planner.plan(tiny.forecast).devices["pump"]["input_kw"] == near([80])


def test_a_converters_outputs_may_have_their_own_factors():
    curve = [{"load": 0.5, "factor": 0.8, "outputs": {"heat": 1.5}}, {"load": 1, "factor": 1}]
    cell = converter("gas", {"electricity": 0.5, "heat": 0.2}, part_load=curve)
    plan = solve({"gas": gas(), "cell": cell, "boiler": boiler()}, {"electricity": 20, "heat": 50})
    assert (plan.devices["cell"]["input_kw"], plan.devices["cell"]["heat_kw"]) == (near([50]), near([15]))


def test_a_boilers_waste_heat_follows_its_curve():
    unit = boiler(efficiency=0.8, part_load=POOR_AT_HALF, waste_heat_recovery=0.5)
    plan = solve({"gas": gas(), "boiler": unit}, {"heat": 50})
    assert plan.devices["boiler"]["waste_heat_kw"] == near([37.5])


@pytest.mark.parametrize(
    ("key", "rule"), [({"max_starts_per_day": 1}, "starts a day"), ({"derate": 0.9}, "load range")]
)
def test_the_audit_refuses_a_plan_made_without_the_rule(key, rule):
    free, bound = (
        case({"grid": grid(steps(9, 0, 9)), "gas": gas(), "chp": chp(**keys)}, {"electricity": 100})
        for keys in ({}, key)
    )
    assert audit(bound.site, free.plan().fields, bound.window)[0].startswith(f"chp: {rule}")
