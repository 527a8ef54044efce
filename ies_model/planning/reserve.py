"""What history asks of a carrier's regulated stores, beyond what a mean forecast shows.

A window says it in further series. Each is energy that those stores could give together at a step's end.
"""

import numpy as np

from ies_model.core.base import Array
from ies_model.core.window import Window
from ies_model.site import Site

# Each is followed by the carrier.
RESERVE = "reserve_kwh."  # held back for a peak
LEAST, MOST = "least_kwh.", "most_kwh."  # worth buying at the present price


def usable_kwh(site: Site, name: str, window: Window) -> Array:
    """What a regulated store can give from the top of its band."""
    storage, own = site.balancing_storages[name], window.of(name)
    floor, ceiling = storage.soc_limits(own)
    is_free = storage.device.usable(own) & ~storage.device.stuck_steps(own)
    return storage.deliverable_kwh(is_free * (ceiling - floor))


def level_kwh(site: Site, name: str, kind: str, window: Window) -> Array:
    """The level at which a store holds its share. Empty or full where nothing is asked."""
    storage = site.balancing_storages[name]
    unasked_kwh = np.full(window.steps, storage.capacity_kwh * (kind == MOST))
    if (wanted_kwh := window.series.get(kind + storage.carrier)) is None:
        return unasked_kwh
    own_kwh = usable_kwh(site, name, window)
    others = [key for key, own in site.balancing_storages.items() if own.carrier == storage.carrier]
    share = np.minimum(wanted_kwh / np.maximum(sum(usable_kwh(site, key, window) for key in others), 1e-9), 1)
    is_asked = (own_kwh > 0) & (share < 1 if kind == MOST else share > 0)
    floor_kwh = storage.capacity_kwh * storage.soc_limits(window.of(name))[0]
    return np.where(is_asked, floor_kwh + storage.balance.drawn(share * own_kwh), unasked_kwh)
