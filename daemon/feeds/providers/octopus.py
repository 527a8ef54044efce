"""Unit rates from Octopus Energy."""

from collections.abc import Iterator
from urllib.parse import quote, urlsplit

from daemon.feeds.client import RateLimit
from daemon.feeds.provider import FeedApi, Provider, Slot, Span, day_ahead, epoch, number, pages
from daemon.settings.feeds import Octopus

SLOT_S = 1800


def read(feed: Octopus, span: Span, api: FeedApi) -> Iterator[Slot]:
    """Request the tariff's rates page by page, as half-hourly prices in pounds per kWh."""
    product = quote(feed.product, safe="")
    start, end = span.formatted("%Y-%m-%dT%H:%MZ")
    tariff = f"products/{product}/electricity-tariffs/E-1R-{product}-{feed.region}"
    url = f"{api.address.rstrip('/')}/{tariff}/standard-unit-rates/"
    reply = api.json(url, {"period_from": start, "period_to": end, "page_size": 1500})
    for _ in pages():
        for row in reply["results"]:
            if row.get("payment_method") not in (None, feed.payment_method):
                continue
            pounds = number(row["value_inc_vat" if feed.vat else "value_exc_vat"]) / 100
            since = epoch(row["valid_from"])
            until = epoch(row["valid_to"]) if row["valid_to"] else span.end
            if until - since > SLOT_S:  # a rate that stands for hours or months
                since, until = max(since, span.start // SLOT_S * SLOT_S), min(until, span.end)
            yield from (Slot(time, time + SLOT_S, pounds, "GBP") for time in range(since, until, SLOT_S))
        if not reply["next"]:
            return
        # Only the link's query is used, so that the request stays on the feed's server.
        reply = api.json(f"{url}?{urlsplit(reply['next']).query}")


PROVIDER = Provider("https://api.octopus.energy/v1", read, (RateLimit(100, 3600),), 90, day_ahead(19))
