"""The carbon intensity of Great Britain's grid, from its system operator."""

from collections.abc import Iterator
from urllib.parse import quote

from daemon.feeds.client import Limit
from daemon.feeds.provider import Provider, Service, Slot, Span, a_day_on, epoch, number
from daemon.settings.feeds import GbCarbon


def read(feed: GbCarbon, span: Span, service: Service) -> Iterator[Slot]:
    path = "intensity/" + "/".join(span.written("%Y-%m-%dT%H:%MZ"))
    if feed.postcode:
        path = f"regional/{path}/postcode/{quote(feed.postcode.split()[0], safe='')}"
    reply = service.json(f"{service.address.rstrip('/')}/{path}")
    if "error" in reply:
        raise service.refusal(str(reply["error"]["message"]))
    for row in reply["data"]["data"] if isinstance(reply["data"], dict) else reply["data"]:
        forecast_kg, actual_kg = (number(row["intensity"].get(key)) / 1000 for key in ("forecast", "actual"))
        yield Slot(epoch(row["from"]), epoch(row["to"]), forecast_kg, actual=actual_kg)


PROVIDER = Provider("https://api.carbonintensity.org.uk", read, (Limit(30, 60),), 13, a_day_on)
