"""One fetch of one feed: ask, judge the reply, and store what may be stored."""

import csv
import math
from bisect import bisect_left
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree.ElementTree import ParseError

from daemon.feeds.client import Client, FeedError
from daemon.feeds.provider import Service, Slot, Span, stamped
from daemon.feeds.providers import PROVIDERS
from daemon.logs import redacted
from daemon.settings import Settings
from daemon.settings.feeds import Feed
from daemon.stores.base import FOREVER, Points, Query, Store, StoreError
from ies_model.core.base import LARGEST
from ies_model.core.calendar import DAY_S, HOUR_S, iso

UNREADABLE = (
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    ArithmeticError,
    RecursionError,
    ParseError,
    csv.Error,
)


class Fetched(NamedTuple):
    feed: str
    at: int
    stored: int = 0  # values
    until: int | None = None  # the end of the reply's last value
    trouble: str = ""  # empty if the reply was whole
    note: str = ""


def usual_span(settings: Settings, now: int) -> Span:
    """Whole days of UTC, so that like sites ask alike. Yesterday makes up for an outage."""
    today = now // DAY_S * DAY_S
    return Span(today - DAY_S, today + DAY_S * min(max(math.ceil(settings.horizon.hours / 24), 2) + 1, 15))


def fetch(
    settings: Settings,
    name: str,
    store: Store,
    client: Client,
    now: int,
    history: Span | None = None,
    *,
    stands_in: bool = False,
) -> Fetched:
    """Never fails. A reply that is short, or from a feed that stands in, only fills what the store lacks."""
    feed, slots, trouble = settings.feeds[name], list[Slot](), ""
    try:
        for part in _ask(feed, client, history or usual_span(settings, now)):
            slots += part
    except FeedError as error:
        trouble = str(error)
    except UNREADABLE as error:
        trouble = f"the reply cannot be read: {'it lacks ' * isinstance(error, KeyError)}{error}"
    slots = sorted(
        {
            own.start: own
            for own in slots
            if not history or (own.end > history.start and own.start < history.end)
        }.values()
    )
    trouble = trouble or _shortfall(slots, _due(feed, now, history))
    try:
        # A past step keeps the forecast that it was planned and booked with.
        is_settled = feed.measurement == "forecast" and not history
        kept_until = FOREVER if stands_in or trouble else now if is_settled else 0
        stored = _store(settings, feed, store, slots, kept_until)
    except StoreError as error:
        stored, trouble = 0, f"the values cannot be stored: {error}"
    until = slots[-1].end if slots else None
    return Fetched(
        name,
        now,
        stored,
        until,
        " ".join(redacted(trouble).split())[:500],
        _currency_note(settings, feed, slots),
    )


def _ask(feed: Feed, client: Client, span: Span) -> Iterator[list[Slot]]:
    """The slots of each part of the span, once all its pages are there."""
    provider = PROVIDERS[feed.provider]
    service, longest_s = Service(feed, provider, client), provider.longest_days * DAY_S
    span = Span(span.start // HOUR_S * HOUR_S, -(-span.end // HOUR_S) * HOUR_S)
    for start in range(span.start, span.end, longest_s):
        slots: dict[int, Slot] = {}
        for slot in provider.read(feed, Span(start, min(start + longest_s, span.end)), service):
            if not 0 < slot.start < slot.end < FOREVER:
                raise ValueError("it has a time before 1970 or after 2100")
            if abs(slot.value) <= LARGEST and slots.setdefault(slot.start, slot).value != slot.value:
                raise ValueError(f"it has two values for {iso(slot.start)}")
        yield list(slots.values())


def _due(feed: Feed, now: int, history: Span | None) -> Span:
    until = int(PROVIDERS[feed.provider].due_until(feed, now))
    return (
        Span(history.start, min(history.end, until))
        if history
        else Span(min(now, until), max(until, min(now, until) + 1))
    )


def _shortfall(slots: list[Slot], due: Span) -> str:
    if not slots:
        return "the reply has no values"
    reached = due.start
    for slot in slots:
        if reached < min(slot.start, due.end):
            return f"the reply is short: it has no value from {iso(reached)} to {iso(slot.start)}"
        reached = max(reached, slot.end)
    if reached < due.end:
        return f"the reply is short: it ends at {iso(slots[-1].end)}, and values are due until {iso(due.end)}"
    return ""


def _store(settings: Settings, feed: Feed, store: Store, slots: list[Slot], kept_until: int) -> int:
    """For an interval that ends by `kept_until`, what the store has stays. Returns how many it wrote."""
    if not slots:
        return 0
    tags = {"site": settings.name, "series": feed.series}
    query = Query(feed.measurement, "value", tags, slots[0].start - DAY_S, slots[-1].end + DAY_S)
    had = sorted({time for rows in store.read([query])[0] for time, _ in rows})
    new = set(_lacking(slots, had))
    # What turned out comes later than its forecast, but a doubtful reply must not replace it either.
    measured = slots if kept_until < FOREVER else [own for own in slots if own in new]
    slots = [own for own in slots if own.end > kept_until or own in new]
    # Finer values from another source would go on standing inside an interval, so they are replaced too.
    values = {
        time: own.value
        for own in slots
        for time in (own.start, *had[bisect_left(had, own.start) : bisect_left(had, own.end)])
    }
    actuals = {own.start: own.actual for own in measured if math.isfinite(own.actual)}
    points = [
        Points(kind, tags, list(own), {"value": [value * feed.scale + feed.offset for value in own.values()]})
        for kind, own in ((feed.measurement, values), ("actual", actuals))
        if own
    ]
    if points:
        store.write(points)
    return len(slots)


def _lacking(slots: list[Slot], had: list[int]) -> list[Slot]:
    """Those that overlap no stored value's interval."""
    longest_s = max(HOUR_S, *(own.end - own.start for own in slots))
    ends = [min(own.end, own.start + longest_s) for own in stamped(had, [0.0] * len(had))]
    return [
        own for own in slots if not (before := bisect_left(had, own.end)) or ends[before - 1] <= own.start
    ]


def _currency_note(settings: Settings, feed: Feed, slots: list[Slot]) -> str:
    others = {own.currency for own in slots} - {"", settings.currency}
    if not others or "scale" in feed.model_fields_set or "currency" not in settings.model_fields_set:
        return ""
    return f"its prices are in {min(others)} and the site's in {settings.currency}; set scale to the rate"
