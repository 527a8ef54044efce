"""Carbon and certificates. A price of 1000 a tonne is 1 a kg."""

import pytest

from tests.ies_model.tiny import boiler, chp, converter, gas, grid, near, renewable, solve, steps, storage

LADDER = {"tier_t": 0.1, "growth": 1, "tiers": 3}  # 1, 2 and 3 a kg, from 0, 100 and 200 kg


def emitting(demand_kw, clean_price=100, *, position_kg=0, rate=0, carbon=None, **settings):
    """The plan with free power that emits 1 kg a kWh, and clean power at a price."""
    devices = {"dirty": grid(0, emission_kg_per_kwh=1), "clean": grid(clean_price)}
    booked = {"carbon": {"position_kg": position_kg, "rate_kg_per_hour": rate}}
    carbon = {"price_per_t": 1000, "ladder": LADDER} | (carbon or {})
    return solve(devices, {"electricity": demand_kw}, booked=booked, carbon=carbon, **settings)


@pytest.mark.parametrize(("clean_price", "emitted_kg"), [(0.9, 0), (1.1, 50)])
def test_a_flat_price_decides_between_supplies(clean_price, emitted_kg):
    plan = emitting(50, clean_price, carbon={"ladder": None}, minutes=15)
    assert (plan.carbon.emitted_kg, plan.cost.carbon) == near((emitted_kg, emitted_kg))


def test_carbon_that_is_not_optimised_is_still_priced():
    assert emitting(50, 0.1, carbon={"optimize": False}).cost.carbon == near(50)


def test_the_last_tier_has_no_end():
    assert emitting(500).cost.carbon == near(100 + 200 + 3 * 300)


def test_emissions_stop_at_the_tier_that_costs_more_than_clean_power():
    assert emitting(500, 2.5).carbon.emitted_kg == near(200)


def test_the_booked_position_sets_the_tier_and_is_not_charged_again():
    plan = emitting(500, 2.5, position_kg=170)
    assert (plan.carbon.emitted_kg, plan.cost.carbon) == near((30, 60))


def test_the_rest_of_the_period_counts_at_the_expected_rate():
    # 23 hours at 5 kg leave 85 kg of the second tier.
    assert emitting(500, 2.5, rate=5).carbon.emitted_kg == near(85)


def test_each_period_in_the_horizon_has_its_own_ladder():
    # Today is nearly through the second tier. Tomorrow starts at zero, with 23 more hours to come.
    plan = emitting(steps(500, 500), 2.5, position_kg=190, rate=1, start="2024-01-15T23:00Z")
    assert plan.devices["dirty"]["import_kw"] == near([10, 177])


@pytest.mark.parametrize(("settlement", "hours_left"), [("month", 15 * 24 - 1), ("year", 321 * 24 + 24 - 25)])
def test_longer_periods_run_to_their_calendar_end(settlement, hours_left):
    plan = emitting(500, 2.5, rate=0.01, carbon={"settlement": settlement}, start="2024-02-15T00:00Z")
    assert plan.carbon.emitted_kg == near(200 - 0.01 * hours_left)


@pytest.mark.parametrize(
    ("midnight", "zone", "hours"),
    [
        ("2024-03-31T00:00+01:00", "Europe/Berlin", 23),
        ("2024-10-27T00:00+02:00", "Europe/Berlin", 25),
        ("2024-09-08T01:00-03:00", "America/Santiago", 23),  # the day has no 00:00
        ("2024-01-15T00:00+05:45", "Asia/Kathmandu", 24),
    ],
)
def test_a_settlement_day_is_the_local_day_also_at_a_clock_change(midnight, zone, hours):
    plan = emitting(500, 2.5, rate=1, start=midnight, timezone=zone)
    assert plan.carbon.emitted_kg == near(200 - (hours - 1))


def test_a_negative_position_sells_at_the_base_price():
    assert emitting(50, position_kg=-500).cost.carbon == near(50)


def test_a_reward_ladder_pays_more_for_deeper_tiers():
    plan = emitting(300, position_kg=-250, carbon={"ladder": LADDER | {"reward_growth": 0.5}})
    assert plan.cost.carbon == near(50 * 2 + 100 * 1.5 + 100 + 50)


@pytest.mark.parametrize(("position_kg", "emitted_kg"), [(-90, 50), (-190, 0)])
def test_a_reward_tier_pays_only_once_those_before_it_are_full(position_kg, emitted_kg):
    # A model that sold in the best tier first would buy clean power in both cases.
    plan = emitting(50, 1.2, position_kg=position_kg, carbon={"ladder": LADDER | {"reward_growth": 0.5}})
    assert plan.carbon.emitted_kg == near(emitted_kg)


def test_allowances_follow_imports_and_the_output_of_gas_units():
    devices = {
        "grid": grid(5, emission_kg_per_kwh=0.5),
        "gas": gas(emission_kg_per_kwh=0.2),
        "chp": chp((50, 30, 100)),
        "boiler": boiler(efficiency=0.5),
    }
    carbon = {"price_per_t": 100, "allowance": {"grid_kg_per_kwh": 0.7, "gas_units_kg_per_kwh": 0.4}}
    plan = solve(devices, {"electricity": 60, "heat": 50}, carbon=carbon)
    assert (plan.carbon.emitted_kg, plan.carbon.allowance_kg) == near((5 + 28, 7 + 40))
    assert plan.cost.carbon == near(-1.4)


