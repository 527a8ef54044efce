"""The ledger's statement of cost and emissions, for a finance manager. It has tables only, so it prints."""

from datetime import datetime

from daemon.ledger.archive.reader import stored_seals
from daemon.ledger.archive.savings import stored_saving
from daemon.ledger.booking.breakdown import REFERENCE_HEAT_EFFICIENCY, REFERENCE_POWER_EFFICIENCY, cost_key
from daemon.ledger.commands.demand_bills import DemandBill, window_of
from daemon.ledger.commands.export import COST_KEYS, Line, Row, grouped, row
from daemon.ledger.commands.stored_ledger import StoredLedger
from daemon.ledger.records.seal import Seal
from daemon.report.ladder import tier_price_per_t
from daemon.report.page import KeyFigure, Notice, Page, Section, Table, number
from daemon.report.saving import saving_table
from daemon.report.statement_bill import PERIOD_NAMES, DemandCharges, energy_table
from daemon.report.statement_notes import (
    HALF_CENT,
    balance_table,
    basis_table,
    corrections_table,
    factor_table,
    money,
    percent,
    seal_table,
    signature_table,
    tonnes,
    when,
)
from daemon.settings import Settings
from ies_model.core.calendar import DAY_S, Settlement, period

MAX_LISTED_DAYS = 35  # a longer statement is listed by month
MAX_LISTED_PERIODS = 36  # settlement periods of the ladder
PART_NAMES = {"start_stop": "Starts and stops", "carbon": "Carbon price"}


def statement_page(ledger: StoredLedger, steps: list[Line]) -> Page:
    """The page that `iesd ledger --report` writes, for these steps of the ledger."""
    site = ledger.settings
    start, end = steps[0].start, steps[-1].end
    total = row(steps, site.zone)
    booked = [line for line in steps if line.basis != "gap"]
    seals = [seal for seal in stored_seals(ledger.archive) if seal.start < end and seal.until > start]
    figures: list[KeyFigure] = []
    accounts: list[Section] = []
    if booked:
        charges = DemandCharges(ledger, steps)
        figures = _key_figures(site, total, charges.longer)
        cost = [_cost_table(site, total, charges.longer), _supply_table(site, total)]
        accounts = [
            Section("Cost", [*cost, energy_table(ledger, booked, total), *charges.tables()]),
            Section("Saving", _saving_tables(ledger, start, end)),
            Section("Emissions", [_scope_table(total), *_chp_tables(total), *_certificate_tables(total)]),
            Section("Carbon price", _ladder_tables(ledger, booked)),
        ]
    return Page(
        f"{site.name}: statement of cost and carbon",
        f"{when(start, site)} to {when(end, site)} ({site.timezone}). Drawn up on {when(ledger.now, site)}.",
        notices=_notices(site, steps, total, seals),
        figures=figures,
        sections=[
            *accounts,
            Section("Over time", [_period_table(site, steps, total)]),
            Section("How much was metered", [basis_table(steps), *balance_table(steps)]),
            Section("Corrections", [corrections_table(ledger, steps)]),
            Section("Sources of the factors", [factor_table(ledger, booked)] if booked else []),
            Section("Seals", [seal_table(site, seals)] if seals else []),
            Section("Signatures", [signature_table()]),
        ],
    )


def _notices(site: Settings, steps: list[Line], total: Row, seals: list[Seal]) -> list[Notice]:
    """Say whether the figures are sealed, and whether any are adjusted, missing or split by later tariffs."""
    if total["sealed_share"] == 1:
        notices = [Notice("Sealed.", "These figures no longer change.", "good")]
    else:
        since = f"From {when(seals[-1].until, site)} on, late" if seals else "Late"
        notices = [
            Notice("Partly sealed." if seals else "Not sealed.", f"{since} data may change these figures.")
        ]
    if later := total["adjustment"]:
        cost, emitted = money(later["cost"]["total"], True), tonnes(later["emitted_kg"], True)
        amounts = f"{cost} {site.currency} and {emitted} t CO₂"
        notices.append(
            Notice(f"Adjustment: {amounts}.", "It came after the seal, and is not in the totals.", "warning")
        )
    if gap_hours := total["gap_hours"]:
        notices.append(Notice(f"{gap_hours:,g} hours are missing.", "Nothing is booked for them.", "warning"))
    if inherited := sum(line.hours for line in steps if line.has_inherited):
        detail = (
            "Their totals are as booked; their split by supply and scope is by later tariffs and factors."
        )
        notices.append(Notice(f"The tariffs of {inherited:,g} hours are not on record.", detail, "warning"))
    return notices


