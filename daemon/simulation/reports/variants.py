"""The report of `backtest --vary`: each variant's cost and emissions, against the first."""

from daemon.report.charts import Axis, Chart, Trace
from daemon.report.colours import ACCENT, ALARM, INK
from daemon.report.page import Notice, Page, Section, Table, number
from daemon.report.plan import moment
from daemon.simulation.partial_periods import YEAR_HOURS, partial_charges
from daemon.simulation.reports.backtest import GOOD_SOURCES
from daemon.simulation.score import MIN_UNMET_KWH
from daemon.simulation.variants import VariantResult
from ies_model.markets.ladder import KG_PER_T


def headline(results: list[VariantResult]) -> str:
    """Say which variant costs least, and which pays back soonest."""
    first = results[0]
    if first.score.leaves_load_unmet:
        return f"No saving is claimed, since the first variant, {first.variant.name}, leaves load unmet."
    best = max(results, key=lambda result: result.yearly_saving(first) or 0)
    if best is first:
        return f"No variant costs less than the first, {first.variant.name}."
    saving = f"{number(best.yearly_saving(first) or 0)} {first.variant.settings.currency}"
    text = f"{best.variant.name} costs least to run: {saving} a year less than the first variant."
    paybacks = {
        result.variant.name: years for result in results if (years := result.payback_years(first)) is not None
    }
    if paybacks:
        quickest = min(paybacks, key=paybacks.__getitem__)
        text += f" {quickest} pays back soonest, in {number(paybacks[quickest], 1)} years."
    return text


def variants_table(results: list[VariantResult]) -> Table:
    first = results[0]
    keys, currency = list(first.variant.values), first.variant.settings.currency
    headers = [
        *keys,
        f"Cost, {currency}",
        f"Saved, {currency}",
        "CO₂, t",
        "Saved, t",
        f"Saved a year, {currency}",
    ]
    if first.variant.investment is not None:
        headers += [f"Investment, {currency}", "Payback, years"]
    rows = []
    for result in results:
        score, yearly = result.score, result.yearly_saving(first)
        row = [
            *result.variant.values.values(),
            number(score.cost, 2),
            number(first.score.cost - score.cost, 2),
            number(score.emitted_kg / KG_PER_T, 3),
            number((first.score.emitted_kg - score.emitted_kg) / KG_PER_T, 3),
            "load unmet" if yearly is None else number(yearly),
        ]
        if result.variant.investment is not None:
            years = result.payback_years(first)
            no_payback = "–" if result is first or yearly is None else "never"
            row += [number(result.variant.investment), no_payback if years is None else number(years, 1)]
        rows.append(row)
    return Table("", headers, rows, _table_note(first), len(keys), wide=True)


def _table_note(first: VariantResult) -> str:
    site = first.variant.settings
    window = first.variant.recording.window(site)
    note = "Savings are against the first row. Costs are those of running the plant with iesd."
    if first.variant.investment is None:
        note += " What a variant costs to buy is not in them; give it with --investment."
    else:
        note += " The payback is the investment beyond the first row's ÷ the yearly saving, with no interest."
    if (hours := float(window.hours.sum())) < 0.99 * YEAR_HOURS:
        note += f" The year is scaled up from {hours / 24:.3g} days, and other seasons may differ."
    if partial_charges(site, first.score, window):
        note += (
            " The span's cost has a whole period's demand charge; the year counts it once for each period."
        )
    return note


def warnings(results: list[VariantResult]) -> list[str]:
    """Sentences on repaired data, and on each variant's unmet load and cycles that fell back or warned."""
    lines = list(dict.fromkeys(note for result in results for note in result.variant.recording.notes))
    for variant, score, sources, codes in results:
        of_all = f"of {len(variant.recording.span)} cycles"
        for carrier, kwh in score.unmet_kwh.items():
            if kwh > MIN_UNMET_KWH:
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
    money = Trace(
        "cost saved", [first.cost - result.score.cost for result in results], ACCENT, loss_colour=ALARM
    )
    tonnes = Trace(
        "CO₂ saved",
        [(first.emitted_kg - result.score.emitted_kg) / KG_PER_T for result in results],
        INK,
        loss_colour=ALARM,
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
