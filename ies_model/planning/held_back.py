"""What the reserves leave a storage device within a step. Balancing and the safety gate keep to it."""

from typing import NamedTuple

import numpy as np

from ies_model.core.window import Window
from ies_model.markets.reserves.allocation import Allocation
from ies_model.markets.reserves.reserve import DOWN, UP
from ies_model.operation import Step, as_fields, state_after
from ies_model.site import Site


class FreeRange(NamedTuple):
    """The part of a storage device's range that no reserve needs. By default, all of it."""

    discharge_min_kw: float = -np.inf  # the net discharge; below zero, a charge
    discharge_max_kw: float = np.inf
    soc_min: float = -np.inf
    soc_max: float = np.inf


def free_ranges(site: Site, step: Step, window: Window) -> dict[str, FreeRange]:
    """The free range of each storage device that keeps a reserve, around the window's first step as decided.

    The SoC must also suit the next step, in which a reserve may begin. The step itself is always within it.
    """
    names = site.held_reserves.holders & site.storages.keys()
    if not names:
        return {}
    first, fields = window.step(0, window.state), as_fields([step])
    windows = [first]
    if window.steps > 1:
        windows.append(window.step(1, state_after(site, step, first)))
    allocations = [site.held_reserves.allocation(fields, each, judges_start=False) for each in windows]
    ranges = {}
    for name in names:
        storage, view, planned = site.storages[name], first.of(name), step[name]
        planned_kw = planned["discharge_kw"] - planned["charge_kw"]
        floor, ceiling = (float(limit[0]) for limit in storage.soc_limits(view))
        lowest_kw, highest_kw = (float(kw[0]) for kw in storage.device.flow_range_kw(storage.carrier, view))
        up_kwh, down_kwh = (max(_held_kwh(each, name, way) for each in allocations) for way in (UP, DOWN))
        ranges[name] = FreeRange(
            float(np.fmin(lowest_kw + _held_kw(allocations[0], name, DOWN), planned_kw)),
            float(np.fmax(highest_kw - _held_kw(allocations[0], name, UP), planned_kw)),
            floor + storage.balance.drawn(up_kwh) / storage.capacity_kwh if up_kwh else -np.inf,
            ceiling - storage.balance.added(down_kwh) / storage.capacity_kwh if down_kwh else np.inf,
        )
    return ranges


def _held_kw(allocation: Allocation, name: str, direction: int) -> float:
    shares_kw = allocation.shares_kw.items()
    return sum(
        claim.power_factor * max(float(kw[0]), 0)
        for claim, kw in shares_kw
        if claim.pool == (name, direction)
    )


def _held_kwh(allocation: Allocation, name: str, direction: int) -> float:
    claims = [claim for claim in allocation.shares_kw if claim.pool == (name, direction)]
    return sum(claim.hours * float(allocation.sustained_kw(claim)[0]) for claim in claims)


def room_at_the_meter_kw(site: Site, carrier: str, direction: int, window: Window) -> float:
    """How far from its limit a supply must stay in the first step, so that an activation can pass."""
    asked_kw = [
        window.now(reserve.asked_kw(direction))
        for reserve in site.reserves.values()
        if reserve.carrier == carrier and reserve.passes_the_meter(direction, site.devices)
    ]
    return float(np.nansum(asked_kw))
