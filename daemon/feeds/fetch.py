"""Runs one feed once: requests its values, checks that they are complete, and writes them."""

import csv
import math
from bisect import bisect_left
from typing import NamedTuple
from xml.etree.ElementTree import ParseError

from daemon.database.base import FOREVER, Database, DatabaseError, Points, Query
from daemon.feeds.bookmark import Bookmark
from daemon.feeds.client import Client, FeedError
from daemon.feeds.provider import FeedApi, Slot, Span, to_slots
from daemon.feeds.providers import PROVIDERS
from daemon.feeds.repairs import repaired
from daemon.logs import redacted
from daemon.settings import Settings
from daemon.settings.feeds import Feed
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
    """The result of one fetch of one feed."""

    feed: str
    at: int
    stored: int = 0  # how many values were written
    until: int | None = None  # the end of the reply's last value
    trouble: str = ""  # what went wrong; empty if the reply was complete
    note: str = ""


def usual_span(settings: Settings, now: int) -> Span:
    """The span of a routine fetch, from yesterday to beyond the planning horizon.

    It is in whole UTC days, so that similar sites send the same request. Yesterday makes up for an outage.
    """
    today = now // DAY_S * DAY_S
    horizon_days = max(math.ceil(settings.horizon.hours / 24), 2)
    return Span(today - DAY_S, today + DAY_S * min(horizon_days + 1, 15))


def fetch(
    settings: Settings,
    name: str,
    database: Database,
    client: Client,
    now: int,
    history: Span | None = None,
    *,
    is_backup: bool = False,
) -> Fetched:
    """Fetch one feed into the database. A failure is returned as `trouble`, never raised.

    An incomplete reply, or one from a backup feed, only fills what the database lacks.
    """
    feed = settings.feeds[name]
    run = _FeedRun(settings, FeedApi(feed, PROVIDERS[feed.provider], client), database, now, is_backup)
    try:
        if history:
            trouble = run.fetch_history(Bookmark(settings, name, database, history))
        else:
            trouble = run.fetch_usual_span()
    except DatabaseError as error:
        trouble = f"the values cannot be stored: {error}"
    until = run.slots[-1].end if run.slots else None
    notes = dict.fromkeys([*run.api.notes, _currency_note(settings, feed, run.slots)])
    trouble = " ".join(redacted(trouble).split())[:500]
    return Fetched(name, now, run.stored, until, trouble, "; ".join(filter(None, notes)))


class _FeedRun:
    """One fetch of one feed. Each way to fetch returns what went wrong, or an empty text."""

    def __init__(
        self, settings: Settings, api: FeedApi, database: Database, now: int, is_backup: bool
    ) -> None:
        self._settings, self._database, self._now, self._is_backup = settings, database, now, is_backup
        self.api = api
        self.slots: list[Slot] = []  # all that came so far
        self.stored = 0

    def fetch_usual_span(self) -> str:
        """Fetch the days around now, and write them together."""
        feed = self.api.feed
        self.slots, failure = self._request(self._parts(usual_span(self._settings, self._now)))
        trouble = failure or _describe_gap(self.slots, _due_span(feed, self._now, None))
        # A past step keeps the forecast that it was planned and booked with.
        self._store(self.slots, bool(trouble), kept_until=self._now if feed.measurement == "forecast" else 0)
        return trouble

    def fetch_history(self, bookmark: Bookmark) -> str:
        """Fetch what is left of a history. Each part is written as it comes, so none is lost at a stop."""
        feed, history = self.api.feed, bookmark.remaining()
        if history != bookmark.history:
            self.api.notes.append(f"resumed at {iso(history.start)}, where the last fetch stopped")
        for part in self._parts(history):
            slots, failure = self._request([part])
            if failure:
                if part.start <= bookmark.history.start:
                    return failure
                self.api.notes.append(f"the same command resumes at {iso(part.start)}")
                gap = _describe_gap(self.slots, Span(history.start, part.start)) if self.slots else ""
                return f"{failure}; before that, {gap}" if gap else failure
            wanted = Span(max(part.start, history.start), min(part.end, history.end))
            slots = [slot for slot in slots if slot.end > wanted.start and slot.start < wanted.end]
            self._store(slots, bool(_describe_gap(slots, _due_span(feed, self._now, wanted))), kept_until=0)
            self.slots += slots
            bookmark.move(part.end, self._now)
        return _describe_gap(self.slots, _due_span(feed, self._now, history))

    def _parts(self, span: Span) -> list[Span]:
        """The span in whole hours, split into parts that the provider accepts."""
        start, end = span.start // HOUR_S * HOUR_S, math.ceil(span.end / HOUR_S) * HOUR_S
        longest_s = self.api.provider.longest_days * DAY_S
        return [Span(time, min(time + longest_s, end)) for time in range(start, end, longest_s)]

    def _request(self, parts: list[Span]) -> tuple[list[Slot], str]:
        """Request parts until one fails. Return the sorted slots of those before it, and why it failed."""
        by_start: dict[int, Slot] = {}
        failure = ""
        try:
            for part in parts:
                by_start |= _read_part(self.api, part)
        except FeedError as error:
            failure = str(error)
        except UNREADABLE as error:
            reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
            failure = f"the reply cannot be read: {reason}"
        return repaired(self._settings, self.api.feed, sorted(by_start.values()), self.api.notes), failure

    def _store(self, slots: list[Slot], is_incomplete: bool, kept_until: int) -> None:
        if is_incomplete or self._is_backup:
            kept_until = FOREVER
        self.stored += _write(self._settings, self.api.feed, self._database, slots, kept_until)


