"""The reserve and the SoC targets of the storage devices that balance a carrier in real time.

They are learnt from history, since a mean forecast does not show them, and a window holds them as further
series. Each is energy that those devices could give together at a step's end.
"""

import numpy as np

from ies_model.core.base import Array
from ies_model.core.window import Window
from ies_model.site import Site

# The names of those series. Each is followed by the carrier.
RESERVE = "reserve_kwh."  # held back for peak shaving
TARGET_MIN, TARGET_MAX = "least_kwh.", "most_kwh."  # the range that it pays to hold at the present price


def usable_kwh(site: Site, name: str, window: Window) -> Array:
    """What a storage device can give between its SoC limits. Zero while it is out or stuck."""
    storage = site.storages[name]
    view = window.of(name)
    floor, ceiling = storage.soc_limits(view)
    is_free = storage.device.usable(view) & ~storage.device.stuck_steps(view)
    return storage.deliverable_kwh(is_free * (ceiling - floor))


def target_kwh(site: Site, name: str, kind: str, window: Window) -> Array:
    """The stored energy at which a device holds its share of the series `kind`, in each step.

    Where nothing is asked, it is a bound that never binds: full for the upper target, and otherwise empty.
    """
    storage = site.balancing_storages[name]
    unasked_kwh = np.full(window.steps, storage.capacity_kwh if kind == TARGET_MAX else 0.0)
    if (wanted_kwh := window.series.get(kind + storage.carrier)) is None:
        return unasked_kwh
    device_kwh = usable_kwh(site, name, window)
    sharing = [key for key, other in site.balancing_storages.items() if other.carrier == storage.carrier]
    total_kwh = sum(usable_kwh(site, key, window) for key in sharing)
    share = np.minimum(wanted_kwh / np.maximum(total_kwh, 1e-9), 1)
    is_asked = (device_kwh > 0) & (share < 1 if kind == TARGET_MAX else share > 0)
    floor_kwh = storage.capacity_kwh * storage.soc_limits(window.of(name))[0]
    return np.where(is_asked, floor_kwh + storage.balance.drawn(share * device_kwh), unasked_kwh)
