"""The report of a backtest. The command prints the same table and sentences."""

from collections.abc import Callable

import numpy as np

from daemon.report.page import Notice, Page, Section, Table, number
from daemon.report.plan import moment
from daemon.report.plan_charts import words
from daemon.report.saving import RULE_LABELS
from daemon.simulation.backtest import COST_TOLERANCE, Backtest
from daemon.simulation.baselines import MIN_HISTORY_DAYS, batteries
from daemon.simulation.reports.backtest_charts import (
    dispatch_charts,
    forecast_charts,
    period_chart,
    saving_chart,
    soc_charts,
)
from daemon.simulation.reports.backtest_headline import headline, key_figures, running_saving
from daemon.simulation.score import MIN_UNMET_KWH, Score
from ies_model.core.base import NEGLIGIBLE
from ies_model.devices.component import Component
from ies_model.markets.ladder import KG_PER_T
from ies_model.markets.position import Position

GOOD_SOURCES = ("optimal", "near_optimal")  # of a decision; any other gets a warning


def backtest_page(backtest: Backtest) -> Page:
    site, window = backtest.settings, backtest.window
    start, end = moment(window.times[0], site), moment(window.times[-1] + window.step_s, site)
    saving = running_saving(backtest)
    is_cheaper = saving is not None and saving >= -COST_TOLERANCE
    return Page(
        site.name,
        f"Backtest from {start} to {end} ({site.timezone})",
        notices=[
            Notice(headline(backtest), _known_ahead_note(backtest), "good" if is_cheaper else "warning")
        ],
        figures=key_figures(backtest),
        warnings=warnings(backtest),
        sections=[
            Section(
                "The rules", [rules_table(backtest)], "A timer and a guard are tuned on the days before."
            ),
            Section(
                f"Saving against the {RULE_LABELS[backtest.cheapest_rule[0]]}",
                [] if saving is None else [saving_chart(backtest), period_chart(backtest)],
                "Running cost only." if backtest.partial_charges(backtest.iesd) else "",
            ),
            Section("The controllers", [comparison(backtest), _cost_table(backtest)]),
            Section("Dispatch", dispatch_charts(backtest), "What iesd's plant did at the end of the span."),
            Section("Stores", soc_charts(backtest), "The end of the span, step by step."),
            Section("Forecasts", forecast_charts(backtest), "Each step as forecast in its own cycle."),
            Section("Assumptions", [Table("", [], [[line] for line in assumptions(backtest)], wide=True)]),
        ],
    )


def rules_table(backtest: Backtest) -> Table:
    """A row for each rule-based controller, cheapest first."""

    def description(name: str) -> str:
        settings = backtest.baselines[name].settings if name in backtest.baselines else {}
        if name == "timer":
            spans = [
                (settings[f"{flow}_hours"], settings[f"{flow}_from_hour"]) for flow in ("charge", "discharge")
            ]
            return "Charges for {} h from {:02}:00, discharges for {} h from {:02}:00".format(
                *spans[0], *spans[1]
            )
        if name == "peak_guard":
            return f"Stays full, and holds {number(settings['ceiling_kw'])} kW or the peak so far"
        return "The CHP fills the tank" if name == "filling_rule" else "Follows the loads"

    amounts = {"Cost": "cost", "Running cost": "running_cost"}
    if not backtest.partial_charges(backtest.iesd):
        del amounts["Running cost"]
    rows = []
    for name, run in sorted(backtest.rules.items(), key=lambda pair: pair[1].cost):
        costs = {"cost": run.cost, "running_cost": float(backtest.running_costs(run).sum())}
        savings = backtest.saving_against(run)
        rows.append([RULE_LABELS[name], description(name)])
        for key in amounts.values():
            saving = savings[key]
            rows[-1] += [number(costs[key], 2), "load unmet" if saving is None else number(saving, 2)]
    headers = ["Against", "How it runs"]
    for label in amounts:
        headers += [f"{label}, {backtest.settings.currency}", "iesd saves"]
    return Table("", headers, rows, text_columns=2, wide=True)


def _known_ahead_note(backtest: Backtest) -> str:
    """Say which series iesd had to forecast, and which were taken as known."""
    times = {name: backtest.settings.of_series(name).published_at for name in backtest.known}
    published = "".join(
        f" {name} is known from {time} on the day before." for name, time in times.items() if time
    )
    ahead = [name for name, time in times.items() if not time]
    if not backtest.forecast:
        which = "Every other series" if published else "Every series"
        return f"{published} {which} is taken as known a horizon ahead, which no real site has.".lstrip()
    by_regressors: dict[str, list[str]] = {}
    for name, regressors in backtest.forecast.items():
        by_regressors.setdefault(f" (with {', '.join(regressors)})" if regressors else "", []).append(name)
    made = [", ".join(names) + suffix for suffix, names in by_regressors.items()]
    known = f" Taken as known a horizon ahead: {', '.join(ahead)}." if ahead else ""
    return f"Forecast by iesd from history: {'; '.join(made)}.{known}{published}"


def _untuned_note(backtest: Backtest) -> list[str]:
    """Say so if the site has a battery, but no baseline was tuned for it."""
    if backtest.baselines or not batteries(backtest.settings):
        return []
    return [
        f"No timer or peak guard was tried, since they need {MIN_HISTORY_DAYS} days of history "
        "before the span."
    ]


