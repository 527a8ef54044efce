"""Loads: shortfall and surplus, price response, substitution, curtailment and shifting."""

import pytest

from tests.ies_model.tiny import chp, dump, gas, grid, near, solve, steps, supply

TARIFF = {
    "bands": {"low": {"price": 1, "hours": ["00:00-01:00"]}, "high": {"price": 4, "hours": ["01:00-24:00"]}}
}
RESPONSE = {
    "supply": "grid",
    "share": 0.5,
    "reference_price": 2,
    "elasticity": {"high": {"high": -0.4, "low": 0.1}, "low": {"high": 0.2, "low": -0.2}},
}


def test_a_load_that_cannot_be_met_is_reported_with_carrier_time_and_amount():
    plan = solve({"district": supply("heat", 1, import_max_kw=60)}, {"heat": steps(50, 100)}, minutes=30)
    assert plan.cost.penalty == near(20 * 1000)
    assert plan.warnings == ["shortfall: 20 kWh of heat is not met at 2024-01-15T00:30:00Z, up to 40 kW"]


def test_heat_with_nowhere_to_go_is_a_surplus():
    devices = {"gas": gas(), "chp": chp((50, 30, 100), min_up_hours=2)}
    plan = solve(devices, {"electricity": 50}, state={"chp": {"on": True, "hours_in_state": 0}})
    assert plan.warnings == ["surplus: 30 kWh of heat has nowhere to go at 2024-01-15T00:00:00Z, up to 30 kW"]


def test_a_shortfall_is_no_source_of_energy():
    # Selling 100 kW of "shortfall" would earn 300.
    devices = {"grid": grid(9, import_max_kw=0, export_max_kw=100, export_price=5)}
    load = {"demand_kw": 10, "curtail": {"max_kw": 4, "compensation_per_kwh": 0}}
    assert solve(devices, {"electricity": load}, penalty_per_kwh=2).cost.total == near(12)


@pytest.mark.parametrize(("max_change", "demand_kw"), [(1, [115, 77.5]), (0.2, [115, 80])])
def test_price_response_follows_the_matrix_up_to_the_largest_change(max_change, demand_kw):
    # Prices are -50% and +100%. Low: 0.5 × (0.1 + 0.2). High: 0.5 × (-0.05 - 0.4).
    load = {"demand_kw": 100, "price_response": RESPONSE, "max_change": max_change}
    plan = solve({"grid": grid(TARIFF)}, {"electricity": load}, hours=2)
    assert plan.loads["electricity"]["demand_kw"] == near(demand_kw)


def substituted(power_price, gas_price, *, power=None, compensation=0):
    """Demand for electricity and gas, where 2 kWh of gas replace one of electricity."""
    loads = {
        "electricity": {"demand_kw": 100, "substitutable_share": 0.1} | (power or {}),
        "gas": {"demand_kw": 200, "substitutable_share": 0.15},
    }
    pair = {"from": "electricity", "to": "gas", "ratio": 2, "compensation_per_kwh": compensation}
    plan = solve({"grid": grid(power_price), "gas": gas(gas_price)}, loads, substitutions={"cooking": pair})
    return [plan.loads[carrier]["demand_kw"][0] for carrier in loads], plan.cost.demand_response


def test_dear_power_is_replaced_by_gas_up_to_its_share():
    assert substituted(10, 1, compensation=1) == (near([90, 220]), near(10))


def test_dear_gas_is_replaced_as_far_as_the_other_load_may_rise():
    # Gas could give up 30 kW, but electricity may rise by 10 kW only. Compensation is on the gas removed.
    assert substituted(1, 10, compensation=1) == (near([110, 180]), near(20))


def test_a_compensation_above_the_saving_stops_substitution():
    assert substituted(10, 1, compensation=8.1) == (near([100, 200]), near(0))


def test_the_largest_change_also_limits_substitution():
    assert substituted(10, 1, power={"max_change": 0.04})[0] == near([96, 208])


def test_price_response_and_substitution_share_the_largest_change():
    power = {"price_response": RESPONSE, "max_change": 0.2}  # the response alone is +15%
    assert substituted(TARIFF, 10, power=power)[0] == near([120, 190])


