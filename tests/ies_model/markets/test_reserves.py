"""Reserves, solved by hand. In each case the prices tempt the solver to use what it must keep."""

import numpy as np
import pytest
from pydantic import ValidationError

from ies_model.operation import rule_based_step
from ies_model.planning.audit import audit
from tests.ies_model.tiny import (
    boiler,
    case,
    chp,
    gas,
    grid,
    heat_pump,
    near,
    renewable,
    solve,
    steps,
    storage,
)

FULL, HALF = {"battery": {"soc": 1}}, {"battery": {"soc": 0.5}}
LOAD = {"electricity": 200}


def reserve(*devices, carrier="electricity", **keys):
    return {"carrier": carrier, "devices": list(devices or ["battery"])} | keys


def with_battery(keys, price=1, state=FULL, supply=None, load=LOAD, **battery):
    devices = {"grid": grid(price, **supply or {}), "battery": storage(**battery)}
    return case(devices, load, state=state, reserves={"r": reserve(**keys)})


def short(plan):
    return [warning.subject for warning in plan.warnings if warning.startswith("reserve_short")]


@pytest.mark.parametrize(
    ("keys", "battery", "discharge_kw"),
    [
        ({"up_kw": 30}, {"capacity_kwh": 1000}, 70),
        ({"up_kw": 40, "power_factor": 1.25}, {"capacity_kwh": 1000}, 50),
        ({"up_kw": 30, "hours": 2}, {}, 40),
        ({"up_kw": 20}, {"discharge_efficiency": 0.8, "soc_min": 0.1, "soc_final": 0.1}, 0.8 * 90 - 20),
    ],
)
def test_a_battery_keeps_power_and_energy_for_upward_reserve(keys, battery, discharge_kw):
    plan = with_battery(keys, **battery).plan()
    assert plan.devices["battery"]["discharge_kw"] == near([discharge_kw])
    assert not plan.warnings


def test_a_battery_keeps_room_for_downward_reserve_though_it_is_paid_to_charge():
    plan = with_battery({"down_kw": 25}, price=-1, state=HALF, charge_efficiency=0.8).plan()
    assert plan.devices["battery"]["soc"] == near([0.8])


def test_the_energy_is_there_at_the_start_of_the_step_too():
    empty = {"battery": {"soc": 0}}
    plan = with_battery({"up_kw": steps(0, 60)}, price=steps(9, 1), state=empty).plan()
    assert plan.devices["battery"]["charge_kw"] == near([60, 0])


def test_the_income_is_booked_for_each_direction_and_hour():
    keys = {"up_kw": 20, "down_kw": 10, "price_up_per_kw_hour": steps(2, 3), "price_down_per_kw_hour": 5}
    assert with_battery(keys, state=HALF).plan().accounts.cost["reserves"] == near([-90, -110])


def test_a_reserve_that_is_short_is_an_alarm_and_earns_nothing_in_that_step():
    keys = {"up_kw": 50, "price_up_per_kw_hour": 1}
    plan = with_battery(keys, price=steps(900, 1), state={"battery": {"soc": 0.2}}).plan()
    assert plan.devices["battery"]["soc"] == near([0.5, 0.5])
    assert plan.accounts.cost["reserves"] == near([0, -50])
    assert short(plan) == ["r"]


def test_a_battery_below_its_floor_does_not_feign_a_reserve():
    plan = with_battery(
        {"up_kw": 20}, steps(1, 1), {"battery": {"soc": 0}}, soc_min=0.3, soc_final=0.3
    ).plan()
    assert plan.devices["battery"]["soc"] == near([0.5, 0.5])
    assert short(plan) == ["r"]


def test_load_comes_first_whatever_the_reserve_earns():
    plan = with_battery({"up_kw": 80, "price_up_per_kw_hour": 1e6}, supply={"import_max_kw": 150}).plan()
    assert plan.loads["electricity"]["shortfall_kw"] == near([0])
    assert (short(plan), plan.cost.reserves) == (["r"], 0)


@pytest.mark.parametrize("state", [{"in_service": False}, {"stuck": {}}])
def test_a_tripped_or_stuck_device_keeps_nothing(state):
    assert short(with_battery({"up_kw": 10}, state={"battery": {"soc": 1} | state}).plan()) == ["r"]


def test_the_grid_keeps_room_for_an_activation():
    sold = {"up_kw": 30, "price_up_per_kw_hour": 0.01}
    plan = with_battery(sold, load={"electricity": 50}, supply={"export_max_kw": 10}).plan()
    assert plan.devices["grid"]["import_kw"] == near([20])
    plan = with_battery({"down_kw": 10}, price=-1, state=HALF, supply={"import_max_kw": 220}).plan()
    assert plan.devices["grid"]["import_kw"] == near([210])


def test_a_reserve_for_the_sites_own_load_needs_no_export():
    plan = with_battery({"up_kw": 30}, load={"electricity": 50}).plan()
    assert (plan.devices["grid"]["import_kw"], plan.warnings) == (near([0]), [])


def test_two_reserves_never_count_the_same_headroom():
    reserves = {"a": reserve(up_kw=30), "b": reserve(up_kw=20, hours=2)}
    plan = solve({"grid": grid(), "battery": storage()}, LOAD, state=FULL, reserves=reserves)
    assert plan.devices["battery"]["discharge_kw"] == near([30])


def test_reserves_are_shared_out_where_taking_them_in_order_would_fail():
    # Only the short reserve on the small battery, and the long one on the large, keeps both.
    devices = {"grid": grid(), "small": storage(), "large": storage(capacity_kwh=400)}
    reserves = {
        "short": reserve("small", "large", up_kw=100),
        "long": reserve("small", "large", up_kw=100, hours=4),
    }
    plan = solve(devices, LOAD, state={"small": {"soc": 1}, "large": {"soc": 1}}, reserves=reserves)
    assert (plan.devices["grid"]["import_kw"], plan.warnings) == (near([200]), [])


