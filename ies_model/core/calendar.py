"""Steps, local hours and settlement periods. Times are epoch seconds."""

import re
from calendar import monthrange
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache
from typing import Annotated, Any, Literal, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import AfterValidator, Discriminator, Field, Tag

from ies_model.core.base import Array

Settlement = Literal["day", "month", "year"]
MINUTE_S = 60
HOUR_S = 3600
DAY_S = 24 * HOUR_S
DAY_MINUTES = 24 * 60
SHORTEST_PERIOD_HOURS = {"day": 22, "month": 28 * 24 - 2, "year": 365 * 24 - 2}


class BillingMonth(NamedTuple):
    """A month that begins on another day than the first. It is named for the month in which it begins."""

    first_day: int


BillingPeriod = Settlement | BillingMonth


def billing_period(settlement: Settlement, billing_day: int) -> BillingPeriod:
    """The period of a settlement on a bill whose months begin on this day."""
    return BillingMonth(billing_day) if settlement == "month" and billing_day > 1 else settlement


def iso(time: float) -> str:
    """A time as ISO 8601 text, in UTC."""
    return datetime.fromtimestamp(int(time), UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def step_start(time: float, step_s: int, zone: ZoneInfo) -> int:
    """The start of the step that holds `time`. Steps line up with local hours, also at +05:45."""
    local = datetime.fromtimestamp(int(time), zone)
    standard_offset = (local.utcoffset() or timedelta()) - (local.dst() or timedelta())
    return int(time) - (int(time) + int(standard_offset.total_seconds())) % step_s


def period(time: float, settlement: BillingPeriod, zone: ZoneInfo) -> tuple[int, int]:
    """The start and end of the local day, month or year that holds `time`."""
    start = datetime.fromtimestamp(int(time), zone).replace(hour=0, minute=0, second=0, fold=0)
    if isinstance(settlement, BillingMonth):
        month = month_number(time, zone)
        if start < _day_in(month, settlement.first_day, zone):
            month -= 1
        start, end = (_day_in(each, settlement.first_day, zone) for each in (month, month + 1))
    elif settlement == "day":
        end = start + timedelta(days=1)
    elif settlement == "month":
        start = start.replace(day=1)
        end = (start + timedelta(days=32)).replace(day=1)
    else:
        start = start.replace(month=1, day=1)
        end = start.replace(year=start.year + 1)
    return int(start.timestamp()), int(end.timestamp())


def month_number(time: float, zone: ZoneInfo) -> int:
    """The local month that holds a time, as 12 × its year + its index in the year, from 0 for January."""
    local = datetime.fromtimestamp(int(time), zone)
    return 12 * local.year + local.month - 1


def _day_in(month: int, day: int, zone: ZoneInfo) -> datetime:
    """The start of a day of a numbered month, or of its last day if the month is too short."""
    year, index = divmod(month, 12)
    return datetime(year, index + 1, min(day, monthrange(year, index + 1)[1]), tzinfo=zone)


def most_periods(hours: float, settlement: BillingPeriod) -> int:
    """How many periods a horizon can touch, wherever it starts."""
    return int(np.ceil(hours / SHORTEST_PERIOD_HOURS[period_name(settlement)])) + 1


def period_name(settlement: BillingPeriod) -> Settlement:
    return "month" if isinstance(settlement, BillingMonth) else settlement


def span_minutes(span: str) -> Array:
    """The minutes of the day in "22:00-06:00", in order, the end excluded."""
    match = re.fullmatch(r"\s*(\d\d?):([0-5]\d)\s*[-–]\s*(\d\d?):([0-5]\d)\s*", span)
    if match:
        start, end = (int(match[i]) * 60 + int(match[i + 1]) for i in (1, 3))
        if start < DAY_MINUTES and end <= DAY_MINUTES:
            length = (end - start) % DAY_MINUTES or DAY_MINUTES  # equal ends mean the whole day
            return (start + np.arange(length)) % DAY_MINUTES
    raise ValueError(f'"{span}" is not a span of the day; write it like "22:00-06:00"')


def _valid_span(span: str) -> str:
    span_minutes(span)
    return span


Span = Annotated[str, AfterValidator(_valid_span)]


@lru_cache(maxsize=256)
def holidays_of(calendar: str, year: int) -> frozenset[date]:
    """The public holidays of a country or a region of one, such as "DE" or "DE-HE"."""
    import holidays  # slow to import, and most sites name no calendar

    country, _, region = calendar.partition("-")
    return frozenset(holidays.country_holidays(country, subdiv=region or None, years=year))


def _known_calendar(calendar: str) -> str:
    import holidays

    country, _, region = calendar.partition("-")
    if not re.fullmatch("[A-Z]{2,3}", country) or not hasattr(holidays, country):
        raise ValueError('unknown country; use an ISO 3166 code in capitals, such as "DE" or "DE-HE"')
    try:
        holidays_of(calendar, 2000)
    except NotImplementedError:
        regions = ", ".join(getattr(holidays, country).subdivisions) or "none"
        raise ValueError(f"{country} has no region {region}; drop it, or use one of: {regions}") from None
    return calendar


def _holidays_kind(value: Any) -> str:
    return "<dates>" if isinstance(value, list | tuple) else "<region>"


HolidayCalendar = Annotated[
    Annotated[str, AfterValidator(_known_calendar), Tag("<region>")]
    | Annotated[tuple[date, ...], Field(max_length=5000), Tag("<dates>")],
    Discriminator(_holidays_kind),
]


def is_holiday(day: date, calendar: HolidayCalendar) -> bool:
    return day in (holidays_of(calendar, day.year) if isinstance(calendar, str) else calendar)