def test_an_allowance_per_kwh_makes_emitting_cheaper():
    carbon = {"price_per_t": 1000, "allowance": {"gas_units_kg_per_kwh": 0.6}}
    devices = {"gas": gas(0, emission_kg_per_kwh=1), "boiler": boiler(), "grid": grid(0.5)}
    plan = solve(devices | {"rod": converter("electricity", {"heat": 1})}, {"heat": 10}, carbon=carbon)
    assert plan.cost.total == near(4)


def test_a_fixed_grant_is_spread_over_the_periods_own_hours():
    settings = {"start": "2024-03-31T00:00+01:00", "timezone": "Europe/Berlin"}
    plan = emitting(500, 2.5, carbon={"allowance": {"kg_per_period": 230}}, minutes=30, **settings)
    assert (plan.carbon.allowance_kg, plan.carbon.emitted_kg) == near((10, 210))


def test_quadratic_curves_replace_the_factors_and_count_their_constants():
    devices = {"grid": grid(emission_kg_per_kwh=9), "gas": gas(emission_kg_per_kwh=9), "boiler": boiler()}
    carbon = {"price_per_t": 1000, "quadratic": {"grid": [3, -0.1, 0.01], "gas_units": [2, 0.5, 0.001]}}
    plan = solve(devices, {"electricity": 37, "heat": 10}, carbon=carbon, minutes=30)
    assert plan.cost.carbon == near(3 - 3.7 + 13.69 + 2 + 5 + 0.1)


def test_a_quadratic_curve_evens_out_the_import():
    devices = {
        "grid": grid(0, import_max_kw=1e9),
        "battery": storage(charge_max_kw=1e9, discharge_max_kw=1e9),
    }
    carbon = {"price_per_t": 1000, "quadratic": {"grid": [0, 0, 1]}}
    plan = solve(devices, {"electricity": steps(0, 74)}, carbon=carbon)
    assert plan.cost.total == pytest.approx(2 * 37**2, abs=0.02)  # the outer approximation's error


def green(wind_kw, certificates=None, *, wind_cost=0, position=0, rate=0, **settings):
    """The plan for a load of 1 MW that owes 0.5 certificates an hour, 12 a day. Power is free both ways."""
    devices = {"grid": grid(0, export_max_kw=1e6), "wind": renewable(wind_kw, maintenance_per_kwh=wind_cost)}
    market = {"price": 120, "quota_share": 0.5} | (certificates or {})
    booked = {"certificates": {"position": position, "rate_per_hour": rate}}
    return solve(devices, {"electricity": 1000}, certificates=market, booked=booked, **settings)


@pytest.mark.parametrize(("wind_kw", "cost"), [(0, 60), (3000, -300)])
def test_certificates_are_bought_or_sold_and_exported_power_earns_them(wind_kw, cost):
    assert green(wind_kw, minutes=15).cost.certificates == near(cost)


def test_solar_heat_earns_no_certificates():
    plan = solve({"sun": renewable(1000, carrier="heat")}, {"heat": 1000}, certificates={"price": 100})
    assert plan.cost.certificates == 0


COURNOT = {"price_ratio": 0.5}  # the price falls by 5 with each certificate; revenue peaks at 12, with 720


def test_the_cournot_price_falls_with_the_surplus():
    assert green(4500, COURNOT).cost.certificates == near(-(120 - 5 * 4) * 4)


def test_cournot_revenue_stays_flat_beyond_its_peak():
    # On the parabola, 20 certificates would bring 400. Curtailing is dear, so all 20 are made.
    devices = {"grid": grid(0, export_max_kw=1e6), "wind": renewable(20500, curtailment_per_kwh=0.001)}
    plan = solve(devices, {"electricity": 1000}, certificates={"price": 120, "quota_share": 0.5} | COURNOT)
    assert plan.cost.total == near(-720)


def test_wind_runs_until_a_certificate_brings_less_than_it_costs():
    # 120 - 10 D = 50 at D = 7.
    plan = green(20000, COURNOT, wind_cost=0.05)
    assert plan.cost.total == pytest.approx(7.5 * 50 - 85 * 7, abs=0.02)  # the outer approximation's error


def test_booked_and_expected_certificates_move_the_price():
    # The day closes at 2 + 23 × 0.1 without this hour, and 4 higher with it.
    plan = green(4500, COURNOT, position=2, rate=0.1)
    assert plan.cost.certificates == near((120 - 5 * 4.3) * 4.3 - (120 - 5 * 8.3) * 8.3)


def test_the_quota_of_a_25_hour_day_is_larger():
    plan = green(4500, COURNOT, start="2024-10-27T00:00+02:00", timezone="Europe/Berlin")
    assert plan.cost.certificates == near(-(120 - 60 / 12.5 * 4) * 4)


@pytest.mark.parametrize(("basis", "offset_kg"), [("quota", 400), ("generated", 1600)])
def test_an_offset_lowers_the_net_position_and_not_the_emissions(basis, offset_kg):
    # The wind costs 0.5 a kWh, and is worth it only where it earns 0.8 kg of offset.
    market = {"offset_kg_per_certificate": 800, "offset_basis": basis}
    plan = green(2000, market, wind_cost=0.5, carbon={"price_per_t": 1000})
    assert (plan.carbon.emitted_kg, plan.carbon.offset_kg) == near((0, offset_kg))
    assert plan.cost.carbon == near(-offset_kg)