def test_a_unit_does_not_count_its_headroom_for_heat_and_for_power():
    devices = {
        "grid": grid(9),
        "gas": gas(),
        "chp": chp((0, 0, 1), (100, 200, 400)),
        "boiler": boiler(heat_max_kw=900),
    }
    reserves = {"power": reserve("chp", up_kw=20), "heat": reserve("chp", carrier="heat", up_kw=60)}
    plan = solve(devices, LOAD | {"heat": 500}, reserves=reserves)
    assert plan.devices["chp"]["power_kw"] == near([50])


@pytest.mark.parametrize(("standby", "power_kw"), [([], 50), (["chp"], 0)])
def test_a_unit_counts_only_while_it_runs_unless_it_is_on_standby(standby, power_kw):
    devices = {"grid": grid(), "gas": gas(), "chp": chp()}
    plan = solve(devices, LOAD, reserves={"r": reserve("chp", up_kw=40, standby=standby)})
    assert (plan.devices["chp"]["power_kw"], plan.warnings) == (near([power_kw]), [])


def test_a_standby_unit_does_not_stop_if_it_could_not_start_again():
    devices = {"grid": grid(steps(1, 1)), "gas": gas(), "chp": chp(min_down_hours=2)}
    reserves = {"r": reserve("chp", up_kw=40, standby=["chp"])}
    assert solve(devices, LOAD, state={"chp": {"on": True}}, reserves=reserves).devices["chp"]["on"] == near(
        [1, 1]
    )


def test_a_heat_pump_gives_upward_reserve_by_taking_less():
    devices = {"grid": grid(100), "gas": gas(), "boiler": boiler(), "pump": heat_pump()}
    plan = solve(devices, {"heat": 100}, reserves={"r": reserve("pump", up_kw=10)})
    assert plan.devices["pump"]["heat_kw"] == near([40])


def test_a_renewable_is_curtailed_to_keep_upward_reserve():
    plan = solve({"grid": grid(), "pv": renewable(100)}, LOAD, reserves={"r": reserve("pv", up_kw=30)})
    assert plan.devices["pv"]["output_kw"] == near([70])


@pytest.mark.parametrize(("standby", "dear_kw"), [([], 20), (["dear"], 0)])
def test_the_heat_survives_the_loss_of_any_one_boiler(standby, dear_kw):
    devices = {"gas": gas(), "cheap": boiler(), "dear": boiler(efficiency=0.5, heat_min_kw=20)}
    reserves = {"r": {"carrier": "heat", "covers": ["cheap", "dear"], "standby": standby}}
    plan = solve(devices, {"heat": 80}, reserves=reserves)
    assert (plan.devices["dear"]["heat_kw"], plan.warnings) == (near([dear_kw]), [])


def test_an_island_needs_the_energy_for_the_whole_load_not_only_for_the_import():
    keys = {"covers": ["grid"], "hours": 2}
    plan = with_battery(keys, price=steps(9, 9), load={"electricity": 40}).plan()
    assert (plan.devices["battery"]["soc"][-1], plan.warnings) == (near(0.8), [])


def test_the_audit_finds_a_reserve_that_the_solver_claims_and_does_not_keep():
    kept = with_battery({"up_kw": 30})
    free = solve({"grid": grid(), "battery": storage()}, LOAD, state=FULL)
    assert audit(kept.site, free.fields, kept.window)[0].startswith("reserves.r is off by 30")
    assert not audit(kept.site, free.fields, kept.window, reserve_slack=np.ones(1))


def test_the_fallback_charges_for_a_reserve_but_sheds_no_load_for_it():
    for limit_kw, charge_kw in ((1000, 40), (200, 0)):
        low = with_battery({"up_kw": 60}, state={"battery": {"soc": 0.2}}, supply={"import_max_kw": limit_kw})
        step = rule_based_step(low.site, low.window)
        assert step["battery"]["charge_kw"] == pytest.approx(charge_kw, abs=1e-3)
        assert step["load_electricity"]["shortfall_kw"] == 0


def test_balancing_gets_only_what_the_reserve_leaves():
    keys = {"up_kw": 30, "down_kw": 20, "price_up_per_kw_hour": 1}
    limits = with_battery(keys, state=HALF, regulation="plant", soc_final=0.5).plan().edges["battery"]
    assert (limits["discharge_limit_kw"], limits["charge_limit_kw"]) == near((70, 80))
    assert (limits["peak_soc_min"], limits["peak_max_kw"]) == near((0.3, 980))
    assert limits["exchange_soc_min"] >= 0.3 - 1e-9
    assert limits["exchange_soc_max"] <= 0.8 + 1e-9
    assert limits["exchange_min_kw"] >= 30


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "give up_kw, down_kw or covers"),
        (
            {"up_kw": 1, "devices": ["batery"]},
            "batery cannot keep a reserve of electricity; use grid, battery",
        ),
        ({"up_kw": 1, "carrier": "heat"}, "no device gives or takes heat"),
        ({"up_kw": 1, "standby": ["battery"]}, "battery is no unit"),
        ({"covers": ["battery"]}, "nothing else can replace battery"),
        ({"covers": ["grid", "grid"]}, "lists grid twice"),
    ],
)
def test_a_reserve_that_makes_no_sense_is_refused(keys, message):
    with pytest.raises(ValidationError, match=message):
        case({"grid": grid(), "battery": storage()}, LOAD, reserves={"r": reserve() | keys})
