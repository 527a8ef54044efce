"""Unit commitment, ramps, outages and operator overrides.

The CHP makes 100 kW for 200; the grid asks 100 or 1000.
"""

import pytest

from tests.ies_model.tiny import (
    boiler,
    chp,
    converter,
    gas,
    grid,
    heat_pump,
    hold,
    near,
    renewable,
    solve,
    steps,
    supply,
)


def with_chp(prices, state=None, minutes=60, **keys):
    devices = {"grid": grid(steps(*prices)), "gas": gas(), "chp": chp(**keys)}
    return solve(devices, {"electricity": 100}, state={"chp": state or {}}, minutes=minutes)


def runs(prices, state=None, **keys):
    """The CHP's status in each step, at these grid prices."""
    return with_chp(prices, state, **keys).devices["chp"]["on"].tolist()


@pytest.mark.parametrize(("was_on", "on"), [(False, 0), (True, 1)])
def test_a_start_in_the_first_step_is_paid_for(was_on, on):
    assert runs([10], {"on": was_on}, start_cost=801) == [on]


def test_a_stop_in_the_first_step_is_paid_for():
    # Stopping saves 50.
    assert runs([1], {"on": True}, stop_cost=51) == [1]


def test_starts_and_stops_cost_the_same_at_any_step_length():
    plan = with_chp([10, 1, 1, 1], start_cost=7, stop_cost=3, minutes=15)
    assert plan.cost.start_stop == near(10)


def test_the_minimum_run_rounds_up_to_whole_steps():
    assert runs([10, 1, 1, 1], min_up_hours=2.1) == [1, 1, 1, 0]


def test_the_minimum_run_is_in_hours_at_any_step_length():
    assert runs([10, 1, 1, 1], min_up_hours=0.75, minutes=15) == [1, 1, 1, 0]


def test_a_run_may_reach_past_the_horizon():
    assert runs([1, 1, 10], min_up_hours=5) == [0, 0, 1]


def test_the_minimum_rest_keeps_a_unit_on_through_a_short_dip():
    assert runs([10, 1, 10], min_down_hours=2) == [1, 1, 1]


def test_a_unit_that_started_an_hour_ago_finishes_its_minimum_run():
    assert runs([1, 1, 1], {"on": True, "hours_in_state": 1}, min_up_hours=3) == [1, 1, 0]


def test_a_unit_that_has_just_stopped_finishes_its_rest():
    assert runs([10, 10, 10], {"on": False, "hours_in_state": 0.5}, min_down_hours=2) == [0, 0, 1]


def test_a_unit_with_no_known_hours_in_state_is_free():
    assert runs([1], {"on": True}, min_up_hours=3) == [0]


RULES = {"min_up_hours": 2, "start_cost": 5}


@pytest.mark.parametrize(
    "unit",
    [
        boiler(heat_min_kw=40, **RULES),
        heat_pump(cop=1, heat_min_kw=40, **RULES),
        converter("gas", {"heat": 1}, input_min_kw=40, **RULES),
    ],
    ids=lambda unit: unit["type"],
)
def test_other_units_keep_the_same_rules(unit):
    # The second hour is run at the minimum load, though bought heat is free.
    devices = {"grid": grid(), "gas": gas(), "district": supply("heat", steps(10, 0, 0)), "unit": unit}
    plan = solve(devices, {"heat": 100})
    assert plan.devices["unit"]["on"] == near([1, 1, 0])
    assert plan.cost.total == near(100 + 40 + 5)


def test_a_chp_ramps_from_its_measured_power():
    # Without a start cost, stopping and restarting at full load would earn just as much.
    plan = with_chp([10] * 4, {"on": True, "power_kw": 50}, ramp_kw_per_hour=40, minutes=15, start_cost=1)
    assert plan.devices["chp"]["power_kw"] == near([60, 70, 80, 90])


