"""The statement's tables that are laid beside an invoice: energy by part of its price, and demand charges."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from itertools import groupby

import numpy as np

from daemon.ledger.commands.demand_bills import DemandBill, demand_bills
from daemon.ledger.commands.export import Line, Row, lines
from daemon.ledger.commands.stored_ledger import StoredLedger
from daemon.report.page import Table, number
from daemon.report.statement_notes import HALF_CENT, money, when
from daemon.settings import Settings
from ies_model.core.base import Array
from ies_model.core.calendar import BillingMonth, period
from ies_model.core.varying import named_parts
from ies_model.site import Site
from ies_model.state import State

MAX_LISTED_BILLS = 60
PERIOD_NAMES = {"day": "%d %b %Y", "month": "%B %Y", "year": "%Y"}


def energy_table(ledger: StoredLedger, booked: list[Line], total: Row) -> Table:
    """Each supply's energy cost by the named parts of its prices and by its blocks."""
    sums: dict[str, dict[str, Array]] = defaultdict(lambda: defaultdict(lambda: np.zeros(2)))
    for (digest, _), group in groupby(booked, lambda line: (line.terms, line.hours)):
        site, steps = (ledger.terms.get(digest) or ledger.terms.present).site, list(group)
        for supply in site.connections:
            for item, kwh, price_per_kwh in _energy_items(site, supply, steps):
                sums[supply][item] += [kwh.sum(), (kwh * price_per_kwh).sum()]
    rows = []
    for supply, figures in total["supplies"].items():
        items = {item: amounts for item, amounts in sums[supply].items() if amounts[0]}
        rows += [
            [supply, item, number(kwh), number(cost / kwh, 5), money(cost)]
            for item, (kwh, cost) in items.items()
        ]
        rest = figures.get("energy_cost", 0.0) - sum(cost for _, cost in items.values())
        if abs(rest) >= HALF_CENT:
            rows.append([supply, "Not itemised", "", "", money(rest)])
    rows.append(["Total", "", "", "", money(total["cost"]["energy"])])
    currency = ledger.settings.currency
    headers = ["Supply", "Item", "kWh", f"Mean, {currency}/kWh", currency]
    return Table("Energy", headers, rows, text_columns=2, has_total=True, wide=True)


def _energy_items(site: Site, name: str, steps: list[Line]) -> Iterator[tuple[str, Array, Array]]:
    """Each item of a supply's energy bill, with its kWh and its price for a kWh in each of these steps."""
    supply = site.connections[name]
    series = {key: np.array([line.series.get(key, 0.0) for line in steps]) for key in site.series}
    window = replace(
        site.window(steps[0].start, len(steps), series, State()),
        times=np.array([line.start for line in steps]),
        step_s=steps[0].end - steps[0].start,
    )
    bought_kwh, sold_kwh = (
        np.array([line.figures["supplies"].get(name, {}).get(key, 0.0) for line in steps])
        for key in ("import_kwh", "export_kwh")
    )
    for item, kwh, price, sign in (
        ("Bought", bought_kwh, supply.price, 1),
        ("Sold", sold_kwh, supply.export_price, -1),
    ):
        parts = named_parts(price, window)
        for part, values in parts.items():
            yield f"{item}: {part}", kwh, sign * values / supply.kwh_per_unit
        unnamed = window.values(price) - sum(parts.values())
        if not parts or not np.allclose(unnamed, 0):
            yield f"{item}: other" if parts else item, kwh, sign * unnamed / supply.kwh_per_unit
    month_kwh = np.array([line.device_totals.get(name, {}).get("month_import_kwh", 0.0) for line in steps])
    for block in supply.block_tariff.blocks:
        above_kwh = np.clip(month_kwh - block.above_kwh, 0, bought_kwh)
        yield f"Above {number(block.above_kwh)} kWh a month", above_kwh, window.values(block.per_kwh)


