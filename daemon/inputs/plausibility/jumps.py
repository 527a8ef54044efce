"""Change-point detection for a series that changes its unit on the way, as from kW to W.

True series move far too: prices spike, snow covers PV, and a season wakes a load. So a jump counts only if
one side of it is implausible for its key, or if it is about a thousandfold.
"""

from typing import NamedTuple

import numpy as np

from daemon.inputs.plausibility.base import CheckedSite, part_of, sizes, typical_size
from daemon.inputs.plausibility.keys import ENOUGH_HOURS, check_keys
from daemon.inputs.plausibility.plant import check_plant
from ies_model.core.base import Array
from ies_model.core.window import Window
from ies_model.site import Site

STANDS_OUT = 30  # times the largest value so far
DAWN_HOURS = 6  # a wrong unit's first values may be small, so the latest are left out of that largest
MIN_VALUES = 3
# By what factor the typical size must change.
MIN_FACTOR, MAX_FACTOR = 500, 2000  # where that is the only evidence
MIN_RISE_IF_IMPLAUSIBLE = 30  # where the values are also implausible for their key
MIN_FACTOR_IF_IMPLAUSIBLE = 300  # the same for a fall, and for a price, which can truly soar


class Jump(NamedTuple):
    """A change of unit within a series."""

    text: str  # ends by naming the wrong values, so that "are not used" can follow
    wrong: Array  # a mask of the steps that are in the wrong unit


def find_jump(site: Site, window: Window, name: str) -> Jump | None:
    """The jump in a series, if it has one."""
    values = window.series[name]
    nonzero = sizes(values)
    if len(nonzero) <= MIN_VALUES or nonzero.max() < STANDS_OUT * nonzero.min():
        return None
    if site.strictest(name):
        return None  # a limit may be anything
    keys = site.series.get(name, {})  # those that use it
    known = np.flatnonzero(np.isfinite(values))
    series = np.abs(values[known])
    day_steps = ENOUGH_HOURS / window.step_hours
    is_price = any("price" in key for key in keys)
    stretch = _rise(series, int(DAWN_HOURS / window.step_hours)) or _fall(series, day_steps, is_price)
    if stretch is None or not len(before := sizes(series[: stretch.start])) or not series[stretch].any():
        return None
    factor = typical_size(sizes(series[stretch])) / typical_size(before)
    rises = factor > 1
    size = max(factor, 1 / factor)
    if size < (MIN_RISE_IF_IMPLAUSIBLE if rises and not is_price else MIN_FACTOR_IF_IMPLAUSIBLE):
        return None
    jumped = np.isin(np.arange(window.steps), known[stretch])
    earlier = np.isfinite(values) & ~jumped
    has_history = stretch.start >= day_steps

    def is_implausible(steps: Array) -> bool:
        checked = CheckedSite(site, part_of(window, steps))
        return any(finding.key in keys for finding in (*check_keys(checked), *check_plant(checked)))

    if is_implausible(jumped):
        return Jump(f"{_in_words(factor, window.when(jumped))}; those values", jumped)
    if has_history and size >= MIN_FACTOR_IF_IMPLAUSIBLE and is_implausible(earlier):
        # The feed has been put right.
        return Jump(f"{_in_words(factor, window.when(jumped))}; the earlier values", earlier)
    # A season may wake a load from standby, or send it back to a level that it has had before.
    is_load = any(key.startswith("loads.") for key in keys)
    is_seasonal = is_load and (rises or before.min() < STANDS_OUT * series[stretch].max())
    if has_history and not is_seasonal and MIN_FACTOR <= size <= MAX_FACTOR:
        return Jump(f"{_in_words(factor, window.when(jumped))}; those values", jumped)
    return None


def _in_words(factor: float, when: str) -> str:
    if factor > 1:
        return f"jumps to {factor:,.0f} times its level {when}, as from kW to W, kg to g, or per kWh to MWh"
    return f"jumps to 1/{1 / factor:,.0f} of its level {when}, as from kW to MW, g to kg, or per MWh to kWh"


def _rise(series: Array, dawn_steps: int) -> slice | None:
    """Where a series is too high: all values that stand out, with the dawn before and the dusk after."""
    rows = np.arange(MIN_VALUES, len(series))
    largest = np.maximum.accumulate(series)[np.maximum(rows - dawn_steps, MIN_VALUES - 1)]
    if not (stands_out := (series[rows] > STANDS_OUT * largest) & (largest > 0)).any():
        return None
    first, usual = rows[stands_out][0], largest[stands_out][0]
    last = np.flatnonzero(series > STANDS_OUT * usual)[-1]
    idles = np.mean(series[:first] == 0) > 0.2
    ordinary = np.flatnonzero(series == 0 if idles else series <= 2 * usual)
    return slice(
        ordinary[ordinary < first].max(initial=0) + 1, ordinary[ordinary > last].min(initial=len(series))
    )


def _fall(series: Array, day_steps: float, is_price: bool) -> slice | None:
    """Where a series stays far below its earlier values. If it has been so low before, that takes a day."""
    later = np.maximum.accumulate(series[::-1])[::-1]  # the largest value from each one on
    low = np.flatnonzero(100 * later[1:] < np.maximum.accumulate(series)[:-1]) + 1
    if not len(low) or low[0] < MIN_VALUES:
        return None
    first = low[0]
    is_unheard_of = not is_price and series[:first].min() > STANDS_OUT * later[first]
    return slice(first, None) if len(series) - first >= (MIN_VALUES if is_unheard_of else day_steps) else None