def test_a_chp_ramps_down_no_faster():
    plan = with_chp([1, 1], {"on": True, "power_kw": 100}, ramp_kw_per_hour=20, stop_cost=1000)
    assert plan.devices["chp"]["power_kw"] == near([80, 60])


def test_a_start_and_a_stop_are_free_of_the_ramp():
    assert with_chp([1, 10, 1], ramp_kw_per_hour=1).devices["chp"]["power_kw"] == near([0, 100, 0])


def heats(state, **keys):
    """The output of a boiler that ramps by 30 kW an hour, when 100 kW are wanted for three hours."""
    devices = {"gas": gas(), "district": supply("heat", 10), "boiler": boiler(ramp_kw_per_hour=30, **keys)}
    plan = solve(devices, {"heat": steps(100, 100, 100)}, state={"boiler": state})
    return plan.devices["boiler"]["heat_kw"]


def test_a_boiler_ramps_from_its_measured_heat_even_if_that_is_zero():
    assert heats({"heat_kw": 0}) == near([30, 60, 90])


def test_a_boiler_with_no_measured_heat_starts_anywhere():
    assert heats({}) == near([100, 100, 100])


def test_a_reading_above_the_rating_does_not_make_the_ramp_impossible():
    assert heats({"heat_kw": 500}) == near([100, 100, 100])


def test_an_outage_cuts_a_boiler_at_once_and_it_ramps_back():
    assert heats({"heat_kw": 100}, in_service=steps(1, 0, 1)) == near([100, 0, 30])


def test_maintenance_beats_the_minimum_run_and_is_followed_by_the_rest():
    state, keys = {"on": True, "hours_in_state": 0}, {"min_up_hours": 3, "min_down_hours": 2}
    assert runs([10] * 4, state, in_service=steps(1, 0, 1, 1), **keys) == [1, 0, 0, 1]


def test_no_run_starts_that_maintenance_would_cut_short():
    assert runs([10] * 3, min_up_hours=2, in_service=steps(1, 0, 1)) == [0, 0, 1]


def test_a_trip_takes_a_unit_out_of_the_whole_plan():
    state = {"on": True, "hours_in_state": 0, "power_kw": 100, "in_service": False}
    plan = with_chp([10, 10], state, min_up_hours=3, ramp_kw_per_hour=1)
    assert plan.devices["chp"]["on"] == near([0, 0])
    assert plan.warnings == []


def test_wind_that_is_out_of_service_is_not_charged_as_curtailed():
    wind = renewable(10, curtailment_per_kwh=5, in_service=0)
    assert solve({"grid": grid(), "wind": wind}, {"electricity": 10}).cost.total == near(10)


def test_holds_beat_prices():
    assert runs([1, 1, 10, 10], holds=[hold(True, 1, 2), hold(False, 2, 3)]) == [0, 1, 0, 1]


def test_a_hold_covers_every_step_that_it_overlaps():
    span = {"on": True, "from": "2024-01-15T01:50+01:00", "until": "2024-01-15T02:10+01:00"}
    assert runs([1, 1, 1], holds=[span]) == [1, 1, 0]


def test_the_minimum_rest_beats_a_hold_and_the_plan_says_so():
    plan = with_chp([1, 1], {"on": False, "hours_in_state": 1}, min_down_hours=2, holds=[hold(True, 0, 2)])
    assert plan.devices["chp"]["on"] == near([0, 1])
    assert plan.warnings == ["hold_missed: chp is held on but cannot run at 2024-01-15T00:00:00Z"]


def test_a_unit_that_must_run_but_has_no_gas_is_released():
    devices = {"grid": grid(), "gas": gas(import_max_kw=0), "chp": chp(min_up_hours=3)}
    plan = solve(devices, {"electricity": 100}, state={"chp": {"on": True, "hours_in_state": 1}})
    assert plan.devices["chp"]["on"] == near([0])
    assert plan.warnings[0].startswith("released: a unit")