def assumptions(backtest: Backtest) -> list[str]:
    """What a reader must know to judge the figures, as sentences."""
    site, carrier_values = backtest.settings, backtest.carrier_values
    lines = [
        _known_ahead_note(backtest),
        "The rule knows no price: a heat-led CHP with the tank, then the other units, cheapest first, and "
        "the battery for self-consumption. It shifts, substitutes and curtails no load.",
        *_untuned_note(backtest),
        "Hindsight is the optimum of one solve over the whole span."
        if backtest.perfect_foresight_is_optimum
        else "Hindsight is a lower bound, since the span was not solved exactly. Its other figures "
        "are only a guide.",
    ]
    if backtest.recording.substeps > 1:
        minutes = backtest.window.step_s // 60 // backtest.recording.substeps
        lines.append(
            f"The plant runs every {minutes} minutes, as the data does. Hindsight sees the steps' means."
        )
    if backtest.pieces > 1:
        lines.append(
            f"iesd ran in {backtest.pieces} pieces, cut where settlement periods close. Each later one had a "
            "day to warm up."
        )
    if backtest.faults:
        faults = ", and has seeded faults" if backtest.faults.trips else ""
        lines.append(
            f"iesd's plant lags and its sensors are noisy{faults}; rule and hindsight have the ideal one. "
            f"iesd planned again within a step {backtest.loop.replans} times."
        )
    if backtest.iesd.gained_kwh:
        prices = ", ".join(
            f"{key} {carrier_values.stored_per_kwh(key):.3f}"
            for key in backtest.iesd.gained_kwh
            if key in site.carriers
        )
        lines.append(
            f"Energy left in storage, and shifted load still owed, count for all three in "
            f"{site.currency}/kWh at: {prices}. Hindsight must leave the storage as full as iesd did."
        )
    lines.append(
        "Unmet load costs twice the dearest way of meeting it. Energy dumped without a dump device costs "
        "whatever making it could have earned."
    )
    counters: list[Component | Position] = [*site.devices.values(), site.bonuses]
    charges = any(counter.settlements for counter in counters)
    charges |= any(supply.peaks for supply in site.connections.values())
    if charges or site.carbon.ladder or site.certificates:
        lines.append(
            "Peaks, budgets and positions start from zero, and the last period closes with the span. "
            "So a span of whole periods gives the truest figures."
        )
    return lines


def warnings(backtest: Backtest) -> list[str]:
    """Sentences on repaired data, unmet load, and cycles that fell back or warned."""
    lines = list(backtest.recording.notes)
    if backtest.why_uncut:
        lines.append(f"--jobs had no effect: the span ran in one piece, since {backtest.why_uncut}.")
    steps = backtest.window.steps
    for name, run in (backtest.rules | backtest.controllers).items():
        lines += [
            f"{name} leaves {number(kwh, 1)} kWh of {carrier} load unmet."
            for carrier, kwh in run.unmet_kwh.items()
            if kwh > MIN_UNMET_KWH
        ]
    lines += [
        f"{count} of {steps} cycles were decided by {source}."
        for source, count in backtest.loop.sources.items()
        if source not in GOOD_SOURCES
    ]
    return lines + [
        f"{count} of {steps} cycles warned of {code}." for code, count in backtest.loop.warnings.items()
    ]


def _row(backtest: Backtest, label: str, figure: Callable[[Score], float], decimals: int = 0) -> list[str]:
    """A table row with one figure for each controller that is compared."""
    return [label, *(number(figure(run), decimals) for run in backtest.compared.values())]


def _headers(backtest: Backtest) -> list[str]:
    labels = RULE_LABELS | (
        {} if backtest.perfect_foresight_is_optimum else {"hindsight": "hindsight (bound)"}
    )
    return ["", *(labels.get(name, name) for name in backtest.compared)]


def comparison(backtest: Backtest) -> Table:
    """The main figures of the plain and the cheapest rule, iesd and perfect foresight, side by side."""
    scores = backtest.compared.values()

    def rows_by_key(label: str, tables: list[dict[str, float]], always: bool = False) -> list[list[str]]:
        """A row for each device or carrier. Unless `always`, rows that round to zero are left out."""
        shown = [key for key in tables[0] if always or any(abs(table[key]) >= 0.5 for table in tables)]
        return [[label.format(key), *(number(table[key]) for table in tables)] for key in shown]

    rows = [
        _row(backtest, f"Cost, {backtest.settings.currency}", lambda run: run.cost),
        _row(backtest, "Emitted, t CO2", lambda run: run.emitted_kg / KG_PER_T, 2),
        *rows_by_key("Starts of {}", [run.starts for run in scores], always=True),
        *rows_by_key("Running hours of {}", [run.running_hours for run in scores]),
        *rows_by_key("Full cycles of {}", [run.cycles for run in scores]),
        *rows_by_key("Peak import of {}, kW", [run.peak_import_kw for run in scores]),
        _row(backtest, "Renewables curtailed, kWh", lambda run: run.curtailed_kwh),
        *(
            rows_by_key("Dumped {}, kWh", [run.dumped_kwh for run in scores])
            or [["Dumped energy, kWh", *["0"] * len(scores)]]
        ),
        *(
            rows_by_key("Unmet {} load, kWh", [run.unmet_kwh for run in scores])
            or [["Unmet load, kWh", *["0"] * len(scores)]]
        ),
        *rows_by_key("Change in stored {}, kWh", [run.gained_kwh for run in scores]),
    ]
    return Table("Results", _headers(backtest), rows)


def _cost_table(backtest: Backtest) -> Table:
    rows = []
    for part in backtest.perfect_foresight.cost_parts:
        amounts = [float(np.sum(run.cost_parts.get(part, 0))) for run in backtest.compared.values()]
        if max(map(abs, amounts)) > NEGLIGIBLE:
            rows.append([words(part), *(number(amount) for amount in amounts)])
    total = _row(backtest, "Total", lambda run: run.cost)
    return Table(
        f"Cost by part, {backtest.settings.currency}", _headers(backtest), [*rows, total], has_total=True
    )
