"""Day-ahead prices from ENTSO-E's transparency platform."""

import math
from collections.abc import Iterator
from xml.etree.ElementTree import Element, fromstring

from daemon.feeds.client import RateLimit
from daemon.feeds.provider import FeedApi, Provider, Slot, Span, day_ahead, epoch, pages
from daemon.settings.feeds import AREA_CODES, Entsoe

PAGE_SIZE = 100  # TimeSeries elements in a full page
RESOLUTIONS_S = {"PT15M": 900, "PT30M": 1800, "PT60M": 3600}
AUCTION = "classificationSequence_AttributeInstanceComponent.position"  # 1 is the coupled market's
REPEATS_LEFT_OUT = "A03"  # the curve type that omits a price if it equals the one before


def read(feed: Entsoe, span: Span, api: FeedApi) -> Iterator[Slot]:
    """Request the span's prices. Of a zone that publishes them in two currencies, take those in euros."""
    slots = list(_auction_slots(feed, span, api))
    has_euros = any(slot.currency == "EUR" for slot in slots)
    return (slot for slot in slots if slot.currency == "EUR" or not has_euros)


def _auction_slots(feed: Entsoe, span: Span, api: FeedApi) -> Iterator[Slot]:
    """Request the span's prices page by page, and keep those of the coupled day-ahead auction."""
    area = AREA_CODES.get(feed.zone, feed.zone)
    start, end = span.formatted("%Y%m%d%H%M")
    query = {
        "securityToken": feed.token.get_secret_value() if feed.token else None,
        "documentType": "A44",
        "in_Domain": area,
        "out_Domain": area,
        "contract_MarketAgreement.type": "A01",
        "periodStart": start,
        "periodEnd": end,
    }
    for page in pages():
        # Without an offset, even one of 0, the API refuses a reply that is longer than a page.
        reply = api.reply(api.address, {**query, "offset": page * PAGE_SIZE})
        if b"Acknowledgement_MarketDocument" in reply.body:  # which may come with status 200
            reason = _text(fromstring(reply.body), "Reason/text")
            if reason.startswith("No matching data"):
                return
            raise api.refusal(f"{reply.status} {reason}")
        document = fromstring(api.body(reply))
        if not document.tag.endswith("Publication_MarketDocument"):
            raise ValueError("it is no market document")
        found = document.findall("{*}TimeSeries")
        for series in found:
            if series.findtext("{*}" + AUCTION, "1") == "1":
                yield from _slots(series)
        if len(found) < PAGE_SIZE:
            return


def _slots(series: Element) -> Iterator[Slot]:
    """The prices of one TimeSeries element, per kWh."""
    if (unit := _text(series, "price_Measure_Unit.name")) != "MWH":
        raise ValueError(f"its prices are per {unit}")
    currency = _text(series, "currency_Unit.name")
    omits_repeats = series.findtext("{*}curveType") == REPEATS_LEFT_OUT
    for period in series.findall("{*}Period"):
        start, end = (epoch(_text(period, f"timeInterval/{key}")) for key in ("start", "end"))
        step_s = RESOLUTIONS_S[_text(period, "resolution")]
        # A point with no price withdraws the value.
        points = {
            int(_text(point, "position")): point.findtext("{*}price.amount") or "nan"
            for point in period.findall("{*}Point")
        }
        price = math.nan
        for position, time in enumerate(range(start, end, step_s), 1):
            if position in points:
                price = float(points[position]) / 1000
            elif not omits_repeats:
                price = math.nan
            yield Slot(time, time + step_s, price, currency)


def _text(element: Element, path: str) -> str:
    """The text at a path below an element, in any XML namespace. Raises KeyError if it is missing."""
    if (text := element.findtext("/".join("{*}" + part for part in path.split("/")))) is None:
        raise KeyError(path)
    return text.strip()


PROVIDER = Provider("https://web-api.tp.entsoe.eu/api", read, (RateLimit(400, 60),), 30, day_ahead(15))
