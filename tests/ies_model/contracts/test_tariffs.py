"""Demand charges by time of use, agreed capacity, ratchets and standing charges."""

import pytest

from tests.ies_model.tiny import grid, near, solve, steps, storage

RATCHET = {"price_per_kw": 10, "ratchet": {"share": 0.8, "months": 2}}


def shaved(charges, loads, peaks=None, **settings):
    """The plan under these demand charges, with 40 kWh in a battery that cost 0.1 each to use."""
    battery = storage(capacity_kwh=40, charge_max_kw=0, maintenance_per_kwh=0.1)
    devices = {"grid": grid(0, demand_charges=charges), "battery": battery}
    return solve(
        devices,
        {"electricity": steps(*loads)},
        state={"battery": {"soc": 1}, "grid": peaks or {}},
        **settings,
    )


def test_only_the_peak_within_a_charges_hours_is_shaved_and_billed():
    plan = shaved({"evening": {"price_per_kw": 10, "hours": ["01:00-03:00"]}}, (400, 150, 150))
    assert (plan.devices["grid"]["import_kw"], plan.cost.demand_charge) == (near([400, 130, 130]), near(1300))


def test_each_charge_has_its_own_peak():
    charges = {"any": {"price_per_kw": 5}, "late": {"price_per_kw": 10, "hours": ["01:00-02:00"]}}
    plan = shaved(charges, (400, 150), {"peak_kw.late": 140, "peak_kw.any": 100})
    assert (plan.devices["grid"]["import_kw"], plan.cost.demand_charge) == (near([370, 140]), near(5 * 270))


@pytest.mark.parametrize(
    ("when", "is_billed"),
    [
        ({}, True),
        ({"months": [6, 7]}, False),
        ({"weekdays": ["mon", "tue"]}, False),
        ({"weekdays": ["sat", "holiday"]}, True),
    ],
)
def test_a_charge_keeps_to_its_months_and_weekdays_and_spares_holidays(when, is_billed):
    plan = shaved({"peak": {"price_per_kw": 10} | when}, (100,), holidays="US")  # Martin Luther King Day
    assert plan.cost.demand_charge == near(600 * is_billed)


@pytest.mark.parametrize(("load_kw", "import_kw", "cost"), [(110, 100, 0), (150, 110, 100)])
def test_the_agreed_capacity_is_free(load_kw, import_kw, cost):
    plan = shaved({"excess": {"price_per_kw": 10, "agreed_kw": 100}}, (load_kw,))
    assert (plan.devices["grid"]["import_kw"], plan.cost.demand_charge) == (near([import_kw]), near(cost))


@pytest.mark.parametrize(("back", "import_kw", "cost"), [(1, 160, 0), (2, 160, 0), (3, 130, 1300)])
def test_nothing_is_spent_below_the_ratchet_while_it_remembers(back, import_kw, cost):
    plan = shaved({"year": RATCHET}, (170,), {f"peak_{back}_back_kw.year": 200})
    assert (plan.devices["grid"]["import_kw"], plan.cost.demand_charge) == (near([import_kw]), near(cost))


@pytest.mark.parametrize(("month", "import_kw"), [("2023-11", 160), ("2023-10", 130)])
def test_peaks_from_old_bills_count_for_the_ratchet(month, import_kw):
    charge = RATCHET | {"ratchet": RATCHET["ratchet"] | {"earlier_peaks_kw": {month: 200}}}
    assert shaved({"year": charge}, (170,)).devices["grid"]["import_kw"] == near([import_kw])


def test_a_peak_before_midnight_costs_the_next_month_its_ratchet():
    plan = shaved({"year": RATCHET}, (200, 50), {"peak_kw.year": 170}, start="2024-01-31T23:00Z")
    assert plan.devices["grid"]["import_kw"] == near([170, 50])
    assert plan.accounts.cost["demand_charge"] == near([0, 1360])


def test_a_dated_price_bills_each_period_at_its_own():
    price = {"dated": [{"value": 1}, {"from": "2024-02-01", "value": 3}]}
    plan = shaved({"peak": {"price_per_kw": price}}, (100, 100), start="2024-01-31T23:00Z")
    assert plan.accounts.cost["demand_charge"] == near([100, 180])


@pytest.mark.parametrize(("settlement", "hours"), [("day", 23), ("month", 743)])
def test_a_standing_charge_is_spread_over_its_periods_true_hours(settlement, hours):
    devices = {"grid": grid(standing_charge={"price": hours, "settlement": settlement})}
    plan = solve(devices, start="2024-03-31T00:00+01:00", timezone="Europe/Berlin", hours=2, minutes=30)
    assert (plan.cost.standing_charge, plan.cost.total) == near((2, 2))
