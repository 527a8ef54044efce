"""The grid exchange limits for real-time balancing in a plan's first step.

They come from comparing the supply's prices with the shadow price of stored energy: a storage device takes up
a forecast error where that is cheaper than leaving it to the grid. `devices/balancing.py` applies them.

- If the plan buys nothing and power costs more than a stored kWh, `exchange_max_kw` is 0. The device then
  covers a higher load, down to the energy that is kept back for a peak.
- If the plan sells nothing and an export earns less than storing it, `exchange_min_kw` is 0.
- If only a limit or the peak keeps the plan from buying more, `exchange_min_kw` is the planned import.
- `peak_max_kw` is the import limit, or the peak that the plan pays for. While the plan imports no more than a
  ceiling that was learnt from history, it is that ceiling.
- Otherwise, and in a fallback, the limits are the supply's own and that peak.

The charging ceiling and the reserves then narrow them.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from ies_model.core.base import LARGEST, NEGLIGIBLE, Array, StepFields
from ies_model.core.window import Window
from ies_model.devices.balancing import ExchangeLimits
from ies_model.devices.capabilities import GridConnection
from ies_model.devices.energy_storage import FLOWS, EnergyStorage
from ies_model.markets.reserves.reserve import DOWN, UP
from ies_model.operation import Step
from ies_model.planning.charging_ceiling import charging_ceiling_kw
from ies_model.planning.held_back import FreeRange, free_ranges, room_at_the_meter_kw
from ies_model.planning.reserve import RESERVE, target_kwh
from ies_model.site import Site

SAME_PRICE = 1e-6  # per kWh


class PlanValues(NamedTuple):
    """A plan's shadow prices in its first step, and the peaks that it pays for."""

    stored_per_kwh: Mapping[str, float]  # by storage device: the value of one more stored kWh
    carbon_per_kg: float
    peaks_kw: Mapping[tuple[str, str], float]  # what the present period is billed for, by supply and key


def exchange_limits_for(site: Site, step: Step, window: Window, values: PlanValues | None = None) -> Step:
    """The fields that real-time balancing adds to the setpoints, by device.

    Without a plan's `values`, a storage device only keeps the supply's limits and shaves its peaks.
    """
    added: Step = {}
    free = free_ranges(site, step, window)
    for name, storage in site.balancing_storages.items():
        if np.isfinite(step[name]["soc"]):
            limits = _exchange_limits(site, name, storage, step, window, values)
            limits = _within_charging_ceiling(limits, site, name, step if values else None, window)
            if name in free:
                limits = _within_free_range(
                    limits, free[name], step[name], storage.start_soc(window.of(name))
                )
            added[name] = limits._asdict()
            for renewable in _curtailed_by_export_limit(site, storage.carrier, step, window):
                added[renewable] = {"curtailed_kw": 0.0}
    return added


def _curtailed_by_export_limit(site: Site, carrier: str, step: Step, window: Window) -> list[str]:
    """The renewables that only the export limit curtails, and which so need no ceiling.

    The plant keeps that limit by itself. With a ceiling besides, the storage device would cover a higher load
    while the renewable is throttled.
    """
    ((name, supply),) = site.supplies(carrier).items()
    net_export_kw = step[name]["export_kw"] - step[name]["import_kw"]
    is_at_limit = net_export_kw > _first_kw(supply.export_limit_kw(window.of(name))) - NEGLIGIBLE
    if not is_at_limit:
        return []
    limited = {device for limit in site.limits.values() for device, _, _ in limit.flows}
    limited |= site.held_reserves.holders
    renewables = [
        key
        for key, device in site.devices.items()
        if device.weather_driven and device.weather_driven.carrier == carrier
    ]
    return [key for key in renewables if key not in limited and step[key]["curtailed_kw"] > NEGLIGIBLE]


