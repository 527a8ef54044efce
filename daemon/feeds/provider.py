"""The interface that each provider implements, and helpers for parsing replies."""

import json
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import Any, NamedTuple
from urllib.parse import quote, urlencode, urlsplit
from zoneinfo import ZoneInfo

from daemon.feeds.client import Client, FeedError, RateLimit, Reply
from daemon.logs import redacted
from daemon.settings.feeds import Feed
from ies_model.core.calendar import DAY_S, HOUR_S

MARKET_ZONE = ZoneInfo("Europe/Brussels")  # in which Europe's and Britain's delivery days begin
MAX_PAGES = 200
MAX_QUOTED_CHARS = 200


class Span(NamedTuple):
    """A span of time in Unix seconds, from `start` up to `end`."""

    start: int
    end: int

    def formatted(self, pattern: str) -> tuple[str, str]:
        """The start and the end in UTC, formatted with a `strftime` pattern."""
        start, end = (datetime.fromtimestamp(time, UTC).strftime(pattern) for time in self)
        return start, end


class Slot(NamedTuple):
    """A value for an interval, in iesd's unit."""

    start: int
    end: int
    value: float  # NaN where the reply has none
    currency: str = ""
    actual: float = math.nan  # the measured value, where the provider gives it beside its forecast


@dataclass(frozen=True)
class Provider:
    """A web API: its default address, its limits, and the function that requests and parses its values."""

    address: str
    read: Callable[[Any, Span, "FeedApi"], Iterable[Slot]]  # takes the feed's settings first
    limits: tuple[RateLimit, ...]
    longest_days: int  # of one request
    due_until: Callable[[Any, int], float]  # (feed, now) -> how far a complete reply must reach


@dataclass(frozen=True)
class FeedApi:
    """Sends one feed's requests to its provider, through the shared client."""

    feed: Feed
    provider: Provider
    client: Client
    notes: list[str] = field(default_factory=list)  # what the user should know of the replies

    @property
    def address(self) -> str:
        """The feed's URL, or the provider's default. A URL with no path gets the default's path."""
        url = self.feed.url or self.provider.address
        parts = urlsplit(url)
        if parts.path.strip("/"):
            return url
        return parts._replace(path=urlsplit(self.provider.address).path).geturl()

    def reply(self, url: str, query: Mapping[str, Any] = {}, headers: Mapping[str, str] = {}) -> Reply:
        """Send a request and return the reply, whatever its status. Parameters that are None are left out."""
        if given := urlencode({key: value for key, value in query.items() if value is not None}):
            url += ("&" if "?" in url else "?") + given
        return self.client.get(url, headers, self.feed.timeout_s, self.provider.limits)

    def json(self, url: str, query: Mapping[str, Any] = {}) -> Any:
        return json.loads(self.body(self.reply(url, query)))

    def body(self, reply: Reply) -> bytes:
        """The reply's body. Raises `FeedError` unless the status is 200."""
        if reply.status != 200:
            raise self.refusal(f"{reply.status} {reply.body[:10_000].decode(errors='replace')}")
        return reply.body

    def refusal(self, text: str) -> FeedError:
        """An error that quotes the server's text, without markup or any echo of the token."""
        if token := getattr(self.feed, "token", None):
            secret = token.get_secret_value()
            for form in (secret, quote(secret, safe=""), urlencode({"": secret})[1:], secret.split()[-1]):
                text = text.replace(form, "***")
        words = " ".join(re.sub("<[^>]*>", " ", redacted(text)).split())
        return FeedError(f"{urlsplit(self.address).netloc} answers {words[:MAX_QUOTED_CHARS]}")


def pages() -> Iterator[int]:
    """Count the pages of a paged reply. Raises unless the caller stops within `MAX_PAGES`."""
    yield from range(MAX_PAGES)
    raise FeedError(f"the reply has more than {MAX_PAGES} pages")


def epoch(text: str) -> int:
    """An ISO 8601 time with an offset, in Unix seconds."""
    time = datetime.fromisoformat(text)
    if time.tzinfo is None:
        raise ValueError(f"the time {text} has no offset")
    return int(time.timestamp())


def number(value: Any) -> float:
    """A JSON value as a float. Null gives NaN."""
    if isinstance(value, bool):
        raise ValueError(f"{value} is no number")
    return math.nan if value is None else float(value)


def to_slots(times: Sequence[int], values: Sequence[float], *, at_end: bool = False) -> Iterator[Slot]:
    """Make slots from values that have only a start time, or only an end time. A missing row stays a gap."""
    if len(times) != len(values):
        raise ValueError(f"it has {len(times)} times and {len(values)} values")
    rows = sorted(zip(times, values, strict=True), key=lambda row: row[0], reverse=at_end)
    distinct_times = list(dict.fromkeys(time for time, _ in rows))
    gaps = [abs(later - time) for time, later in pairwise(distinct_times)]
    lengths = dict(zip(distinct_times, _lengths_s(gaps), strict=False))
    for time, value in rows:
        yield Slot(time - lengths[time], time, value) if at_end else Slot(time, time + lengths[time], value)


def _lengths_s(gaps: list[int]) -> Iterator[int]:
    """The length of each row's interval, from the distances between the rows.

    A distance longer than both its neighbours hides a missing row, unless it is a day with a clock change.
    """
    for index, gap_s in enumerate(gaps):
        usual_s = max(gaps[max(index - 1, 0) : index] + gaps[index + 1 : index + 2], default=gap_s)
        clock_change_s = HOUR_S if usual_s >= DAY_S - HOUR_S else 0
        yield gap_s if gap_s <= usual_s + clock_change_s else usual_s
    yield min(gaps[-2:], default=HOUR_S)


def day_ahead(published_by_hour: int) -> Callable[[Any, int], float]:
    """A `due_until` for a day-ahead market: to the end of today, or of tomorrow from the given local hour."""

    def due_until(_: Any, now: int) -> float:
        local = datetime.fromtimestamp(now, MARKET_ZONE)
        days = 2 if local.hour >= published_by_hour else 1
        return (local.replace(hour=0, minute=0, second=0) + timedelta(days)).timestamp()

    return due_until


def next_24_hours(_: Any, now: int) -> float:
    """A `due_until` for forecasts, which must reach 24 hours ahead."""
    return now + DAY_S
