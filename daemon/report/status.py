"""The service's pages: what a site is doing now, above its last plan, and an index of a fleet."""

import math
from collections.abc import Sequence
from dataclasses import replace
from urllib.parse import urlencode

from daemon.control.outcome import Outcome
from daemon.report.page import KeyFigure, Link, Notice, Page, Section, Table, number
from daemon.report.plan import moment, plan_page
from daemon.settings import Settings
from ies_model.core.calendar import DAY_S, HOUR_S
from ies_model.devices.component import load_name

REFRESH_S = 60
SOURCES = {
    "optimal": "an optimal plan",
    "time_limit": "the best plan found in time",
    "last_plan": "the last good plan",
    "safe_rule": "the safe rule",
}


def site_page(settings: Settings, last: Outcome | None, planned: Outcome | None, now: float) -> Page:
    """`last` is the last cycle, and `planned` the last one that made a plan."""
    page, notices = Page(settings.name, f"No plan to show ({settings.timezone})"), [state(last, now)]
    if settings.advisory:
        notices.append(Notice("Advisory mode.", "iesd plans and accounts, but issues no setpoints."))
    if planned and planned.decision.plan:
        # The site as it was then: a reload may have changed the devices since.
        page = plan_page(planned.site, planned.decision.plan, planned.window)
        if planned is not last or _has_expired(planned, now):
            made = f"It was made {_age(now - planned.now)} ago, at {moment(planned.now, settings)}."
            notices.append(Notice("The plan below is old.", made, "warning"))
    elif last:
        notices.append(Notice("No plan yet.", "None has been made since the service started.", "warning"))
    figures, sections = list(page.figures), list(page.sections)
    if last and last.planned_at is not None:
        figures.insert(
            0, KeyFigure("Plan age", _age(now - last.planned_at), "", moment(last.planned_at, settings))
        )
    if last and not _has_expired(last, now):
        sections.append(Section("This step", [_setpoints(last, settings.advisory)]))
    warnings = last.warnings if last else []
    return replace(
        page, notices=notices, figures=figures, warnings=warnings, sections=sections, refresh_s=REFRESH_S
    )


def fleet_page(sites: Sequence[tuple[Settings, Outcome | None]], refused_files: int, now: float) -> Page:
    rows: list[list[str | Link]] = [
        [
            Link(settings.name, "?" + urlencode({"site": settings.name})),
            state(last, now).headline + (" Advisory mode." if settings.advisory else ""),
            _age(now - last.planned_at) if last and last.planned_at is not None else "no plan",
            str(len(last.warnings)) if last else "",
        ]
        for settings, last in sites
    ]
    refused = Notice(f"Site files refused: {refused_files}.", "The log says why.", "alarm")
    table = Table("", ["Site", "State", "Plan age", "Warnings"], rows, text_columns=2)
    return Page(
        "Sites",
        f"{len(sites)} in this service",
        notices=[refused] if refused_files else [],
        sections=[Section("Now", [table])],
        refresh_s=REFRESH_S,
    )


def state(last: Outcome | None, now: float) -> Notice:
    if last is None:
        return Notice("No plan yet.", "No cycle has completed since the service started.", "warning")
    decision, until = last.decision, moment(last.start + last.window.step_s, last.site)
    reason = f" Reason: {decision.reason}." if decision.reason else ""
    if _has_expired(last, now):
        detail = f"Its setpoints expired at {until}. It used {SOURCES[decision.source]}.{reason}"
        return Notice(f"No cycle for {_age(now - last.now)}.", detail, "alarm")
    detail = f"Source: {decision.source}, valid until {until}.{reason}"
    if last.backlog:
        detail += " The store has not received this cycle's results yet."
    if decision.plan is None:
        return Notice(f"Fallback to {SOURCES[decision.source]}.", detail, "alarm")
    return Notice(f"On {SOURCES[decision.source]}.", detail, "good" if last.status == "ok" else "warning")


def _has_expired(outcome: Outcome, now: float) -> bool:
    return now >= outcome.start + outcome.window.step_s


def _setpoints(last: Outcome, advisory: bool) -> Table:
    def fields(name: str) -> str:
        known = {field: value for field, value in last.decision.step[name].items() if math.isfinite(value)}
        return ", ".join(_reading(field, value) for field, value in known.items())

    rows = [(name, fields(name)) for name in (*last.site.devices, *map(load_name, last.site.loads))]
    return Table("Advice" if advisory else "Setpoints", ["Device", "Fields"], rows, text_columns=2)


def _reading(field: str, value: float) -> str:
    if field == "on":
        return "on" if value > 0.5 else "off"
    amount = f"{value:.0%}" if field == "soc" else f"{number(value)}\N{NO-BREAK SPACE}kW"
    return f"{field.removesuffix('_kw').replace('_', ' ')}\N{NO-BREAK SPACE}{amount}"


def _age(seconds: float) -> str:
    if seconds < 2 * HOUR_S:
        return f"{max(seconds, 0) // 60:.0f} min"
    return f"{seconds // HOUR_S:.0f} h" if seconds < 2 * DAY_S else f"{seconds // DAY_S:.0f} days"
