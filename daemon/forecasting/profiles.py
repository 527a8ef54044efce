"""Ways to fill a series that need little history: linear interpolation, and mean daily profiles."""

import numpy as np

from daemon.forecasting.history import SATURDAY, History
from ies_model.core.base import Array
from ies_model.core.window import Window

ERROR_HALF_LIFE_HOURS = 3
HEADROOM_SHARE = 0.1  # of a short history's range, by which a forecast may exceed its highest value


def interpolated(values: Array, longest: int) -> Array:
    """Interpolate the gaps of at most `longest` steps that have a value on both sides."""
    known = np.flatnonzero(np.isfinite(values))
    steps = np.arange(len(values))
    if len(known) < 2:
        return values
    following = np.searchsorted(known, steps).clip(1, len(known) - 1)
    short = known[following] - known[following - 1] - 1 <= longest
    return np.where(short, np.interp(steps, known, values[known], left=np.nan, right=np.nan), values)


def daily_profile(values: Array, span: Window) -> Array:
    """For each step, the mean of the known values at the same local time on earlier days."""
    return _running_means(values, span.local()[2])


def _running_means(values: Array, groups: Array) -> Array:
    """For each step, the mean of the known values of its group up to that step."""
    means = np.full(len(values), np.nan)
    for group in np.unique(groups):
        steps = np.flatnonzero(groups == group)
        days = np.cumsum(np.isfinite(values[steps]))
        means[steps] = np.nancumsum(values[steps]) / np.where(days > 0, days, np.nan)
    return means


def profile_forecast(recent: History) -> Array:
    """The mean of like days (working or weekend) at each time of day, plus the latest error as it fades.

    A time of day that has never been seen takes the latest value. It stays close to the values' range.
    """
    span, latest = recent.span, recent.latest
    if latest < 0:
        return recent.values
    earlier = np.where(np.arange(span.steps) < latest, recent.values, np.nan)
    _, _, minute = span.local()
    is_weekend = recent.weekdays >= SATURDAY
    profile = _running_means(earlier, 2 * minute + is_weekend)  # a group for each time and kind of day
    profile = np.where(np.isnan(profile), daily_profile(earlier, span), profile)
    profile = np.where(np.isnan(profile), recent.values[latest], profile)
    lead_hours = np.maximum(np.arange(span.steps) - latest, 0) * span.step_hours
    latest_error = recent.values[latest] - profile[latest]
    forecast = profile + latest_error * 0.5 ** (lead_hours / ERROR_HALF_LIFE_HOURS)
    lowest, highest = np.nanmin(recent.values), np.nanmax(recent.values)
    return np.asarray(np.clip(forecast, lowest, highest + HEADROOM_SHARE * (highest - lowest)))
