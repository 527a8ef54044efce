"""Which readings can be true."""

import numpy as np

from daemon.inputs.averaging import Held, changes_held, counter_held, series_held
from daemon.inputs.sources import FLAGS, Readings
from daemon.settings import Source
from ies_model.core.base import Array
from ies_model.core.calendar import iso
from ies_model.core.signals import zero_small_negatives
from ies_model.devices.component import Component
from ies_model.site import Site

SOC_SLACK = 0.02  # level sensors read a little past their ends
OVER_RATING = 2  # a flow may exceed its rating, but not by this factor


def telemetry_values(component: Component, field: str, values: Array) -> Array:
    """The values, with NaN for those that are impossible."""
    if field in FLAGS:
        return np.where((values == 0) | (values == 1), values, np.nan)
    if field == "soc":
        return np.where((values >= -SOC_SLACK) & (values <= 1 + SOC_SLACK), np.clip(values, 0, 1), np.nan)
    values = zero_small_negatives(values)
    return np.where((values >= 0) & (values <= OVER_RATING * component.rating_kw + 1), values, np.nan)


def series_values(site: Site, name: str, source: Source, readings: Readings, until: int) -> tuple[Held, Held]:
    """A series as it was read, and with NaN for the values that are impossible."""
    if source.counter:
        held = counter_held(readings.times, readings.values)
    elif source.on_change:
        held = changes_held(readings.times, readings.values, until)
    else:
        held = series_held(readings.times, readings.values, site.horizon.step_s)
    return held, held._replace(values=np.where(site.possible(name, held.values), held.values, np.nan))


def refusals(what: str, times: Array, read: Array, kept: Array, since: int) -> list[str]:
    """A warning for the impossible readings from `since` on, if there are any."""
    refused = np.flatnonzero(np.isnan(kept) & (times >= since))
    if not len(refused):
        return []
    value, more = read[refused[-1]], f", and {len(refused) - 1} before it" if len(refused) > 1 else ""
    shown = "not a number" if np.isnan(value) else f"{value:g}"
    return [f"reading_refused: {what} is {shown} at {iso(times[refused[-1]])}{more}"]


def ambiguity(what: str, readings: Readings) -> list[str]:
    return [f"source_ambiguous: {what} matches several meters; add tags that pick one"] * readings.ambiguous