def test_load_is_curtailed_where_the_price_is_above_the_compensation():
    load = {"demand_kw": steps(100, 100, 20), "curtail": {"max_kw": 30, "compensation_per_kwh": 2}}
    # In the last step, curtailing 30 kW of 20 would leave 10 kW to sell.
    plan = solve({"grid": grid(steps(1, 5, 5), export_max_kw=50, export_price=4)}, {"electricity": load})
    assert plan.loads["electricity"]["demand_kw"] == near([100, 70, 0])
    assert plan.cost.demand_response == near(100)


def shifted(prices, owed_kwh=0, shift=None, **settings):
    """The plan for a load of 100 kW, of which 20 kW may be shifted."""
    load = {"demand_kw": 100, "shift": {"max_kw": 20, "compensation_per_kwh": 0.01} | (shift or {})}
    state = {"load_electricity": {"owed_kwh": owed_kwh}}
    return solve({"grid": grid(steps(*prices))}, {"electricity": load}, state=state, **settings)


def moved_kw(*arguments, **settings):
    return shifted(*arguments, **settings).loads["electricity"]["demand_kw"] - 100


@pytest.mark.parametrize(("prices", "moved"), [([5, 1], [-20, 20]), ([1, 5], [20, -20])])
def test_load_moves_to_the_cheaper_hour_either_way(prices, moved):
    assert moved_kw(prices) == near(moved)


def test_moved_load_is_compensated_once():
    assert shifted([5, 1], shift={"compensation_per_kwh": 3}, minutes=30).cost.demand_response == near(30)


def test_load_moves_only_within_its_window():
    assert moved_kw([9, 5, 4, 1], shift={"window": "01:00-03:00"}) == near([0, -20, 20, 0])


def test_shifted_load_is_repaid_before_local_midnight_though_tomorrow_is_cheaper():
    moved = moved_kw([5, 4, 1, 1], start="2024-01-15T22:00+01:00", timezone="Europe/Berlin")
    assert moved == near([-20, 20, 0, 0])


def test_a_window_may_span_midnight():
    moved = moved_kw([5, 1], shift={"window": "22:00-06:00"}, start="2024-01-15T23:00Z")
    assert moved == near([-20, 20])


def test_load_put_off_in_earlier_cycles_is_still_repaid_in_its_window():
    assert moved_kw([4, 5, 1], 30, start="2024-01-15T22:00Z") == near([20, 10, 0])


def test_load_taken_early_is_given_back():
    assert moved_kw([1], -15) == near([-15])


def test_a_debt_too_large_for_the_window_is_reported_and_carried_over():
    plan = shifted([1, 1], 30, start="2024-01-15T23:00Z")
    assert plan.loads["electricity"]["demand_kw"] == near([120, 110])
    assert plan.warnings == ["unrepaid: 10 kWh of electricity is open at 2024-01-15T23:00:00Z"]


def test_shifted_load_is_repaid_when_the_clock_skips_the_windows_last_hour():
    # The steps are 00:00, 01:00 and 03:00; by the next night the debt would be a day late.
    prices = [5, 4, *[1] * 24]
    settings = {"start": "2024-03-31T00:00+01:00", "timezone": "Europe/Berlin"}
    assert moved_kw(prices, shift={"window": "00:00-03:00"}, **settings)[:3] == near([-20, 20, 0])


def test_the_repeated_hour_of_a_clock_change_does_not_end_the_window():
    prices = [5, 5, 5, 5, 1, 1, 1, 1]  # 02:00 to 03:00, twice
    moved = moved_kw(prices, start="2024-10-27T02:00+02:00", timezone="Europe/Berlin", minutes=15)
    assert moved == near([-20] * 4 + [20] * 4)


def test_a_window_that_ends_with_the_repeated_hour_includes_both():
    settings = {"start": "2024-10-27T02:00+02:00", "timezone": "Europe/Berlin"}
    assert moved_kw([5, 1, 0], shift={"window": "00:00-03:00"}, **settings) == near([-20, 20, 0])


def test_a_carrier_without_a_load_must_balance_too():
    plan = solve({"steam": supply("steam", -1), "vent": dump("steam", input_max_kw=5)})
    assert plan.devices["steam"]["import_kw"] == near([5])
