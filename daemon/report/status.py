"""The service's pages: a site for its operator, and an index of a fleet."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from urllib.parse import urlencode

from daemon.control.outcome import Outcome
from daemon.database.base import Database
from daemon.feeds.fetch import Fetched
from daemon.inputs.commands import given
from daemon.inputs.observation import Observation, observe
from daemon.report.measured import Measured, month_figures, read_measured
from daemon.report.now import now_table
from daemon.report.page import Badge, Hyperlink, KeyFigure, Notice, Page, Section, Table
from daemon.report.plan import moment, plan_page
from daemon.report.timeline import timeline
from daemon.report.upcoming import Upcoming
from daemon.settings import Settings
from ies_model.core.base import StepFields
from ies_model.core.calendar import DAY_S, HOUR_S
from ies_model.events import Event

REFRESH_S = 30
IN_THE_TIMELINE = ("Balances", "Storage")  # sections of a plan's report
SOURCES = {
    "optimal": "an optimal plan",
    "near_optimal": "a near-optimal plan",
    "time_limit": "the best plan found in time",
    "last_plan": "the last good plan",
    "safe_rule": "the safe rule",
}


@dataclass(frozen=True)
class SiteView:
    """All that a site's page shows."""

    settings: Settings  # with the operator overrides
    last: Outcome | None  # the last cycle
    planned: Outcome | None  # the last one that made a plan
    setpoints: Mapping[str, StepFields]  # those that are valid
    observation: Observation
    measured: Measured | str  # or why the database cannot be read
    feeds: Sequence[Fetched]
    links: Mapping[str, Sequence[Event]]  # each link's present faults

    @property
    def now(self) -> int:
        return self.observation.now

    @property
    def current(self) -> Outcome | None:
        """The last cycle, unless its setpoints have expired."""
        return self.last if self.last and not _has_expired(self.last, self.now) else None

    @property
    def followed(self) -> Outcome | None:
        """The cycle whose plan the plant is on, if it is on one."""
        return self.planned if self.current and self.current.decision.source != "safe_rule" else None


def site_page(
    settings: Settings, last: Outcome, planned: Outcome | None, now: int, database: Database
) -> Page:
    """The operator's page where no service runs, as in the demo, just after a cycle."""
    measured = read_measured(settings, database, last.start)
    setpoints = given(last.decision.step)
    return operators_page(
        SiteView(settings, last, planned, setpoints, observe(settings, database, now), measured, [], {})
    )


def operators_page(view: SiteView) -> Page:
    """A site's page: what needs attention, each device now and next, the timeline, and the plan."""
    settings, current = view.settings, view.current
    setpoints = given(current.decision.step) if current and settings.advisory else view.setpoints
    lead = [Section("Now", [now_table(settings, current, setpoints, view.observation)])]
    if (followed := view.followed) and (plan := followed.decision.plan):
        lead.append(Section("Next", [Upcoming(followed.site, plan, followed.window, view.now).table()]))
    sections = []
    if isinstance(view.measured, Measured):
        sections.append(timeline(settings, view.measured, view.followed))
        sections.append(Section("The month so far", [], figures=month_figures(settings, view.measured.month)))
    return Page(
        settings.name,
        f"{moment(view.now, settings)} ({settings.timezone})",
        notices=list(_notices(view)),
        lead=lead,
        warnings=view.last.warnings if view.last else [],
        sections=[*sections, *_plan_sections(view), Section("Feeds and links", _connection_tables(view))],
        refresh_s=REFRESH_S,
    )


