"""Keeps a site's alarms in its state folder, for a restart, and in its database, for other hosts.

Only the site's writer changes them. An acknowledgement is an entry of the event history, so anyone can make
one, and the writer takes it from there.
"""

from collections.abc import Iterable
from contextlib import suppress

from pydantic import ValidationError

from daemon.control.alarms.alarm import Acknowledgement, Alarm, AlarmList
from daemon.control.alarms.detection import part_of
from daemon.control.alarms.wording import text_of
from daemon.control.history import EntryKind, HistoryEntry, read_history
from daemon.control.state_files import locked, replace_file
from daemon.database.base import FOREVER, Database, Points, Query, RejectedError, Value
from daemon.settings import Settings
from ies_model.core.calendar import DAY_S
from ies_model.events import Code, Priority

FILE = "alarms.json"
MEASUREMENT = "alarms"


def _parsed(text: str | bytes) -> AlarmList:
    """A damaged list counts as empty, and what is still wrong is raised again."""
    try:
        found = AlarmList.model_validate_json(text)
    except ValidationError:
        return AlarmList()
    found.alarms = [alarm for alarm in found.alarms if alarm.code.upper() in Code.__members__]
    return found


def read_file(settings: Settings) -> AlarmList:
    try:
        return _parsed((settings.folder / FILE).read_bytes())
    except OSError:
        return AlarmList()


def write_file(settings: Settings, alarms: AlarmList) -> None:
    with locked(settings.folder):
        replace_file(settings.folder / FILE, alarms.model_dump_json().encode())


def read_shared(settings: Settings, database: Database) -> tuple[int, AlarmList]:
    """The database's list, after the time of its point."""
    for rows in database.read([Query(MEASUREMENT, "list", {"site": settings.name}, None, FOREVER, "last")])[
        0
    ]:
        return rows[-1][0], _parsed(rows[-1][1])
    return 0, AlarmList()


def write_shared(settings: Settings, database: Database, alarms: AlarmList, time: int) -> None:
    """Write the list, and for Grafana the number of standing alarms of each priority."""
    priorities = [alarm.priority for alarm in alarms.standing()]
    counts = {
        level.name.lower(): float(priorities.count(level)) for level in Priority if level > Priority.NOTE
    }
    fields: dict[str, Value] = {"list": alarms.model_dump_json(), **counts}
    with suppress(RejectedError):
        database.write([Points.one(MEASUREMENT, {"site": settings.name}, time, fields)])


def entry_for(alarm: Alarm, kind: EntryKind, settings: Settings, now: int) -> HistoryEntry:
    """The history's entry for a change of an alarm."""
    words = text_of(alarm.event, settings)
    return HistoryEntry(
        time=now,
        kind=kind,
        text=f"{words.title}: {words.happened}" if kind == "alarm" else words.title,
        code=alarm.code,
        priority=alarm.priority.name.lower(),
        alarm=alarm.identity,
        device=part_of(alarm.subject, settings),
    )


def unacknowledged(alarms: AlarmList) -> list[Alarm]:
    return [alarm for alarm in alarms.standing() if not alarm.acknowledgement]


def recent_history(settings: Settings, database: Database | None, alarms: AlarmList) -> list[HistoryEntry]:
    """The part of the history that may acknowledge one of these alarms. Another host's clock may differ."""
    if waiting := unacknowledged(alarms):
        return read_history(settings, database, min(alarm.since for alarm in waiting) - DAY_S, FOREVER)
    return []


def apply_acknowledgements(alarms: AlarmList, history: Iterable[HistoryEntry]) -> bool:
    """Mark the alarms that the history acknowledges. Return whether there were any."""
    waiting = {alarm.identity: alarm for alarm in unacknowledged(alarms)}
    has_changed = False
    for entry in history:
        if entry.kind == "acknowledged" and (alarm := waiting.pop(entry.alarm, None)):
            alarm.acknowledgement = Acknowledgement(at=entry.time, who=entry.who, why=entry.why)
            has_changed = True
    return has_changed


def read_alarms(settings: Settings, database: Database | None) -> AlarmList:
    """The site's alarms as another process sees them: the newer list, with all acknowledgements."""
    copies = [read_file(settings), *([read_shared(settings, database)[1]] if database else [])]
    alarms = max(copies, key=lambda copy: copy.revision)
    apply_acknowledgements(alarms, recent_history(settings, database, alarms))
    return alarms
