"""A site's page for its operator."""

from collections.abc import Sequence

import numpy as np

from daemon.control.alarms.detection import alarming
from daemon.control.alarms.wording import in_plain_words
from daemon.control.outcome import Outcome
from daemon.database.base import Database
from daemon.inputs.commands import given
from daemon.inputs.observation import observe
from daemon.report.charts import Chart
from daemon.report.flow_diagram import flow_diagrams
from daemon.report.forms import Form
from daemon.report.measured import Measured, month_figures, read_measured
from daemon.report.notices import AcknowledgeForm, age, site_notices
from daemon.report.now import now_table
from daemon.report.page import Badge, Block, KeyFigure, Page, Section, Table
from daemon.report.past import history_table
from daemon.report.plan import moment, plan_page
from daemon.report.site_view import SiteState, SiteView
from daemon.report.timeline import timeline
from daemon.report.upcoming import Upcoming
from daemon.settings import Settings
from ies_model.events import Code, Event, Priority

REFRESH_S = 30
IN_THE_TIMELINE = ("Balances", "Storage")  # sections of a plan's report
MOST_EVENTS = 15
IN_OTHER_PLACES = (Code.STANDBY, Code.FALLBACK, Code.NO_CYCLE, Code.FEED_FAILED)  # they have banners


def site_page(
    settings: Settings, last: Outcome, planned: Outcome | None, now: int, database: Database
) -> Page:
    """The operator's page where no service runs, as in the demo, just after a cycle."""
    measured = read_measured(settings, database, last.start)
    state = SiteState(settings, now, last, last.warnings)
    return operators_page(
        SiteView(state, planned, given(last.decision.step), observe(settings, database, now), measured)
    )


def operators_page(
    view: SiteView, acknowledge: AcknowledgeForm | None = None, day_form: Form | None = None
) -> Page:
    """A site's page: what needs attention, each device now and next, the flows, the past, and the plan."""
    state, settings = view.state, view.state.settings
    setpoints = given(state.current.decision.step) if state.current and settings.advisory else view.setpoints
    table = now_table(settings, state.current, setpoints, view.observation, is_standby=state.is_standby)
    lead = [Section("Now", [table])]
    if (followed := view.followed) and (plan := followed.decision.plan) and not state.is_handed_over:
        lead.append(Section("Next", [Upcoming(followed.site, plan, followed.window, state.now).table()]))
    diagrams = flow_diagrams(settings, state.current, view.observation)
    has_stand_ins = any(not band.is_measured for diagram in diagrams for band in diagram.bands)
    sections = [
        Section("Flows", diagrams, "A pale flow has no meter, and is as planned." if has_stand_ins else "")
    ]
    if isinstance(view.measured, Measured):
        sections.append(timeline(settings, view.measured, view.followed))
        sections.append(Section("The month so far", [], figures=month_figures(settings, view.measured.month)))
    past: list[Block] = [history_table(settings, view.history[-MOST_EVENTS:])] if view.history else []
    sections.append(Section("Events and earlier days", [*past, *([day_form] if day_form else [])]))
    urgent = alarming(list(state.events), settings)
    lesser = [
        event
        for event in state.events
        if event.code not in IN_OTHER_PLACES and (event.code.priority < Priority.HIGH or event not in urgent)
    ]
    return Page(
        settings.name,
        f"{moment(state.now, settings)} ({settings.timezone})",
        notices=site_notices(view, acknowledge),
        lead=lead,
        sections=[
            *sections,
            *_plan_sections(view),
            Section("Feeds and links", _connection_tables(view)),
            Section("Warnings and notes", _warning_tables(lesser, settings)),
        ],
        refresh_s=REFRESH_S,
    )


def _warning_tables(events: Sequence[Event], settings: Settings) -> list[Table]:
    """A table of what is wrong but raises no alarm, or no table."""
    rows: list[list[str | Badge]] = [
        [
            Badge(event.code.priority.name.lower(), "warning" if event.code.priority else "plain"),
            f"{event.code}: {in_plain_words(event.detail, settings)}",
            event.code.value.action.replace("`", "") if event.code.priority else "",
        ]
        for event in sorted(events, key=lambda event: -event.code.priority)
    ]
    return [Table("", ["Priority", "What", "What to do"], rows, text_columns=3)] if rows else []


def _plan_sections(view: SiteView) -> list[Section]:
    """The sections of the last plan's report, less what the timeline shows and charts of constants."""
    if not view.planned or not view.planned.decision.plan:
        return []
    # The site as it was then: a reload may have changed the devices since.
    report = plan_page(view.planned.site, view.planned.decision.plan, view.planned.window)
    made = KeyFigure(
        "Plan age", age(view.state.now - view.planned.now), "", moment(view.planned.now, view.state.settings)
    )
    shown = IN_THE_TIMELINE if view.followed and isinstance(view.measured, Measured) else ()
    return [
        Section("The plan", [], report.subtitle, [made, *report.figures]),
        *(
            section._replace(blocks=[block for block in section.blocks if not _is_constant(block)])
            for section in report.sections
            if section.title not in shown
        ),
    ]


def _is_constant(block: Block) -> bool:
    """Whether it is a chart in which no trace changes, as far as its decimals show."""
    if not isinstance(block, Chart) or block.bands:
        return False
    return all(np.ptp(np.fromiter(trace.values, float)) < 10.0**-block.decimals for trace in block.traces)


def _cause(link: str, event: Event) -> str:
    return event.detail.removeprefix(f"{link}: ")


def _connection_tables(view: SiteView) -> list[Table]:
    """A table of the state of each feed and link, or no table."""
    settings = view.state.settings
    by_feed = {fetched.feed: fetched for fetched in view.feeds}
    rows: list[list[str | Badge]] = []
    for name, feed in settings.feeds.items():
        fetched = by_feed.get(name)
        if not fetched:
            badge = Badge("not asked")
        elif fetched.trouble:
            badge = Badge("failed", "warning")
        else:
            badge = Badge("ok")
        reach = f", until {moment(fetched.until, settings)}" if fetched and fetched.until else ""
        rows.append([f"feed {name}", badge, f"{feed.series} from {feed.provider}{reach}"])
    for name, troubles in view.links.items():
        badge = Badge("in trouble", "alarm") if troubles else Badge("ok")
        rows.append([f"link {name}", badge, "; ".join(_cause(name, event) for event in troubles)])
    return [Table("", ["", "State", ""], rows, text_columns=3)] if rows else []
