"""The report of a backtest. The command prints the same table and sentences."""

from collections.abc import Callable
from datetime import datetime

import numpy as np

from daemon.report.charts import Axis, Chart, Trace, time_axis
from daemon.report.colours import ACCENT, GREY, INK, device_colours
from daemon.report.page import KeyFigure, Notice, Page, Section, Table, number
from daemon.report.plan import moment
from daemon.report.plan_charts import words
from daemon.simulation.backtest import LEAST_ROOM, Backtest
from daemon.simulation.baselines import LEAST_DAYS, batteries
from daemon.simulation.score import Score
from ies_model.accounts import flows
from ies_model.core.base import NEGLIGIBLE, Array
from ies_model.core.calendar import DAY_S
from ies_model.devices.component import Component, load_name
from ies_model.markets.ladder import KG_PER_T
from ies_model.markets.position import Position

COLOURS = {"rule": "#ee7f2d", "iesd": ACCENT, "hindsight": GREY}
RULES = {"rule": "rule", "filling_rule": "filling rule", "timer": "timer", "peak_guard": "peak guard"}
LEAST_UNMET_KWH = 0.05
SOUND_SOURCES = ("optimal", "near_optimal")
MOST_POINTS = 800  # of a line over the whole span
SHOWN_DAYS = 7  # step by step


def backtest_page(backtest: Backtest) -> Page:
    site, window = backtest.settings, backtest.window
    start, end = moment(window.times[0], site), moment(window.times[-1] + window.step_s, site)
    is_cheaper = backtest.iesd.cost <= backtest.cheapest_rule[1].cost
    return Page(
        site.name,
        f"Backtest from {start} to {end} ({site.timezone})",
        notices=[Notice(headline(backtest), _foresight(backtest), "good" if is_cheaper else "warning")],
        figures=_key_figures(backtest),
        warnings=warnings(backtest),
        sections=[
            Section(
                "The rules", [rules_table(backtest)], "A timer and a guard are tuned on the days before."
            ),
            Section(
                f"Saving against the {RULES[backtest.cheapest_rule[0]]}",
                [_saving_chart(backtest), _period_chart(backtest)],
            ),
            Section("The three controllers", [comparison(backtest), _cost_table(backtest)]),
            Section("Dispatch", _dispatch_charts(backtest), "What iesd's plant did at the end of the span."),
            Section("Stores", _level_charts(backtest), "The end of the span, step by step."),
            Section("Forecasts", _forecast_charts(backtest), "Each step as forecast in its own cycle."),
            Section("Assumptions", [Table("", [], [[line] for line in assumptions(backtest)], wide=True)]),
        ],
    )


def headline(backtest: Backtest) -> str:
    """Against the cheapest rule, since that is the one to beat."""
    name, rule = backtest.cheapest_rule
    saving, captured = rule.cost - backtest.iesd.cost, backtest.captured_against(rule)
    amount = f"{number(abs(saving), 2 * (abs(saving) < 10))} {backtest.settings.currency}"
    rival = f"the {RULES[name]}" + (
        f", the cheapest of {len(backtest.rules)} rules" if len(backtest.rules) > 1 else ""
    )
    if saving < -LEAST_ROOM:
        return f"iesd loses: it costs {amount} more than {rival}."
    result = f"iesd costs {amount} less than {rival}"
    if captured is None:
        return f"{result}; hindsight finds nothing to save."
    at_least = "" if backtest.perfect_foresight_is_optimum else "at least "
    return f"{result}, and captures {at_least}{number(100 * captured, 1)}% of the possible saving."


def rules_table(backtest: Backtest) -> Table:
    def how(name: str) -> str:
        own = backtest.baselines[name].settings if name in backtest.baselines else {}
        if name == "timer":
            spans = [(own[f"{flow}_hours"], own[f"{flow}_from_hour"]) for flow in ("charge", "discharge")]
            return "Charges for {} h from {:02}:00, discharges for {} h from {:02}:00".format(
                *spans[0], *spans[1]
            )
        if name == "peak_guard":
            return f"Stays full, and holds {number(own['ceiling_kw'])} kW or the peak so far"
        return "The CHP fills the tank" if name == "filling_rule" else "Follows the loads"

    rows = [
        [RULES[name], how(name), number(own.cost, 2), number(own.cost - backtest.iesd.cost, 2)]
        for name, own in sorted(backtest.rules.items(), key=lambda pair: pair[1].cost)
    ]
    currency = backtest.settings.currency
    return Table(
        "", ["Against", "How it runs", f"Cost, {currency}", "iesd saves"], rows, text_columns=2, wide=True
    )


