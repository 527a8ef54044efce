"""Storage: its energy balance, its SoC limits and its target at the horizon's end."""

import pytest

from tests.ies_model.tiny import chp, gas, grid, near, solve, steps, storage


def with_battery(price, demand_kw, soc=None, *, minutes=60, **keys):
    devices = {"grid": grid(price), "battery": storage(**keys)}
    return solve(devices, {"electricity": demand_kw}, state={"battery": {"soc": soc}}, minutes=minutes)


def test_each_efficiency_applies_on_its_own_side():
    # With the two swapped the SoC would be 0.5.
    plan = with_battery(
        steps(1, 10), steps(0, 40), charge_efficiency=0.5, discharge_efficiency=0.8, capacity_kwh=200
    )
    assert plan.devices["battery"]["charge_kw"] == near([100, 0])
    assert plan.devices["battery"]["soc"] == near([0.25, 0])


@pytest.mark.parametrize(
    "limit",
    [{"charge_max_kw": 30}, {"discharge_max_kw": 30}, {"soc_max": 0.3}, {"soc_min": 0.7, "soc_final": 0.7}],
    ids=str,
)
def test_each_limit_caps_what_is_moved_to_the_dear_hour(limit):
    plan = with_battery(steps(1, 10), steps(0, 100), **limit)
    assert plan.devices["battery"]["discharge_kw"] == near([0, 30])


def test_maintenance_is_paid_both_ways():
    # Paid one way only, 0.6 would be worth the spread of 1.
    assert with_battery(steps(1, 2), 10, maintenance_per_kwh=0.6).cost.total == near(30)


@pytest.mark.parametrize("minutes", [15, 60])
def test_losses_compound_to_the_same_at_any_step_length(minutes):
    plan = with_battery(1, 0, 1, loss_per_hour=0.2, minutes=minutes)
    assert plan.devices["battery"]["soc"][-1] == near(0.8)


def test_it_starts_at_the_measured_soc_and_ends_at_the_target():
    # A model that ends at its initial SoC would buy nothing.
    assert with_battery(1, 0, 0.2, soc_final=0.5, minutes=15).cost.total == near(30)


def test_it_may_end_above_the_target():
    assert with_battery(-1, 0, soc_final=0.5).devices["battery"]["soc"] == near([1])


def test_a_full_battery_burns_no_energy_at_negative_prices():
    # Charging 100 kW while discharging 25 kW would earn 75.
    plan = with_battery(-1, 0, 1, charge_efficiency=0.5, discharge_efficiency=0.5)
    assert plan.cost.total == near(0)


def test_a_full_tank_burns_no_unwanted_heat_when_power_is_dear():
    tank = storage("heat", charge_efficiency=0.5, discharge_efficiency=0.5)
    devices = {"grid": grid(10), "gas": gas(), "chp": chp((50, 50, 100)), "tank": tank}
    plan = solve(devices, {"electricity": 50}, state={"tank": {"soc": 1}})
    assert plan.devices["chp"]["on"] == near([0])


def test_a_battery_below_its_floor_is_brought_back_from_its_true_soc():
    # Waiting for the cheap hour would save 8 a kWh, and costs 10.
    plan = with_battery(steps(9, 9, 1), 0, 0.05, soc_min=0.3, soc_final=0.3, charge_max_kw=15)
    assert plan.devices["battery"]["soc"] == near([0.2, 0.3, 0.3])
    assert plan.cost.penalty == near(10 * 10)
    assert plan.warnings == ["outside_band: battery is up to 10 kWh outside at 2024-01-15T00:00:00Z"]


def test_a_battery_above_its_ceiling_is_brought_back_and_pays_by_the_hour():
    plan = with_battery(1, 20, 1, soc_max=0.8, minutes=30)
    assert plan.devices["battery"]["soc"] == near([0.9, 0.8])
    assert plan.cost.penalty == near(10 * 10 * 0.5)


def test_a_battery_below_its_floor_goes_no_lower_even_to_meet_a_load():
    devices = {"battery": storage(soc_min=0.3, soc_final=0.3)}
    plan = solve(devices, {"electricity": 10}, state={"battery": {"soc": 0.2}})
    assert plan.loads["electricity"]["shortfall_kw"] == near([10])


def test_an_end_target_out_of_reach_is_missed_by_the_least_and_reported():
    plan = with_battery(1, 0, 0, soc_final=0.5, charge_max_kw=20)
    assert plan.cost.penalty == near(30 * 100)
    assert plan.warnings == ["missed_end: battery is 30 kWh below soc_final at 2024-01-15T01:00:00Z"]


def test_a_load_comes_before_the_end_target():
    plan = solve({"battery": storage(soc_final=0.5)}, {"electricity": 10})
    assert plan.devices["battery"]["discharge_kw"] == near([10])


def test_losses_that_nothing_can_make_up_drain_it_below_its_floor():
    plan = solve({"battery": storage(soc_min=0.5, soc_final=0.5, loss_per_hour=0.1)}, {"electricity": 10})
    assert plan.devices["battery"]["soc"] == near([0.45])
    assert plan.warnings[0].startswith("released: a store")


def test_a_battery_out_of_service_neither_charges_nor_discharges():
    plan = with_battery(steps(-1, 10, 5), 10, 0.5, in_service=steps(0, 0, 1))
    assert plan.devices["battery"]["soc"] == near([0.5, 0.5, 0.4])


def test_an_outage_later_on_does_not_lower_the_floor_before_it():
    keys = {"soc_min": 0.5, "soc_final": 0.5, "loss_per_hour": 0.1, "in_service": steps(1, 0)}
    plan = solve({"grid": grid(import_max_kw=10), "battery": storage(**keys)}, {"electricity": 10})
    assert plan.devices["battery"]["soc"] == near([0.5, 0.45])
