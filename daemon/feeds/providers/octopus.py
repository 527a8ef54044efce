"""Unit rates from Octopus Energy."""

from collections.abc import Iterator
from urllib.parse import quote, urlsplit

from daemon.feeds.client import Limit
from daemon.feeds.provider import Provider, Service, Slot, Span, day_ahead, epoch, number, pages
from daemon.settings.feeds import Octopus

SLOT_S = 1800


def read(feed: Octopus, span: Span, service: Service) -> Iterator[Slot]:
    product, (start, end) = quote(feed.product, safe=""), span.written("%Y-%m-%dT%H:%MZ")
    tariff = f"products/{product}/electricity-tariffs/E-1R-{product}-{feed.region}"
    url = f"{service.address.rstrip('/')}/{tariff}/standard-unit-rates/"
    reply = service.json(url, {"period_from": start, "period_to": end, "page_size": 1500})
    for _ in pages():
        for row in (
            own for own in reply["results"] if own.get("payment_method") in (None, feed.payment_method)
        ):
            pounds = number(row["value_inc_vat" if feed.vat else "value_exc_vat"]) / 100
            since, until = epoch(row["valid_from"]), epoch(row["valid_to"]) if row["valid_to"] else span.end
            if until - since > SLOT_S:  # a rate that stands for hours or months
                since, until = max(since, span.start // SLOT_S * SLOT_S), min(until, span.end)
            yield from (Slot(time, time + SLOT_S, pounds, "GBP") for time in range(since, until, SLOT_S))
        if not reply["next"]:
            return
        reply = service.json(f"{url}?{urlsplit(reply['next']).query}")  # at our address, whichever it names


PROVIDER = Provider("https://api.octopus.energy/v1", read, (Limit(100, 3600),), 90, day_ahead(19))