def _foresight(backtest: Backtest) -> str:
    times = {name: backtest.settings.of_series(name).published_at for name in backtest.known}
    published = "".join(
        f" {name} is known from {time} on the day before." for name, time in times.items() if time
    )
    ahead = [name for name, time in times.items() if not time]
    if not backtest.forecast:
        which = "Every other series" if published else "Every series"
        return f"{published} {which} is taken as known a horizon ahead, which no real site has.".lstrip()
    by_helpers: dict[str, list[str]] = {}
    for name, own in backtest.forecast.items():
        by_helpers.setdefault(f" (with {', '.join(own)})" if own else "", []).append(name)
    made = [", ".join(names) + helpers for helpers, names in by_helpers.items()]
    known = f" Taken as known a horizon ahead: {', '.join(ahead)}." if ahead else ""
    return f"Forecast by iesd from history: {'; '.join(made)}.{known}{published}"


def _untuned(backtest: Backtest) -> list[str]:
    if backtest.baselines or not batteries(backtest.settings):
        return []
    return [
        f"No timer or peak guard was tried, since they need {LEAST_DAYS} days of history before the span."
    ]


def assumptions(backtest: Backtest) -> list[str]:
    site, carrier_values = backtest.settings, backtest.carrier_values
    lines = [
        _foresight(backtest),
        "The rule knows no price: a heat-led CHP with the tank, then the other units, cheapest first, and "
        "the battery for self-consumption. It shifts, substitutes and curtails no load.",
        *_untuned(backtest),
        "Hindsight is the optimum of one solve over the whole span."
        if backtest.perfect_foresight_is_optimum
        else "Hindsight is a lower bound, since the span was not solved exactly. Its other figures "
        "are only a guide.",
    ]
    if backtest.recording.parts > 1:
        minutes = backtest.window.step_s // 60 // backtest.recording.parts
        lines.append(
            f"The plant runs every {minutes} minutes, as the data does. Hindsight sees the steps' means."
        )
    if backtest.faults:
        faults = ", and has seeded faults" if backtest.faults.trips else ""
        lines.append(
            f"iesd's plant lags and its sensors are noisy{faults}; rule and hindsight have the ideal one. "
            f"iesd planned again within a step {backtest.loop.replans} times."
        )
    if backtest.iesd.gained_kwh:
        prices = ", ".join(
            f"{key} {carrier_values.kept_per_kwh(key):.3f}"
            for key in backtest.iesd.gained_kwh
            if key in site.carriers
        )
        lines.append(
            f"Energy left in stores, and shifted load still owed, count for all three in {site.currency}/kWh "
            f"at: {prices}. Hindsight must leave the stores as full as iesd did."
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
    lines, steps = list(backtest.recording.notes), backtest.window.steps
    for name, own in backtest.controllers.items():
        lines += [
            f"{name} leaves {number(kwh, 1)} kWh of {carrier} load unmet."
            for carrier, kwh in own.unmet_kwh.items()
            if kwh > LEAST_UNMET_KWH
        ]
    lines += [
        f"{count} of {steps} cycles were decided by {source}."
        for source, count in backtest.loop.sources.items()
        if source not in SOUND_SOURCES
    ]
    return lines + [
        f"{count} of {steps} cycles warned of {code}." for code, count in backtest.loop.warnings.items()
    ]


def _key_figures(backtest: Backtest) -> list[KeyFigure]:
    name, rule = backtest.cheapest_rule

    def change(saved: float, of: float) -> str:
        return f"{number(100 * saved / of, 1)}% of the {RULES[name]}'s" if of > 0 else ""

    currency, captured = backtest.settings.currency, backtest.captured_against(rule)
    saving, saving_kg = rule.cost - backtest.iesd.cost, rule.emitted_kg - backtest.iesd.emitted_kg
    kind = "optimum" if backtest.perfect_foresight_is_optimum else "bound"
    return [
        KeyFigure("Cost saved", number(saving), currency, change(saving, rule.cost)),
        KeyFigure(
            "Emissions saved", number(saving_kg / KG_PER_T, 2), "t CO₂", change(saving_kg, rule.emitted_kg)
        ),
        KeyFigure(
            "Possible saving",
            number(rule.cost - backtest.perfect_foresight.cost),
            currency,
            f"hindsight's {kind}",
        ),
        KeyFigure(
            "Captured", "–" if captured is None else number(100 * captured, 1), "%", "of the possible saving"
        ),
    ]


def _row(backtest: Backtest, label: str, figure: Callable[[Score], float], decimals: int = 0) -> list[str]:
    return [label, *(number(figure(own), decimals) for own in backtest.controllers.values())]


def _headers(backtest: Backtest) -> list[str]:
    return ["", "rule", "iesd", "hindsight" if backtest.perfect_foresight_is_optimum else "hindsight (bound)"]


def comparison(backtest: Backtest) -> Table:
    scores = backtest.controllers.values()

    def each(label: str, tables: list[dict[str, float]], always: bool = False) -> list[list[str]]:
        shown = [key for key in tables[0] if always or any(abs(own[key]) >= 0.5 for own in tables)]
        return [[label.format(key), *(number(own[key]) for own in tables)] for key in shown]

    rows = [
        _row(backtest, f"Cost, {backtest.settings.currency}", lambda own: own.cost),
        _row(backtest, "Emitted, t CO2", lambda own: own.emitted_kg / KG_PER_T, 2),
        *each("Starts of {}", [own.starts for own in scores], always=True),
        *each("Running hours of {}", [own.running_hours for own in scores]),
        *each("Full cycles of {}", [own.cycles for own in scores]),
        *each("Peak import of {}, kW", [own.peak_import_kw for own in scores]),
        _row(backtest, "Renewables curtailed, kWh", lambda own: own.curtailed_kwh),
        *(
            each("Dumped {}, kWh", [own.dumped_kwh for own in scores])
            or [["Dumped energy, kWh", "0", "0", "0"]]
        ),
        *(
            each("Unmet {} load, kWh", [own.unmet_kwh for own in scores])
            or [["Unmet load, kWh", "0", "0", "0"]]
        ),
        *each("Change in stored {}, kWh", [own.gained_kwh for own in scores]),
    ]
    return Table("Results", _headers(backtest), rows)


def _cost_table(backtest: Backtest) -> Table:
    rows = []
    for part in backtest.perfect_foresight.cost_parts:
        amounts = [float(np.sum(own.cost_parts.get(part, 0))) for own in backtest.controllers.values()]
        if max(map(abs, amounts)) > NEGLIGIBLE:
            rows.append([words(part), *(number(amount) for amount in amounts)])
    total = _row(backtest, "Total", lambda own: own.cost)
    return Table(
        f"Cost by part, {backtest.settings.currency}", _headers(backtest), [*rows, total], has_total=True
    )


def _savings(backtest: Backtest) -> dict[str, Array]:
    """In each step."""
    return {
        name: backtest.cheapest_rule[1].step_costs - backtest.controllers[name].step_costs
        for name in ("hindsight", "iesd")
    }


def _saving_chart(backtest: Backtest) -> Chart:
    window = backtest.window
    shown = np.arange(window.steps)[:: -(window.steps // MOST_POINTS + 1)][::-1]
    traces = [
        Trace(name, np.cumsum(own)[shown], COLOURS[name], "line") for name, own in _savings(backtest).items()
    ]
    return Chart("So far", backtest.settings.currency, time_axis(window.times[shown], window.zone), traces)


def _period_chart(backtest: Backtest) -> Chart:
    window = backtest.window
    unit, pattern = ("month", "%b %Y") if window.steps * window.step_s > 62 * DAY_S else ("day", "%d %b")
    labels = np.array(
        [datetime.fromtimestamp(time, window.zone).strftime(pattern) for time in window.times.tolist()]
    )
    firsts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
    traces = [
        Trace(name, np.add.reduceat(own, firsts), COLOURS[name]) for name, own in _savings(backtest).items()
    ]
    axis = Axis("", labels[firsts].tolist())
    return Chart(f"In each {unit}", backtest.settings.currency, axis, traces, stacked=False)


def _last_days(backtest: Backtest) -> tuple[slice, Axis]:
    window = backtest.window
    shown = slice(-SHOWN_DAYS * DAY_S // window.step_s, None)
    return shown, time_axis(window.times[shown], window.zone)


def _dispatch_charts(backtest: Backtest) -> list[Chart]:
    (shown, axis), site, charts = _last_days(backtest), backtest.settings, []
    posted, colours = flows(site, backtest.iesd.fields, backtest.window), device_colours(site)
    for carrier in site.loads:
        traces = [
            Trace("load" if name == load_name(carrier) else name, flow_kw[shown], colours[name])
            for name, flow_kw in posted[carrier].items()
            if np.abs(flow_kw[shown]).max() > NEGLIGIBLE
        ]
        charts += [Chart(words(carrier), "kW", axis, traces, wide=True)] * bool(traces)
    return charts


def _level_charts(backtest: Backtest) -> list[Chart]:
    shown, axis = _last_days(backtest)
    return [
        Chart(
            device,
            "% full",
            axis,
            [
                Trace(
                    name, 100 * backtest.controllers[name].fields[device]["soc"][shown], COLOURS[name], "line"
                )
                for name in ("rule", "iesd")
            ],
            limits=(0, 102),
        )
        for device, fields in backtest.iesd.fields.items()
        if "soc" in fields
    ]


def _forecast_charts(backtest: Backtest) -> list[Chart]:
    (shown, axis), charts = _last_days(backtest), []
    for name in backtest.forecast:
        traces = [
            Trace("actual", backtest.window.series[name][shown], INK, "line"),
            Trace("forecast", backtest.loop.expected[name][shown], ACCENT, "line", dashed=True),
        ]
        mean, error = (backtest.errors(name)[key] for key in ("mean", "mean_absolute_error"))
        note = (
            ""
            if error is None
            else f"Over the whole span it is off by {error:,.1f} on a mean of {mean:,.1f}."
        )
        charts.append(Chart(name, "", axis, traces, note, decimals=1))
    return charts
