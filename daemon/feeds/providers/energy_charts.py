"""Day-ahead prices from Energy-Charts."""

from collections.abc import Iterator

from daemon.feeds.client import Limit
from daemon.feeds.provider import Provider, Service, Slot, Span, day_ahead, number, stamped
from daemon.settings.feeds import EnergyCharts
from ies_model.core.calendar import HOUR_S


def read(feed: EnergyCharts, span: Span, service: Service) -> Iterator[Slot]:
    # Its days are the zone's own, which begin up to three hours before those of UTC.
    start, end = Span(span.start, span.end + 3 * HOUR_S - 1).written("%Y-%m-%d")
    reply = service.json(service.address, {"bzn": feed.zone, "start": start, "end": end})
    currency, _, energy = reply["unit"].replace(" ", "").partition("/")
    if energy.lower() != "mwh":
        raise ValueError(f"its unit is {reply['unit']!r}, not a price per MWh")
    prices = [number(price) / 1000 for price in reply["price"]]
    for slot in stamped([int(time) for time in reply["unix_seconds"]], prices):
        yield slot._replace(currency=currency)


PROVIDER = Provider("https://api.energy-charts.info/price", read, (Limit(20, 60),), 90, day_ahead(15))
