"""What an operator can do, from a command or from the page. Each action is recorded with who, when and why.

A refused action raises `InputError`, and changes nothing.
"""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from typing import NamedTuple

from daemon.control import history
from daemon.control.alarms.alarm import Alarm
from daemon.control.alarms.storage import entry_for
from daemon.control.alarms.wording import label_of, local_time
from daemon.control.history import EntryKind, HistoryEntry
from daemon.control.operator_overrides import (
    SCHEDULED,
    WHOLE_PLANT,
    OperatorOverrides,
    device_of,
    editing_operator_overrides,
    refusal_reason,
)
from daemon.control.shared_overrides import share_overrides
from daemon.database import open_without_patience
from daemon.database.base import FOREVER, DatabaseError
from daemon.settings import Settings
from ies_model.core.calendar import iso
from ies_model.devices.device import Hold
from ies_model.errors import InputError

LONGEST_REASON = 500
MOST_OVERRIDES = 200


def new_override(settings: Settings, on: bool, start: int, until: int, now: int) -> Hold:
    """An override for this span. One that has begun starts now."""
    if until <= now:
        raise InputError(f"the end is {local_time(until, settings)} ({settings.timezone}), which has passed")
    if until <= start:
        raise InputError("the end must come after the start")
    return Hold(
        on=on, start=datetime.fromtimestamp(max(start, now), UTC), until=datetime.fromtimestamp(until, UTC)
    )


def with_override(
    settings: Settings, overrides: OperatorOverrides, name: str, override: Hold, now: int
) -> OperatorOverrides:
    """The overrides with one more. If it starts now, it replaces the device's that are in force."""
    if why := refusal_reason(settings, name, override):
        raise InputError(why)
    is_scheduled = override.start.timestamp() > now
    new_key = f"{name}{SCHEDULED}{iso(override.start.timestamp())}" if is_scheduled else name
    kept = {}
    for key, other in overrides.items():
        is_in_force = device_of(key) == name and other.start.timestamp() <= now
        if other.until.timestamp() > now and key != new_key and (is_scheduled or not is_in_force):
            kept[key] = other
    if len(kept) >= MOST_OVERRIDES:
        raise InputError(f"{len(kept)} overrides are set already; release some")
    for other in settings.devices[name].holds:
        if override.on and not other.on and _overlap(override, other):
            raise InputError(f"the site file holds {name} off in that time, which would win; change it there")
    for key, other in kept.items():
        if device_of(key) == name and other.on != override.on and _overlap(override, other):
            raise InputError(f"{described(settings, name, other)}; release that override first")
    return kept | {new_key: override}


def _overlap(one: Hold, other: Hold) -> bool:
    return other.start < one.until and other.until > one.start


def described(settings: Settings, name: str, override: Hold) -> str:
    start, until = (local_time(time.timestamp(), settings) for time in (override.start, override.until))
    return f"{label_of(name, settings)} is held {'on' if override.on else 'off'} from {start} until {until}"


class OperatorActions(NamedTuple):
    """The actions of one person at one moment."""

    settings: Settings  # as the site file has them
    who: str
    why: str
    now: int

    def set_override(self, name: str, override: Hold) -> None:
        with self._editing("override", name) as (overrides, texts):
            changed = with_override(self.settings, overrides, name, override, self.now)
            overrides.clear()
            overrides.update(changed)
            texts.append(described(self.settings, name, override))

    def release_override(self, name: str, start: int | None = None) -> None:
        """Release the device's override that has this start. Without one, that in force, or else its next."""
        with self._editing("released", name) as (overrides, texts):
            matching = [
                key
                for key, override in overrides.items()
                if key != WHOLE_PLANT
                and device_of(key) == name
                and start in (None, int(override.start.timestamp()))
            ]
            if not matching:
                which = f"{name} from then" if start else name
                raise InputError(f"there is no hold on {which}; one in the site file is removed there")
            key = min(
                matching, key=lambda key: (overrides[key].until.timestamp() <= self.now, overrides[key].start)
            )
            texts.append(described(self.settings, name, overrides.pop(key)))

    def hand_over(self) -> None:
        """Hand the whole plant to local control, until `take_back`."""
        with self._editing("override", "") as (overrides, texts):
            if WHOLE_PLANT in overrides:
                raise InputError("the plant is under local control already")
            overrides[WHOLE_PLANT] = new_override(self.settings, False, self.now, FOREVER, self.now)
            texts.append("The whole plant is handed to local control")

    def take_back(self) -> None:
        with self._editing("released", "") as (overrides, texts):
            if overrides.pop(WHOLE_PLANT, None) is None:
                raise InputError("the plant has not been handed to local control")
            texts.append("The plant is handed back to iesd")

    def acknowledge(self, alarms: Sequence[Alarm]) -> list[HistoryEntry]:
        signed = {"who": self.who, "why": self._reason()}
        entries = [
            entry_for(alarm, "acknowledged", self.settings, self.now).model_copy(update=signed)
            for alarm in alarms
        ]
        history.record(self.settings, entries)
        return entries

    def _reason(self) -> str:
        if len(self.why) > LONGEST_REASON:
            raise InputError(f"the reason is too long; keep it to {LONGEST_REASON} characters")
        return " ".join(self.why.split())

    @contextmanager
    def _editing(self, kind: EntryKind, device: str) -> Iterator[tuple[OperatorOverrides, list[str]]]:
        """Yield the overrides to be changed, and a list for the text that records the change."""
        why = self._reason()
        texts: list[str] = []
        with editing_operator_overrides(self.settings) as overrides:
            yield overrides, texts
        entries = [
            HistoryEntry(time=self.now, kind=kind, text=text, device=device, who=self.who, why=why)
            for text in texts
        ]
        history.record(self.settings, entries)


def share_with_other_hosts(settings: Settings, now: int) -> bool:
    """Exchange overrides with the database server, and send the history. Return False if it is down."""
    if not settings.store.url:
        return True
    try:
        with closing(open_without_patience(settings)) as database:
            share_overrides(settings, database, now)
            history.deliver(settings, database)
    except DatabaseError:
        return False
    return True
