"""Day-ahead prices from ENTSO-E's transparency platform."""

import math
from collections.abc import Iterator
from xml.etree.ElementTree import Element, fromstring

from daemon.feeds.client import Limit
from daemon.feeds.provider import Provider, Service, Slot, Span, day_ahead, epoch, pages
from daemon.settings.feeds import AREA_CODES, Entsoe

PAGE = 100  # documents
RESOLUTIONS_S = {"PT15M": 900, "PT30M": 1800, "PT60M": 3600}
AUCTION = "classificationSequence_AttributeInstanceComponent.position"  # 1 is the coupled market's
REPEATS_LEFT_OUT = "A03"


def read(feed: Entsoe, span: Span, service: Service) -> Iterator[Slot]:
    area, (start, end) = AREA_CODES.get(feed.zone, feed.zone), span.written("%Y%m%d%H%M")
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
        reply = service.reply(service.address, {**query, "offset": page * PAGE or None})
        if b"Acknowledgement_MarketDocument" in reply.body:  # which may come with status 200
            reason = _text(fromstring(reply.body), "Reason/text")
            if reason.startswith("No matching data"):
                return
            raise service.refusal(f"{reply.status} {reason}")
        document = fromstring(service.body(reply))
        if not document.tag.endswith("Publication_MarketDocument"):
            raise ValueError("it is no market document")
        found = document.findall("{*}TimeSeries")
        for series in (own for own in found if own.findtext("{*}" + AUCTION, "1") == "1"):
            yield from _slots(series)
        if len(found) < PAGE:
            return


def _slots(series: Element) -> Iterator[Slot]:
    if (unit := _text(series, "price_Measure_Unit.name")) != "MWH":
        raise ValueError(f"its prices are per {unit}")
    currency, repeats = (
        _text(series, "currency_Unit.name"),
        series.findtext("{*}curveType") == REPEATS_LEFT_OUT,
    )
    for period in series.findall("{*}Period"):
        start, end = (epoch(_text(period, f"timeInterval/{key}")) for key in ("start", "end"))
        step_s, price = RESOLUTIONS_S[_text(period, "resolution")], math.nan
        points = {
            int(_text(own, "position")): _text(own, "price.amount") for own in period.findall("{*}Point")
        }
        for position, time in enumerate(range(start, end, step_s), 1):
            price = float(points[position]) / 1000 if position in points else price if repeats else math.nan
            yield Slot(time, time + step_s, price, currency)


def _text(element: Element, path: str) -> str:
    if (text := element.findtext("/".join("{*}" + part for part in path.split("/")))) is None:
        raise KeyError(path)
    return text.strip()


PROVIDER = Provider("https://web-api.tp.entsoe.eu/api", read, (Limit(400, 60),), 90, day_ahead(15))
