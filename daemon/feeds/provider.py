"""What a provider is: an address, its limits, and a function from a span of time to values."""

import json
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import Any, NamedTuple
from urllib.parse import quote, urlencode, urlsplit
from zoneinfo import ZoneInfo

from daemon.feeds.client import Client, FeedError, Limit, Reply
from daemon.logs import redacted
from daemon.settings.feeds import Feed
from ies_model.core.calendar import DAY_S, HOUR_S

MARKET_ZONE = ZoneInfo("Europe/Brussels")  # in which Europe's and Britain's delivery days begin
MOST_PAGES = 200
SHOWN_LETTERS = 200


class Span(NamedTuple):
    start: int
    end: int

    def written(self, pattern: str) -> tuple[str, str]:
        """Both ends, in UTC."""
        start, end = (datetime.fromtimestamp(time, UTC).strftime(pattern) for time in self)
        return start, end


class Slot(NamedTuple):
    """A value for an interval, in iesd's unit."""

    start: int
    end: int
    value: float  # NaN where the reply has none
    currency: str = ""
    actual: float = math.nan  # what it turned out to be, where the provider tells


@dataclass(frozen=True)
class Provider:
    address: str
    read: Callable[[Any, Span, "Service"], Iterable[Slot]]  # takes the feed's settings first
    limits: tuple[Limit, ...]
    longest_days: int  # of one request
    due_until: Callable[[Any, int], float]  # how far a whole reply reaches, for a feed at a time


@dataclass(frozen=True)
class Service:
    """A provider's server, as one feed asks it."""

    feed: Feed
    provider: Provider
    client: Client

    @property
    def address(self) -> str:
        url = self.feed.url or self.provider.address
        parts = urlsplit(url)
        return (
            url
            if parts.path.strip("/")
            else parts._replace(path=urlsplit(self.provider.address).path).geturl()
        )

    def reply(self, url: str, query: Mapping[str, Any] = {}, headers: Mapping[str, str] = {}) -> Reply:
        """Whatever its status. Parameters that are None are left out."""
        if given := urlencode({key: value for key, value in query.items() if value is not None}):
            url += ("&" if "?" in url else "?") + given
        return self.client.get(url, headers, self.feed.timeout_s, self.provider.limits)

    def json(self, url: str, query: Mapping[str, Any] = {}) -> Any:
        return json.loads(self.body(self.reply(url, query)))

    def body(self, reply: Reply) -> bytes:
        if reply.status != 200:
            raise self.refusal(f"{reply.status} {reply.body[:10_000].decode(errors='replace')}")
        return reply.body

    def refusal(self, text: str) -> FeedError:
        """In the server's own words, which may echo the token."""
        if token := getattr(self.feed, "token", None):
            secret = token.get_secret_value()
            for form in (secret, quote(secret, safe=""), urlencode({"": secret})[1:], secret.split()[-1]):
                text = text.replace(form, "***")
        words = " ".join(re.sub("<[^>]*>", " ", redacted(text)).split())
        return FeedError(f"{urlsplit(self.address).netloc} answers {words[:SHOWN_LETTERS]}")


def pages() -> Iterator[int]:
    """Counts the pages of one reply, whose reader breaks off at the last."""
    yield from range(MOST_PAGES)
    raise FeedError(f"the reply has more than {MOST_PAGES} pages")


def epoch(text: str) -> int:
    time = datetime.fromisoformat(text)
    if time.tzinfo is None:
        raise ValueError(f"the time {text} has no offset")
    return int(time.timestamp())


def number(value: Any) -> float:
    if isinstance(value, bool):
        raise ValueError(f"{value} is no number")
    return math.nan if value is None else float(value)


def stamped(times: Sequence[int], values: Sequence[float], *, at_end: bool = False) -> Iterator[Slot]:
    """For replies that give one time for each value. A missing row stays a hole."""
    if len(times) != len(values):
        raise ValueError(f"it has {len(times)} times and {len(values)} values")
    rows = sorted(zip(times, values, strict=True), key=lambda row: row[0], reverse=at_end)
    gaps = [abs(later - time) for time, later in pairwise(dict(rows))]
    lengths = dict(zip(dict(rows), _lengths_s(gaps), strict=False))
    for time, value in rows:
        yield Slot(time - lengths[time], time, value) if at_end else Slot(time, time + lengths[time], value)


def _lengths_s(gaps: list[int]) -> Iterator[int]:
    """A gap longer than those on both sides of it has a hole, unless it is a day on which clocks change."""
    for index, gap_s in enumerate(gaps):
        usual_s = max(gaps[max(index - 1, 0) : index] + gaps[index + 1 : index + 2], default=gap_s)
        yield gap_s if gap_s <= usual_s + HOUR_S * (usual_s >= DAY_S - HOUR_S) else usual_s
    yield min(gaps[-2:], default=HOUR_S)


def day_ahead(published_by_hour: int) -> Callable[[Any, int], float]:
    """Today's delivery day is due, and from that hour of the market's clock tomorrow's."""

    def due_until(_: Any, now: int) -> float:
        local = datetime.fromtimestamp(now, MARKET_ZONE)
        days = 1 + (local.hour >= published_by_hour)
        return (local.replace(hour=0, minute=0, second=0) + timedelta(days)).timestamp()

    return due_until


def a_day_on(_: Any, now: int) -> float:
    return now + DAY_S
