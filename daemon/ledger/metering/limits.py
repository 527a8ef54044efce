"""Plausibility checks of a meter's samples against the limit of their flow, which may be a series.

A sample is left out if it is many times the limit, or if it stands alone far above a supply's limit. One that
stays above that limit for minutes may be true. It is booked, but its step counts as estimated.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from daemon.inputs.averaging import Held
from daemon.inputs.counters import SUSTAINED_S
from daemon.inputs.validity import LARGEST_OVERLOAD, OVER_RATING, spikes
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
    """The limit of one flow. The default stands for a flow that has none."""

    key: str = ""  # in the site file
    highest_kw: float = math.nan  # of the last days, so that an order to curtail makes no reading a fault
    is_firm: bool = False  # a supply's limit is; what the weather allows is not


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
    """The highest value of a flow's limit. `series` holds the valid values of the last days."""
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


def max_plausible_kw(
    component: Component, limit: MeterLimit, usual_kw: float = 0, *, overload: float = OVER_RATING
) -> float:
    """The power above which no reading can be true. `overload` is in multiples of the rating."""
    absurd_kw = ABSURD_FACTOR * max(limit.highest_kw, usual_kw) + ABSURD_MARGIN_KW
    return float(np.fmin(overload * component.rating_kw + 1, absurd_kw))


def valid_values(component: Component, limit: MeterLimit, values_kw: Array) -> Array:
    """The values, with NaN for those that the limit shows to be faults."""
    finite = np.flatnonzero(np.isfinite(values_kw))
    finite_kw = values_kw[finite]
    if not len(finite) or finite_kw.max() <= limit.highest_kw:
        return values_kw
    median_kw = np.sort(finite_kw)[(len(finite) - 1) // 2]
    # The range check has let a supply's overload through only where it persists.
    overload = LARGEST_OVERLOAD if limit.is_firm else OVER_RATING
    faults = finite_kw > max_plausible_kw(component, limit, median_kw, overload=overload)
    if limit.is_firm and len(finite_kw) > 1:
        beside_kw = np.maximum(np.append(finite_kw[1:], 0), np.append(0, finite_kw[:-1]))
        faults |= finite_kw > LONE_FACTOR * np.maximum(beside_kw, limit.highest_kw) + 1
    elif component.rating_kw >= LARGEST:
        faults |= spikes(finite_kw) & ~(finite_kw <= OVER_RATING * limit.highest_kw)
    values_kw = values_kw.copy()
    values_kw[finite[faults]] = np.nan
    return values_kw


def sustained_kw(power: Held) -> Array:
    """A moving average: each value as a mean over at least `SUSTAINED_S`."""
    starts, ends, values_kw = power
    known = np.isfinite(values_kw)
    if not known.any() or (ends - starts).min() >= SUSTAINED_S:
        return values_kw
    first = np.maximum(np.minimum(starts, ends - SUSTAINED_S), starts[0])
    past = np.maximum(ends, first + SUSTAINED_S)
    edges = np.append(starts, ends[-1])

    def integral(values: Array) -> Array:
        running = np.append(0, np.cumsum(np.where(known, values, 0) * np.diff(edges)))
        return np.asarray(np.interp(past, edges, running) - np.interp(first, edges, running))

    return np.where(known, integral(values_kw) / np.maximum(integral(known), 1), np.nan)


def suspect_samples(limit: MeterLimit, power: Held) -> Held:
    """The samples that stay above a firm limit. They may be true, so are booked, but not as `metered`."""
    threshold_kw = TOLERANCE * limit.highest_kw if limit.is_firm else math.inf
    is_above = power.values > threshold_kw
    if is_above.any():
        is_above &= sustained_kw(power) > threshold_kw
    return Held(*(array[is_above] for array in power))
