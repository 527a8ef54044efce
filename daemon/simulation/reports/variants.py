"""The report of `backtest --vary`: each variant's cost and emissions, against the first."""

from daemon.report.charts import Axis, Chart, Trace
from daemon.report.colours import ACCENT, INK
from daemon.report.page import Notice, Page, Section, Table, number
from daemon.report.plan import moment
from daemon.simulation.reports.backtest import LEAST_UNMET_KWH, SOUND_SOURCES
from daemon.simulation.variants import Tried
from ies_model.markets.ladder import KG_PER_T

NOTE = "Costs are those of running the plant with iesd. What a variant costs to buy is not in them."


def headline(tried: list[Tried]) -> str:
    first, best = tried[0], min(tried, key=lambda own: own.score.cost)
    if best is first:
        return f"No variant costs less than the first, {first.variant.name}."
    saving = f"{number(first.score.cost - best.score.cost, 2)} {first.variant.settings.currency}"
    return f"{best.variant.name} costs least: {saving} less than the first variant."


def variants_table(tried: list[Tried]) -> Table:
    first, keys = tried[0].score, list(tried[0].variant.values)
    currency = tried[0].variant.settings.currency
    rows = [
        [
            *variant.values.values(),
            number(score.cost, 2),
            number(first.cost - score.cost, 2),
            number(score.emitted_kg / KG_PER_T, 3),
            number((first.emitted_kg - score.emitted_kg) / KG_PER_T, 3),
        ]
        for variant, score, *_ in tried
    ]
    headers = [*keys, f"Cost, {currency}", f"Saved, {currency}", "CO₂, t", "Saved, t"]
    return Table("", headers, rows, f"Savings are against the first row. {NOTE}", len(keys), wide=True)


def warnings(tried: list[Tried]) -> list[str]:
    lines = list(dict.fromkeys(note for own in tried for note in own.variant.recording.notes))
    for variant, score, sources, codes in tried:
        of_all = f"of {len(variant.recording.span)} cycles"
        lines += [
            f"{variant.name}: {line}."
            for line in (
                *(
                    f"{number(kwh, 1)} kWh of {carrier} load are unmet"
                    for carrier, kwh in score.unmet_kwh.items()
                    if kwh > LEAST_UNMET_KWH
                ),
                *(
                    f"{count} {of_all} were decided by {source}"
                    for source, count in sources.items()
                    if source not in SOUND_SOURCES
                ),
                *(f"{count} {of_all} warned of {code}" for code, count in codes.items()),
            )
        ]
    return lines


def variants_page(tried: list[Tried]) -> Page:
    first, site = tried[0].score, tried[0].variant.settings
    window = tried[0].variant.recording.window(site)
    start, end = (moment(time, site) for time in (window.times[0], window.times[-1] + window.step_s))
    title = " / ".join(key.removeprefix("devices.") for key in tried[0].variant.values)
    axis = Axis(title, [" / ".join(own.variant.values.values()) for own in tried])
    money = Trace("cost saved", [first.cost - own.score.cost for own in tried], ACCENT)
    tonnes = Trace("CO₂ saved", [(first.emitted_kg - own.score.emitted_kg) / KG_PER_T for own in tried], INK)
    charts = [
        Chart("Cost saved against the first", site.currency, axis, [money], decimals=2),
        Chart("Emissions saved against the first", "t CO₂", axis, [tonnes], decimals=3),
    ]
    return Page(
        site.name,
        f"Variants from {start} to {end} ({site.timezone})",
        notices=[Notice(headline(tried))],
        warnings=warnings(tried),
        sections=[Section("Variants", [variants_table(tried), *charts])],
    )
