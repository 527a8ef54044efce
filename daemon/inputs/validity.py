"""Range and spike checks on single readings, and the warnings for those that fail."""

import numpy as np

from daemon.inputs.averaging import Held, changes_held, counter_held, series_held, sparse_held
from daemon.inputs.no_data_codes import no_data as no_data
from daemon.inputs.sources import Readings, series_source
from daemon.settings import Settings, Source
from ies_model.core.base import LARGEST, Array
from ies_model.core.calendar import iso
from ies_model.core.signals import zero_small_negatives
from ies_model.devices.component import Component, FieldKind
from ies_model.events import Code, Event
from ies_model.site import Site

SOC_SLACK = 0.02  # SoC sensors read a little past their ends
OVER_RATING = 2  # a flow may exceed its rating, but not by this factor
CLEAR_OVERLOAD = 1.5  # below `OVER_RATING`, so that noise around that factor breaks no run of readings
LARGEST_OVERLOAD = 5  # times a supply's limit; more than that is a wrong unit
READINGS_TO_BELIEVE = 3
SPIKE_FACTOR = 20  # a spike is this many times the largest of the other values
LEAST_TO_COMPARE = 12  # with fewer other values, none counts as a spike


def spikes(values: Array) -> Array:
    """Which values are far beyond all the others, as no load, weather or flow ever is."""
    sizes = np.abs(values)
    # Without the few largest and the idle times, or a dawn would be a spike after a night.
    ranked = np.sort(sizes[np.isfinite(sizes)])
    others = ranked[: len(ranked) - max(len(ranked) // 200, 1)]
    if len(others) < LEAST_TO_COMPARE or others[-1] <= 0:
        return np.zeros(len(values), dtype=bool)
    is_far = sizes > SPIKE_FACTOR * others[-1]
    # The newest value may be a true rise; only the values after it can tell.
    is_far[-1:] &= sizes[-1:] > SPIKE_FACTOR**2 * others[-1]
    return np.asarray(is_far)


def telemetry_values(component: Component, field: str, values: Array) -> Array:
    """The range check on telemetry: the values, with NaN for those that the field cannot have."""
    kind = component.kind_of(field)
    if kind == FieldKind.FLAG:
        return np.where((values == 0) | (values == 1), values, np.nan)
    if kind == FieldKind.SOC:
        return np.where((values >= -SOC_SLACK) & (values <= 1 + SOC_SLACK), np.clip(values, 0, 1), np.nan)
    if kind == FieldKind.SIGNED_FLOW:
        is_possible = ~no_data(values) & (np.abs(values) <= 2 * OVER_RATING * component.rating_kw)
        return np.where(is_possible, values, np.nan)
    values = zero_small_negatives(np.where(no_data(values), np.nan, values))
    highest = OVER_RATING * component.rating_kw + 1 if kind == FieldKind.FLOW else LARGEST
    is_possible = (values >= 0) & (values <= highest)
    if component.connection and not is_possible.all():
        # A supply's limit is a contract, which a load can exceed. So a reading that persists is believed.
        overloads = values / component.rating_kw if component.rating_kw else np.zeros(len(values))
        is_overload = (overloads > CLEAR_OVERLOAD) & (overloads <= LARGEST_OVERLOAD)
        is_possible |= _in_a_run(is_overload, READINGS_TO_BELIEVE)
    return np.where(is_possible, values, np.nan)


def _in_a_run(flags: Array, length: int) -> Array:
    """Which flags are set, and belong to at least so many in a row."""
    run_numbers = np.cumsum(~flags)
    return np.asarray(flags & (np.bincount(run_numbers, weights=flags)[run_numbers] >= length))


def series_values(
    site: Settings, name: str, source: Source, readings: Readings, until: int
) -> tuple[Held, Held]:
    """A series by zero-order hold, twice: as it was read, and with NaN for the impossible values."""
    if source.counter:
        held = counter_held(readings.times, readings.values)
    elif source.on_change:
        held = changes_held(readings.times, readings.values, until)
    else:
        hold = sparse_held if name in site.optional_series else series_held
        held = hold(readings.times, readings.values, site.horizon.step_s)
    values = held.values
    if source == series_source(site, name, "actual") and not site.strictest(name):
        # Not in a limit, where such a code means that there is none.
        values = np.where(no_data(values, source), np.nan, values)
        if not _is_priced(site, name):  # true prices do spike
            values = np.where(spikes(values), np.nan, values)
    return held, held._replace(values=np.where(site.possible(name, values), values, np.nan))


def _is_priced(site: Site, name: str) -> bool:
    return any("price" in key or "_per_" in key for key in site.series.get(name, {}))


def refusals(subject: str, times: Array, read: Array, kept: Array, since: int) -> list[Event]:
    """A warning for the readings from `since` on that a check has turned into NaN in `kept`, if any."""
    refused = np.flatnonzero(np.isnan(kept) & (times >= since))
    if not len(refused):
        return []
    value = read[refused[-1]]
    more = f", and {len(refused) - 1} before it" if len(refused) > 1 else ""
    shown = "not a number" if np.isnan(value) else f"{value:g}"
    return [Event(Code.READING_REFUSED, f"{subject} is {shown} at {iso(times[refused[-1]])}{more}", subject)]


def ambiguity(subject: str, readings: Readings) -> list[Event]:
    """A warning if the whole source was refused, as when it matches several meters."""
    refusal = readings.refusal
    return [Event(refusal.code, f"{subject} {refusal.reason}", subject)] if refusal else []
