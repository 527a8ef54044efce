"""The event history as a table, and the page of one earlier day."""

from collections.abc import Sequence
from datetime import date, datetime, time, timedelta

from daemon.control.alarms.wording import in_plain_words, local_time
from daemon.control.history import HistoryEntry, read_history
from daemon.database.base import Database, Query
from daemon.report.forms import Form
from daemon.report.measured import read_measured
from daemon.report.page import Badge, KeyFigure, Notice, Page, Section, Table, number
from daemon.report.timeline import measured_charts
from daemon.settings import Settings
from ies_model.markets.ladder import KG_PER_T

KIND_WORDS = {"replan": "re-plan"}


def history_table(settings: Settings, entries: Sequence[HistoryEntry]) -> Table:
    """The entries, newest first."""
    rows: list[list[str | Badge]] = []
    for entry in reversed(entries):
        text = in_plain_words(entry.text, settings) if entry.kind == "replan" else entry.text
        if entry.who:
            text += f". By {entry.who}" + (f": {entry.why}" if entry.why else "")
        kind = Badge(KIND_WORDS.get(entry.kind, entry.kind), "warning" if entry.kind == "alarm" else "plain")
        rows.append([local_time(entry.time, settings), kind, text])
    return Table("", ["When", "Event", "What"], rows, text_columns=3, wide=True)


def day_span(day: date, settings: Settings) -> tuple[int, int]:
    """The start and the end of a day in the site's zone."""
    start, end = (datetime.combine(each, time(), settings.zone) for each in (day, day + timedelta(days=1)))
    return int(start.timestamp()), int(end.timestamp())


def booked_total(
    settings: Settings, database: Database, measurement: str, field: str, span: tuple[int, int]
) -> float | None:
    """The sum of a field of the ledger over a span, or None if nothing is booked."""
    (series,) = database.read([Query(measurement, field, {"site": settings.name}, *span)])
    values = [value for rows in series for _, value in rows]
    return float(sum(values)) if values else None


def day_page(settings: Settings, database: Database, day: date, day_form: Form) -> Page:
    """What was measured, booked and recorded on one day."""
    span = start, end = day_span(day, settings)
    charts = measured_charts(
        settings, read_measured(settings, database, settings.step_start(end), end - start)
    )
    entries = read_history(settings, database, start, end)
    cost = booked_total(settings, database, "cost", "total", span)
    emitted_kg = booked_total(settings, database, "carbon", "emitted_kg", span)
    figures = []
    if cost is not None:
        figures.append(KeyFigure("Cost", number(cost), settings.currency))
    if emitted_kg is not None:
        figures.append(KeyFigure("Emitted", number(emitted_kg / KG_PER_T, 2), "t CO₂"))
    return Page(
        settings.name,
        f"{day:%A %d %B %Y} ({settings.timezone})",
        notices=[] if charts or entries or figures else [Notice("Nothing is stored for this day.")],
        figures=figures,
        sections=[
            Section("As measured", charts, "Above zero: what was supplied. Below: what was taken."),
            Section("Events", [history_table(settings, entries)] if entries else []),
            Section("Another day", [day_form]),
        ],
    )
