"""`iesd alarms`: lists a site's standing alarms, and acknowledges them."""

import time
from argparse import Namespace
from contextlib import closing

from daemon.commands.common import local, print_json, print_notes, settings_of, user_name
from daemon.control.alarms.alarm import Alarm, AlarmList
from daemon.control.alarms.detection import part_of
from daemon.control.alarms.storage import apply_acknowledgements, read_alarms, unacknowledged
from daemon.control.alarms.wording import as_json, text_of
from daemon.control.operator_actions import OperatorActions, share_with_other_hosts
from daemon.database import journal, open_without_patience
from daemon.database.base import DatabaseError
from daemon.settings import Settings
from ies_model.errors import InputError


def main(arguments: Namespace) -> int:
    settings = settings_of(arguments)
    alarms = _read(settings)
    if which := arguments.acknowledge:
        now = int(time.time())
        chosen = [
            alarm
            for alarm in unacknowledged(alarms)
            if which in ("all", alarm.code, part_of(alarm.subject, settings))
        ]
        if not chosen and which != "all":
            raise InputError(
                f"no unacknowledged alarm has the code or the device {which}; `iesd alarms` lists them"
            )
        apply_acknowledgements(
            alarms, OperatorActions(settings, user_name(), arguments.reason, now).acknowledge(chosen)
        )
        share_with_other_hosts(settings, now)
    if arguments.json:
        print_json(
            {"site": settings.name, "alarms": [as_json(alarm, settings) for alarm in alarms.standing()]}
        )
    else:
        print("\n\n".join(_paragraph(alarm, settings) for alarm in alarms.standing()) or "No alarm stands.")
    return 0


def _read(settings: Settings) -> AlarmList:
    """The site's alarms. Only on the service's own host can they be known without the database."""
    is_services_host = (settings.folder / journal.FILE).exists()
    if not is_services_host and not settings.store.url:
        print_notes(
            [f"warning: no service has run from {settings.folder}; if one runs this site, check state_dir"]
        )
    try:
        with closing(open_without_patience(settings, create=False)) as database:
            return read_alarms(settings, database)
    except DatabaseError:
        if not is_services_host:
            raise
    print_notes(["warning: the database cannot be reached, so these are the alarms of this host's service"])
    return read_alarms(settings, None)


def _paragraph(alarm: Alarm, settings: Settings) -> str:
    words, acknowledgement = text_of(alarm.event, settings), alarm.acknowledgement
    state = f"acknowledged by {acknowledgement.who}" if acknowledgement else "not acknowledged"
    lines = [
        f"{alarm.priority.name}: {words.title} ({alarm.code})",
        f"Since {local(alarm.since, settings)} ({settings.timezone}), {state}.",
        words.happened,
        words.response,
        f"What to do: {words.action}",
    ]
    return "\n  ".join(lines)
