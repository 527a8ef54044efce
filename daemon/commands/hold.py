"""`iesd hold`: sets, schedules, releases or lists operator overrides, or hands over to local control."""

import time
from argparse import Namespace
from contextlib import suppress

from daemon.commands.common import epoch, local, settings_of, user_name
from daemon.control.operator_actions import OperatorActions, new_override, share_with_other_hosts
from daemon.control.operator_overrides import (
    WHOLE_PLANT,
    device_overrides,
    read_operator_overrides,
    restore_operator_overrides,
)
from daemon.database import journal
from daemon.settings import Settings
from ies_model.errors import InputError


def main(arguments: Namespace) -> int:
    settings = settings_of(arguments)
    now = int(time.time())
    if arguments.device and not arguments.state:
        raise InputError(f"say on, off or release after {arguments.device}")
    if (arguments.state in ("on", "off")) != bool(arguments.until):
        raise InputError("a hold on or off needs --until TIME, and nothing else takes it")
    if arguments.start and not arguments.state:
        raise InputError("--from needs a device, and on, off or release")
    if arguments.local_control and arguments.device:
        raise InputError("--local-control is for the whole plant; leave out the device")
    with suppress(OSError):  # a user who may only read the folder can still list the copy
        if restored := restore_operator_overrides(settings, now, {}):
            print(f"warning: {restored}")
    is_shared = share_with_other_hosts(settings, now)
    if arguments.state or arguments.local_control:
        _act(arguments, OperatorActions(settings, user_name(), arguments.reason, now))
        if not (is_shared and share_with_other_hosts(settings, now)):
            print("warning: the database cannot be reached, so other hosts get this only once it is back")
    _print_overrides(settings, now)
    return 0


def _act(arguments: Namespace, actions: OperatorActions) -> None:
    settings, now = actions.settings, actions.now
    start = epoch(arguments.start, settings) if arguments.start else None
    if arguments.local_control == "on":
        actions.hand_over()
    elif arguments.local_control == "off":
        actions.take_back()
    elif arguments.state == "release":
        actions.release_override(arguments.device, start)
    else:
        until = epoch(arguments.until, settings)
        override = new_override(settings, arguments.state == "on", start or now, until, now)
        actions.set_override(arguments.device, override)


def _print_overrides(settings: Settings, now: int) -> None:
    overrides = read_operator_overrides(settings)
    active = [pair for pair in device_overrides(overrides) if pair[1].until.timestamp() > now]
    if WHOLE_PLANT in overrides:
        since = local(overrides[WHOLE_PLANT].start.timestamp(), settings)
        print(f"The whole plant has been under local control since {since} ({settings.timezone}).")
    for name, override in sorted(active, key=lambda pair: pair[1].start):
        start, until = override.start.timestamp(), override.until.timestamp()
        span = (f"from {local(start, settings)} " if start > now else "") + f"until {local(until, settings)}"
        print(f"{name} is held {'on' if override.on else 'off'} {span} ({settings.timezone}).")
    if not active and WHOLE_PLANT not in overrides:
        print("No device is held by this command.")
    if active and settings.advisory:
        print("The site is in advisory mode, so only its plans are held.")
    has_any = active or WHOLE_PLANT in overrides
    if has_any and not settings.store.url and not (settings.folder / journal.FILE).exists():
        print(f"warning: no service has run from {settings.folder}; if one runs this site, check state_dir")
