"""The event history: alarms, re-plans and what operators did, as the database's `event` measurement.

An entry first goes to a file in the state folder, so that it outlasts an outage of the database.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Literal

from pydantic import BaseModel, TypeAdapter, ValidationError

from daemon.control.state_files import locked, replace_file
from daemon.database.base import Database, Points, Query, RejectedError
from daemon.settings import Settings

MEASUREMENT = "event"
UNSENT_FILE = "events.unsent.json"
MOST_UNSENT = 2000  # then the oldest are lost
EntryKind = Literal["alarm", "cleared", "acknowledged", "override", "released", "replan"]


class HistoryEntry(BaseModel):
    """One thing that happened."""

    time: int
    kind: EntryKind
    text: str
    code: str = ""  # of an alarm, as are the next two
    priority: str = ""
    alarm: str = ""  # its `Alarm.identity`
    device: str = ""
    who: str = ""  # for an operator's action, as is the next
    why: str = ""

    def points(self, site: str, time: int) -> Points:
        """`entry` has the whole of it, to be read back. The other fields are for dashboards."""
        fields = self.model_dump(include={"text", "code", "priority", "device", "who", "why"})
        tags = {"site": site, "kind": self.kind}
        return Points.one(MEASUREMENT, tags, time, fields | {"entry": self.model_dump_json()})


ENTRIES = TypeAdapter(list[HistoryEntry])


def unsent_entries(settings: Settings) -> list[HistoryEntry]:
    """The entries that wait for the database. A damaged file counts as empty."""
    try:
        return ENTRIES.validate_json((settings.folder / UNSENT_FILE).read_bytes())
    except (OSError, ValidationError):
        return []


def record(settings: Settings, entries: Sequence[HistoryEntry]) -> None:
    """Add entries to those that wait. Raises `OSError`."""
    with locked(settings.folder):
        unsent = [*unsent_entries(settings), *entries][-MOST_UNSENT:]
        replace_file(settings.folder / UNSENT_FILE, ENTRIES.dump_json(unsent))


def deliver(settings: Settings, database: Database) -> None:
    """Move the waiting entries to the database. Raises `DatabaseError` or `OSError`."""
    if sent := unsent_entries(settings):
        write(settings, database, sent)
        with locked(settings.folder):
            left = [entry for entry in unsent_entries(settings) if entry not in sent]
            replace_file(settings.folder / UNSENT_FILE, ENTRIES.dump_json(left))


def write(settings: Settings, database: Database, entries: Sequence[HistoryEntry]) -> None:
    """Write the entries that the database lacks.

    A series has one point a second, so an entry whose second is taken moves to the next free one.
    """
    earliest, latest = min(entry.time for entry in entries), max(entry.time for entry in entries)
    taken = _stored(settings, database, earliest, latest + MOST_UNSENT)
    known = {entry.model_dump_json() for entry in taken.values()}
    points = []
    for entry in entries:
        if entry.model_dump_json() not in known:
            time = entry.time
            while (entry.kind, time) in taken:
                time += 1
            taken[entry.kind, time] = entry
            points.append(entry.points(settings.name, time))
    if points:
        with suppress(RejectedError):  # older than the database keeps
            database.write(points)


def _stored(
    settings: Settings, database: Database, start: int, end: int
) -> dict[tuple[str, int], HistoryEntry]:
    """The database's entries, by their kind and the time of their point."""
    stored: dict[tuple[str, int], HistoryEntry] = {}
    for rows in database.read([Query(MEASUREMENT, "entry", {"site": settings.name}, start, end)])[0]:
        for time, text in rows:
            with suppress(ValidationError):
                entry = HistoryEntry.model_validate_json(text)
                stored[entry.kind, time] = entry
    return stored


def read_history(settings: Settings, database: Database | None, start: int, end: int) -> list[HistoryEntry]:
    """The entries for start <= time < end, oldest first. Without the database, only those that wait."""
    waiting = unsent_entries(settings)  # first, so that one which is just being delivered is not missed
    stored = list(_stored(settings, database, start, end + MOST_UNSENT).values()) if database else []
    entries = [*stored, *(entry for entry in waiting if entry not in stored)]
    return sorted((entry for entry in entries if start <= entry.time < end), key=lambda entry: entry.time)
