"""Corrects two habits of providers: zeros for a day that is not yet published, and no rows for the night."""

import re
from datetime import datetime, timedelta
from itertools import groupby, pairwise
from statistics import median_low
from zoneinfo import ZoneInfo

from daemon.feeds.provider import Slot, Span
from daemon.settings import Settings
from daemon.settings.feeds import Feed
from ies_model.core.calendar import DAY_S, HOUR_S, iso
from ies_model.core.signals import Series

PLACEHOLDER_S = 20 * HOUR_S  # a market's price may be exactly zero, but not for so long
_PRICE_OR_EMISSION_KEY = re.compile(r"price|_per_kwh")


def repaired(settings: Settings, feed: Feed, slots: list[Slot], notes: list[str]) -> list[Slot]:
    """The sorted slots of a reply, without placeholder zeros and with zeros for the nights."""
    if feed.unit or any(map(_PRICE_OR_EMISSION_KEY.search, settings.series.get(feed.series, {}))):
        return _without_placeholders(feed, slots, notes)
    if slots and _is_renewable_output(settings, feed.series):
        return _with_nights(slots, settings.zone)
    return slots


def _without_placeholders(feed: Feed, slots: list[Slot], notes: list[str]) -> list[Slot]:
    """Leave out each day of exact zeros. A plan would take it for free energy."""
    kept: list[Slot] = []
    for is_zero, group in groupby(slots, key=lambda slot: slot.value == 0):
        run = list(group)
        is_long = sum(slot.end - slot.start for slot in run) >= PLACEHOLDER_S
        # A generic feed may give a surcharge, which is zero on most days.
        if is_zero and is_long and (feed.unit or _is_seldom_zero(kept, run[0].start)):
            notes.append(
                f"it gives only zeros from {iso(run[0].start)} to {iso(run[-1].end)}, "
                "which are taken as not yet published and left out"
            )
        else:
            kept += run
    return kept


def _is_seldom_zero(slots: list[Slot], until: int) -> bool:
    """Whether the values were other than zero for at least half of the day before `until`."""
    recent = [slot for slot in slots if slot.start >= until - DAY_S]
    return sum(slot.end - slot.start for slot in recent if slot.value) >= DAY_S / 2


def _is_renewable_output(settings: Settings, series: str) -> bool:
    sources = (device.weather_driven for device in settings.devices.values())
    signals = (source.available_kw for source in sources if source)
    return any(isinstance(signal, Series) and signal.series == series for signal in signals)


def _with_nights(slots: list[Slot], zone: ZoneInfo) -> list[Slot]:
    """Fill the nights of a forecast that lists only sunrise to sunset, with a zero at both."""
    first, last = slots[0], slots[-1]
    nights = [
        Span(sunset.start, sunrise.start)
        for sunset, sunrise in pairwise(slots)
        if sunset.value == sunrise.value == 0
        and sunset.end < sunrise.start < sunset.start + DAY_S
        and _local_day(sunset.start, zone).end <= sunrise.start
    ]
    first_day, last_day = _local_day(first.start, zone), _local_day(last.start, zone)
    is_sunrise_to_sunset = first.start - first_day.start < DAY_S / 2 and last_day.end - last.start < DAY_S / 2
    if first.value == last.value == 0 and is_sunrise_to_sunset:
        nights += [Span(first_day.start, first.start), Span(last.start, last_day.end)]
    step_s = median_low(slot.end - slot.start for slot in slots)
    by_start = {slot.start: slot for slot in slots}
    for night in nights:
        next_step = night.start + step_s - (night.start - first_day.start) % step_s
        edges = sorted({night.start, *range(next_step, night.end, step_s), night.end})
        by_start |= {start: Slot(start, end, 0.0) for start, end in pairwise(edges)}
    return sorted(by_start.values())


def _local_day(time: int, zone: ZoneInfo) -> Span:
    """The day that holds a time, from midnight to midnight."""
    midnight = datetime.fromtimestamp(time, zone).replace(hour=0, minute=0, second=0)
    return Span(int(midnight.timestamp()), int((midnight + timedelta(days=1)).timestamp()))
