"""Shares operator overrides through the database, so that they belong to the site and not to one host.

Each host keeps its own file, so an override can be set and followed while the database is down. This is a
three-way merge between that file, the database, and what they last agreed on. The latest change wins.
"""

from contextlib import suppress

from pydantic import ValidationError

from daemon.control.operator_overrides import (
    AGREED_FILE,
    CHANGES_FORMAT,
    Changes,
    OverrideChange,
    editing_operator_overrides,
    read_agreed_changes,
    read_operator_overrides,
)
from daemon.database.base import FOREVER, Database, Points, Query, RejectedError
from daemon.settings import Settings
from ies_model.devices.device import Hold

MEASUREMENT = "override"


def share_overrides(settings: Settings, database: Database, now: int) -> None:
    """Send this host's changes, and take those of others. Raises `DatabaseError` or `InputError`."""
    stored = _stored(settings, database)
    agreed = read_agreed_changes(settings)
    if _merged(read_operator_overrides(settings), agreed, stored, now) != agreed:
        with editing_operator_overrides(settings) as overrides:  # again, under the file's lock
            agreed = _merged(overrides, read_agreed_changes(settings), stored, now)
            for name, change in agreed.items():
                overrides.pop(name, None)
                if change.hold:
                    overrides[name] = change.hold
        (settings.folder / AGREED_FILE).write_bytes(CHANGES_FORMAT.dump_json(agreed, by_alias=True))
    unsent = [
        Points.one(
            MEASUREMENT,
            {"site": settings.name, "device": name},
            change.at,
            {"change": change.model_dump_json(by_alias=True)},
        )
        for name, change in agreed.items()
        if change != stored.get(name) and (name in stored or _is_active(change.hold, now))
    ]
    if unsent:
        with suppress(RejectedError):  # older than the database keeps
            database.write(unsent)


def _is_active(hold: Hold | None, now: int) -> bool:
    return hold is not None and hold.until.timestamp() > now


def _merged(local: dict[str, Hold], agreed: Changes, stored: Changes, now: int) -> Changes:
    merged, never = {}, OverrideChange(at=0)
    for name in sorted({*local, *agreed, *stored}):
        before, theirs = agreed.get(name, never), stored.get(name, never)
        newest = theirs if theirs.at >= before.at else before
        hold = local.get(name)
        if hold not in (before.hold, newest.hold) and (_is_active(hold, now) or name in agreed):
            newest = OverrideChange(at=max(now, newest.at + 1), hold=hold)
        merged[name] = newest
    return merged


def _stored(settings: Settings, database: Database) -> Changes:
    changes = {}
    for rows in database.read([Query(MEASUREMENT, "change", {"site": settings.name}, None, FOREVER, "last")])[
        0
    ]:
        with suppress(ValidationError):
            changes[rows.tags["device"]] = OverrideChange.model_validate_json(rows[-1][1])
    return changes
