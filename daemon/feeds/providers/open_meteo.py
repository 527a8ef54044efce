"""Temperature and irradiance from Open-Meteo."""

from collections.abc import Iterator

from daemon.feeds.client import Limit
from daemon.feeds.provider import Provider, Service, Slot, Span, a_day_on, epoch, number, stamped
from daemon.settings.feeds import OpenMeteo

FOR_CUSTOMERS = "https://customer-api.open-meteo.com/v1/forecast"
LIMITS = (Limit(600, 60), Limit(5000, 3600), Limit(10_000, 86_400))


def read(feed: OpenMeteo, span: Span, service: Service) -> Iterator[Slot]:
    is_sun, (start, end) = feed.variable == "irradiance", span.written("%Y-%m-%d")
    name = "global_tilted_irradiance" if feed.tilt else "shortwave_radiation" if is_sun else "temperature_2m"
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
    reply = service.json(FOR_CUSTOMERS if feed.token and not feed.url else service.address, query)
    if (unit := reply["hourly_units"][name]) != ("W/m²" if is_sun else "°C"):
        raise ValueError(f"{name} is in {unit}")
    times = [
        epoch(f"{time}Z") - reply["utc_offset_seconds"] if isinstance(time, str) else int(time)
        for time in reply["hourly"]["time"]
    ]
    # Radiation is the mean of the hour before its time.
    return stamped(times, [number(value) for value in reply["hourly"][name]], at_end=is_sun)


PROVIDER = Provider("https://api.open-meteo.com/v1/forecast", read, LIMITS, 90, a_day_on)
