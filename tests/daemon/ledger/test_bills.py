"""The ledger books each kind of tariff as its bill has it, across cycles and billing periods."""

import pytest

from tests.daemon.rig import T0

CHARGE = "devices.grid.demand_charge"


def booked(office, imports_kw, part):
    """Books an hour at each import, and returns each one's cost of that part."""
    for hour, import_kw in enumerate(imports_kw):
        office.meter([hour], grid=import_kw, gas=0)
    office.book(len(imports_kw))
    assert office.verified()
    return office.column("cost", part)


def test_a_peak_starts_again_on_the_billing_day(make_office):
    office = make_office(f"{CHARGE}.price_per_kw=10", "devices.grid.billing_day=13")
    costs = booked(office, [300, *[200] * 25], "demand_charge")
    assert {hour: cost for hour, cost in enumerate(costs) if cost} == {0: 3000, 23: 2000}


@pytest.mark.parametrize("per_kwh", [0.02, -0.02])
def test_blocks_count_the_billing_months_energy(make_office, per_kwh):
    blocks = f"devices.grid.energy_blocks=[{{ above_kwh = 100, per_kwh = {per_kwh} }}]"
    office = make_office(blocks, "devices.grid.price=0.1", "devices.grid.billing_day=13")
    above = 10 + 100 * per_kwh
    assert booked(office, [100] * 25, "energy") == pytest.approx([10, *[above] * 22, 10, above])
    assert office.state(25).devices["grid"].value("mean_import_kw") == pytest.approx(100)


def test_a_price_with_named_parts_replaces_a_series_and_is_booked_as_their_sum(make_office):
    office = make_office("devices.grid.price={ sum = { spot.series = 'price', network = 0.05 } }")
    assert booked(office, [100], "energy") == pytest.approx([25])


def test_a_demand_charge_declines(make_office):
    rebate = "devices.grid.demand_charges.rebate={ price_per_kw = -5, agreed_kw = 100 }"
    office = make_office(f"{CHARGE}.price_per_kw=10", rebate)
    assert booked(office, [80, 150, 120], "demand_charge") == pytest.approx([800, 450, 0])


def test_only_called_hours_are_billed_and_an_unknown_call_is_noted(make_office):
    office = make_office(f"{CHARGE}={{ price_per_kw = 10, when.series = 'alert' }}")
    office.rig.series(T0, alert=[0, 1, 0])
    assert booked(office, [100, 50, 100, 100, 100, 100], "demand_charge") == pytest.approx(
        [0, 500, 0, 0, 0, 0]
    )
    assert office.column("cost", "basis")[::5] == ["metered", "estimated"]


def test_a_ratchet_looks_back_at_its_months_only(make_office):
    ratchet = "{ share = 0.8, of_months = [7], earlier_peaks_kw = { 2023-07 = 200, 2023-11 = 400 } }"
    office = make_office(f"{CHARGE}={{ price_per_kw = 10, ratchet = {ratchet} }}")
    assert booked(office, [100, 100], "demand_charge") == pytest.approx([1600, 0])


def test_carbon_is_booked_at_the_price_of_its_time(make_office):
    office = make_office("carbon.price_per_t={ series = 'eua' }", "devices.grid.emission_kg_per_kwh=1")
    office.rig.series(T0, eua=[20, 30])
    assert booked(office, [100, 100], "carbon") == pytest.approx([2, 3])
