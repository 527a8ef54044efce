"""A marginal cost is what one more kWh, or tonne, would add to the plan's cost."""

import pytest

from tests.ies_model.tiny import boiler, chp, gas, grid, heat_pump, near, renewable, solve, steps, storage


@pytest.mark.parametrize("minutes", [15, 60])
def test_each_carrier_costs_what_its_marginal_source_costs_at_any_step_length(minutes):
    devices = {"grid": grid(2), "gas": gas(0.9, emission_kg_per_kwh=0.2), "boiler": boiler(efficiency=0.8)}
    plan = solve(devices, {"electricity": 10, "heat": 10}, carbon={"price_per_t": 500}, minutes=minutes)
    costs = {name: values[0] for name, values in plan.marginal_cost.items()}
    assert costs == near({"electricity": 2, "gas": 1, "heat": 1.25, "carbon_per_t": 500})


def test_a_carrier_that_nothing_draws_on_costs_what_its_first_kwh_would():
    # Any value from minus the penalty up to this one is a valid dual.
    devices = {"grid": grid(2), "gas": gas(3), "boiler": boiler(), "pump": heat_pump()}
    costs = solve(devices, {"heat": steps(10, 0)}).marginal_cost
    assert costs["gas"] == near([3, 3])
    assert costs["heat"] == near([0.5, 0.5])


def test_at_a_limit_it_is_the_cost_of_the_next_source():
    plan = solve({"cheap": grid(1, import_max_kw=10), "dear": grid(4)}, {"electricity": 10})
    assert plan.marginal_cost["electricity"] == near([4])


def test_curtailed_wind_makes_it_negative():
    plan = solve({"grid": grid(), "wind": renewable(100, curtailment_per_kwh=0.2)}, {"electricity": 10})
    assert plan.marginal_cost["electricity"] == near([-0.2])


def test_a_battery_carries_it_to_a_later_step():
    devices = {"grid": grid(steps(1, 10)), "battery": storage(charge_efficiency=0.8)}
    assert solve(devices, {"electricity": 10}).marginal_cost["electricity"] == near([1, 1.25])


def test_a_start_cost_is_not_part_of_it():
    devices = {"grid": grid(10), "gas": gas(), "chp": chp(start_cost=100)}
    assert solve(devices, {"electricity": 70}).marginal_cost["electricity"] == near([2])


def test_an_unmet_load_costs_the_penalty():
    plan = solve({"grid": grid(import_max_kw=steps(5, 0, 0))}, {"electricity": steps(10, 10, 0)})
    assert plan.marginal_cost["electricity"] == near([1000] * 3)


def test_a_step_without_flow_is_priced_by_the_import_even_where_export_pays_more():
    plan = solve({"grid": grid(1, export_max_kw=50, export_price=3)}, {"electricity": steps(10, 0)})
    assert plan.marginal_cost["electricity"] == near([1, 1])


def test_carbon_costs_the_price_of_the_tier_where_each_period_closes():
    carbon = {"price_per_t": 100, "ladder": {"tier_t": 1, "growth": 0.5}}
    settings = {"booked": {"carbon": {"position_kg": 2500}}, "start": "2024-01-15T23:30Z", "minutes": 30}
    plan = solve({"grid": grid(emission_kg_per_kwh=1)}, {"electricity": 10}, carbon=carbon, **settings)
    assert plan.marginal_cost["carbon_per_t"] == near([200, 100])
    assert plan.marginal_cost["electricity"] == near([1.2, 1.1])


def test_they_can_be_turned_off():
    assert solve({"grid": grid()}, solver={"marginal_costs": False}).marginal_cost == {}
