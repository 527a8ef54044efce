"""What a site's set-up leaves iesd unable to see or do. The safety rules excuse it, so a user must know."""

from collections.abc import Iterator

from daemon.settings import Settings
from ies_model.devices.component import ACTIVATION, load_name


def weaknesses(site: Settings) -> list[str]:
    """One sentence for each weakness, with what would mend it."""
    found = [*_of_links(site), *_of_meters(site), *_of_backups(site), *_of_reserves(site)]
    if site.advisory:
        found.insert(0, "The site is advisory. It was rehearsed as if it were live.")
    return found


def _is_reported(site: Settings, name: str, field: str) -> bool:
    """If no link polls anything, the plant's logger is taken to write every reading."""
    polled = site.polling_links
    return not polled or (name, field) in polled or field in site.telemetry.get(name, {})


def _of_links(site: Settings) -> Iterator[str]:
    if not site.links and not site.mqtt:
        yield "Setpoints reach the plant only through the database. While it is down, so is iesd's control."
    for name, link in site.buses.items():
        if link.write and not link.heartbeat:
            yield f"The link {name} has no heartbeat, so its PLC cannot tell that iesd has stopped."
        bare = [
            f"{device}.{field}" for (device, field), point in link.written.items() if point.absent is None
        ]
        if bare and not link.has_priorities:
            yield f"The link {name} cannot leave {', '.join(bare)} to local control, without `absent`."


def _of_meters(site: Settings) -> Iterator[str]:
    for name, device in site.devices.items():
        if device.connection and device.connection.carrier == "electricity":
            if not _is_reported(site, name, "import_kw"):
                yield f"{name} has no meter, so iesd cannot see its limits being passed."
            elif not _is_reported(site, name, "export_kw"):
                yield f"{name} has no export meter, so iesd cannot see an export."
        elif device.storage or device.dispatchable:
            if not all(_is_reported(site, name, field) for field in device.pinnable_fields):
                yield f"{name} has no power meter, so iesd cannot see that it gives less than asked."
            if not _is_reported(site, name, "in_service"):
                yield f"{name} does not report `in_service`, so a trip is found late or never."
    for carrier in site.loads:
        if not site.supplies(carrier) and not _is_reported(site, load_name(carrier), "demand_kw"):
            yield f"The {carrier} load has no meter, so iesd cannot see that it is unmet."


def _of_backups(site: Settings) -> Iterator[str]:
    for carrier in site.loads:
        makers = [name for name, device in site.devices.items() if device.most_given_kw(carrier)]
        if len(makers) == 1 and not site.supplies(carrier):
            yield f"Only {makers[0]} makes {carrier}. No control can make up for its trip."


def _of_reserves(site: Settings) -> Iterator[str]:
    for name in site.held_reserves.sellers:
        if not _is_reported(site, name, ACTIVATION):
            yield f"{name} does not report `{ACTIVATION}`, so iesd works against an activation."
    for name in site.connections:
        if name in site.held_reserves.covered and not _is_reported(site, name, "in_service"):
            yield f"{name} does not report `in_service`, so iesd cannot see an outage."
