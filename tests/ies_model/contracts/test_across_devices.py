"""Limits on sums of flows and exclusions, in plans and in steps without the solver."""

import pytest

from ies_model.operation import rule_based_step, run_plant
from ies_model.planning.audit import audit
from tests.ies_model.tiny import (
    boiler,
    case,
    chp,
    converter,
    gas,
    grid,
    heat_pump,
    near,
    renewable,
    solve,
    steps,
    storage,
)

ONLY_PV = {"feed_in": {"sum": {"grid.export_kw": 1, "pv.output_kw": -1}, "max_kw": 0}}
INVERTER = {"inverter": {"sum": {"pv.output_kw": 1, "battery.discharge_kw": 1}, "max_kw": 120}}
ONE_MODE = {"machine": {"devices": ["heating", "cooling"]}}


def solar(pv_kw, **settings):
    """A site with PV and a full battery, where exporting pays."""
    devices = {
        "grid": grid(9, export_max_kw=500, export_price=5),
        "pv": renewable(pv_kw),
        "battery": storage(),
    }
    return case(devices, {"electricity": 20}, state={"battery": {"soc": 1}}, **settings)


def reversible(min_kw=0, **settings):
    """A site with a machine that can heat or cool, as two devices."""
    devices = {
        "grid": grid(0.1),
        "gas": gas(),
        "boiler": boiler(),
        "heating": heat_pump(heat_min_kw=min_kw, min_up_hours=min_kw),
        "cooling": converter("electricity", {"cold": 3}, input_min_kw=min_kw),
    }
    return case(devices, {"heat": 80, "cold": steps(90, 0)}, **settings)


def test_a_battery_that_may_not_export_serves_only_the_load():
    tiny = solar(steps(0, 50), limits=ONLY_PV)
    assert tiny.plan().devices["grid"]["export_kw"] == near([0, 50])
    assert audit(tiny.site, solar(steps(0, 50)).plan().fields, tiny.window)[0].startswith("limits.feed_in")


@pytest.mark.parametrize(
    ("limits", "pv_kw", "discharge_kw"), [(ONLY_PV, 0, 20), (ONLY_PV, 50, 20), (INVERTER, 50, 70)]
)
def test_the_plant_holds_a_battery_back_no_more_than_a_limit_needs(limits, pv_kw, discharge_kw):
    tiny = solar(pv_kw, limits=limits)
    step = run_plant(tiny.site, {"battery": {"discharge_kw": 100}}, tiny.window)
    assert (step["battery"]["discharge_kw"], step["pv"]["output_kw"]) == near((discharge_kw, pv_kw))


def test_the_fallback_curtails_for_a_shared_inverter():
    tiny = solar(200, limits=INVERTER)
    assert rule_based_step(tiny.site, tiny.window)["pv"]["output_kw"] == near(120)


def test_a_transformer_sheds_load_rather_than_be_overloaded():
    limits = {
        "transformer": {"sum": {"a": {"import_kw": 1}, "b": {"import_kw": 1}}, "max_kw": steps(70, 500)}
    }
    tiny = case({"a": grid(1, import_max_kw=60), "b": grid(2)}, {"electricity": 100}, limits=limits)
    assert tiny.plan().loads["electricity"]["shortfall_kw"] == near([30, 0])
    assert rule_based_step(tiny.site, tiny.window)["load_electricity"]["shortfall_kw"] == near(30)


def test_a_minimum_sum_runs_a_dear_device_and_may_be_on_a_converters_output():
    devices = {
        "grid": grid(9),
        "gas": gas(),
        "boiler": boiler(),
        "rod": converter("electricity", {"heat": 0.5}),
    }
    tiny = case(devices, {"heat": 80}, limits={"take": {"sum": {"rod.heat_kw": 1}, "min_kw": steps(30, 0)}})
    assert tiny.plan().devices["rod"]["input_kw"] == near([60, 0])


def test_a_limit_that_cannot_be_kept_turns_soft_with_a_warning_and_releases_nothing_else():
    limits = {"must_run": {"sum": {"chp.power_kw": 1}, "min_kw": 130}}
    plan = solve({"grid": grid(0), "gas": gas(), "chp": chp()}, {"electricity": 200}, limits=limits)
    assert (plan.devices["chp"]["power_kw"], plan.cost.penalty) == (near([100]), near(30 * 10_000))
    assert plan.warnings == ["limit_broken: must_run is missed by up to 30 kW at 2024-01-15T00:00:00Z"]


@pytest.mark.parametrize("min_kw", [0, 1])
def test_one_machine_heats_or_cools(min_kw):
    tiny = reversible(min_kw, exclusions=ONE_MODE)
    assert tiny.plan().devices["heating"]["heat_kw"] == near([0, 80])
    assert audit(tiny.site, reversible(min_kw).plan().fields, tiny.window)[0].startswith("exclusions.machine")
    fallback = rule_based_step(tiny.site, tiny.window)
    assert (fallback["heating"]["heat_kw"] > 0) != (fallback["cooling"]["input_kw"] > 0)


@pytest.mark.parametrize(("hours_on", "cools"), [(0, 0), (5, 1)])
def test_the_plant_changes_mode_only_once_the_other_has_stopped(hours_on, cools):
    tiny = reversible(1, exclusions=ONE_MODE, state={"heating": {"on": True, "hours_in_state": hours_on}})
    step = run_plant(tiny.site, {"cooling": {"on": 1, "input_kw": 30}}, tiny.window)
    assert (step["heating"]["on"], step["cooling"]["on"]) == (1 - cools, cools)


def test_an_inverter_does_not_burn_power_at_a_negative_price():
    devices = {
        "grid": grid(-1),
        "inverter": converter("dc", {"electricity": 0.9}),
        "rectifier": converter("electricity", {"dc": 0.9}),
    }
    plan = solve(devices, {"electricity": 50}, exclusions={"bridge": {"devices": ["inverter", "rectifier"]}})
    assert plan.devices["grid"]["import_kw"] == near([50])
