"""Unit rates from Octopus Energy."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from urllib.parse import quote, urlsplit

from daemon.feeds.client import FeedError, RateLimit
from daemon.feeds.provider import FeedApi, Provider, Slot, Span, day_ahead, epoch, number, pages
from daemon.settings.feeds import Octopus

SLOT_S = 1800


def read(feed: Octopus, span: Span, api: FeedApi) -> Iterator[Slot]:
    """Request the tariff's rates page by page, as half-hourly prices in pounds per kWh."""
    product = quote(feed.product, safe="")
    start, end = span.formatted("%Y-%m-%dT%H:%MZ")
    tariff = f"products/{product}/electricity-tariffs/E-1R-{product}-{feed.region}"
    tariff_url = f"{api.address.rstrip('/')}/{tariff}"
    url = f"{tariff_url}/standard-unit-rates/"
    query = {"period_from": start, "period_to": end, "page_size": 1500}
    reply = api.json(url, query)
    if not reply["results"] and _has_night_rate(tariff_url, query, api):
        raise FeedError(
            f"{feed.product} has a day rate and a night rate, whose hours depend on the meter; "
            "remove the feed, and write the two rates as price.bands in the site file"
        )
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


def _has_night_rate(tariff_url: str, query: dict[str, Any], api: FeedApi) -> bool:
    with suppress(FeedError):  # the API refuses this for a tariff with one rate
        return bool(api.json(f"{tariff_url}/night-unit-rates/", query)["results"])
    return False


PROVIDER = Provider("https://api.octopus.energy/v1", read, (RateLimit(100, 3600),), 90, day_ahead(19))