class DemandCharges:
    """The demand charges of a statement, each with the time of its peak."""

    def __init__(self, ledger: StoredLedger, steps: list[Line]) -> None:
        self._site = site = ledger.settings
        start, end = steps[0].start, steps[-1].end
        sites = [
            (ledger.terms.get(digest) or ledger.terms.present).site
            for digest in {line.terms for line in steps}
        ]
        periods = {
            peak.period for each in sites for supply in each.connections.values() for peak in supply.peaks
        }
        # A period's peak may lie before the statement.
        since = max(min((period(start, each, site.zone)[0] for each in periods), default=start), ledger.start)
        earlier = lines(ledger, since, start) if since < start else ()
        self._booked = [line for line in (*earlier, *steps) if line.basis != "gap"]
        self.bills = list(demand_bills(ledger.terms, self._last_before, start, end))
        self.longer = [bill for bill in self.bills if bill.covered_share < 1]

    def _position(self, time: int) -> int:
        return bisect_left(self._booked, time, key=lambda line: line.start)

    def _last_before(self, time: int) -> Line | None:
        position = self._position(time)
        return self._booked[position - 1] if position else None

    def _peak_time(self, bill: DemandBill) -> str:
        """The start of the step in which the peak was reached."""
        for line in self._booked[self._position(bill.start) : self._position(bill.end)]:
            if 0 < bill.peak_kw <= line.device_totals.get(bill.supply, {}).get(bill.peak.key(), 0.0):
                return when(line.start, self._site)
        return "–"

    def tables(self) -> list[Table]:
        """A table of all the charges, and one of those for longer periods. No table without any."""
        site, currency = self._site, self._site.currency
        rows = [
            [
                *_names(site, bill),
                self._peak_time(bill),
                number(bill.peak_kw, 1),
                _minimum(bill),
                number(bill.charged_kw, 1),
                f"{bill.price_per_kw:,.10g}".replace("-", "−"),
                money(bill.amount),
            ]
            for bill in sorted(self.bills, key=lambda bill: bill.end)[-MAX_LISTED_BILLS:]
        ]
        headers = [
            "Charge",
            "Period",
            "Peak in the step from",
            "Peak, kW",
            "Ratchet or agreed",
            "Charged, kW",
        ]
        note = "Each period up to this statement's end, at the rate then."
        if len(self.bills) > MAX_LISTED_BILLS:
            note += f" Only the last {MAX_LISTED_BILLS} are listed."
        tables = [Table("Demand charges", [*headers, f"{currency}/kW", currency], rows, note, 3, wide=True)]
        longer = [
            [
                *_names(site, bill),
                money(bill.amount),
                money(bill.booked),
                f"{number(100 * bill.covered_share, 2)}%",
                money(bill.span_share),
            ]
            for bill in self.longer
        ]
        headers = [
            "Charge",
            "Period",
            "So far",
            "Booked in this span",
            "Span's part of the period",
            "Span's share",
        ]
        note = f"In {currency}. A charge is booked when its peak rises, but pays for its whole period."
        tables.append(Table("Charges for a longer period", headers, longer, note, 2, wide=True))
        return [table for table in tables if table.rows]


def _names(site: Settings, bill: DemandBill) -> list[str]:
    """The names of a bill's charge and of its period."""
    first, last = (datetime.fromtimestamp(time, site.zone) for time in (bill.start, bill.end - 1))
    if isinstance(bill.peak.period, BillingMonth):
        span = f"{first:%d %b} to {last:%d %b %Y}"
    else:
        span = first.strftime(PERIOD_NAMES[bill.peak.period])
    return [f"{bill.supply} {bill.peak.name}".strip(), span]


def _minimum(bill: DemandBill) -> str:
    charge = bill.peak.charge
    parts = []
    if charge.ratchet:
        applies = bill.minimum_kw > charge.agreed_kw
        parts.append(f"{charge.ratchet.share:.0%}: {number(bill.minimum_kw, 1) if applies else '–'}")
    if charge.agreed_kw:
        parts.append(f"{number(charge.agreed_kw)} agreed")
    return ", ".join(parts) or "–"
