"""A feed from any URL that returns JSON or CSV. The feed's settings say where the times and values are."""

import csv
import io
import json
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any
from urllib.parse import quote, urljoin, urlsplit
from zoneinfo import ZoneInfo

import jmespath

from daemon.feeds.client import RateLimit
from daemon.feeds.provider import FeedApi, Provider, Slot, Span, number, pages, to_slots
from daemon.settings.feeds import GenericFeed
from ies_model.core.calendar import DAY_S, HOUR_S, iso

MILLISECONDS_FROM = 1e11  # as seconds, that would be the year 5138
ACTUALS_LAG_S = 3 * HOUR_S
FAR_S = 366 * DAY_S  # digits that give times this far from those asked for are no Unix time


def read(feed: GenericFeed, span: Span, api: FeedApi) -> Iterator[Slot]:
    """Request the URL, follow its pages on the same server, and parse the times and values."""
    token = feed.token.get_secret_value() if feed.token else ""
    headers = {feed.token_header: token} if token and "{token}" not in feed.url else {}
    parse_page = _from_csv if feed.format == "csv" else _from_json
    url = _fill_url(feed.url, span, token)
    times, values = [], []
    for _ in pages():
        text = api.body(api.reply(url, headers=headers)).decode("utf-8-sig")
        page_times, page_values, next_url = parse_page(feed, text)
        if len(page_times) != len(page_values):
            raise ValueError(f"it has {len(page_times)} times and {len(page_values)} values")
        times += [str(time).strip() for time in page_times]
        values += page_values
        if not next_url:
            break
        url = urljoin(url, next_url)
        if urlsplit(url)[:2] != urlsplit(feed.url)[:2]:  # the scheme and the host
            raise ValueError("its next page is on another server")
    epochs = _epochs(feed, times)
    is_unix_time = bool(times) and times[0].isdigit() and not feed.time_format
    if is_unix_time and not any(span.start - FAR_S < time < span.end + FAR_S for time in epochs):
        raise ValueError(
            f"{times[0]} is read as {iso(epochs[0])}, far from the times asked for; "
            'if it is a date, set time_format, such as "%Y%m%d%H%M"'
        )
    return to_slots(epochs, [_parse_value(feed, value) for value in values], at_end=feed.stamps == "end")


def _fill_url(url: str, span: Span, token: str) -> str:
    """The URL with its placeholders, such as {start} and {token}, filled in."""
    texts = (*span.formatted("%Y-%m-%dT%H:%M:%SZ"), *span.formatted("%Y-%m-%d"), token)
    for key, text in zip(("start", "end", "start_date", "end_date", "token"), texts, strict=True):
        url = url.replace(f"{{{key}}}", quote(text, safe=":"))
    return url


def _from_json(feed: GenericFeed, text: str) -> tuple[list[Any], list[Any], str | None]:
    """One page's times and values, and the URL of the next page if there is one."""
    reply = json.loads(text)
    times, values = (_list_at(path, reply) for path in (feed.times, feed.values))
    return times, values, feed.next and jmespath.search(feed.next, reply)


def _list_at(path: str, reply: Any) -> list[Any]:
    """The list at a JMESPath expression.

    JMESPath drops the nulls of `rows[*].price`, which would move later prices to earlier times. So a simple
    path of that form is evaluated row by row.
    """
    if plain := re.fullmatch(r"([\w.]*)\[\*?\]\.([\w.]+)", path):
        rows = jmespath.search(plain[1] or "@", reply)
        found = [jmespath.search(plain[2], row) for row in rows] if isinstance(rows, list) else None
    else:
        found = jmespath.search(path, reply)
    if not isinstance(found, list):
        raise ValueError(f"{path} finds no list in it")
    return found


def _from_csv(feed: GenericFeed, text: str) -> tuple[list[Any], list[Any], None]:
    reader = csv.DictReader(io.StringIO(text), delimiter=feed.delimiter, skipinitialspace=True)
    rows = list(reader)
    if missing := {feed.times, feed.values} - set(reader.fieldnames or ()):
        raise KeyError(missing.pop())
    if any(None in row for row in rows):
        raise ValueError("a row has more cells than the header; check delimiter")
    return [row[feed.times] for row in rows], [row[feed.values] for row in rows], None


def _parse_value(feed: GenericFeed, value: Any) -> float:
    if not isinstance(value, str):
        return number(value)
    if feed.decimal == "," and "." in value:
        raise ValueError(f"{value} has a point, but decimal is a comma")
    return number(value.strip().replace(feed.decimal, ".") or None)


def _epochs(feed: GenericFeed, stamps: list[str]) -> list[int]:
    """The timestamps in Unix seconds. Those with no offset are read in the feed's time zone."""
    times: list[int] = []
    is_newest_first = len(stamps) > 1 and _parse_time(feed, stamps[0]) > _parse_time(feed, stamps[-1])
    oldest_first = stamps[::-1] if is_newest_first else stamps
    for stamp in oldest_first:
        time = _parse_time(feed, stamp)
        if time.tzinfo is None:
            if not feed.timezone:
                raise ValueError(f"the time {stamp} has no offset; set the feed's timezone")
            time = time.replace(tzinfo=ZoneInfo(feed.timezone))
            if times and time.timestamp() <= times[-1]:  # the hour that repeats when the clock goes back
                time = time.replace(fold=1)
        times.append(int(time.timestamp()))
    return times[::-1] if is_newest_first else times


def _parse_time(feed: GenericFeed, stamp: str) -> datetime:
    if feed.time_format:
        return datetime.strptime(stamp, feed.time_format)  # noqa: DTZ007
    if re.fullmatch(r"\d{9,13}(\.\d*)?", stamp):
        return datetime.fromtimestamp(float(stamp) / (1000 if float(stamp) > MILLISECONDS_FROM else 1), UTC)
    return datetime.fromisoformat(stamp)


def due_until(feed: GenericFeed, now: int) -> float:
    """How far a complete reply must reach. Actual values may lag behind the present."""
    return now - ACTUALS_LAG_S if feed.kind == "actual" else now + feed.ahead_hours * HOUR_S


PROVIDER = Provider("", read, (RateLimit(60, 60),), 36_500, due_until)
