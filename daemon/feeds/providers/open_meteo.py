"""Temperature and irradiance from Open-Meteo."""

import json
import math
import re
from collections.abc import Iterator
from urllib.parse import urlsplit

from daemon.feeds.client import RateLimit
from daemon.feeds.provider import FeedApi, Provider, Slot, Span, epoch, next_24_hours, number, to_slots
from daemon.settings.feeds import OpenMeteo

CUSTOMER_ADDRESS = "https://customer-api.open-meteo.com/v1/forecast"
ARCHIVE_PATH = "/v1/archive"
TOO_EARLY = re.compile(rb"'start_date' is out of allowed range from (\d{4}-\d\d-\d\d)")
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
    address = _address(feed, api)
    response = api.reply(address, query)
    if (refusal := TOO_EARLY.search(response.body)) and (first_day := refusal[1].decode()) > start:
        api.notes.append(
            f"its server has nothing before {first_day}; for that, set url to one of Open-Meteo's archives"
        )
        if first_day > end:
            return iter(())
        response = api.reply(address, query | {"start_date": first_day})
    reply = json.loads(api.body(response))
    if (unit := reply["hourly_units"][name]) != ("W/m²" if is_irradiance else "°C"):
        raise ValueError(f"{name} is in {unit}")
    times = [
        epoch(f"{time}Z") - reply["utc_offset_seconds"] if isinstance(time, str) else int(time)
        for time in reply["hourly"]["time"]
    ]
    values = [number(value) for value in reply["hourly"][name]]
    if is_irradiance:  # radiation is the mean of the hour before its time
        return to_slots(times, values, at_end=True)
    return _interval_means(list(to_slots(times, values)))


def _address(feed: OpenMeteo, api: FeedApi) -> str:
    """The address to ask. The archive's host, unlike the others, has a path of its own."""
    if not feed.url:
        return CUSTOMER_ADDRESS if feed.token else api.address
    parts = urlsplit(feed.url)
    if "archive-api." in parts.netloc and not parts.path.strip("/"):
        return parts._replace(path=ARCHIVE_PATH).geturl()
    return api.address


def _interval_means(instants: list[Slot]) -> Iterator[Slot]:
    """Each slot with the mean of the values at its start and end. A temperature is that of an instant."""
    values = {slot.start: slot.value for slot in instants if not math.isnan(slot.value)}
    for slot in instants:
        yield slot._replace(value=(slot.value + values.get(slot.end, slot.value)) / 2)


PROVIDER = Provider("https://api.open-meteo.com/v1/forecast", read, LIMITS, 90, next_24_hours)
