"""Runs the plausibility checks on a site and the series of a window, and gives their warnings."""

from collections.abc import Iterator, Mapping

import numpy as np

from daemon.inputs.plausibility.base import CheckedSite, Implausibility, sizes, typical_size
from daemon.inputs.plausibility.jumps import find_jump
from daemon.inputs.plausibility.keys import check_headers, check_keys
from daemon.inputs.plausibility.plant import check_plant
from daemon.settings import Settings
from daemon.settings.series import over_ratings
from ies_model.core.base import Array
from ies_model.core.window import Window
from ies_model.events import Event
from ies_model.state import State


def plausibility_warnings(settings: Settings, window: Window, units: Mapping[str, str]) -> list[Event]:
    """All checks, for a file's series, which are used as they are. `units` are those of its headers."""
    found = check_site(CheckedSite(settings, window, units))
    for name in settings.series:
        values = window.series[name]
        found += _beyond_bounds(settings, name, values)
        if jump := find_jump(settings, window, name):
            found.append(Implausibility(series_key(settings, name), f"{jump.text} are likely wrong"))
    return [finding.event() for finding in found]


def header_warnings(settings: Settings, units: Mapping[str, str]) -> list[Event]:
    """Warnings for the units in a file's headers that contradict the site's scales."""
    window = settings.window(0, 1, {name: np.array([np.nan]) for name in settings.series}, State())
    return [finding.event() for finding in check_headers(CheckedSite(settings, window, units))]


def check_site(checked: CheckedSite) -> list[Implausibility]:
    """The findings of the checks on each key and on the plant as a whole."""
    return [*check_keys(checked), *check_plant(checked)]


def series_key(settings: Settings, name: str) -> str:
    """A series' name for a warning, with the first key that uses it."""
    keys = list(settings.series.get(name, {}))
    return f"series.{name} (for {keys[0]})" if keys else f"series.{name}"


def stated_bounds(settings: Settings, name: str, values: Array) -> list[Event]:
    """Warnings for the values that lie outside the bounds and ratings that the site file states."""
    found = list(_beyond_bounds(settings, name, values))
    for device, is_over in over_ratings(settings, name, values).items():
        if is_over.any():
            text = f"is above its rated_kw where {name} is {values[is_over].max():g}: it is likely in W"
            found.append(
                Implausibility(f"devices.{device}.available_kw", f"{text}; check its scale and the rating")
            )
    return [finding.event() for finding in found]


def _beyond_bounds(settings: Settings, name: str, values: Array) -> Iterator[Implausibility]:
    """The findings for values outside a series' `min` and `max`."""
    stated = settings.of_series(name)
    for key, bound, outside in (("min", stated.min, np.less), ("max", stated.max, np.greater)):
        if bound is not None and len(beyond := values[outside(values, bound)]):
            text = f"is {beyond[0]:g}, beyond its {key} of {bound:g} ({len(beyond)} in all)"
            ratio = typical_size(sizes(beyond)) / abs(bound) if bound else 1
            if ratio > 10 or 0 < ratio < 0.1:
                text += "; it is likely in a unit 100 or 1,000 times as " + (
                    "small" if ratio > 1 else "large"
                )
            yield Implausibility(series_key(settings, name), text)
