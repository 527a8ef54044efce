"""The report of one plan."""

from dataclasses import asdict
from datetime import datetime

import numpy as np

from daemon.report.charts import Chart, Trace, time_axis
from daemon.report.colours import colours_for
from daemon.report.ladder import ladder_chart, tier_price_per_t
from daemon.report.page import KeyFigure, Notice, Page, Section, Table, number
from daemon.report.plan_charts import PlanCharts, words
from ies_model.core.base import NEGLIGIBLE
from ies_model.core.window import Window
from ies_model.markets.ladder import KG_PER_T
from ies_model.plan import Plan
from ies_model.site import Site


def plan_page(site: Site, plan: Plan, window: Window) -> Page:
    """The page that `iesd plan --report` writes. The operator's page reuses its sections."""
    charts = PlanCharts(site, plan, window)
    hours = window.steps * window.step_hours
    stopped_early = Notice(
        "The solver's time ran out.", f"This plan is within {plan.gap:.2%} of the best.", "warning"
    )
    return Page(
        site.name,
        f"Plan for {hours:g} hours from {moment(plan.times[0], site)} ({site.timezone})",
        notices=[stopped_early] if plan.status == "time_limit" else [],
        figures=_key_figures(site, plan, window),
        warnings=plan.warnings,
        sections=[
            Section("Balances", charts.balances(), "Above zero: what is supplied. Below: what is taken."),
            Section("Storage", charts.storage()),
            Section("Demand response", charts.demand_response()),
            Section("Limits across devices", charts.limits()),
            Section("Reserves", charts.reserves()),
            Section("Commitments", charts.commitments()),
            Section(
                "Prices and marginal costs",
                charts.prices(),
                "A marginal cost is what one more kWh, or tonne, would add to the cost of this plan.",
            ),
            Section("Carbon", _carbon_blocks(site, plan, window)),
            Section(
                "Cost",
                [
                    _cost_chart(site, plan),
                    _cost_table(site, plan),
                    *_demand_charge_tables(site, plan, window),
                    *_bonus_tables(site, plan, window),
                ],
            ),
        ],
    )


def moment(time: float, site: Site) -> str:
    """Format a time in the site's zone, such as `Tue 10 Mar 2026, 11:00`."""
    return f"{datetime.fromtimestamp(int(time), site.zone):%a %d %b %Y, %H:%M}"


def _key_figures(site: Site, plan: Plan, window: Window) -> list[KeyFigure]:
    carbon = site.carbon
    position_kg = window.state.carbon.position_kg
    tier = carbon.tier(position_kg)
    price = f"{number(tier_price_per_t(carbon, tier, window.now(carbon.price_per_t)))} {site.currency}/t"
    unmet_kwh = window.step_hours * sum(float(load["shortfall_kw"].sum()) for load in plan.loads.values())
    included = "carbon included" if carbon.price_per_t else ""
    if plan.cost.demand_charge > NEGLIGIBLE:
        included = f"{number(plan.cost.demand_charge)} of it for a new peak, which is billed once"
    position = KeyFigure(
        f"The {carbon.settlement}'s carbon position",
        number(position_kg / KG_PER_T, 2),
        "t CO₂",
        f"tier {number(tier)}, at {price}" if carbon.ladder else f"at a flat {price}",
    )
    return [
        KeyFigure("Planned cost", number(plan.cost.total), site.currency, included),
        KeyFigure(
            "Planned emissions",
            number(plan.carbon.emitted_kg / KG_PER_T, 2),
            "t CO₂",
            f"{number(plan.carbon.net_kg / KG_PER_T, 2)} t net",
        ),
        *([position] if carbon.price_per_t else []),
        KeyFigure(
            "Unmet load", number(unmet_kwh), "kWh", "" if unmet_kwh > NEGLIGIBLE else "every load is met"
        ),
    ]


def _carbon_blocks(site: Site, plan: Plan, window: Window) -> list[Chart | Table]:
    """The carbon section. It shows the position only where carbon has a price."""
    if site.carbon.price_per_t:
        return [ladder_chart(site, plan, window), _carbon_table(site, plan)]
    return [_carbon_table(site, plan)] if plan.carbon.emitted_kg or site.certificates else []


def _carbon_table(site: Site, plan: Plan) -> Table:
    totals, certificates = plan.carbon, plan.accounts.certificates
    tonnes = {
        "Emitted": totals.emitted_kg,
        "Free allowance": -totals.allowance_kg,
        "Offset by certificates": -totals.offset_kg,
        "Net": totals.net_kg,
    }
    earned, owed = (number(certificates[key].sum(), 2) for key in ("earned", "owed"))
    return Table(
        "Emissions of this plan",
        ["", "t CO₂"],
        [(label, number(kg / KG_PER_T, 2)) for label, kg in tonnes.items()],
        note=f"It earns {earned} green certificates and owes {owed}." if site.certificates else "",
        has_total=True,
    )


def _cost_chart(site: Site, plan: Plan) -> Chart:
    colours = colours_for(plan.accounts.cost)
    traces = [
        Trace(words(part), amounts, colours[part])
        for part, amounts in plan.accounts.cost.items()
        if np.abs(amounts).max() > NEGLIGIBLE
    ]
    return Chart("Cost of each step", site.currency, time_axis(plan.times, site.zone), traces, decimals=2)


def _cost_table(site: Site, plan: Plan) -> Table:
    rows = [
        (words(part), number(amount, 2))
        for part, amount in asdict(plan.cost).items()
        if abs(amount) > NEGLIGIBLE or part == "total"
    ]
    return Table("Cost by part", ["", site.currency], rows, has_total=True)


def _demand_charge_tables(site: Site, plan: Plan, window: Window) -> list[Table]:
    """A table with a row for each demand charge, or no table."""
    rows = []
    for name, supply in site.connections.items():
        for peak in (*supply.peaks, *supply.rebates):
            device_window = window.of(name)
            import_kw = plan.devices[name]["import_kw"]
            charge = peak.charge
            reached_kw = peak.reached_kw(device_window)
            rows.append(
                (
                    f"{name} {peak.name}".strip() + f" ({charge.settlement})",
                    number(reached_kw[0]),
                    number(peak.floors_kw(reached_kw, device_window)[0]),
                    number((import_kw * charge.counts(device_window)).max()),
                    number(device_window.now(charge.price_per_kw), 2),
                    number(peak.step_costs(import_kw, device_window).sum(), 2),
                )
            )
    money = [f"{site.currency}/kW", site.currency]
    headers = ["Supply", "Peak so far, kW", "Agreed or ratchet, kW", "Planned peak, kW", *money]
    note = "A plan pays the whole period's charge for a rise above the peak that it has already reached."
    return [Table("Demand charge", headers, rows, note, wide=True)] if rows else []


def _bonus_tables(site: Site, plan: Plan, window: Window) -> list[Table]:
    """A table with a row for each device that earns a bonus, or no table."""
    rows = []
    fields = site.bonuses.with_exported(plan.fields)
    for name, claim in site.bonuses.claims.items():
        device_window = window.of(name)
        budget = claim.budget
        hours = ["none", "", ""]
        if budget:
            planned_hours = claim.budget_hours(fields[name], device_window).sum()
            hours = [
                f"{number(budget.hours)} a {budget.settlement}",
                number(device_window.device_state.bonus_hours, 1),
                number(planned_hours, 1),
            ]
        rows.append((name, *hours, number(claim.earned(fields[name], device_window).sum(), 2)))
    headers = ["Device", "Budget, full-load hours", "Used so far", "Planned", site.currency]
    return [Table("Bonus", headers, rows, wide=True)] if rows else []
