"""A series that changes its unit on the way."""

from typing import NamedTuple

import numpy as np

from daemon.inputs.plausibility.base import CheckedSite, level, part_of, sizes
from daemon.inputs.plausibility.keys import ENOUGH_HOURS, key_doubts
from daemon.inputs.plausibility.plant import plant_doubts
from ies_model.core.base import Array
from ies_model.core.window import Window
from ies_model.site import Site

STANDS_OUT = 30  # times the largest value so far
DAWN_HOURS = 6  # a wrong unit's first values may be small, so the latest are left out of that largest
FEWEST_VALUES = 3
# By what factor the level must change: by itself, or where the new one is also implausible for its key.
LEAST_FACTOR, MOST_FACTOR = 500, 2000
LEAST_RISE_IF_DOUBTED, LEAST_IF_DOUBTED = 30, 300  # the second for a fall, and a price, which can truly soar


class Jump(NamedTuple):
    text: str
    wrong: Array  # a mask of the steps that are in the wrong unit


def find_jump(site: Site, window: Window, name: str) -> Jump | None:
    values = window.series[name]
    own, keys = sizes(values), site.series.get(name, {})
    if len(own) <= FEWEST_VALUES or own.max() < STANDS_OUT * own.min() or site.strictest(name):
        return None  # a limit may be anything
    known = np.flatnonzero(np.isfinite(values))
    series, day = np.abs(values[known]), ENOUGH_HOURS / window.step_hours
    is_price = any("price" in key for key in keys)
    stretch = _rise(series, int(DAWN_HOURS / window.step_hours)) or _fall(series, day, is_price)
    if stretch is None or not len(before := sizes(series[: stretch.start])) or not series[stretch].any():
        return None
    factor = level(sizes(series[stretch])) / level(before)
    rises, size = factor > 1, max(factor, 1 / factor)
    if size < (LEAST_RISE_IF_DOUBTED if rises and not is_price else LEAST_IF_DOUBTED):
        return None
    moved = np.isin(np.arange(window.steps), known[stretch])
    earlier, has_history = np.isfinite(values) & ~moved, stretch.start >= day

    def is_doubted(steps: Array) -> bool:
        checked = CheckedSite(site, part_of(window, steps))
        return any(doubt.key in keys for doubt in (*key_doubts(checked), *plant_doubts(checked)))

    if is_doubted(moved):
        return Jump(f"{_in_words(factor, window.when(moved))}; those values", moved)
    if has_history and size >= LEAST_IF_DOUBTED and is_doubted(earlier):  # the feed has been put right
        return Jump(f"{_in_words(factor, window.when(moved))}; the earlier values", earlier)
    # A season may wake a load from standby, or send it back to a level that it has had before.
    is_load = any(key.startswith("loads.") for key in keys)
    is_seasonal = is_load and (rises or before.min() < STANDS_OUT * series[stretch].max())
    if has_history and not is_seasonal and LEAST_FACTOR <= size <= MOST_FACTOR:
        return Jump(f"{_in_words(factor, window.when(moved))}; those values", moved)
    return None


def _in_words(factor: float, when: str) -> str:
    if factor > 1:
        return f"jumps to {factor:,.0f} times its level {when}, as from kW to W, kg to g, or per kWh to MWh"
    return f"jumps to 1/{1 / factor:,.0f} of its level {when}, as from kW to MW, g to kg, or per MWh to kWh"


def _rise(series: Array, lag: int) -> slice | None:
    """From the first value that stands out to the last, with the dawn before and the dusk after them."""
    rows = np.arange(FEWEST_VALUES, len(series))
    largest = np.maximum.accumulate(series)[np.maximum(rows - lag, FEWEST_VALUES - 1)]
    if not (stands_out := (series[rows] > STANDS_OUT * largest) & (largest > 0)).any():
        return None
    first, usual = rows[stands_out][0], largest[stands_out][0]
    last = np.flatnonzero(series > STANDS_OUT * usual)[-1]
    idles = np.mean(series[:first] == 0) > 0.2
    ordinary = np.flatnonzero(series == 0 if idles else series <= 2 * usual)
    return slice(
        ordinary[ordinary < first].max(initial=0) + 1, ordinary[ordinary > last].min(initial=len(series))
    )


def _fall(series: Array, day: float, is_price: bool) -> slice | None:
    """From where it stays far below its earlier values: for a day, if it has been so low before."""
    later = np.maximum.accumulate(series[::-1])[::-1]
    low = np.flatnonzero(100 * later[1:] < np.maximum.accumulate(series)[:-1]) + 1
    if not len(low) or low[0] < FEWEST_VALUES:
        return None
    first = low[0]
    is_unheard_of = not is_price and series[:first].min() > STANDS_OUT * later[first]
    return slice(first, None) if len(series) - first >= (FEWEST_VALUES if is_unheard_of else day) else None
