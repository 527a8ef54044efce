"""The `[feeds.<name>]` tables."""

import re
from typing import Annotated, ClassVar, Literal, Self
from zoneinfo import ZoneInfo

import jmespath
from pydantic import Field, SecretStr, field_validator, model_validator

from daemon.settings.address import checked_address
from ies_model.core.base import Label, Number, Strict

# ENTSO-E's codes, by the names that Energy-Charts has for the bidding zones.
AREA_CODES = {
    "AT": "10YAT-APG------L",
    "BE": "10YBE----------2",
    "CZ": "10YCZ-CEPS-----N",
    "DE-LU": "10Y1001A1001A82H",
    "DK1": "10YDK-1--------W",
    "DK2": "10YDK-2--------M",
    "EE": "10Y1001A1001A39I",
    "ES": "10YES-REE------0",
    "FR": "10YFR-RTE------C",
    "HU": "10YHU-MAVIR----U",
    "IT-North": "10Y1001A1001A73I",
    "NL": "10YNL----------L",
    "NO1": "10YNO-1--------2",
    "NO2": "10YNO-2--------T",
    "NO3": "10YNO-3--------J",
    "PL": "10YPL-AREA-----S",
    "SE1": "10Y1001A1001A44P",
    "SE2": "10Y1001A1001A45N",
    "SE3": "10Y1001A1001A46L",
    "SK": "10YSK-SEPS-----K",
}


class Feed(Strict):
    """The keys of every feed, which fetches one series from a provider on the web."""

    unit: ClassVar[str] = ""  # of the values, if iesd converts them from the provider's unit

    provider: str
    series: Label
    """The series that it fetches. A second feed for the same series is a backup."""
    url: str | None = None
    """In place of the provider's address. Without a path, the provider's path is kept."""
    scale: Number = 1
    """Multiplies each value, once it is in iesd's unit."""
    offset: Number = 0
    """Added to each fetched value, after scaling."""
    every_minutes: float = Field(default=60, ge=1, le=1440)
    """How often the service fetches."""
    timeout_s: float = Field(default=20, gt=0, le=600)
    """Longest wait for one reply."""

    @property
    def measurement(self) -> str:
        """The database measurement that its values go to."""
        return "forecast"

    @field_validator("url")
    @classmethod
    def _plain_address(cls, url: str | None) -> str | None:
        return url if url is None else checked_address(url, ("http", "https"), "https://example.com/prices")

    @field_validator("token", check_fields=False)
    @classmethod
    def _can_be_sent(cls, token: SecretStr | None) -> SecretStr | None:
        if token and not re.fullmatch("[!-~]([ -~]*[!-~])?", token.get_secret_value()):
            raise ValueError("holds a line end, an outer space or a letter outside ASCII")
        return token


class EnergyCharts(Feed):
    """A feed of day-ahead prices from Energy-Charts."""

    unit = "prices per kWh"

    provider: Literal["energy_charts"]
    """Day-ahead prices from Energy-Charts."""
    zone: Label
    """The bidding zone, such as `DE-LU`."""


class Entsoe(Feed):
    """A feed of day-ahead prices from the ENTSO-E Transparency Platform."""

    unit = "prices per kWh"

    provider: Literal["entsoe"]
    """Day-ahead prices from ENTSO-E."""
    zone: Label
    """The bidding zone: a name such as `DE-LU`, or its EIC code."""
    token: SecretStr | None = None
    """The security token, without which ENTSO-E refuses."""

    @field_validator("zone")
    @classmethod
    def _has_a_code(cls, zone: str) -> str:
        if zone not in AREA_CODES and not re.fullmatch(r"\d\dY[\w-]{13}", zone):
            raise ValueError(f"give the zone's EIC code of 16 characters, or one of {', '.join(AREA_CODES)}")
        return zone