def _notices(view: SiteView) -> Iterator[Notice]:
    """The banners at the top of a site's page, starting with its state."""
    settings = view.settings
    yield state_notice(view.last, view.now)
    if settings.advisory:
        yield Notice("Advisory mode.", "iesd plans and accounts, but issues no setpoints.")
    for name, troubles in view.links.items():
        if troubles:
            more = f" And {len(troubles) - 1} more." if len(troubles) > 1 else ""
            yield Notice(f"Link {name} is in trouble.", f"{_cause(name, troubles[0])}.{more}", "alarm")
    if view.current:
        for name, why in view.current.plant.not_following.items():
            yield Notice(f"{name} does not follow.", f"It {why}.", "alarm")
    for fetched in view.feeds:
        if fetched.trouble:
            yield Notice(
                f"Feed {fetched.feed} failed.",
                f"At {moment(fetched.at, settings)}, {fetched.trouble}.",
                "warning",
            )
        if fetched.note:
            yield Notice(f"Check feed {fetched.feed}:", f"{fetched.note}.", "warning")
    for name, device in settings.devices.items():
        for hold in device.holds:
            start, until = hold.start.timestamp(), hold.until.timestamp()
            if start < view.now + settings.horizon.hours * HOUR_S and until > view.now:
                since = f"from {moment(start, settings)} " if start > view.now else ""
                yield Notice(
                    f"{name} is held {'on' if hold.on else 'off'}", f"{since}until {moment(until, settings)}."
                )
    if isinstance(view.measured, str):
        yield Notice("The store cannot be read.", view.measured, "alarm")
    if view.last and not view.planned:
        yield Notice("No plan yet.", "None has been made since the service started.", "warning")
    if view.planned and view.planned is not view.current:
        made = (
            f"It was made {_age(view.now - view.planned.now)} ago, at {moment(view.planned.now, settings)}."
        )
        yield Notice("The plan below is old.", made, "warning")


def _cause(link: str, event: Event) -> str:
    return event.detail.removeprefix(f"{link}: ")


def _plan_sections(view: SiteView) -> list[Section]:
    """The sections of the last plan's report, less what the timeline shows already."""
    if not view.planned or not view.planned.decision.plan:
        return []
    # The site as it was then: a reload may have changed the devices since.
    report = plan_page(view.planned.site, view.planned.decision.plan, view.planned.window)
    age = KeyFigure(
        "Plan age", _age(view.now - view.planned.now), "", moment(view.planned.now, view.settings)
    )
    shown = IN_THE_TIMELINE if view.followed and isinstance(view.measured, Measured) else ()
    return [
        Section("The plan", [], report.subtitle, [age, *report.figures]),
        *(section for section in report.sections if section.title not in shown),
    ]


def _connection_tables(view: SiteView) -> list[Table]:
    """A table of the state of each feed and link, or no table."""
    settings = view.settings
    by_feed = {fetched.feed: fetched for fetched in view.feeds}
    rows: list[list[str | Badge]] = []
    for name, feed in settings.feeds.items():
        fetched = by_feed.get(name)
        if not fetched:
            badge = Badge("not asked")
        elif fetched.trouble:
            badge = Badge("failed", "warning")
        else:
            badge = Badge("ok", "good")
        reach = f", until {moment(fetched.until, settings)}" if fetched and fetched.until else ""
        rows.append([f"feed {name}", badge, f"{feed.series} from {feed.provider}{reach}"])
    for name, troubles in view.links.items():
        badge = Badge("in trouble", "alarm") if troubles else Badge("ok", "good")
        rows.append([f"link {name}", badge, "; ".join(_cause(name, event) for event in troubles)])
    return [Table("", ["", "State", ""], rows, text_columns=3)] if rows else []


def fleet_page(sites: Sequence[tuple[Settings, Outcome | None]], refused_files: int, now: float) -> Page:
    """The index of a fleet: a row for each site, from its settings and its last cycle."""
    rows: list[list[str | Hyperlink]] = [
        [
            Hyperlink(settings.name, "?" + urlencode({"site": settings.name})),
            state_notice(last, now).headline + (" Advisory mode." if settings.advisory else ""),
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


def state_notice(last: Outcome | None, now: float) -> Notice:
    """Say whether a site is on a plan, on a fallback, or without valid setpoints."""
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


def _age(seconds: float) -> str:
    if seconds < 2 * HOUR_S:
        return f"{max(seconds, 0) // 60:.0f} min"
    return f"{seconds // HOUR_S:.0f} h" if seconds < 2 * DAY_S else f"{seconds // DAY_S:.0f} days"
