"""The statement's notes, which say how far its figures can be relied on."""

from collections import Counter, defaultdict
from datetime import datetime
from itertools import groupby
from typing import NamedTuple

from daemon.ledger.booking.breakdown import scope
from daemon.ledger.booking.step_values import series_names
from daemon.ledger.commands.export import Line
from daemon.ledger.commands.stored_ledger import StoredLedger
from daemon.ledger.records.revision import Revision
from daemon.ledger.records.seal import Seal
from daemon.report.page import Table, number
from daemon.settings import Settings
from ies_model.core.signals import Signal
from ies_model.markets.ladder import KG_PER_T

BASES = {"metered": "Metered", "estimated": "Estimated in part", "gap": "Missing"}
HALF_CENT = 0.005
MAX_NAMED = 5  # of the inputs that had to be estimated


def _signed(value: float, decimals: int, with_sign: bool) -> str:
    return ("+" if with_sign and round(value, decimals) > 0 else "") + number(value, decimals)


def money(amount: float, with_sign: bool = False) -> str:
    return _signed(amount, 2, with_sign)


def tonnes(kg: float, with_sign: bool = False) -> str:
    return _signed(kg / KG_PER_T, 3, with_sign)


def percent(share: float) -> str:
    """Format a share. Anything short of the whole is at most 99.9%."""
    return f"{number(100 * (min(share, 0.999) if share < 1 else 1), 1)}%"


def when(time: int, site: Settings) -> str:
    """Format a time in the site's zone, such as `10 Mar 2026 11:00`."""
    return datetime.fromtimestamp(time, site.zone).strftime("%d %b %Y %H:%M")


def basis_table(steps: list[Line]) -> Table:
    """How many hours were metered, estimated or missing."""
    all_hours = sum(line.hours for line in steps)
    rows = []
    for basis, name in BASES.items():
        lines = [line for line in steps if line.basis == basis]
        hours = sum(line.hours for line in lines)
        emitted_kg = sum(line.figures.get("emitted_kg", 0) for line in lines)
        rows.append(
            [name, f"{hours:,g}", percent(hours / all_hours), "–" if basis == "gap" else tonnes(emitted_kg)]
        )
    estimated_hours: dict[str, float] = defaultdict(float)
    for line in steps:
        for name in line.substituted:
            estimated_hours[name] += line.hours
    named = ", ".join(
        f"{name} ({hours:,g} h)" for name, hours in Counter(estimated_hours).most_common(MAX_NAMED)
    )
    note = f"Estimated most often: {named}." if named else ""
    return Table("Basis of the figures", ["", "Hours", "Share", "t CO₂"], rows, note)


def balance_table(steps: list[Line]) -> list[Table]:
    """A table of each carrier's metered imbalance, or no table."""
    by_carrier: dict[str, list[tuple[float, float]]] = defaultdict(list)
    for line in steps:
        for carrier, kwh in line.figures.get("imbalance_kwh", {}).items():
            by_carrier[carrier].append((line.hours, kwh))
    rows = [
        [
            carrier,
            f"{sum(hours for hours, _ in imbalances):,g}",
            number(sum(kwh for _, kwh in imbalances)),
            number(sum(abs(kwh) for _, kwh in imbalances)),
        ]
        for carrier, imbalances in by_carrier.items()
    ]
    note = "What came in less what went out, while every flow of a carrier was metered."
    headers = ["Carrier", "Hours", "Net, kWh", "Either way, kWh"]
    return [Table("Balances that do not close", headers, rows, note)] if rows else []


def corrections_table(ledger: StoredLedger, steps: list[Line]) -> Table:
    """The corrections to these steps: a row for each rebooking, and one for each month's late data."""
    site = ledger.settings
    occasions: dict[tuple[str, str, bool], list[Revision]] = defaultdict(list)
    revisions = sorted(
        ledger.archive.revisions(steps[0].start, steps[-1].end), key=lambda revision: revision.at
    )
    sealed_revisions = {line.start: line.revision for line in steps if line.is_sealed}
    for revision in revisions:
        is_adjustment = revision.number > sealed_revisions.get(revision.start, revision.number)
        if revision.was_asked_for:
            made, why = when(revision.at, site), revision.reason
        else:
            made, why = datetime.fromtimestamp(revision.at, site.zone).strftime("%B %Y"), "Late data"
        occasions[made, why, is_adjustment].append(revision)

    def change(group: list[Revision], figure: str) -> float:
        return sum(
            each.changes[figure].after - each.changes[figure].before
            for each in group
            if figure in each.changes
        )

    rows = [
        [
            made,
            why,
            "adjustment" if is_adjustment else "in the totals",
            number(len({revision.start for revision in group})),
            money(change(group, "cost.total"), True),
            tonnes(change(group, "emitted_kg"), True),
        ]
        for (made, why, is_adjustment), group in occasions.items()
    ]
    if not rows:
        return Table("", [], [["No step has been corrected since it was first booked."]], wide=True)
    headers = ["Made", "Reason", "Counted", "Steps", site.currency, "t CO₂"]
    return Table("", headers, rows, "iesd ledger --revisions lists each step.", 3, wide=True)


class EmissionFactors(NamedTuple):
    """A supply's scope, its location-based and market-based emission factors and their source, as text."""

    scope: str
    location: str
    contract: str
    source: str


def _described(signal: Signal | None) -> str:
    if signal is None:
        return "–"
    if isinstance(signal, float | int):
        return f"{signal:g}"
    names = series_names(signal)
    return f"series {', '.join(names)}" if names else "by time, as in the site file"


def _factors(site: Settings) -> dict[str, EmissionFactors]:
    return {
        name: EmissionFactors(
            str(scope(supply.carrier)),
            "the site's emission curve" if site.carbon.quadratic else _described(supply.emission_kg_per_kwh),
            _described(supply.contract_kg_per_kwh),
            supply.emission_source or "not stated",
        )
        for name, supply in site.connections.items()
    }


def factor_table(ledger: StoredLedger, booked: list[Line]) -> Table:
    """The emission factors used: a row for each supply, and another whenever its factors changed."""
    used: dict[tuple[str, EmissionFactors], list[Line]] = defaultdict(list)
    for digest, group in groupby(booked, lambda line: line.terms):
        steps = list(group)
        for name, factors in _factors((ledger.terms.get(digest) or ledger.terms.present).site).items():
            used[name, factors] += steps
    rows = []
    for (name, factors), steps in used.items():
        kwh, kg = (
            sum(line.figures["supplies"].get(name, {}).get(key, 0) for line in steps)
            for key in ("import_kwh", "emitted_kg")
        )
        rows.append(
            [name, when(steps[0].start, ledger.settings), *factors, number(kg / kwh, 3) if kwh else "–"]
        )
    headers = ["Supply", "From", "Scope", "Factor", "Contract's", "Source", "Mean"]
    return Table("", headers, rows, "In kg CO₂ for each kWh bought.", text_columns=6, wide=True)


def seal_table(site: Settings, seals: list[Seal]) -> Table:
    rows = []
    for seal in seals:
        span = f"{when(seal.start, site)} to {when(seal.until, site)}"
        rows += [["Period", f"{span}, sealed on {when(seal.closed_at, site)}"], ["SHA-256", seal.digest]]
    note = "iesd ledger --verify works each sealed figure out again, and prints these digests."
    return Table("", [], rows, note, text_columns=2, wide=True)


def signature_table() -> Table:
    rows = [[role, "", "", ""] for role in ("Prepared by", "Checked by")]
    return Table("", ["", "Name", "Date", "Signature"], rows, text_columns=4, wide=True)
