"""Day-ahead prices from Energy-Charts."""

from collections.abc import Iterator

from daemon.feeds.client import RateLimit
from daemon.feeds.provider import FeedApi, Provider, Slot, Span, day_ahead, number, to_slots
from daemon.settings.feeds import EnergyCharts
from ies_model.core.calendar import HOUR_S


def read(feed: EnergyCharts, span: Span, api: FeedApi) -> Iterator[Slot]:
    """Request the span's prices, and convert them from per MWh to per kWh."""
    # The API counts in the bidding zone's local days, which begin up to three hours before those of UTC.
    start, end = Span(span.start, span.end + 3 * HOUR_S - 1).formatted("%Y-%m-%d")
    reply = api.json(api.address, {"bzn": feed.zone, "start": start, "end": end})
    currency, _, energy = reply["unit"].replace(" ", "").partition("/")
    if energy.lower() not in ("mwh", "megawatt_hour"):
        raise ValueError(f"its unit is {reply['unit']!r}, not a price per MWh")
    prices = [number(price) / 1000 for price in reply["price"]]
    for slot in to_slots([int(time) for time in reply["unix_seconds"]], prices):
        yield slot._replace(currency=currency)


PROVIDER = Provider("https://api.energy-charts.info/price", read, (RateLimit(2, 60),), 90, day_ahead(15))