def _read_part(api: FeedApi, part: Span) -> dict[int, Slot]:
    """The slots that have a value, by their start, from all pages of one part."""
    slots: dict[int, Slot] = {}
    for slot in api.provider.read(api.feed, part, api):
        if not 0 < slot.start < slot.end < FOREVER:
            raise ValueError("it has a time before 1970 or after 2100")
        if abs(slot.value) <= LARGEST and slots.setdefault(slot.start, slot).value != slot.value:
            raise ValueError(f"it has two values for {iso(slot.start)}")
    return slots


def _due_span(feed: Feed, now: int, history: Span | None) -> Span:
    """The span that a complete reply must cover."""
    until = int(PROVIDERS[feed.provider].due_until(feed, now))
    if history:
        return Span(history.start, min(history.end, until))
    start = min(now, until)
    return Span(start, max(until, start + 1))


def _describe_gap(slots: list[Slot], due: Span) -> str:
    """Describe the first gap that the slots leave in the span that is due. Empty if there is none."""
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


def _write(settings: Settings, feed: Feed, database: Database, slots: list[Slot], kept_until: int) -> int:
    """Write the slots, and return how many. Stored values stay for intervals that end by `kept_until`."""
    if not slots:
        return 0
    tags = {"site": settings.name, "series": feed.series}
    query = Query(feed.measurement, "value", tags, slots[0].start - DAY_S, slots[-1].end + DAY_S)
    stored_times = sorted({time for rows in database.read([query])[0] for time, _ in rows})
    new = set(_not_yet_stored(slots, stored_times))
    # Actual values arrive after their step, so the past is written too, but not from a suspect reply.
    measured = slots if kept_until < FOREVER else [slot for slot in slots if slot in new]
    slots = [slot for slot in slots if slot.end > kept_until or slot in new]
    # Finer values from another source would go on standing inside an interval, so they are replaced too.
    values = {}
    for slot in slots:
        inside = stored_times[bisect_left(stored_times, slot.start) : bisect_left(stored_times, slot.end)]
        values.update(dict.fromkeys([slot.start, *inside], slot.value))
    actuals = {slot.start: slot.actual for slot in measured if math.isfinite(slot.actual)}
    points = []
    for measurement, by_time in ((feed.measurement, values), ("actual", actuals)):
        if by_time:
            scaled = [value * feed.scale + feed.offset for value in by_time.values()]
            points.append(Points(measurement, tags, list(by_time), {"value": scaled}))
    if points:
        database.write(points)
    return len(slots)


def _not_yet_stored(slots: list[Slot], stored_times: list[int]) -> list[Slot]:
    """The slots that overlap the interval of no stored value."""
    longest_s = max(HOUR_S, *(slot.end - slot.start for slot in slots))
    stored = to_slots(stored_times, [0.0] * len(stored_times))
    ends = [min(slot.end, slot.start + longest_s) for slot in stored]
    lacking = []
    for slot in slots:
        earlier = bisect_left(stored_times, slot.end)  # how many stored values start before the slot ends
        if earlier == 0 or ends[earlier - 1] <= slot.start:
            lacking.append(slot)
    return lacking


def _currency_note(settings: Settings, feed: Feed, slots: list[Slot]) -> str:
    """A note if the currency changes, or is not the site's and the feed sets no `scale` to convert it."""
    currencies = {slot.currency for slot in slots} - {""}
    if len(currencies) > 1:
        return f"its prices are partly in {' and partly in '.join(sorted(currencies))}; fetch each span apart"
    others = currencies - {settings.currency}
    if not others or "scale" in feed.model_fields_set or "currency" not in settings.model_fields_set:
        return ""
    return f"its prices are in {min(others)} and the site's in {settings.currency}; set scale to the rate"
