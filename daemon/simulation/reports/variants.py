"""The report of `backtest --vary`: each variant's cost and emissions, against the first."""

from daemon.report.charts import Axis, Chart, Trace
from daemon.report.colours import ACCENT, INK
from daemon.report.page import Notice, Page, Section, Table, number
from daemon.report.plan import moment
from daemon.simulation.reports.backtest import GOOD_SOURCES, MIN_SHOWN_UNMET_KWH
from daemon.simulation.variants import VariantResult
from ies_model.markets.ladder import KG_PER_T

COST_NOTE = "Costs are those of running the plant with iesd. What a variant costs to buy is not in them."


def headline(results: list[VariantResult]) -> str:
    """Say which variant costs least."""
    first = results[0]
    best = min(results, key=lambda result: result.score.cost)
    if best is first:
        return f"No variant costs less than the first, {first.variant.name}."
    saving = f"{number(first.score.cost - best.score.cost, 2)} {first.variant.settings.currency}"
    return f"{best.variant.name} costs least: {saving} less than the first variant."


def variants_table(results: list[VariantResult]) -> Table:
    first = results[0].score
    keys = list(results[0].variant.values)
    currency = results[0].variant.settings.currency
    rows = [
        [
            *variant.values.values(),
            number(score.cost, 2),
            number(first.cost - score.cost, 2),
            number(score.emitted_kg / KG_PER_T, 3),
            number((first.emitted_kg - score.emitted_kg) / KG_PER_T, 3),
        ]
        for variant, score, *_ in results
    ]
    headers = [*keys, f"Cost, {currency}", f"Saved, {currency}", "CO₂, t", "Saved, t"]
    return Table("", headers, rows, f"Savings are against the first row. {COST_NOTE}", len(keys), wide=True)


def warnings(results: list[VariantResult]) -> list[str]:
    """Sentences on repaired data, and on each variant's unmet load and cycles that fell back or warned."""
    lines = list(dict.fromkeys(note for result in results for note in result.variant.recording.notes))
    for variant, score, sources, codes in results:
        of_all = f"of {len(variant.recording.span)} cycles"
        for carrier, kwh in score.unmet_kwh.items():
            if kwh > MIN_SHOWN_UNMET_KWH:
                lines.append(f"{variant.name}: {number(kwh, 1)} kWh of {carrier} load are unmet.")
        for source, count in sources.items():
            if source not in GOOD_SOURCES:
                lines.append(f"{variant.name}: {count} {of_all} were decided by {source}.")
        for code, count in codes.items():
            lines.append(f"{variant.name}: {count} {of_all} warned of {code}.")
    return lines


def variants_page(results: list[VariantResult]) -> Page:
    first = results[0].score
    site = results[0].variant.settings
    window = results[0].variant.recording.window(site)
    start, end = (moment(time, site) for time in (window.times[0], window.times[-1] + window.step_s))
    title = " / ".join(key.removeprefix("devices.") for key in results[0].variant.values)
    axis = Axis(title, [" / ".join(result.variant.values.values()) for result in results])
    money = Trace("cost saved", [first.cost - result.score.cost for result in results], ACCENT)
    tonnes = Trace(
        "CO₂ saved", [(first.emitted_kg - result.score.emitted_kg) / KG_PER_T for result in results], INK
    )
    charts = [
        Chart("Cost saved against the first", site.currency, axis, [money], decimals=2),
        Chart("Emissions saved against the first", "t CO₂", axis, [tonnes], decimals=3),
    ]
    return Page(
        site.name,
        f"Variants from {start} to {end} ({site.timezone})",
        notices=[Notice(headline(results))],
        warnings=warnings(results),
        sections=[Section("Variants", [variants_table(results), *charts])],
    )
