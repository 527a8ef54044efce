"""The part of `iesd check` that is about links and feeds. It writes no point, and calls no provider."""

from collections.abc import Iterator
from contextlib import closing
from typing import Any

from daemon.commands.common import local, print_table
from daemon.database.base import Database
from daemon.feeds.schedule import chains, recorded
from daemon.links.base import Bus, LinkDownError, PointError
from daemon.links.bus import open_bus, read_value
from daemon.links.site import check_installed
from daemon.settings import Settings
from daemon.settings.links import BusSettings
from ies_model.devices.balancing import ExchangeLimits
from ies_model.events import Code, Event


def print_links(settings: Settings) -> list[Event]:
    """Read and print each point of each bus, including those that the service writes. Return warnings."""
    warnings: list[Event] = []
    for name, link in settings.buses.items():
        check_installed(settings)
        try:
            with closing(open_bus(link)) as bus:
                rows = list(_point_rows(name, link, bus, warnings))
        except LinkDownError as error:
            print(f"Link {name}: down, since {error}.")
            warnings.append(Event(Code.LINK_DOWN, f"{name}: {error}", name))
            continue
        print(f"Link {name}: reachable. Nothing was written.\n")
        print_table(["point", "status", "at", "value"], rows, text_columns=3)
        if link.write and not link.heartbeat:
            print("\nIt has no heartbeat, so the PLC must time the writes to tell when iesd has stopped.")
        print()
    return [*warnings, *_unwritten_exchange_limits(settings)]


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


def _point_rows(name: str, link: BusSettings[Any], bus: Bus, warnings: list[Event]) -> Iterator[list[str]]:
    polled = {f"read.{device}.{field}": point for (device, field), point in link.polled.items()}
    for key, point in (link.outputs | polled).items():
        try:
            value = read_value(bus, point)
            yield [key, "ok", str(point), "none" if value is None else f"{value:.10g}"]
        except PointError as error:
            warnings.append(Event(Code.LINK_REFUSED, f"{name} cannot read {key} at {point}: {error}", name))
            yield [key, "refused", str(point), ""]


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
