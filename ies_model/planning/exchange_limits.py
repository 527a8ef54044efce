"""The edges of each regulated store for a plan's first step, from what its energy is worth in that plan."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ies_model.core.base import LARGEST, NEGLIGIBLE, Array, StepFields
from ies_model.core.window import Window
from ies_model.devices.balancing import ExchangeLimits
from ies_model.devices.capabilities import GridConnection
from ies_model.devices.energy_storage import FLOWS, EnergyStorage
from ies_model.operation import Step
from ies_model.planning.reserve import RESERVE, level_kwh
from ies_model.site import Site

SAME_PRICE = 1e-6  # per kWh


class PlanValues(NamedTuple):
    """What a plan says beyond its flows."""

    stored_per_kwh: Mapping[str, float]  # by store: one more kWh in its level
    carbon_per_kg: float
    peaks_kw: Mapping[tuple[str, str], float]  # what the present period is billed for, by supply and key


def exchange_limits_for(site: Site, step: Step, window: Window, worth: PlanValues | None = None) -> Step:
    """What regulation adds to the setpoints. Without a plan's worth, a store only guards limits and peaks."""
    added: Step = {}
    for name, storage in site.balancing_storages.items():
        if np.isfinite(step[name]["soc"]):
            added[name] = _edges(site, name, storage, step, window, worth)._asdict()
            added |= {
                key: {"curtailed_kw": 0.0}
                for key in _held_by_export_limit(site, storage.carrier, step, window)
            }
    return added


def _held_by_export_limit(site: Site, carrier: str, step: Step, window: Window) -> list[str]:
    """The plant keeps that limit by itself. A ceiling besides would have the store cover a higher load
    while the renewable is throttled."""
    ((name, supply),) = site.supplies(carrier).items()
    if (
        not step[name]["export_kw"] - step[name]["import_kw"]
        > _first_kw(supply.export_limit_kw(window.of(name))) - NEGLIGIBLE
    ):
        return []
    limited = {device for limit in site.limits.values() for device, _, _ in limit.flows}
    renewables = [
        key
        for key, device in site.devices.items()
        if device.weather_driven and device.weather_driven.carrier == carrier
    ]
    return [key for key in renewables if key not in limited and step[key]["curtailed_kw"] > NEGLIGIBLE]


def _edges(
    site: Site, name: str, storage: EnergyStorage, step: Step, window: Window, worth: PlanValues | None
) -> ExchangeLimits:
    ((supply_name, supply),) = site.supplies(storage.carrier).items()
    own, grid = window.of(name), window.of(supply_name)
    floor, ceiling = (float(end[0]) for end in storage.soc_limits_ahead(own) or storage.soc_limits(own))
    soc = storage.start_soc(own)
    planned_kw = float(np.nan_to_num(step[supply_name]["import_kw"] - step[supply_name]["export_kw"]))
    least_kw = min(-_first_kw(supply.export_limit_kw(grid)), planned_kw)
    most_kw = max(
        min(_first_kw(supply.import_limit_kw(grid)), _peak_kw(supply_name, supply, grid, worth)), planned_kw
    )
    guard = ExchangeLimits(
        least_kw, ceiling, most_kw, floor, most_kw, floor, *_limits_kw(site, name, storage, step, window)
    )
    if worth is None:
        return guard

    wear = own.now(storage.wear_per_kwh)
    charged = worth.stored_per_kwh[name] * storage.balance.added(1) - wear  # gained by a kWh taken
    drawn = worth.stored_per_kwh[name] * storage.balance.drawn(1) + wear  # lost by a kWh given
    buy = float(supply.import_price_per_kwh(grid, worth.carbon_per_kg)[0])
    sell = float(supply.export_price_per_kwh(grid)[0])
    reserve = max(floor, float(level_kwh(site, name, RESERVE, window)[0]) / storage.capacity_kwh)

    # Where the plan trades with the supply and could have moved the store instead, that was no better.
    edges = guard
    if planned_kw < NEGLIGIBLE and buy > min(charged + SAME_PRICE, drawn - SAME_PRICE):
        lowest = reserve if buy >= drawn - SAME_PRICE else max(soc, reserve)
        edge_kw = planned_kw if sell > drawn + SAME_PRICE else 0.0
        edges = edges._replace(exchange_max_kw=edge_kw, exchange_soc_min=min(lowest, ceiling))
    if buy < charged - SAME_PRICE:  # only a limit or the peak keeps it from buying more
        return edges._replace(exchange_min_kw=planned_kw)
    if sell < drawn - SAME_PRICE and least_kw < 0 and planned_kw > -NEGLIGIBLE:
        highest = ceiling if sell <= charged + SAME_PRICE else min(soc, ceiling)
        edges = edges._replace(exchange_min_kw=0.0, exchange_soc_max=highest)
    return edges


def _first_kw(limits_kw: Array) -> float:
    """The first step's limit. One that is unknown is no limit."""
    return float(np.fmin(limits_kw[0], LARGEST))


def _peak_kw(name: str, supply: GridConnection, window: Window, worth: PlanValues | None) -> float:
    """The lowest of the peaks that count now."""
    peaks_kw = [LARGEST]
    for peak in supply.peaks:
        if peak.charge.counts(window)[0]:
            unavoidable_kw = float(peak.unavoidable_kw(window)[0])
            peaks_kw.append(worth.peaks_kw[name, peak.key()] if worth else unavoidable_kw or LARGEST)
    return min(peaks_kw)


def _limits_kw(
    site: Site, name: str, storage: EnergyStorage, step: Step, window: Window
) -> tuple[float, float]:
    """The most that it may take and give, with all other devices as planned."""
    own, planned = window.of(name), step[name]
    most_kw: StepFields = dict(zip(FLOWS, storage.instant_limits_kw(own), strict=True))
    rivals = [key for rule in site.exclusions.values() if name in rule.devices for key in rule.devices]
    if own.device_state.stuck or any(site.devices[key].works(step[key]) for key in rivals if key != name):
        return planned["charge_kw"], planned["discharge_kw"]
    for limit in site.limits.values():
        bounds_kw, sum_kw = limit.bounds_kw(window), float(np.ravel(limit.sum_kw(step))[0])
        for device, field, weight in limit.flows:
            if device == name and weight and (side := "max_kw" if weight > 0 else "min_kw") in bounds_kw:
                room_kw = np.nan_to_num((bounds_kw[side][0] - sum_kw) / weight)
                most_kw[field] = min(most_kw[field], planned[field] + max(float(room_kw), 0))
    return most_kw["charge_kw"], most_kw["discharge_kw"]