def _key_figures(site: Settings, total: Row, longer: list[DemandBill]) -> list[KeyFigure]:
    """`longer` are the charges for periods of which the statement covers only a part."""
    figures = [KeyFigure("Cost", money(total["cost"]["total"]), site.currency)]
    if longer:
        running = total["cost"]["total"] - sum(bill.booked for bill in longer)
        share = sum(bill.span_share for bill in longer)
        note = f"this span's share of {money(sum(bill.amount for bill in longer))}"
        figures = [
            KeyFigure("Cost", money(running), site.currency, "without charges for a longer period"),
            KeyFigure("Charges for a longer period", money(share), site.currency, note),
        ]
    figures.append(
        KeyFigure("Emissions", tonnes(total["emitted_kg"]), "t CO₂", "scopes 1 and 2, by location")
    )
    if total["allowance_kg"] or total["offset_kg"]:
        figures.append(KeyFigure("Net of allowance", tonnes(total["net_kg"]), "t CO₂", "and of offsets"))
    return [*figures, KeyFigure("Metered", percent(total["metered_share"]), "", "of the time")]


def _saving_tables(ledger: StoredLedger, start: int, end: int) -> list[Table]:
    """The saving in the statement's span, and in its last month and year up to its end."""
    site = ledger.settings
    if site.baseline_rule == "none":
        return []
    starts = {"This span": start}
    for by in ("month", "year"):
        first = period(end - 1, by, site.zone)[0]
        starts[f"{datetime.fromtimestamp(first, site.zone).strftime(PERIOD_NAMES[by])} to date"] = first
    return [
        saving_table(
            site, {name: stored_saving(ledger.archive, first, end) for name, first in starts.items()}
        )
    ]


def _cost_table(site: Settings, total: Row, longer: list[DemandBill]) -> Table:
    """The cost by part and supply. What no supply bills gets a row with a dash."""
    rows = []
    for part in COST_KEYS[:-1]:
        name = PART_NAMES.get(part, part.replace("_", " ").capitalize())
        amount = total["cost"][part]
        shares = {supply: figures.get(cost_key(part), 0.0) for supply, figures in total["supplies"].items()}
        rows += [[name, supply, money(share)] for supply, share in shares.items() if abs(share) >= HALF_CENT]
        if abs(rest := amount - sum(shares.values())) >= HALF_CENT:
            rows.append([name, "–", money(rest)])
    rows.append(["Total", "", money(total["cost"]["total"])])
    note = "Energy is net of what exports earned."
    if booked := sum(bill.booked for bill in longer):
        note += f" As booked, with {money(booked)} of charges for a longer period."
    return Table("By part", ["Part", "Supply", site.currency], rows, note, text_columns=2, has_total=True)


def _supply_table(site: Settings, total: Row) -> Table:
    rows = [
        [
            name,
            number(supply["import_kwh"]),
            number(supply["export_kwh"]),
            tonnes(supply["emitted_kg"]),
            money(supply["cost"]),
        ]
        for name, supply in total["supplies"].items()
    ]
    return Table("By supply", ["Supply", "Bought, kWh", "Sold, kWh", "t CO₂", site.currency], rows)


def _scope_table(total: Row) -> Table:
    """The emissions by GHG Protocol scope, and what counts against them."""
    rows = [
        ["Scope 1: fuel", tonnes(total["scope1_kg"])],
        ["Scope 2: bought power and heat, by location", tonnes(total["scope2_kg"])],
        ["Emitted", tonnes(total["emitted_kg"])],
    ]
    credits = {"Less free allowance": total["allowance_kg"], "Less offsets": total["offset_kg"]}
    if any(credits.values()):
        rows += [[name, tonnes(-kg)] for name, kg in credits.items() if kg]
        rows.append(["Net", tonnes(total["net_kg"])])
    note = f"By the contracts' own factors (market-based), scope 2 is {tonnes(total['scope2_market_kg'])} t."
    return Table("By scope", ["", "t CO₂"], rows, note, has_total=True)


def _chp_tables(total: Row) -> list[Table]:
    """Each CHP's emissions, allocated to its power and its heat. No table without a CHP."""
    rows = [
        [name, product, number(chp[f"{product}_kwh"]), tonnes(chp[f"{product}_kg"])]
        for name, chp in total["chp"].items()
        for product in ("power", "heat")
    ]
    note = (
        f"A part of scope 1, split by the efficiency method: {REFERENCE_POWER_EFFICIENCY:.0%} for power and "
        f"{REFERENCE_HEAT_EFFICIENCY:.0%} for heat made apart."
    )
    return (
        [Table("Combined heat and power", ["Unit", "Product", "kWh", "t CO₂"], rows, note, 2)] if rows else []
    )