def _exchange_limits(
    site: Site, name: str, storage: EnergyStorage, step: Step, window: Window, values: PlanValues | None
) -> ExchangeLimits:
    """One storage device's exchange limits. The module's docstring lists the cases."""
    ((supply_name, supply),) = site.supplies(storage.carrier).items()
    view, supply_view = window.of(name), window.of(supply_name)
    floor, ceiling = (float(end[0]) for end in storage.soc_limits_ahead(view) or storage.soc_limits(view))
    soc = storage.start_soc(view)
    planned_kw = float(np.nan_to_num(step[supply_name]["import_kw"] - step[supply_name]["export_kw"]))
    up_kw, down_kw = (room_at_the_meter_kw(site, storage.carrier, way, window) for way in (UP, DOWN))
    min_import_kw = min(up_kw - _first_kw(supply.export_limit_kw(supply_view)), planned_kw)
    allowed_kw = min(
        _first_kw(supply.import_limit_kw(supply_view)) - down_kw,
        _peak_kw(supply_name, supply, supply_view, values, planned_kw),
    )
    max_import_kw = max(allowed_kw, planned_kw)
    charge_limit_kw, discharge_limit_kw = _power_limits_kw(site, name, storage, step, window)
    limits = ExchangeLimits(
        exchange_min_kw=min_import_kw,
        exchange_soc_max=ceiling,
        exchange_max_kw=max_import_kw,
        exchange_soc_min=floor,
        peak_max_kw=max_import_kw,
        peak_soc_min=floor,
        charge_limit_kw=charge_limit_kw,
        discharge_limit_kw=discharge_limit_kw,
    )
    if values is None:
        return limits

    wear = view.now(storage.wear_per_kwh)
    charge_value = values.stored_per_kwh[name] * storage.balance.added(1) - wear  # per kWh, as are the next
    discharge_cost = values.stored_per_kwh[name] * storage.balance.drawn(1) + wear
    price_at = partial(_marginal_per_kwh, supply, supply_view, values.carbon_per_kg)
    buy, sell = price_at(max(planned_kw, 0) + 2 * NEGLIGIBLE), price_at(min(planned_kw, 0) - 2 * NEGLIGIBLE)
    reserve = max(floor, float(target_kwh(site, name, RESERVE, window)[0]) / storage.capacity_kwh)

    # Where the plan trades with the supply and could have used the storage instead, that was no better.
    if planned_kw < NEGLIGIBLE and buy > min(charge_value + SAME_PRICE, discharge_cost - SAME_PRICE):
        lowest_soc = reserve if buy >= discharge_cost - SAME_PRICE else max(soc, reserve)
        exchange_max_kw = planned_kw if sell > discharge_cost + SAME_PRICE else 0.0
        limits = limits._replace(exchange_max_kw=exchange_max_kw, exchange_soc_min=min(lowest_soc, ceiling))
    if buy < charge_value - SAME_PRICE:  # only a limit or the peak keeps it from buying more
        limits = limits._replace(exchange_min_kw=planned_kw)
    elif sell < discharge_cost - SAME_PRICE and min_import_kw < 0 and planned_kw > -NEGLIGIBLE:
        highest_soc = ceiling if sell <= charge_value + SAME_PRICE else min(soc, ceiling)
        limits = limits._replace(exchange_min_kw=0.0, exchange_soc_max=highest_soc)

    # At a commitment the price jumps, as it does at zero.
    for committed_kw in (supply_view.now(commitment.kw) for commitment in supply.commitments.values()):
        is_dear_above = price_at(committed_kw + NEGLIGIBLE) > discharge_cost + SAME_PRICE
        if is_dear_above and planned_kw - NEGLIGIBLE <= committed_kw < limits.exchange_max_kw:
            limits = limits._replace(exchange_max_kw=committed_kw, exchange_soc_min=min(reserve, ceiling))
        is_cheap_below = price_at(committed_kw - NEGLIGIBLE) < charge_value - SAME_PRICE
        if is_cheap_below and limits.exchange_min_kw < committed_kw <= planned_kw + NEGLIGIBLE:
            limits = limits._replace(exchange_min_kw=min(committed_kw, limits.exchange_max_kw))
    return limits


def _marginal_per_kwh(supply: GridConnection, window: Window, carbon_per_kg: float, net_kw: float) -> float:
    """The price of one more kWh at this net import in the first step, with the supply's commitments."""
    if net_kw > 0:
        price = supply.marginal_price_per_kwh(window, carbon_per_kg)
    else:
        price = supply.export_price_per_kwh(window)
    return float(price[0]) + sum(
        each.marginal_per_kwh(net_kw, window) for each in supply.commitments.values()
    )


