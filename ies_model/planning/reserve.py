"""The energy that a carrier's regulated stores hold back for a peak.

A window asks for it with a series `reserve_kwh.<carrier>`: what they should hold for it at each step's end.
"""

import numpy as np

from ies_model.core.base import Array
from ies_model.core.window import Window
from ies_model.site import Site

RESERVE = "reserve_kwh."


def usable_kwh(site: Site, name: str, window: Window) -> Array:
    """What a regulated store can give from the top of its band."""
    store, own = site.regulated[name], window.of(name)
    floor, ceiling = store.band(own)
    is_free = store.usable(own) & ~store.stuck_steps(own)
    return np.asarray(is_free * (ceiling - floor) * store.capacity_kwh * store.discharge_efficiency)


def reserve_kwh(site: Site, name: str, window: Window) -> Array:
    """A store's share of its carrier's reserve, as a level above its floor."""
    store = site.regulated[name]
    if (wanted_kwh := window.series.get(RESERVE + store.carrier)) is None:
        return np.zeros(window.steps)
    all_kwh = sum(
        usable_kwh(site, key, window) for key, own in site.regulated.items() if own.carrier == store.carrier
    )
    share = np.minimum(wanted_kwh / np.maximum(all_kwh, 1e-9), 1)
    return np.asarray(share * usable_kwh(site, name, window) / store.discharge_efficiency)
