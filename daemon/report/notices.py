"""The banners at the top of a site's page. The worst thing that is true comes first."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from daemon.control.alarms.alarm import Alarm
from daemon.control.alarms.detection import alarming, key_of
from daemon.control.alarms.wording import in_plain_words, label_of, local_time, text_of
from daemon.report.forms import Form
from daemon.report.page import Notice, NoticeLevel
from daemon.report.plan import moment
from daemon.report.site_view import SiteState, SiteView
from daemon.settings import Settings
from ies_model.core.calendar import DAY_S, HOUR_S
from ies_model.events import Code, Event, Priority

SOURCES = {
    "optimal": "an optimal plan",
    "near_optimal": "a near-optimal plan",
    "time_limit": "the best plan found in time",
    "last_plan": "the last good plan",
    "safe_rule": "the rule-based fallback",
}
LEVELS: dict[Priority, NoticeLevel] = {Priority.CRITICAL: "critical", Priority.HIGH: "alarm"}
MOST_OVERRIDES = 8  # that have a banner
AcknowledgeForm = Callable[[Alarm], Form]


class RankedNotice(NamedTuple):
    """A banner, and how urgent it is."""

    priority: Priority
    notice: Notice


def urgent_notices(state: SiteState, acknowledge: AcknowledgeForm | None = None) -> list[RankedNotice]:
    """The alarms, what is about to be one, and last the site's state, unless that is worse."""
    settings = state.settings
    ranked = [_alarm_notice(alarm.event, alarm, settings, acknowledge) for alarm in state.alarms]
    shown = {key_of(alarm.event) for alarm in state.alarms}
    for event in alarming(list(state.events), settings):
        is_in_the_state = event.code in (Code.FALLBACK, Code.NO_CYCLE)
        if key_of(event) not in shown and event.code.priority >= Priority.HIGH and not is_in_the_state:
            shown.add(key_of(event))
            ranked.append(_alarm_notice(event, None, settings, None))
    priority, notice = state_notice(state)
    if ranked and notice.level == "quiet":  # under an alarm, "optimal" would mislead
        notice = notice._replace(headline="iesd has a plan for the plant as it is.")
    ranked.append(RankedNotice(priority, notice))
    return sorted(ranked, key=lambda entry: -entry.priority)


def _alarm_notice(
    event: Event, alarm: Alarm | None, settings: Settings, acknowledge: AcknowledgeForm | None
) -> RankedNotice:
    words, priority = text_of(event, settings), event.code.priority
    facts = f"{priority.name.capitalize()} priority, code {event.code}."
    form = None
    if alarm:
        facts += f" Since {local_time(alarm.since, settings)}."
        if taken := alarm.acknowledgement:
            facts += f" Acknowledged by {taken.who} at {local_time(taken.at, settings)}."
        else:
            facts += " Not acknowledged."
            form = acknowledge(alarm) if acknowledge else None
    level = LEVELS.get(priority, "warning")
    lines = [f"{words.response} What to do: {words.action}", facts]
    return RankedNotice(priority, Notice(f"{words.title}.", words.happened, level, lines, form))


def state_notice(state: SiteState) -> RankedNotice:
    """Say whether a site is on a plan, on a fallback, or without valid setpoints."""
    last, settings = state.last, state.settings
    if state.is_standby:
        detail = "Another service runs this site and sends its alarms. This one takes over when that stops."
        return RankedNotice(Priority.LOW, Notice("This service stands by.", detail, "warning"))
    if last is None:
        detail = "No cycle has completed since the service started."
        return RankedNotice(Priority.LOW, Notice("No plan yet.", detail, "warning"))
    decision, until = last.decision, moment(last.start + last.window.step_s, settings)
    reason = f" Reason: {in_plain_words(decision.reason, settings)}." if decision.reason else ""
    if not state.current:
        detail = f"Its setpoints expired at {until}. It used {SOURCES[decision.source]}.{reason}"
        return RankedNotice(
            Priority.CRITICAL, Notice(f"No cycle for {age(state.now - last.now)}.", detail, "critical")
        )
    if state.is_handed_over:
        detail = "An operator has handed it over. iesd issues no setpoints until it is handed back."
        return RankedNotice(Priority.LOW, Notice("The plant is under local control.", detail, "warning"))
    detail = f"It is valid until {until}.{reason}"
    if last.backlog:
        detail += " The database has not received this cycle's results yet."
    if decision.plan is None:
        is_rule = decision.source == "safe_rule"
        headline = "On the rule-based fallback." if is_rule else "Fallback to the last good plan."
        return RankedNotice(Priority.HIGH, Notice(headline, detail, "alarm"))
    return RankedNotice(Priority.NOTE, Notice(f"On {SOURCES[decision.source]}.", detail, "quiet"))


def site_notices(view: SiteView, acknowledge: AcknowledgeForm | None) -> list[Notice]:
    """All banners of a site's page."""
    ranked = [*urgent_notices(view.state, acknowledge), *_lesser_notices(view)]
    return [entry.notice for entry in sorted(ranked, key=lambda entry: -entry.priority)]


def _lesser_notices(view: SiteView) -> Iterator[RankedNotice]:
    state, settings = view.state, view.state.settings
    is_known = any(event.code in (Code.STORE_UNREADABLE, Code.STORE_UNWRITABLE) for event in state.events)
    if isinstance(view.measured, str) and not is_known:
        yield RankedNotice(Priority.HIGH, Notice("The database cannot be read.", view.measured, "alarm"))
    for notice in _warnings(view):
        yield RankedNotice(Priority.LOW, notice._replace(level="warning"))
    if settings.advisory and not state.is_handed_over:
        yield RankedNotice(
            Priority.NOTE, Notice("Advisory mode.", "iesd plans and accounts, but issues no setpoints.")
        )
    holds = [
        (hold.start.timestamp(), hold.until.timestamp(), name, "on" if hold.on else "off")
        for name, device in settings.devices.items()
        for hold in device.holds
        if hold.until.timestamp() > state.now
    ]
    for start, until, name, held in sorted(holds)[:MOST_OVERRIDES]:
        span = (
            f"from {moment(start, settings)} " if start > state.now else ""
        ) + f"until {moment(until, settings)}."
        kind = "Scheduled override" if start > state.now else "Override"
        yield RankedNotice(Priority.NOTE, Notice(f"{kind}: {label_of(name, settings)} is held {held}", span))
    if len(holds) > MOST_OVERRIDES:
        yield RankedNotice(Priority.NOTE, Notice(f"{len(holds) - MOST_OVERRIDES} more overrides follow."))


def _warnings(view: SiteView) -> Iterator[Notice]:
    state, settings = view.state, view.state.settings
    for fetched in view.feeds:
        if fetched.trouble:
            yield Notice(
                f"Feed {fetched.feed} failed.", f"At {moment(fetched.at, settings)}, {fetched.trouble}."
            )
        if fetched.note:
            yield Notice(f"Check feed {fetched.feed}:", f"{fetched.note}.")
    if state.last and not view.planned:
        yield Notice("No plan yet.", "None has been made since the service started.")
    if view.planned and view.planned is not state.current:
        made = (
            f"It was made {age(state.now - view.planned.now)} ago, at {moment(view.planned.now, settings)}."
        )
        yield Notice("The plan below is old.", made)


def age(seconds: float) -> str:
    if seconds < 2 * HOUR_S:
        return f"{max(seconds, 0) // 60:.0f} min"
    return f"{seconds // HOUR_S:.0f} h" if seconds < 2 * DAY_S else f"{seconds // DAY_S:.0f} days"