class Octopus(Feed):
    """A feed of a tariff's unit rates from Octopus Energy."""

    unit = "pounds per kWh"

    provider: Literal["octopus"]
    """Unit rates from Octopus Energy."""
    product: Label = "AGILE-24-10-01"
    """The product's code. Export has its own, such as `AGILE-OUTGOING-19-05-13`."""
    region: Literal["A", "B", "C", "D", "E", "F", "G", "H", "J", "K", "L", "M", "N", "P"]
    """The last letter of the tariff's code."""
    vat: bool = False
    """Take the rates with VAT."""
    payment_method: Literal["DIRECT_DEBIT", "NON_DIRECT_DEBIT"] = "DIRECT_DEBIT"
    """For a tariff whose rates depend on it."""


class OpenMeteo(Feed):
    """A feed of temperature or irradiance from Open-Meteo."""

    provider: Literal["open_meteo"]
    """Weather from Open-Meteo."""
    latitude: float = Field(ge=-90, le=90)
    """Degrees north."""
    longitude: float = Field(ge=-180, le=180)
    """Degrees east."""
    variable: Literal["temperature", "irradiance"] = "temperature"
    """In °C, or in W/m²."""
    tilt: float = Field(default=0, ge=0, le=90)
    """The tilt of the panels, in degrees from the horizontal."""
    azimuth: float = Field(default=0, ge=-180, le=180)
    """Where they face: 0 is south, −90 east and 90 west."""
    token: SecretStr | None = None
    """A customer's API key, which a company needs."""

    @model_validator(mode="after")
    def _has_a_plane_only_for_irradiance(self) -> Self:
        if self.variable == "temperature" and (self.tilt or self.azimuth):
            raise ValueError('tilt and azimuth are for panels; add variable = "irradiance"')
        return self


class GbCarbon(Feed):
    """A feed of the carbon intensity of Great Britain's grid."""

    unit = "kg/kWh"

    provider: Literal["gb_carbon"]
    """The carbon intensity of Great Britain's grid."""
    postcode: Label | None = None
    """The first half of a postcode, such as `RG10`. Without it, the national figure."""


class GenericFeed(Feed):
    """A feed from any address that answers with JSON or CSV."""

    provider: Literal["generic"]
    """Any JSON or CSV address."""
    url: str
    """It may hold `{start}`, `{end}`, `{start_date}`, `{end_date}` and `{token}`."""
    format: Literal["json", "csv"] = "json"
    """The format of the reply."""
    times: Label
    """A JMESPath to the list of times, such as `data[*].start`, or a CSV column's header."""
    values: Label
    """The same for the values."""
    next: Label | None = None
    """A JMESPath to the next page's address, on the same server."""
    kind: Literal["forecast", "actual"] = "forecast"
    """What the values are."""
    stamps: Literal["start", "end"] = "start"
    """Which end of its interval a time marks."""
    time_format: Label | None = None
    """For `strptime`. Without it, ISO 8601, or epoch seconds or milliseconds."""
    timezone: Label | None = None
    """The time zone of times that have no offset."""
    delimiter: str = Field(default=",", min_length=1, max_length=1)
    """The character between a CSV's columns."""
    decimal: Literal[".", ","] = "."
    """The decimal mark of numbers that come as text."""
    ahead_hours: float = Field(default=0, ge=0, le=400)
    """A forecast that does not reach this far counts as incomplete."""
    token: SecretStr | None = None
    """Goes where the address has `{token}`, else into `token_header`."""
    token_header: Label = "Authorization"
    """The header for the token. Write `Bearer` into the token if the server needs it."""

    @property
    def measurement(self) -> str:
        return self.kind

    @model_validator(mode="after")
    def _can_be_read(self) -> Self:
        if self.format == "json":
            for key in ("times", "values", "next"):
                try:
                    jmespath.compile(getattr(self, key) or "@")
                except ValueError:
                    raise ValueError(f'{key} is no JMESPath; write it like "data[*].price"') from None
        if self.next and self.format == "csv":
            raise ValueError("a CSV reply names no next page; remove next")
        if "{token}" in self.url and not self.token:
            raise ValueError("the address has {token}; give token")
        try:
            ZoneInfo(self.timezone or "UTC")
        except (KeyError, ValueError, OSError):
            raise ValueError('timezone is unknown; write it like "Europe/Berlin"') from None
        return self


AnyFeed = Annotated[
    EnergyCharts | Entsoe | Octopus | OpenMeteo | GbCarbon | GenericFeed, Field(discriminator="provider")
]
