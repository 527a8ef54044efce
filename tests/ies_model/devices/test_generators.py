"""Renewables, the CHP and the Kalina generator."""

from tests.ies_model.tiny import (
    boiler,
    chp,
    dump,
    gas,
    grid,
    heat_pump,
    kalina,
    near,
    renewable,
    solve,
    steps,
    supply,
)


def test_unused_wind_is_curtailed_at_its_cost():
    wind = renewable(100, curtailment_per_kwh=0.2, maintenance_per_kwh=0.1)
    plan = solve({"wind": wind}, {"electricity": 60}, minutes=30)
    assert plan.devices["wind"]["output_kw"] == near([60, 60])
    assert (plan.cost.curtailment, plan.cost.maintenance) == near((8, 6))


def test_wind_is_curtailed_only_at_a_price_below_its_curtailment_cost():
    devices = {"grid": grid(steps(-1, -3)), "wind": renewable(10, curtailment_per_kwh=2)}
    assert solve(devices, {"electricity": 10}).devices["wind"]["output_kw"] == near([10, 0])


def test_a_small_negative_pv_reading_is_zero():
    plan = solve({"grid": grid(), "pv": renewable(steps(-0.4, 10))}, {"electricity": 10})
    assert plan.devices["pv"]["output_kw"] == near([0, 10])


def test_solar_heat_serves_the_heat_load():
    plan = solve({"gas": gas(), "boiler": boiler(), "sun": renewable(30, carrier="heat")}, {"heat": 100})
    assert plan.cost.total == near(70)


def test_a_chp_runs_between_its_points():
    unit = chp((50, 60, 150), (100, 100, 250), maintenance_per_kwh=0.1, heat_maintenance_per_kwh=0.01)
    plan = solve({"gas": gas(), "chp": unit}, {"electricity": 75, "heat": 80})
    assert plan.devices["chp"]["fuel_kw"] == near([200])
    assert plan.cost.maintenance == near(7.5 + 0.8)


def test_a_chp_stays_off_below_its_minimum_load():
    # A fraction of the unit would make the 20 kW for 40.
    plan = solve({"grid": grid(10), "gas": gas(), "chp": chp()}, {"electricity": 20})
    assert plan.devices["chp"]["on"] == near([0])
    assert plan.cost.total == near(200)


def test_a_chp_gives_no_more_power_than_its_heat_allows():
    # With power and heat limited apart it would give 100 kW of each.
    unit = chp((50, 0, 100), (50, 100, 200), (100, 0, 200))
    plan = solve({"grid": grid(10), "gas": gas(), "chp": unit}, {"electricity": 100, "heat": 50})
    assert plan.devices["chp"]["power_kw"] == near([75])


def test_two_chps_may_have_different_numbers_of_points():
    devices = {"gas": gas(), "small": chp((30, 0, 30)), "large": chp()}
    assert solve(devices, {"electricity": 100}).cost.total == near(30 + 140)


def test_a_kalina_unit_uses_the_waste_heat_on_offer():
    # Half of the CHP's 80 kW of losses and all of the boiler's 20 kW, at 25%.
    devices = {
        "grid": grid(10),
        "gas": gas(),
        "chp": chp((100, 0, 180), waste_heat_recovery=0.5),
        "boiler": boiler(efficiency=0.8, waste_heat_recovery=1),
        "kalina": kalina(maintenance_per_kwh=0.2),
    }
    plan = solve(devices, {"electricity": 200, "heat": 80})
    assert plan.devices["kalina"]["power_kw"] == near([15])
    assert plan.cost.maintenance == near(3)


def test_a_kalina_unit_stops_at_its_rating_and_waste_heat_may_go_unused():
    devices = {"grid": grid(), "sun": renewable(400, carrier="waste_heat"), "kalina": kalina(power_max_kw=7)}
    plan = solve(devices, {"electricity": 10})
    assert plan.cost.total == near(3)
    assert plan.warnings == []


def test_a_heat_pump_cannot_feed_a_kalina_unit():
    # 5 × 0.25 is above 1, so the loop would serve the load for nothing.
    devices = {"grid": grid(), "pump": heat_pump(cop=5, heat_max_kw=1000), "kalina": kalina()}
    assert solve(devices, {"electricity": 10}).cost.total == near(10)


def test_kalina_units_share_the_heat_of_the_chps():
    # If each could take the CHP's 40 kW, free bought heat would double their power.
    devices = {
        "grid": grid(10),
        "gas": gas(),
        "district": supply("heat", 0),
        "cooler": dump("heat"),
        "chp": chp((50, 40, 100)),
        "first": kalina(),
        "second": kalina(),
    }
    assert solve(devices, {"electricity": 100}).devices["grid"]["import_kw"] == near([40])
