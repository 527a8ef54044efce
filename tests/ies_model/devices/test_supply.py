"""Supplies: prices, import and export limits, and the demand charge."""

from tests.ies_model.tiny import dump, gas, grid, near, renewable, solve, steps, storage


def test_the_cheaper_supply_is_used_up_to_its_limit_in_each_step():
    plan = solve({"cheap": grid(1, import_max_kw=steps(60, 0)), "dear": grid(2)}, {"electricity": 100})
    assert plan.devices["cheap"]["import_kw"] == near([60, 0])
    assert plan.cost.energy == near(60 + 2 * 140)


def test_prices_are_per_unit_and_energy_follows_the_step_length():
    # 80 without the step length, 200 without the unit.
    plan = solve({"gas": gas(2, kwh_per_unit=10)}, {"gas": 100}, minutes=15)
    assert plan.cost.total == near(20)


def test_no_import_and_export_in_one_step_when_export_pays_more():
    # Buying 50 kW more in order to sell them would give 10 - 100.
    plan = solve({"grid": grid(1, export_max_kw=50, export_price=3)}, {"electricity": 10})
    assert plan.devices["grid"]["export_kw"] == near([0])
    assert plan.cost.total == near(10)


def test_the_better_direction_is_chosen_when_export_pays_more():
    # Charging at 1 and selling at 3 earns 200; either direction in both steps earns nothing.
    devices = {"grid": grid(steps(1, 2), export_max_kw=1e9, export_price=3), "battery": storage()}
    assert solve(devices).cost.total == near(-200)


def test_exports_stop_at_their_limit_and_earn_no_carbon_credit():
    devices = {"grid": grid(export_max_kw=30, export_price=2, emission_kg_per_kwh=1), "pv": renewable(100)}
    plan = solve(devices, carbon={"price_per_t": 100})
    assert plan.cost.total == near(-60)
    assert plan.carbon.emitted_kg == 0


def test_a_negative_price_buys_only_what_the_site_can_use():
    plan = solve({"grid": grid(-1), "heater": dump("electricity", input_max_kw=5)}, {"electricity": 10})
    assert plan.cost.total == near(-15)


def test_a_negative_price_beyond_the_penalty_buys_no_surplus():
    plan = solve({"grid": grid(-3)}, {"electricity": 10}, penalty_per_kwh=2)
    assert plan.cost.total == near(-3 * 10)


def charged(demand_kw, charge=None, **settings):
    """The plan under a demand charge. A battery can flatten the load, at 1 for each kWh that it moves."""
    devices = {
        "grid": grid(0, demand_charge={"price_per_kw": 10} | (charge or {})),
        "battery": storage(maintenance_per_kwh=0.5),
    }
    return solve(devices, {"electricity": demand_kw}, **settings)


def test_a_demand_charge_flattens_the_import():
    plan = charged(steps(0, 100))
    assert plan.devices["grid"]["import_kw"] == near([50, 50])
    assert plan.cost.demand_charge == near(500)


def test_only_the_rise_above_the_peak_already_reached_is_charged():
    plan = charged(steps(0, 100), state={"grid": {"peak_kw": 40}})
    assert plan.cost.demand_charge == near(100)


def test_nothing_is_spent_to_stay_below_the_peak_already_reached():
    plan = charged(steps(0, 100), state={"grid": {"peak_kw": 80}})
    assert plan.devices["grid"]["import_kw"] == near([20, 80])
    assert plan.cost.total == near(20)


def test_an_expected_peak_is_not_avoided_but_is_charged():
    plan = charged(steps(0, 100), {"expected_peak_kw": 80})
    assert plan.cost.demand_charge == near(800)


def test_a_new_month_starts_a_new_peak():
    # January's peak of 60 kW is paid for. With one peak for both months, 50 kW twice would cost no charge.
    plan = charged(steps(0, 100), state={"grid": {"peak_kw": 60}}, start="2024-01-31T23:00Z")
    assert plan.devices["grid"]["import_kw"] == near([60, 40])
    assert plan.cost.demand_charge == near(400)


def test_a_demand_charge_does_not_scale_with_the_step_length():
    assert charged(100, minutes=15).cost.demand_charge == near(1000)
