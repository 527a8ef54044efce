"""`iesd hold`: sets, releases or lists operator overrides, which keep a device on or off until a time."""

import time
from argparse import Namespace
from contextlib import closing
from datetime import UTC, datetime

from daemon.commands.common import epoch, local, settings_of
from daemon.control.operator_overrides import (
    editing_operator_overrides,
    read_operator_overrides,
    refusal_reason,
)
from daemon.control.shared_overrides import share_overrides
from daemon.database import journal, open_database
from daemon.database.base import DatabaseError
from daemon.settings import Settings
from ies_model.devices.device import Hold
from ies_model.errors import InputError


def main(arguments: Namespace) -> int:
    settings = settings_of(arguments)
    now = int(time.time())
    if arguments.device and not arguments.state:
        raise InputError(f"say on, off or release after {arguments.device}")
    if (arguments.state in ("on", "off")) != bool(arguments.until):
        raise InputError("a hold on or off needs --until TIME, and nothing else takes it")
    is_shared = _share(settings, now)
    if arguments.state == "release":
        _release_override(settings, arguments.device)
    elif arguments.state:
        _set_override(
            settings, arguments.device, arguments.state == "on", now, epoch(arguments.until, settings)
        )
    if arguments.state and not (is_shared and _share(settings, now)):
        print("warning: the database cannot be reached, so other hosts get this only once it is back")
    active = {
        name: override
        for name, override in read_operator_overrides(settings).items()
        if override.until.timestamp() > now
    }
    for name, override in active.items():
        until = local(override.until.timestamp(), settings)
        print(f"{name} is held {'on' if override.on else 'off'} until {until} ({settings.timezone}).")
    if not active:
        print("No device is held by this command.")
    if active and settings.advisory:
        print("The site is in advisory mode, so only its plans are held.")
    if active and not settings.store.url and not (settings.folder / journal.FILE).exists():
        print(f"warning: no service has run from {settings.folder}; if one runs this site, check state_dir")
    return 0


def _share(settings: Settings, now: int) -> bool:
    """Exchange overrides with the site's other hosts. Return False if its server cannot be reached."""
    if not settings.store.url:
        return True
    impatient = settings.model_copy(update={"store": settings.store.model_copy(update={"retries": 0})})
    try:
        with closing(open_database(impatient)) as database:
            share_overrides(settings, database, now)
    except DatabaseError:
        return False
    return True


def _set_override(settings: Settings, name: str, on: bool, now: int, until: int) -> None:
    if until <= now:
        raise InputError(f"--until is {local(until, settings)} ({settings.timezone}), which has passed")
    override = Hold.model_validate(
        {"on": on, "from": datetime.fromtimestamp(now, UTC), "until": datetime.fromtimestamp(until, UTC)}
    )
    if why := refusal_reason(settings, name, override):
        raise InputError(why)
    for other in settings.devices[name].holds:
        if on and not other.on and other.start < override.until and other.until > override.start:
            raise InputError(f"the site file holds {name} off in that time, which would win; change it there")
    with editing_operator_overrides(settings) as overrides:
        overrides[name] = override


def _release_override(settings: Settings, name: str) -> None:
    with editing_operator_overrides(settings) as overrides:
        if overrides.pop(name, None) is None:
            raise InputError(f"`iesd hold` has no hold on {name}; one in the site file is removed there")
