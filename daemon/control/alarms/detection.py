"""When an event becomes an alarm, and when that clears. All times are on the monotonic clock."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from daemon.settings import Settings
from ies_model.core.calendar import HOUR_S, MINUTE_S
from ies_model.events import Code, Event, Priority

ON_DELAY_S = 10  # for `FLEETING` codes, so that one lost poll wakes nobody
LOW_ON_DELAY_S = HOUR_S
OFF_DELAY_S = 15
CHATTER_WITHIN_S = 10 * MINUTE_S  # an alarm that returns this soon after it has cleared gets the next delay
CHATTER_OFF_DELAY_S = 4 * MINUTE_S
REDISCOVERY_S = 90  # a new service needs this long to find some faults again, such as a passed limit
FLEETING = {
    Code.HAND_OVER_MISSED,
    Code.LINK_DOWN,
    Code.LINK_REFUSED,
    Code.MQTT_DOWN,
    Code.STORE_UNWRITABLE,
    Code.METER_SUSPECT,
    Code.NO_CYCLE,
}

DATABASE_DOWN = {Code.STORE_UNWRITABLE, Code.STORE_UNREADABLE}
# For each code, those that explain it. It raises no alarm while one of them holds for the same part.
CAUSES = {
    Code.NOT_FOLLOWING: {Code.TRIPPED},
    Code.HOLD_MISSED: {Code.TRIPPED, Code.LINK_DOWN, Code.MQTT_DOWN},
    Code.LINK_REFUSED: {Code.LINK_DOWN},
    Code.METER_SUSPECT: {Code.LINK_DOWN, *DATABASE_DOWN},
    Code.STATE_UNKNOWN: {Code.TRIPPED, Code.LINK_DOWN, Code.STORE_EMPTY, *DATABASE_DOWN},
    Code.STATE_PREDICTED: {Code.LINK_DOWN, *DATABASE_DOWN},
    Code.FORECAST_MISSING: {Code.STORE_EMPTY, Code.STORE_UNREADABLE},
    Code.FALLBACK: {Code.FORECAST_MISSING, Code.STATE_UNKNOWN},
    Code.STORE_UNREADABLE: {Code.STORE_UNWRITABLE},
    Code.LEDGER_UNKNOWN: DATABASE_DOWN,
}
ConditionKey = tuple[Code, str]  # and the subject


def key_of(event: Event) -> ConditionKey:
    """The condition that an event is of. A wrong clock is one, however many readings show it."""
    return event.code, "" if event.code == Code.CLOCK_AHEAD else event.subject


def part_of(subject: str, settings: Settings) -> str:
    """The device that a subject such as `battery.soc` belongs to. Any other subject is its own part."""
    device = subject.rpartition(".")[0]
    return device if subject not in settings.components and device in settings.components else subject


def is_explained(event: Event, others: Iterable[ConditionKey], settings: Settings) -> bool:
    """Whether an event is only a consequence of one of the others."""
    part = part_of(event.subject, settings)
    return any(
        code in CAUSES.get(event.code, ()) and _reaches(code, subject, part, settings)
        for code, subject in others
    )


def _reaches(cause: Code, subject: str, part: str, settings: Settings) -> bool:
    """Whether a fault of `subject` bears on a part. An empty one stands for the database, or the site."""
    if not part or part == subject:
        return True
    if not subject:
        return not any(part in link.read for link in settings.buses.values())
    if cause == Code.LINK_DOWN and (link := settings.buses.get(subject)):
        return part in link.read or part in link.write
    return cause == Code.MQTT_DOWN and not any(part in link.write for link in settings.buses.values())


@dataclass
class Sightings:
    """When a condition was seen."""

    first_at: float
    last_at: float
    holds_until: float = -math.inf  # its alarm does not clear before this


class Detector:
    """Applies the on-delay and the off-delay to each condition."""

    def __init__(self) -> None:
        self._seen: dict[ConditionKey, Sightings] = {}
        self._cleared_at: dict[ConditionKey, float] = {}
        self._chattering: set[ConditionKey] = set()

    def inherit(self, standing: Collection[ConditionKey], now: float) -> None:
        """Start from the alarms that an earlier service has left."""
        self._seen = {key: Sightings(now, -math.inf, now + REDISCOVERY_S) for key in standing}

    def conditions(
        self, events: list[Event], standing: Collection[ConditionKey], settings: Settings, now: float
    ) -> set[ConditionKey]:
        """The conditions that are alarms now. `standing` are those that were so far."""
        for key in map(key_of, events):
            seen = self._seen.setdefault(key, Sightings(now, now))
            seen.last_at = now
            seen.holds_until = now + (CHATTER_OFF_DELAY_S if key in self._chattering else OFF_DELAY_S)
        self._seen = {key: seen for key, seen in self._seen.items() if now < seen.holds_until}
        recent = [key for key, seen in self._seen.items() if now - seen.last_at < OFF_DELAY_S]
        due = {
            key_of(event)
            for event in alarming(events, settings, recent)
            if now - self._seen[key_of(event)].first_at >= _on_delay_s(event.code)
        }
        for key in due - set(standing):
            if now - self._cleared_at.get(key, -math.inf) < CHATTER_WITHIN_S:
                self._chattering.add(key)
                self._seen[key].holds_until = now + CHATTER_OFF_DELAY_S
        for key in set(standing) - self._seen.keys():
            self._cleared_at[key] = now
            self._chattering.discard(key)
        return due | (set(standing) & self._seen.keys())


def alarming(events: list[Event], settings: Settings, causes: Iterable[ConditionKey] = ()) -> list[Event]:
    """The events that are urgent enough for an alarm, and that no other event or cause explains."""
    lowest = min(Priority.HIGH, settings.notify.lowest)
    others = {*causes, *map(key_of, events)}
    return [
        event
        for event in events
        if event.code.priority >= lowest and not is_explained(event, others, settings)
    ]


def _on_delay_s(code: Code) -> float:
    if code.priority == Priority.LOW:
        return LOW_ON_DELAY_S
    return ON_DELAY_S if code in FLEETING else 0
