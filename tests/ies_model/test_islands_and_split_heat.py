"""Gensets, supplies that are out, and a CHP with two heat outputs."""

from pathlib import Path

import numpy as np
import pytest
from pydantic import ValidationError

from daemon.settings.site_file import Overrides, load_settings
from ies_model import State
from ies_model.operation import rule_based_step, run_plant
from ies_model.repair import imbalance_kw
from tests.ies_model.tiny import boiler, case, chp, gas, grid, heat_pump, near, solve, steps, storage, supply

GENSET = {"type": "genset", "power_max_kw": 200, "power_min_kw": 10, "efficiency": 0.4}
DIESEL, OUT = supply("diesel", 0.2), {"grid": {"in_service": False}}
SPLIT = {"steam": 0.45, "hot_water": 0.55}


def test_a_genset_runs_while_the_grid_is_out():
    devices = {"grid": grid(0.1, in_service=steps(1, 0)), "diesel": DIESEL, "genset": GENSET}
    plan = solve(devices, {"electricity": 100})
    assert (plan.devices["genset"]["power_kw"], plan.cost.total) == (near([0, 100]), near(10 + 50))


@pytest.mark.parametrize("genset", [GENSET, chp((10, 0, 25), (200, 0, 500), fuel="diesel")])
def test_the_plant_and_the_fallback_start_a_genset_in_an_outage_and_the_fallback_stops_it_after(genset):
    devices = {"grid": grid(), "diesel": DIESEL, "genset": genset}
    out = case(devices, {"electricity": 150}, state=OUT)
    assert run_plant(out.site, {}, out.window)["genset"]["power_kw"] == near(150)
    assert rule_based_step(out.site, out.window)["genset"]["power_kw"] == near(150)
    back = case(devices, {"electricity": 150}, state={"genset": {"on": True}})
    assert rule_based_step(back.site, back.window)["genset"]["on"] == 0


def test_the_fallback_draws_on_a_battery_in_an_outage():
    out = case(
        {"grid": grid(), "battery": storage()}, {"electricity": 60}, state=OUT | {"battery": {"soc": 1}}
    )
    assert rule_based_step(out.site, out.window)["battery"]["discharge_kw"] == near(60)


def test_a_running_chp_follows_the_load_of_an_island():
    devices = {"grid": grid(), "gas": gas(), "chp": chp((50, 50, 150), (100, 100, 300)), "boiler": boiler()}
    out = case(devices, {"electricity": 80, "heat": 100}, state=OUT)
    step = run_plant(out.site, {"chp": {"on": 1, "power_kw": 50}}, out.window)
    assert (step["chp"]["power_kw"], step["boiler"]["heat_kw"]) == near((80, 20))


@pytest.mark.parametrize("outage", [{}, OUT])
@pytest.mark.parametrize(("electric_kw", "heat_kw"), [(350, 800), (500, 100), (800, 800), (1300, 100)])
def test_the_fallback_balances_the_hospital_without_stopping_its_chp(electric_kw, heat_kw, outage):
    site = load_settings(Path(__file__).parents[2] / "config" / "hospital.toml", Overrides([]))
    series = {"electric_load": electric_kw, "heat_load": heat_kw, "cooling_load": 200, "temperature": 15}
    running = {"on": True, "hours_in_state": 3}
    devices = {"chp": running, "absorption_chiller": running, "battery": {"soc": 0.6}}
    state = State.model_validate({"devices": devices | {"cold_tank": {"soc": 0.5}} | outage})
    window = site.window(0, 1, {name: np.array([series.get(name, 0.0)]) for name in site.series}, state)
    step = rule_based_step(site, window)
    assert (step["chp"]["on"], imbalance_kw(step)) == (1, near(0))


@pytest.mark.parametrize(
    ("load_kw", "genset_runs", "chp_runs"), [(80, False, True), (80, True, False), (30, False, False)]
)
def test_an_islands_chp_stops_for_surplus_heat_only_once_the_genset_runs(load_kw, genset_runs, chp_runs):
    engine = chp((50, 50, 150), (100, 100, 300))
    devices = {"grid": grid(), "gas": gas(), "diesel": DIESEL, "genset": GENSET, "boiler": boiler()}
    state = OUT | {"chp": {"on": True}, "genset": {"on": genset_runs}}
    out = case(devices | {"chp": engine}, {"electricity": load_kw, "heat": 20}, state=state)
    assert rule_based_step(out.site, out.window)["chp"]["on"] == chp_runs


@pytest.mark.parametrize(
    "temptation",
    [
        {},
        {"reserves": {"sold": {"carrier": "electricity", "devices": ["battery"], "up_kw": 50, "hours": 1}}},
        {"reserves": {"island": {"carrier": "electricity", "devices": ["battery"], "covers": ["chp"]}}},
    ],
)
def test_an_island_that_lacks_energy_serves_the_earlier_load(temptation):
    battery = storage(soc_final=0.6, maintenance_per_kwh=steps(4, 3, 2, 1))
    devices = {"grid": grid(), "gas": gas(), "chp": chp(), "battery": battery}
    plan = solve(devices, {"electricity": 140}, state=OUT | {"battery": {"soc": 1}}, **temptation)
    assert plan.loads["electricity"]["shortfall_kw"] == pytest.approx([0, 0, 20, 40], abs=1e-3)


def test_a_unit_that_covers_a_boiler_takes_up_its_load():
    devices = {"grid": grid(), "gas": gas(), "boiler": boiler(), "pump": heat_pump()}
    reserves = {"r": {"carrier": "heat", "covers": ["boiler"], "devices": ["pump"]}}
    tripped = case(devices, {"heat": 80}, state={"boiler": {"in_service": False}}, reserves=reserves)
    assert run_plant(tripped.site, {"boiler": {"heat_kw": 80}}, tripped.window)["pump"]["heat_kw"] == near(80)


def split_heat(shares=SPLIT):
    devices = {
        "grid": grid(9),
        "gas": gas(),
        "chp": chp((10, 20, 40), (100, 200, 400), heat_carrier=shares),
        "steam": boiler(heat_carrier="steam"),
        "water": boiler(heat_carrier="hot_water"),
    }
    return case(devices, {"electricity": 100, "steam": 45, "hot_water": 100}, state={"chp": {"on": True}})


def test_a_chp_splits_its_heat_so_the_smaller_load_limits_it():
    split = split_heat()
    plan, step = split.plan(), rule_based_step(split.site, split.window)
    assert (plan.devices["chp"]["heat_kw"], plan.devices["water"]["heat_kw"]) == (near([100]), near([45]))
    assert (step["chp"]["heat_kw"], step["water"]["heat_kw"]) == near((100, 45))


@pytest.mark.parametrize(
    ("shares", "message"),
    [({"steam": 0.5, "hot_water": 0.6}, "add up to 1.1"), ({"steam": 0.5, "hotwater": 0.5}, "uses hotwater")],
)
def test_wrong_shares_are_refused(shares, message):
    with pytest.raises(ValidationError, match=message):
        split_heat(shares)
