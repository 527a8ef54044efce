"""The carbon intensity of Great Britain's grid, from its system operator."""

from collections.abc import Iterator
from datetime import UTC, datetime
from urllib.parse import quote

from daemon.feeds.client import RateLimit
from daemon.feeds.provider import FeedApi, Provider, Slot, Span, epoch, next_24_hours, number
from daemon.settings.feeds import GbCarbon

SLOT_S = 1800


def read(feed: GbCarbon, span: Span, api: FeedApi) -> Iterator[Slot]:
    """Request the span, in two parts if it reaches New Year. A reply stops at the end of its first year."""
    year = datetime.fromtimestamp(span.start, UTC).year
    new_year = int(datetime(year + 1, 1, 1, tzinfo=UTC).timestamp())
    yield from _slots(feed, Span(span.start, min(span.end, new_year)), api)
    if span.end >= new_year:  # a slot is filed under its end, so the old year's last is in the new one
        yield from _slots(feed, Span(new_year, max(span.end, new_year + SLOT_S)), api)


def _slots(feed: GbCarbon, span: Span, api: FeedApi) -> Iterator[Slot]:
    """Request the national or regional intensity, and convert it from g to kg of CO2 per kWh."""
    path = "intensity/" + "/".join(span.formatted("%Y-%m-%dT%H:%MZ"))
    if feed.postcode:
        path = f"regional/{path}/postcode/{quote(feed.postcode.split()[0], safe='')}"
    reply = api.json(f"{api.address.rstrip('/')}/{path}")
    if "error" in reply:
        raise api.refusal(str(reply["error"]["message"]))
    rows = reply["data"]
    if isinstance(rows, dict):  # a regional reply is nested once more
        rows = rows["data"]
    for row in rows:
        forecast_kg, actual_kg = (number(row["intensity"].get(key)) / 1000 for key in ("forecast", "actual"))
        yield Slot(epoch(row["from"]), epoch(row["to"]), forecast_kg, actual=actual_kg)


PROVIDER = Provider("https://api.carbonintensity.org.uk", read, (RateLimit(30, 60),), 13, next_24_hours)
