"""Checks a caller's forecast and state, and makes a window of them."""

import numpy as np
import pandas as pd

from ies_model.core.base import LARGEST, Array
from ies_model.core.calendar import iso
from ies_model.core.window import Window
from ies_model.devices.commitment import WHY_CONVEX
from ies_model.errors import InputError
from ies_model.site import Site
from ies_model.state import State


def seconds(index: pd.Index) -> Array:
    """Times as epoch seconds."""
    return index.to_numpy("datetime64[s]").astype(np.int64)


def forecast_window(site: Site, forecast: pd.DataFrame, state: State, steps: int | None = None) -> Window:
    """The window of a forecast's first `steps` rows, by default the horizon. Bad input raises InputError."""
    steps = steps or site.horizon.steps
    check_state(site, state)
    if (
        not isinstance(forecast.index, pd.DatetimeIndex)
        or forecast.index.tz is None
        or forecast.index.hasnans
    ):
        raise InputError("the forecast needs an index of times with a zone, such as UTC")
    if len(forecast) < steps:
        raise InputError(
            f"the forecast covers {len(forecast)} steps of {site.horizon.step_minutes} minutes and "
            f"the horizon needs {steps}; add rows or lower horizon.hours"
        )
    times = seconds(forecast.index[:steps])
    if (uneven := np.diff(times) != site.horizon.step_s).any():
        raise InputError(
            f"the forecast's row after {iso(times[np.argmax(uneven)])} is not {site.horizon.step_minutes} "
            "minutes later; give one row for each step, in order"
        )
    series = {name: _column(site, forecast, name, times) for name in site.series}
    window = site.window(int(times[0]), steps, series, state)
    if complaints := list(site.undated(window)):
        raise InputError(complaints[0])
    for position in site.commitments:
        if complaint := position.complaint(window):
            raise InputError(f"{complaint}. {WHY_CONVEX}")
    return window


def check_state(site: Site, state: State) -> None:
    """Raises InputError if the state names a device that the site lacks."""
    if unknown := state.devices.keys() - site.components.keys():
        raise InputError(
            f"the state names devices.{unknown.pop()}, which the site lacks; use {', '.join(site.devices)}"
        )


def _column(site: Site, forecast: pd.DataFrame, name: str, times: Array) -> Array:
    """One series of the forecast, checked against the range of every key that uses it."""
    if name not in forecast.columns:
        missing = [
            f"{series} (for {next(iter(keys))})"
            for series, keys in site.series.items()
            if series not in forecast
        ]
        raise InputError(f"series missing from the forecast: {', '.join(missing)}; add a column for each")
    try:
        values: Array = forecast[name].to_numpy(dtype=float, na_value=np.nan, copy=True)[: len(times)]
    except (TypeError, ValueError):
        raise InputError(f"series {name} holds text; give numbers") from None
    if values.ndim != 1:
        raise InputError(f"series {name} has more than one column; keep one")
    for key, signal in site.series[name].items():
        possible = signal.possible(values) | (np.isnan(values) & (name in site.optional_series))
        if not possible.all():
            row = int(np.argmin(possible))
            if np.isnan(values[row]):
                raise InputError(f"series {name} has no value at {iso(times[row])}; fill it in")
            if abs(values[row]) >= LARGEST:
                allowed = f"below {LARGEST:g}"
            elif signal.scaled(values)[row] > signal.maximum:
                allowed = f"at most {signal.maximum:g}"
            else:
                allowed = f"at least {round(signal.minimum, 9) + 0.0:g}"
            raise InputError(
                f"series {name} is {values[row]:g} at {iso(times[row])}, but {key} must be {allowed}"
            )
    return values
