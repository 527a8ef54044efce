"""Loads, renewables and stores against the plant's ratings, and carriers that lead nowhere."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from difflib import get_close_matches

import numpy as np

from daemon.inputs.plausibility.base import CheckedSite, Doubt, settings_in
from daemon.settings.series import OVER_RATED
from ies_model.core.base import LARGEST
from ies_model.core.varying import Varying
from ies_model.devices.capabilities import WeatherDriven
from ies_model.devices.component import Component
from ies_model.devices.energy_storage import EnergyStorage

BEYOND_PLANT = 4  # a shortfall or a surplus may be real, but not by this factor
TOO_SMALL = 300  # a unit that the load exceeds so many times is given in MW
SHORTEST_STORE_HOURS, LONGEST_BATTERY_HOURS = 0.02, 200
SEASON_HOURS = 270 * 24  # heating or cooling may all but rest for so long
USUAL_CARRIERS = ("electricity", "heat", "gas", "cooling")
IN_WATTS = "it is likely in W; multiply it by 0.001, as with scale"
IN_MEGAWATTS = "it is likely in MW; multiply it by 1,000, as with scale"


@dataclass
class Balance:
    """The most that each device can give to a carrier or take from it, in kW. They err on the high side."""

    givers: dict[str, float] = field(default_factory=dict)
    takers: dict[str, float] = field(default_factory=dict)


def plant_doubts(checked: CheckedSite) -> Iterator[Doubt]:
    balances = _balances(checked)
    for carrier, balance in balances.items():
        yield from _dead_end(checked, carrier, balance)
        yield from _load(checked, carrier, balance)
    for name, device in checked.site.devices.items():
        if (generator := device.weather_driven) and generator.carrier in balances:
            yield from _renewable(checked, name, generator, balances[generator.carrier])
        if storage := device.storage:
            yield from _storage(checked, name, storage)


def _size_kw(checked: CheckedSite, device: Component) -> float:
    if device.rating_kw < LARGEST:
        return device.rating_kw
    ratings = (
        s.value for s in settings_in(device, "", device) if s.name.endswith(("max_kw", "available_kw"))
    )
    return max(map(checked.peak, ratings), default=LARGEST)


def _balances(checked: CheckedSite) -> dict[str, Balance]:
    balances = {carrier: Balance() for carrier in checked.site.carriers}
    for name, device in checked.site.devices.items():
        size_kw = _size_kw(checked, device)
        for link in (link for link in device.links(1) if link.account in balances):
            rates, balance = checked.window.values(link.rate), balances[link.account]
            own_kw = size_kw
            if supply := device.connection:
                own_kw = checked.peak(
                    supply.import_max_kw if link.field == "import_kw" else supply.export_max_kw
                )
            for side, is_ruled_out in ((balance.givers, rates <= 0), (balance.takers, rates >= 0)):
                if not is_ruled_out.any():  # an unknown rate may be either
                    side[name] = own_kw
    return balances


def _dead_end(checked: CheckedSite, carrier: str, balance: Balance) -> Iterator[Doubt]:
    site = checked.site
    users = {name: site.devices[name] for name in (*balance.givers, *balance.takers)}
    storages = {name for name, device in users.items() if device.storage}
    has_load = carrier in site.loads and bool(site.loads[carrier].demand_kw)
    is_given, is_taken = balance.givers.keys() - storages, has_load or balance.takers.keys() - storages
    if (is_given and is_taken) or not (users or has_load):
        return
    others = {*site.carriers, *USUAL_CARRIERS} - {carrier}
    alike = [] if carrier in USUAL_CARRIERS else get_close_matches(carrier, others, 1, 0.65)
    if is_given and not alike and all(device.connection for device in users.values()):
        return  # a spare connection does no harm
    lack = "supplies or uses" if not (is_given or is_taken) else "uses" if is_given else "supplies"
    yield Doubt(
        f"devices.{next(iter(users))}" if users else f"loads.{carrier}",
        f"is on the carrier {carrier}, which nothing {lack}; "
        + (
            f"it is likely a misspelling of {alike[0]}"
            if alike
            else "check each carrier's spelling, or add what is missing"
        ),
    )


def _load(checked: CheckedSite, carrier: str, balance: Balance) -> Iterator[Doubt]:
    site = checked.site
    if carrier not in site.loads or not balance.givers or not all(balance.givers.values()):
        return
    demand, key = site.loads[carrier].demand_kw, f"loads.{carrier}.demand_kw"
    level_kw, peak_kw = checked.level(demand), checked.peak(demand)
    firm_kw = _firm_kw(checked, balance) or sum(balance.givers.values())
    if level_kw > BEYOND_PLANT * firm_kw:
        yield Doubt(
            key,
            f"is about {level_kw:,.0f} kW, and the plant gives at most {firm_kw:,.4g} kW: "
            f"{IN_WATTS}, unless the ratings are in MW",
        )
        return
    units_kw = {
        name: kw
        for name, kw in balance.givers.items()
        if not (site.devices[name].connection or site.devices[name].weather_driven)
    }
    # A connection's limit may be a large number that stands for none.
    built_kw = min(firm_kw, 10 * sum(units_kw.values()))
    is_telling = carrier == "electricity" or checked.window.hours.sum() > SEASON_HOURS
    if is_telling and isinstance(demand, Varying) and built_kw / 50 < 1000 * peak_kw <= 1.2 * built_kw:
        yield Doubt(
            key, f"stays within {peak_kw:.3g} kW, in a plant that gives {firm_kw:,.0f} kW: {IN_MEGAWATTS}"
        )
    for name, size_kw in units_kw.items():
        if level_kw > TOO_SMALL * size_kw and size_kw < 20:
            yield Doubt(
                f"devices.{name}",
                f"is rated {size_kw:.3g} kW, for a load of {level_kw:,.0f} kW: "
                "its keys are likely in MW; give kW",
            )


def _firm_kw(checked: CheckedSite, balance: Balance) -> float:
    """Without the series of renewables, which may be in the wrong unit too."""
    devices = checked.site.devices
    return sum(
        kw
        for name, kw in balance.givers.items()
        if not devices[name].weather_driven or devices[name].rating_kw < LARGEST
    )


def _renewable(checked: CheckedSite, name: str, device: WeatherDriven, balance: Balance) -> Iterator[Doubt]:
    key, peak_kw = f"devices.{name}.{device.key}", checked.peak(device.available_kw)
    if device.rated_kw:
        if peak_kw > OVER_RATED * device.rated_kw:
            advice = IN_WATTS if peak_kw > BEYOND_PLANT * device.rated_kw else "correct one of them"
            yield Doubt(key, f"reaches {peak_kw:,.0f} kW, and rated_kw is {device.rated_kw:g}: {advice}")
        return
    load, firm_kw = checked.site.loads.get(device.carrier), _firm_kw(checked, balance)
    load_kw = checked.peak(load.demand_kw) if load else 0
    if load and load.demand_kw and not load_kw:
        load_kw = firm_kw  # its series is unknown
    used_kw = min(load_kw, firm_kw or np.inf) + sum(balance.takers.values())
    if used_kw and peak_kw > BEYOND_PLANT * np.clip(firm_kw, used_kw, 5 * used_kw):
        yield Doubt(
            key,
            f"reaches {peak_kw:,.0f} kW, and the site takes at most {used_kw:,.0f} kW: "
            f"{IN_WATTS}; or give rated_kw",
        )


def _storage(checked: CheckedSite, name: str, storage: EnergyStorage) -> Iterator[Doubt]:
    if not 0 < (power_kw := _size_kw(checked, storage.device)) < 1e5:  # a larger number stands for no limit
        return
    hours = storage.capacity_kwh / power_kw
    if hours < SHORTEST_STORE_HOURS:
        likely = "in MWh, or its power in W"
    elif hours > LONGEST_BATTERY_HOURS and storage.carrier == "electricity":
        likely = "in Wh, or its power in MW"
    else:
        return
    yield Doubt(
        f"devices.{name}.capacity_kwh",
        f"lasts {hours:,.3g} hours at full power: it is likely {likely}; give kWh and kW",
    )
