"""Temperature and irradiance from Open-Meteo."""

from collections.abc import Iterator

from daemon.feeds.client import RateLimit
from daemon.feeds.provider import FeedApi, Provider, Slot, Span, epoch, next_24_hours, number, to_slots
from daemon.settings.feeds import OpenMeteo

CUSTOMER_ADDRESS = "https://customer-api.open-meteo.com/v1/forecast"
LIMITS = (RateLimit(600, 60), RateLimit(5000, 3600), RateLimit(10_000, 86_400))


def read(feed: OpenMeteo, span: Span, api: FeedApi) -> Iterator[Slot]:
    """Request the hourly air temperature in °C, or the irradiance in W/m²."""
    is_irradiance = feed.variable == "irradiance"
    if feed.tilt:
        name = "global_tilted_irradiance"
    elif is_irradiance:
        name = "shortwave_radiation"
    else:
        name = "temperature_2m"
    start, end = span.formatted("%Y-%m-%d")
    query = {
        "latitude": feed.latitude,
        "longitude": feed.longitude,
        "hourly": name,
        **({"tilt": feed.tilt, "azimuth": feed.azimuth} if feed.tilt else {}),
        "timeformat": "unixtime",
        "timezone": "GMT",  # with a local zone it keeps one offset across a change of the clocks
        "start_date": start,
        "end_date": end,
        "apikey": feed.token.get_secret_value() if feed.token else None,
    }
    reply = api.json(CUSTOMER_ADDRESS if feed.token and not feed.url else api.address, query)
    if (unit := reply["hourly_units"][name]) != ("W/m²" if is_irradiance else "°C"):
        raise ValueError(f"{name} is in {unit}")
    times = [
        epoch(f"{time}Z") - reply["utc_offset_seconds"] if isinstance(time, str) else int(time)
        for time in reply["hourly"]["time"]
    ]
    # Radiation is the mean of the hour before its time.
    return to_slots(times, [number(value) for value in reply["hourly"][name]], at_end=is_irradiance)


PROVIDER = Provider("https://api.open-meteo.com/v1/forecast", read, LIMITS, 90, next_24_hours)
