"""Any JSON or CSV address."""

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

from daemon.feeds.client import Limit
from daemon.feeds.provider import Provider, Service, Slot, Span, number, pages, stamped
from daemon.settings.feeds import GenericFeed
from ies_model.core.calendar import HOUR_S

MILLISECONDS_FROM = 1e11  # as seconds, that would be the year 5138
ACTUALS_LAG_S = 3 * HOUR_S


def read(feed: GenericFeed, span: Span, service: Service) -> Iterator[Slot]:
    token = feed.token.get_secret_value() if feed.token else ""
    headers = {feed.token_header: token} if token and "{token}" not in feed.url else {}
    url, times, values = _filled(feed.url, span, token), [], []
    for _ in pages():
        text = service.body(service.reply(url, headers=headers)).decode("utf-8-sig")
        own_times, own_values, following = (_from_csv if feed.format == "csv" else _from_json)(feed, text)
        if len(own_times) != len(own_values):
            raise ValueError(f"it has {len(own_times)} times and {len(own_values)} values")
        times += [str(own).strip() for own in own_times]
        values += own_values
        if not following:
            break
        if urlsplit(url := urljoin(url, following))[:2] != urlsplit(feed.url)[:2]:
            raise ValueError("its next page is on another server")
    return stamped(_epochs(feed, times), [_value(feed, own) for own in values], at_end=feed.stamps == "end")


def _filled(url: str, span: Span, token: str) -> str:
    texts = (*span.written("%Y-%m-%dT%H:%M:%SZ"), *span.written("%Y-%m-%d"), token)
    for key, text in zip(("start", "end", "start_date", "end_date", "token"), texts, strict=True):
        url = url.replace(f"{{{key}}}", quote(text, safe=":"))
    return url


def _from_json(feed: GenericFeed, text: str) -> tuple[list[Any], list[Any], str | None]:
    reply = json.loads(text)
    times, values = (_listed(path, reply) for path in (feed.times, feed.values))
    return times, values, feed.next and jmespath.search(feed.next, reply)


def _listed(path: str, reply: Any) -> list[Any]:
    """JMESPath drops the nulls of `rows[*].price`, which would move later prices to earlier times."""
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
    for header in {feed.times, feed.values} - set(reader.fieldnames or ()):
        raise KeyError(header)
    if any(None in row for row in rows):
        raise ValueError("a row has more cells than the header; check delimiter")
    return [row[feed.times] for row in rows], [row[feed.values] for row in rows], None


def _value(feed: GenericFeed, value: Any) -> float:
    if not isinstance(value, str):
        return number(value)
    if feed.decimal == "," and "." in value:
        raise ValueError(f"{value} has a point, but decimal is a comma")
    return number(value.strip().replace(feed.decimal, ".") or None)


def _epochs(feed: GenericFeed, stamps: list[str]) -> list[int]:
    times: list[int] = []
    is_newest_first = len(stamps) > 1 and _parsed(feed, stamps[0]) > _parsed(feed, stamps[-1])
    for stamp in reversed(stamps) if is_newest_first else stamps:
        time = _parsed(feed, stamp)
        if time.tzinfo is None:
            if not feed.timezone:
                raise ValueError(f"the time {stamp} has no offset; set the feed's timezone")
            time = time.replace(tzinfo=ZoneInfo(feed.timezone))
            if times and time.timestamp() <= times[-1]:  # autumn's hour, the second time
                time = time.replace(fold=1)
        times.append(int(time.timestamp()))
    return times[::-1] if is_newest_first else times


def _parsed(feed: GenericFeed, stamp: str) -> datetime:
    if feed.time_format:
        return datetime.strptime(stamp, feed.time_format)  # noqa: DTZ007
    if re.fullmatch(r"\d{9,13}(\.\d*)?", stamp):
        return datetime.fromtimestamp(float(stamp) / (1000 if float(stamp) > MILLISECONDS_FROM else 1), UTC)
    return datetime.fromisoformat(stamp)


def due_until(feed: GenericFeed, now: int) -> float:
    return now - ACTUALS_LAG_S if feed.kind == "actual" else now + feed.ahead_hours * HOUR_S


PROVIDER = Provider("", read, (Limit(60, 60),), 36_500, due_until)