def _within_free_range(
    limits: ExchangeLimits, free: FreeRange, planned: StepFields, start_soc: float
) -> ExchangeLimits:
    """The same limits, narrowed to what the reserves leave.

    The planned power goes on whatever balancing has used, so its energy is kept back too.
    """
    lowest_soc = min(free.soc_min + max(start_soc - planned["soc"], 0), 1)
    highest_soc = max(free.soc_max - max(planned["soc"] - start_soc, 0), 0)
    return limits._replace(
        exchange_soc_max=min(limits.exchange_soc_max, highest_soc),
        exchange_soc_min=max(limits.exchange_soc_min, lowest_soc),
        peak_soc_min=max(limits.peak_soc_min, lowest_soc),
        charge_limit_kw=min(limits.charge_limit_kw, max(-free.discharge_min_kw, 0)),
        discharge_limit_kw=min(limits.discharge_limit_kw, max(free.discharge_max_kw, 0)),
    )


def _within_charging_ceiling(
    limits: ExchangeLimits, site: Site, name: str, planned: Step | None, window: Window
) -> ExchangeLimits:
    """The same limits, with no charging above the charging ceiling unless a new plan has to."""
    storage = site.balancing_storages[name]
    (supply,) = site.supplies(storage.carrier)
    ceiling_kw = charging_ceiling_kw(site, supply, window)
    if planned and planned[name]["charge_kw"] > NEGLIGIBLE:
        ceiling_kw = max(ceiling_kw, planned[supply]["import_kw"])
    soc = storage.start_soc(window.of(name))
    if limits.exchange_min_kw > ceiling_kw + NEGLIGIBLE:
        # The load itself is planned above the ceiling. If it is lower, the device only gives less.
        return limits._replace(exchange_soc_max=min(soc, limits.exchange_soc_max))
    if limits.exchange_max_kw > ceiling_kw + NEGLIGIBLE:
        # With its present SoC as the floor, it stops charging there but keeps its energy for `peak_max_kw`.
        return limits._replace(exchange_max_kw=ceiling_kw, exchange_soc_min=max(soc, limits.exchange_soc_min))
    return limits


def _first_kw(limits_kw: Array) -> float:
    """The first step's limit. One that is unknown is no limit."""
    return float(np.fmin(limits_kw[0], LARGEST))


def _peak_kw(
    name: str, supply: GridConnection, window: Window, values: PlanValues | None, planned_kw: float
) -> float:
    """The lowest of the peaks that count now.

    A learnt ceiling holds until the plan itself imports more, since its later peak may never come.
    """
    peaks_kw = [LARGEST]
    for peak in supply.peaks:
        if peak.charge.counts(window)[0]:
            unavoidable_kw = float(peak.unavoidable_kw(window)[0])
            if values is None:
                peaks_kw.append(unavoidable_kw or LARGEST)
            elif peak.series in window.series and planned_kw <= unavoidable_kw + NEGLIGIBLE:
                peaks_kw.append(unavoidable_kw)
            else:
                peaks_kw.append(values.peaks_kw[name, peak.key()])
    return min(peaks_kw)


def _power_limits_kw(
    site: Site, name: str, storage: EnergyStorage, step: Step, window: Window
) -> tuple[float, float]:
    """The most that a storage device may charge and discharge, with all other devices as planned."""
    view = window.of(name)
    planned = step[name]
    most_kw: StepFields = dict(zip(FLOWS, storage.instant_limits_kw(view), strict=True))
    rivals = [key for rule in site.exclusions.values() if name in rule.devices for key in rule.devices]
    if view.device_state.stuck or any(site.devices[key].works(step[key]) for key in rivals if key != name):
        return planned["charge_kw"], planned["discharge_kw"]
    for limit in site.limits.values():
        bounds_kw = limit.bounds_kw(window)
        sum_kw = float(np.ravel(limit.sum_kw(step))[0])
        for device, field, weight in limit.flows:
            side = "max_kw" if weight > 0 else "min_kw"
            if device == name and weight and side in bounds_kw:
                room_kw = np.nan_to_num((bounds_kw[side][0] - sum_kw) / weight)
                most_kw[field] = min(most_kw[field], planned[field] + max(float(room_kw), 0))
    return most_kw["charge_kw"], most_kw["discharge_kw"]
