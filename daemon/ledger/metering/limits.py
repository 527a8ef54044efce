"""Judges a meter's samples by the limit of their flow, which may be a series."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from daemon.inputs.averaging import Held
from daemon.inputs.counters import SUSTAINED_S
from daemon.inputs.validity import OVER_RATING, spikes
from daemon.ledger.booking.step_values import series_names
from ies_model.core.base import LARGEST, Array
from ies_model.core.signals import Signal
from ies_model.core.varying import largest
from ies_model.devices.component import Component
from ies_model.site import Site
from ies_model.state import State

TOLERANCE = 1.05  # a meter may read this far above a firm limit
LONE_FACTOR = 1.5  # one sample this far above a firm limit and both its neighbours is a fault
ABSURD_FACTOR = 10  # and so is any this far above the limit and the meter's usual reading,
ABSURD_MARGIN_KW = 100  # with a margin for a limit that is near zero


class MeterLimit(NamedTuple):
    key: str = ""
    highest_kw: float = math.nan  # of the last days, so that an order to curtail makes no reading a fault
    is_firm: bool = False


def _limits(component: Component) -> dict[str, tuple[str, Signal]]:
    """By field, the key and the signal that limit it."""
    if supply := component.connection:
        return {
            "import_kw": ("import_max_kw", supply.import_max_kw),
            "export_kw": ("export_max_kw", supply.export_max_kw),
        }
    if generator := component.weather_driven:
        return {"output_kw": (generator.key, generator.available_kw)}
    return {}


def limit_signal(component: Component, field: str) -> Signal | None:
    """The signal that limits a flow. None for a limit of zero too: such a flow bears on no account."""
    _, signal = _limits(component).get(field, ("", None))
    return signal or None


def limit_of(
    site: Site, component: Component, field: str, start: int, series: Mapping[str, Array]
) -> MeterLimit:
    """`series` holds the sound values of the last days."""
    if (signal := limit_signal(component, field)) is None:
        return MeterLimit()
    names = series_names(signal)
    if not all(len(series.get(name, ())) for name in names):
        return MeterLimit()
    extremes = {name: np.array([series[name].min(), series[name].max()]) for name in names}
    highest_kw = site.window(start, 2, extremes, State()).values(signal).max() if names else largest(signal)
    # What the weather allows is only a forecast, so it may well be passed.
    return MeterLimit(
        _limits(component)[field][0], float(highest_kw), is_firm=component.connection is not None
    )


def most_kw(component: Component, limit: MeterLimit, usual_kw: float = 0) -> float:
    """Above this, no reading is true."""
    absurd_kw = ABSURD_FACTOR * max(limit.highest_kw, usual_kw) + ABSURD_MARGIN_KW
    return float(np.fmin(OVER_RATING * component.rating_kw + 1, absurd_kw))


def sound(component: Component, limit: MeterLimit, values_kw: Array) -> Array:
    """The values, with NaN for those that the limit shows to be faults."""
    known = np.flatnonzero(np.isfinite(values_kw))
    known_kw = values_kw[known]
    if not len(known) or known_kw.max() <= limit.highest_kw:
        return values_kw
    faults = known_kw > most_kw(component, limit, np.sort(known_kw)[(len(known) - 1) // 2])
    if limit.is_firm and len(known_kw) > 1:
        beside_kw = np.maximum(np.append(known_kw[1:], 0), np.append(0, known_kw[:-1]))
        faults |= known_kw > LONE_FACTOR * np.maximum(beside_kw, limit.highest_kw) + 1
    elif component.rating_kw >= LARGEST:
        faults |= spikes(known_kw) & ~(known_kw <= OVER_RATING * limit.highest_kw)
    values_kw = values_kw.copy()
    values_kw[known[faults]] = np.nan
    return values_kw


def sustained(power: Held) -> Array:
    """Each value as a mean over at least `SUSTAINED_S`."""
    starts, ends, values_kw = power
    known = np.isfinite(values_kw)
    if not known.any() or (ends - starts).min() >= SUSTAINED_S:
        return values_kw
    first = np.maximum(np.minimum(starts, ends - SUSTAINED_S), starts[0])
    past, edges = np.maximum(ends, first + SUSTAINED_S), np.append(starts, ends[-1])

    def integral(values: Array) -> Array:
        running = np.append(0, np.cumsum(np.where(known, values, 0) * np.diff(edges)))
        return np.asarray(np.interp(past, edges, running) - np.interp(first, edges, running))

    return np.where(known, integral(values_kw) / np.maximum(integral(known), 1), np.nan)


def doubted(limit: MeterLimit, power: Held) -> Held:
    """Readings that stay above a firm limit may be true, so they are booked, but not as `metered`."""
    most_true_kw = TOLERANCE * limit.highest_kw if limit.is_firm else math.inf
    is_above = power.values > most_true_kw
    if is_above.any():
        is_above &= sustained(power) > most_true_kw
    return Held(*(own[is_above] for own in power))
