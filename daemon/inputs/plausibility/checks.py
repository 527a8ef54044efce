"""The warnings about a site and the series of a window."""

from collections.abc import Iterator, Mapping

import numpy as np

from daemon.inputs.plausibility.base import CheckedSite, Doubt, level, sizes
from daemon.inputs.plausibility.jumps import find_jump
from daemon.inputs.plausibility.keys import against_headers, key_doubts
from daemon.inputs.plausibility.plant import plant_doubts
from daemon.settings import Settings
from daemon.settings.series import over_ratings
from ies_model.core.base import Array
from ies_model.core.window import Window
from ies_model.events import Event
from ies_model.state import State


def plausibility_warnings(settings: Settings, window: Window, units: Mapping[str, str]) -> list[Event]:
    """For the series of a file, which are used as they are. `units` are those that its headers give."""
    found = site_doubts(CheckedSite(settings, window, units))
    for name in settings.series:
        values = window.series[name]
        found += _beyond_bounds(settings, name, values)
        if jump := find_jump(settings, window, name):
            found.append(Doubt(series_key(settings, name), f"{jump.text} are likely wrong"))
    return [doubt.event() for doubt in found]


def header_warnings(settings: Settings, units: Mapping[str, str]) -> list[Event]:
    """Only what a file's headers say against the site's scales."""
    window = settings.window(0, 1, {name: np.array([np.nan]) for name in settings.series}, State())
    return [doubt.event() for doubt in against_headers(CheckedSite(settings, window, units))]


def site_doubts(checked: CheckedSite) -> list[Doubt]:
    return [*key_doubts(checked), *plant_doubts(checked)]


def series_key(settings: Settings, name: str) -> str:
    """A series, with the first key that uses it."""
    return f"series.{name}" + "".join(f" (for {key})" for key in list(settings.series.get(name, {}))[:1])


def stated_bounds(settings: Settings, name: str, values: Array) -> list[Event]:
    """Why values are not believed that lie outside what the site file states."""
    found = list(_beyond_bounds(settings, name, values))
    for device, is_over in over_ratings(settings, name, values).items():
        if is_over.any():
            text = f"is above its rated_kw where {name} is {values[is_over].max():g}: it is likely in W"
            found.append(Doubt(f"devices.{device}.available_kw", f"{text}; check its scale and the rating"))
    return [doubt.event() for doubt in found]


def _beyond_bounds(settings: Settings, name: str, values: Array) -> Iterator[Doubt]:
    """The values outside a series' own `min` and `max`."""
    own = settings.of_series(name)
    for key, bound, outside in (("min", own.min, np.less), ("max", own.max, np.greater)):
        if bound is not None and len(beyond := values[outside(values, bound)]):
            times = level(sizes(beyond)) / abs(bound) if bound else 1
            hint = "; it is likely in a unit 100 or 1,000 times as " + ("small" if times > 1 else "large")
            yield Doubt(
                series_key(settings, name),
                f"is {beyond[0]:g}, beyond its {key} of {bound:g} ({len(beyond)} in all)"
                + (hint if times > 10 or 0 < times < 0.1 else ""),
            )