def _certificate_tables(total: Row) -> list[Table]:
    earned, owed = total["certificates"]["earned"], total["certificates"]["owed"]
    rows = [["Earned", number(earned, 3)], ["Owed", number(-owed, 3)], ["Surplus", number(earned - owed, 3)]]
    return [Table("Green certificates", ["", "MWh"], rows, has_total=True)] if earned or owed else []


def _period_name(site: Settings, line: Line, by: Settlement) -> str:
    return datetime.fromtimestamp(line.start, site.zone).strftime(PERIOD_NAMES[by])


def _ladder_tables(ledger: StoredLedger, booked: list[Line]) -> list[Table]:
    """The carbon position of each settlement period, and the ladder's tiers."""
    site = ledger.settings
    terms = (ledger.terms.get(booked[-1].terms) or ledger.terms.present).site
    carbon = terms.carbon
    if not carbon.price_per_t and not any(line.figures["cost"]["carbon"] for line in booked):
        return []
    base_per_t = window_of(terms, booked[-1]).now(carbon.price_per_t)
    periods = list(grouped(booked, carbon.settlement, site.zone))
    rows = [
        [
            _period_name(site, lines[0], carbon.settlement),
            tonnes(lines[-1].position_kg),
            number(lines[-1].tier),
            money(sum(line.figures["cost"]["carbon"] for line in lines)),
        ]
        for lines in periods[-MAX_LISTED_PERIODS:]
    ]
    note = (
        f"The net emissions of each {carbon.settlement}, from its start to its last step in this statement."
    )
    if any(line.adjustment for line in booked):
        note += " After a seal, it includes the adjustments."
    if len(periods) > MAX_LISTED_PERIODS:
        note += f" Only the last {MAX_LISTED_PERIODS} are listed."
    if carbon.ladder is None:
        price = (
            "the price of each step's time"
            if callable(carbon.price_per_t)
            else f"{money(base_per_t)} {site.currency}/t"
        )
        without_tier = [[name, position, cost] for name, position, _, cost in rows]
        return [
            Table(
                "Position", ["Period", "t CO₂", f"Cost, {site.currency}"], without_tier, f"{note} At {price}."
            )
        ]
    positions = Table("Position", ["Period", "t CO₂", "Tier", f"Cost, {site.currency}"], rows, note)
    reached = [lines[-1].tier for lines in periods]
    tiers = [
        [
            number(tier),
            _tier_range(carbon.ladder.tier_t, tier, carbon.ladder.tiers),
            money(tier_price_per_t(carbon, tier, base_per_t)),
            number(reached.count(tier)),
        ]
        for tier in range(min(0, *reached), carbon.ladder.tiers)
    ]
    headers = ["Tier", "Position, t", f"{site.currency}/t", "Periods ending in it"]
    return [positions, Table("The ladder", headers, tiers, "As in force at the statement's end.", 2)]


def _tier_range(width_t: float, tier: int, tiers: int) -> str:
    """Describe the positions that fall into a tier."""
    near_t = tier * width_t
    if tier == 0:
        return f"within ±{width_t:,g}" if tiers > 1 else "any"
    if abs(tier) == tiers - 1:
        return f"beyond {near_t:,g}".replace("-", "−")
    return f"{near_t:,g} to {near_t + (width_t if tier > 0 else -width_t):,g}".replace("-", "−")


def _period_table(site: Settings, steps: list[Line], total: Row) -> Table:
    """The totals by day, or by month in a long statement."""
    by: Settlement = "day" if steps[-1].end - steps[0].start <= MAX_LISTED_DAYS * DAY_S else "month"

    def cells(totals: Row) -> list[str]:
        amounts = ["–"] * 4
        if totals["basis"] != "gap":
            amounts = [
                money(totals["cost"]["total"]),
                *(tonnes(totals[f"{key}_kg"]) for key in ("scope1", "scope2", "emitted")),
            ]
        return [*amounts, percent(totals["metered_share"]), f"{totals['gap_hours']:,g}"]

    rows = [
        [_period_name(site, lines[0], by), *cells(row(lines, site.zone))]
        for lines in grouped(steps, by, site.zone)
    ]
    headers = [
        by.capitalize(),
        f"Cost, {site.currency}",
        "Scope 1, t",
        "Scope 2, t",
        "Emitted, t",
        "Metered",
        "Hours missing",
    ]
    return Table("", headers, [*rows, ["Total", *cells(total)]], has_total=True, wide=True)
