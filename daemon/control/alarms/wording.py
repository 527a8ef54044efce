"""Alarms and warnings in an operator's words: labels, local time and rounded figures."""

import re
from datetime import datetime
from typing import Any, NamedTuple

from daemon.control.alarms.alarm import Alarm
from daemon.control.alarms.detection import part_of
from daemon.settings import Settings
from ies_model.core.calendar import iso
from ies_model.devices.component import load_name
from ies_model.events import Event
from ies_model.site import Site

UTC_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ")
AMOUNT = re.compile(r"(?<![\w.,])\d+(\.\d+)?(e[+-]\d+)?(?= kWh?\b)")


class AlarmText(NamedTuple):
    """What a person is told of an event."""

    title: str
    happened: str
    response: str  # what iesd is doing about it
    action: str  # what the person should do


def label_of(name: str, site: Site) -> str:
    """What operators call a device or a load. Any other name is returned as it is."""
    if name in site.devices:
        return site.devices[name].label or name
    loads = {load_name(carrier): f"The {carrier} load" for carrier in site.carriers}
    return loads.get(name, name)


def local_time(time: float, site: Site) -> str:
    """A time in the site's zone, such as `Tue 10 Mar 11:00`."""
    return f"{datetime.fromtimestamp(int(time), site.zone):%a %d %b %H:%M}"


def in_plain_words(text: str, site: Site) -> str:
    """A log's text with local times, rounded powers and energies, and a label for a leading device."""

    def rounded(match: re.Match[str]) -> str:
        amount = float(match[0])
        return f"{amount:,.0f}" if amount >= 10 else f"{amount:.2g}"

    text = UTC_TIME.sub(lambda match: local_time(datetime.fromisoformat(match[0]).timestamp(), site), text)
    text = AMOUNT.sub(rounded, text)
    for name in sorted(site.devices, key=len, reverse=True):
        if text.startswith(f"{name} "):
            return label_of(name, site) + text.removeprefix(name)
    return text


def text_of(event: Event, settings: Settings) -> AlarmText:
    kind = event.code.value
    part = label_of(part_of(event.subject, settings), settings)
    title = kind.title or str(event.code).replace("_", " ").capitalize() + (": {}" if part else "")
    return AlarmText(
        " ".join(title.format(part).split()),
        in_plain_words(event.detail, settings).rstrip(".") + ".",
        kind.response,
        kind.action.replace("`", ""),
    )


def as_json(alarm: Alarm, settings: Settings) -> dict[str, Any]:
    """An alarm as `/alarms.json` and `iesd alarms --json` give it."""
    acknowledgement = alarm.acknowledgement
    return {
        "code": alarm.code,
        "priority": alarm.priority.name.lower(),
        "device": part_of(alarm.subject, settings) or None,
        "since": iso(alarm.since),
        "acknowledged": acknowledgement is not None,
        "acknowledged_by": acknowledgement.who if acknowledgement else None,
        **text_of(alarm.event, settings)._asdict(),
    }
