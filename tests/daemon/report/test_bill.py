"""What the statement and the operator's page say of the bill."""

from daemon.ledger.commands.export import lines
from daemon.ledger.commands.stored_ledger import StoredLedger
from daemon.report.measured import month_figures, read_measured
from daemon.report.statement import statement_page
from tests.daemon.ledger.office import Office
from tests.daemon.rig import HOUR, T0

# 0.01 for each of the 8,784 hours of 2024.
YEARLY = "devices.grid.demand_charges.year={ price_per_kw = 87.84, settlement = 'year' }"


def booked(make_rig, cli, *keys):
    """Four hours at 100 kW, but for a peak of 300 kW in the second."""
    office = Office(make_rig(*keys), cli)
    office.meter([0, 2, 3])
    office.meter([1], grid=300)
    office.book(4)
    return office.rig


def statement(rig, first_hour=0):
    """The statement's key figures by label, and its tables' rows by title."""
    ledger = StoredLedger(rig.settings, rig.database)
    page = statement_page(ledger, list(lines(ledger, T0 + first_hour * HOUR, T0 + 4 * HOUR)))
    tables = {table.title: table.rows for section in page.sections for table in section.blocks}
    return {figure.label: figure.value for figure in page.figures}, tables


def test_each_demand_charge_shows_its_peak_its_time_its_rate_and_its_ratchet(make_rig, cli):
    ratchet = "{ share = 0.8, earlier_peaks_kw = { 2024-01 = 500 } }"
    monthly = f"devices.grid.demand_charge={{ price_per_kw = 10, ratchet = {ratchet} }}"
    rig = booked(make_rig, cli, YEARLY, monthly, "devices.grid.billing_day=9")
    peak = ["12 Mar 2024 02:00", "300.0"]
    for first_hour in (0, 2):  # the peak may lie before the statement
        assert statement(rig, first_hour)[1]["Demand charges"] == [
            ["grid", "09 Mar to 08 Apr 2024", *peak, "80%: 400.0", "400.0", "10", "4,000.00"],
            ["grid year", "2024", *peak, "–", "300.0", "87.84", "26,352.00"],
        ]


def test_a_yearly_charge_is_shown_apart_with_its_share(make_rig, cli):
    rig = booked(make_rig, cli, YEARLY, "carbon.price_per_t=0")
    for first_hour, cost, share in ((0, "160.00", "12.00"), (2, "60.00", "6.00")):
        figures, _ = statement(rig, first_hour)
        assert (figures["Cost"], figures["Charges for a longer period"]) == (cost, share)
    month = read_measured(rig.settings, rig.database, T0 + 4 * HOUR).month
    cost, apart, *_ = month_figures(rig.settings, month)
    assert (cost.value, apart.value, "26,352 EUR for the year" in apart.note) == ("160", "807", True)


def test_the_parts_of_a_price_and_its_blocks_are_listed(make_rig, cli):
    price = "devices.gas.price={ sum = { commodity = { series = 'price', scale = 0.1 }, levy = 0.03 } }"
    rig = booked(make_rig, cli, price, "devices.gas.energy_blocks=[{ above_kwh = 500, per_kwh = -0.01 }]")
    assert statement(rig)[1]["Energy"] == [
        ["grid", "Bought", "600", "0.20000", "120.00"],
        ["gas", "Bought: commodity", "800", "0.02000", "16.00"],
        ["gas", "Bought: levy", "800", "0.03000", "24.00"],
        ["gas", "Above 500 kWh a month", "300", "−0.01000", "−3.00"],
        ["Total", "", "", "", "157.00"],
    ]


def test_markets_that_the_site_does_not_have_get_no_rows(make_rig, cli):
    figures, tables = statement(booked(make_rig, cli, "carbon.price_per_t=0"))
    assert [row[0] for row in tables["By scope"]][-1] == "Emitted"
    assert not {"Net of allowance", "Position", "The ladder", "Demand charges"} & {*figures, *tables}
