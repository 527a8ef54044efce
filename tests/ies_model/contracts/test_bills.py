"""Billing days, energy blocks, declining and called demand charges, listed holidays and carbon by time."""

import pytest
from pydantic import ValidationError

from tests.ies_model.tiny import case, chp, gas, grid, near, solve, steps, storage

DECLINING = {"first": {"price_per_kw": 10}, "rebate": {"price_per_kw": -5, "agreed_kw": 100}}


def billed(loads, price=0, state=None, start="2027-03-01T00:00Z", **supply):
    devices = {"grid": grid(price, **supply)}
    return solve(devices, {"electricity": steps(*loads)}, state={"grid": state or {}}, start=start).cost


@pytest.mark.parametrize(
    ("day", "eve", "cost"),
    [(9, "2026-11-30", 0), (9, "2026-12-08", 2000), (1, "2026-11-30", 2000), (31, "2027-02-27", 2000)],
)
def test_a_month_begins_on_the_billing_day(day, eve, cost):
    keys = {"billing_day": day, "demand_charge": {"price_per_kw": 10}}
    assert billed([200, 200], 0, {"peak_kw": 300}, f"{eve}T23:00Z", **keys).demand_charge == near(cost)


def test_a_standing_charge_is_spread_over_the_billing_month():
    charge = {"price": 28 * 24, "settlement": "month"}
    assert billed([0], billing_day=9, standing_charge=charge).standing_charge == near(1)


@pytest.mark.parametrize(("per_kwh", "booked_kwh", "cost"), [(0.02, 0, 22), (-0.02, 0, 18), (0.02, 70, 23.4)])
def test_a_block_prices_the_months_energy_above_its_threshold(per_kwh, booked_kwh, cost):
    blocks = [{"above_kwh": 100, "per_kwh": per_kwh}]
    assert billed([100, 100], 0.1, {"month_import_kwh": booked_kwh}, energy_blocks=blocks).energy == near(
        cost
    )


@pytest.mark.parametrize(
    ("price", "per_kwh", "above_kwh", "mean_kw", "import_kwh"),
    [
        (1, 2, 150, 0, 150),
        (1, 2, 1000, 0, 200),
        (1, 2, 1000, 50, 0),  # the month will close in the dear block anyway
        (3, -2.5, 50, 0, 200),
        (3, -2.5, 150, 0, 0),  # the cheap block is not worth reaching
    ],
)
def test_a_plan_weighs_the_blocks_against_an_engine(price, per_kwh, above_kwh, mean_kw, import_kwh):
    supply = grid(price, energy_blocks=[{"above_kwh": above_kwh, "per_kwh": per_kwh}])
    devices = {"grid": supply, "gas": gas(), "chp": chp((1, 0, 2), (100, 0, 200))}
    plan = solve(devices, {"electricity": steps(100, 100)}, state={"grid": {"mean_import_kw": mean_kw}})
    assert plan.devices["grid"]["import_kw"].sum() == near(import_kwh)


@pytest.mark.parametrize(("load_kw", "cost"), [(150, 1250), (80, 800)])
def test_a_demand_charge_declines_above_a_block(load_kw, cost):
    assert billed([load_kw], demand_charges=DECLINING).demand_charge == near(cost)


@pytest.mark.parametrize(("load_kw", "import_kw"), [(150, 150), (90, 50), (110, 70)])
def test_a_peak_is_shaved_only_where_the_declining_rate_pays_for_it(load_kw, import_kw):
    battery = storage(capacity_kwh=40, charge_max_kw=0, maintenance_per_kwh=7)
    devices = {"grid": grid(0, demand_charges=DECLINING), "battery": battery}
    plan = solve(devices, {"electricity": load_kw}, state={"battery": {"soc": 1}})
    assert plan.devices["grid"]["import_kw"] == near([import_kw])


@pytest.mark.parametrize(
    "rebate",
    [
        {"price_per_kw": -11},
        {"hours": ["08:00-12:00"]},
        {"price_per_kw": {"dated": [{"value": -5}, {"from": "2030-01-01", "value": -11}]}},
    ],
)
def test_a_rebate_that_would_pay_for_a_higher_peak_is_refused(rebate):
    with pytest.raises(ValidationError, match=r"rebate.+: a higher peak would cost less"):
        case({"grid": grid(demand_charges=DECLINING | {"rebate": DECLINING["rebate"] | rebate})})


def test_a_called_charge_bills_only_the_called_hours():
    charge = {"price_per_kw": 10, "settlement": "year", "when": steps(0, 1)}
    assert billed([100, 50], demand_charge=charge).demand_charge == near(500)


@pytest.mark.parametrize(("share", "cost"), [(0.75, 3000), (0.01, 1000)])
def test_a_plan_from_a_months_first_step_has_the_ratchets_cost(share, cost):
    charge = {"price_per_kw": 10, "ratchet": {"share": share, "earlier_peaks_kw": {"2027-01": 400}}}
    assert billed([100, 100], demand_charge=charge).demand_charge == near(cost)


def test_a_ratchet_looks_back_at_its_months_only():
    ratchet = {"share": 0.8, "of_months": [6, 7, 8], "earlier_peaks_kw": {"2026-07": 200, "2026-11": 400}}
    charge = {"price_per_kw": 10, "ratchet": ratchet}
    assert billed([100], start="2026-12-01T00:00Z", demand_charge=charge).demand_charge == near(1600)
    assert billed([500, 100], 0, {"peak_kw": 500}, "2026-12-31T23:00Z", demand_charge=charge).total == near(
        1600
    )


@pytest.mark.parametrize(("holidays", "cost"), [(["2024-01-15"], 0), (["2024-01-01"], 1000)])
def test_holidays_may_be_a_list_of_dates(holidays, cost):
    devices = {"grid": grid(0, demand_charge={"price_per_kw": 10, "weekdays": ["mon"]})}
    assert solve(devices, {"electricity": 100}, holidays=holidays).cost.demand_charge == near(cost)


@pytest.mark.parametrize(("ladder", "cost"), [(None, 50), ({"tier_t": 1, "growth": 1}, 20 + 2 * 30)])
def test_carbon_is_charged_at_the_price_of_its_time(ladder, cost):
    carbon = {"price_per_t": steps(20, 30), "ladder": ladder}
    plan = solve({"grid": grid(0, emission_kg_per_kwh=1)}, {"electricity": 1000}, carbon=carbon)
    assert (plan.cost.carbon, plan.cost.energy) == near((cost, 0))


@pytest.mark.parametrize("ladder", [None, {"tier_t": 10, "growth": 1}])
def test_a_plan_imports_while_carbon_is_cheap(ladder):
    devices = {"grid": grid(0, emission_kg_per_kwh=1), "battery": storage(maintenance_per_kwh=0.001)}
    plan = solve(
        devices, {"electricity": steps(0, 100)}, carbon={"price_per_t": steps(20, 30), "ladder": ladder}
    )
    assert plan.devices["grid"]["import_kw"] == near([100, 0])


def test_a_price_with_named_parts_is_their_sum():
    assert billed([10, 10], {"sum": {"spot": steps(1, 2), "network": 0.5}}).energy == near(40)
