"""The part of `iesd check` that is about links and feeds. It writes no point, and calls no provider."""

from collections.abc import Iterator
from contextlib import closing
from typing import Any

from daemon.commands.common import local, print_table
from daemon.database.base import Database
from daemon.feeds.schedule import chains, recorded
from daemon.links.base import Bus, LinkDownError, NoValueError, PointError
from daemon.links.bus import open_bus
from daemon.links.scaling import value_of
from daemon.links.site import check_installed
from daemon.settings import Settings
from daemon.settings.links import BusSettings, LinkPoint, OpcUaLink
from daemon.settings.net_power import directions_of
from ies_model.core.calendar import DAY_S
from ies_model.devices.balancing import ExchangeLimits
from ies_model.events import Code, Event


def print_links(settings: Settings) -> list[Event]:
    """Read and print each point of each bus, including those that the service writes. Return warnings."""
    warnings: list[Event] = []
    for name, link in settings.buses.items():
        check_installed(settings)
        try:
            with closing(open_bus(link)) as bus:
                rows = _point_rows(name, link, bus, warnings)
            print(f"Link {name}: reachable. Nothing was written.\n")
            print_table(["point", "status", "at", "value"], rows, text_columns=3)
        except LinkDownError as error:
            print(f"Link {name}: down, since {error}.")
            warnings.append(Event(Code.LINK_DOWN, f"{name}: {error}", name))
        for caution in _cautions(link):
            print(f"\n{caution}")
        print()
    for caution in _parts_signed_apart(settings):
        print(f"{caution}\n")
    return [*warnings, *_unwritten_exchange_limits(settings)]


def _cautions(link: BusSettings[Any]) -> Iterator[str]:
    """What may be wrong with a link, depending on a device that iesd cannot look into."""
    if repeated := sum(not point.on_change for point in link.outputs.values()):
        yield (
            f"Caution: each point without `on_change` is written {DAY_S / link.every_s:,.0f} times a day, "
            f"and this link has {repeated}. That can wear out a device's EEPROM within days. "
            "Unless its manual allows cyclic writes, give its setpoints `on_change = true`."
        )
    if link.write and not link.has_watchdog:
        yield "It has no heartbeat, so after a crash of iesd the device keeps its last setpoints for ever."
    elif link.write and not link.heartbeat:
        yield "It has no heartbeat, so the PLC must time the writes to tell when iesd has stopped."
    if isinstance(link, OpcUaLink) and link.password and not link.certificate_file:
        yield "Caution: without certificate_file, the server may have the password sent as plain text."


def _parts_signed_apart(settings: Settings) -> Iterator[str]:
    for name, sources in settings.telemetry.items():
        for field in directions_of(settings.components[name]) or ():
            meters = sources[field].meters if field in sources else ()
            if len(meters) > 1 and all(meter.signed for meter in meters):
                yield (
                    f"Caution: each part of telemetry.{name}.{field} is signed, so the parts are not netted. "
                    "For phases that the bill nets, write { signed = true, sum = [...] } instead."
                )


def _unwritten_exchange_limits(settings: Settings) -> Iterator[Event]:
    """Warn of a storage device that the PLC is to balance, but whose grid exchange limits it never gets."""
    written = {key for link in settings.buses.values() for key in link.written}
    for name, storage in settings.balancing_storages.items():
        lacking = [field for field in ExchangeLimits._fields if (name, field) not in written]
        if storage.regulation == "plant" and lacking and name in dict(written):
            yield (
                Event(
                    Code.LINK_REFUSED,
                    f"{name} is left to the plant's regulation, but no link writes its "
                    f"{', '.join(lacking)}; "
                    'add them, or set regulation = "iesd"',
                    name,
                )
            )


def _point_rows(name: str, link: BusSettings[Any], bus: Bus, warnings: list[Event]) -> list[list[str]]:
    outputs = link.outputs
    points = outputs | {f"read.{device}.{field}": point for (device, field), point in link.polled.items()}
    found = {id(point): raw for point, raw in bus.read_all(list(points.values()))}
    rows = []
    for key, point in points.items():
        raw = found[id(point)]
        if isinstance(raw, NoValueError) and key in outputs:
            rows.append([key, "ok", str(point), "none"])
        elif isinstance(raw, PointError):
            warnings.append(Event(Code.LINK_REFUSED, f"{name} cannot read {key} at {point}: {raw}", name))
            rows.append([key, "refused", str(point), ""])
        else:
            value = value_of(point, raw)
            rows.append([key, "ok", str(point), "none" if value is None else f"{value:.10g}"])
            if (
                link.has_priorities
                and key.startswith("write")
                and point.absent is None
                and not _is_commandable(bus, point)
            ):
                text = f"{name} cannot relinquish {key}: {point} has no priority array; add `absent`"
                warnings.append(Event(Code.LINK_REFUSED, text, name))
    return rows


def _is_commandable(bus: Bus, point: LinkPoint) -> bool:
    try:
        return bus.is_commandable(point)
    except PointError:
        return False


def print_feeds(settings: Settings, database: Database, now: int) -> list[Event]:
    """Print how each feed's last fetch went, by the service or by `iesd fetch`. Return warnings."""
    if not settings.feeds:
        return []
    fetched = recorded(settings, database, now)
    primary_feeds = [chain[0] for chain in chains(settings)]
    rows, warnings = [], []
    for name, feed in settings.feeds.items():
        if not (last := fetched.get(name)):
            rows.append(
                [name, "never fetched" if name in primary_feeds else "standing by", feed.series, "", ""]
            )
            if name in primary_feeds:
                warnings.append(
                    Event(Code.FEED_FAILED, f"{name} has never been fetched; run `iesd fetch`", name)
                )
            continue
        is_overdue = name in primary_feeds and now - last.at > 2 * 60 * feed.every_minutes
        status = "overdue" if is_overdue else "ok"
        if last.trouble:
            status = "failed"
        rows.append(
            [
                name,
                status,
                feed.series,
                local(last.at, settings),
                local(last.until, settings) if last.until else "",
            ]
        )
        problems = [last.trouble, "no service fetches it" if is_overdue else "", last.note]
        warnings += [Event(Code.FEED_FAILED, f"{name}: {text}", name) for text in problems if text]
    print_table(["feed", "status", "series", "last fetch", "reaches"], rows, text_columns=5)
    print()
    return warnings
