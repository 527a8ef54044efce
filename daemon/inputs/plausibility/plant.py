"""Checks loads, renewables and storage against the plant's ratings, and finds carriers that lead nowhere."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from difflib import get_close_matches

import numpy as np

from daemon.inputs.plausibility.base import CheckedSite, Implausibility, settings_in
from daemon.settings.series import OVER_RATED
from ies_model.core.base import LARGEST
from ies_model.core.varying import Varying
from ies_model.devices.capabilities import WeatherDriven
from ies_model.devices.component import Component
from ies_model.devices.energy_storage import EnergyStorage

BEYOND_PLANT = 4  # a shortfall or a surplus may be real, but not by this factor
TOO_SMALL = 300  # a unit that the load exceeds so many times is given in MW
SHORTEST_STORAGE_HOURS, LONGEST_BATTERY_HOURS = 0.02, 200  # to empty it at full power
SEASON_HOURS = 270 * 24  # heating or cooling may all but rest for so long
USUAL_CARRIERS = ("electricity", "heat", "gas", "cooling")
IN_WATTS = "it is likely in W; multiply it by 0.001, as with scale"
IN_MEGAWATTS = "it is likely in MW; multiply it by 1,000, as with scale"


@dataclass
class CarrierRatings:
    """The most that each device can give to a carrier or take from it, in kW. They err on the high side."""

    producers: dict[str, float] = field(default_factory=dict)
    consumers: dict[str, float] = field(default_factory=dict)


def check_plant(checked: CheckedSite) -> Iterator[Implausibility]:
    """Check each carrier, load, renewable and storage device against the rest of the plant."""
    by_carrier = _ratings_by_carrier(checked)
    for carrier, ratings in by_carrier.items():
        yield from _check_carrier(checked, carrier, ratings)
        yield from _check_load(checked, carrier, ratings)
    for name, device in checked.site.devices.items():
        if (generator := device.weather_driven) and generator.carrier in by_carrier:
            yield from _check_renewable(checked, name, generator, by_carrier[generator.carrier])
        if storage := device.storage:
            yield from _check_storage(checked, name, storage)


def _size_kw(checked: CheckedSite, device: Component) -> float:
    """A device's rating or, where that is a series, its peak."""
    if device.rating_kw < LARGEST:
        return device.rating_kw
    settings = settings_in(device, "", device)
    ratings = (setting.value for setting in settings if setting.name.endswith(("max_kw", "available_kw")))
    return max(map(checked.peak, ratings), default=LARGEST)


def _ratings_by_carrier(checked: CheckedSite) -> dict[str, CarrierRatings]:
    by_carrier = {carrier: CarrierRatings() for carrier in checked.site.carriers}
    for name, device in checked.site.devices.items():
        size_kw = _size_kw(checked, device)
        for link in device.links(1):
            if link.account not in by_carrier or _never_flows(device, link.field):
                continue
            rates = checked.window.values(link.rate)
            ratings = by_carrier[link.account]
            limit_kw = size_kw
            if supply := device.connection:
                limit_kw = checked.peak(
                    supply.import_max_kw if link.field == "import_kw" else supply.export_max_kw
                )
            # An unknown rate (NaN) passes both tests, since it may be either.
            if not (rates <= 0).any():
                ratings.producers[name] = limit_kw
            if not (rates >= 0).any():
                ratings.consumers[name] = limit_kw
    return by_carrier


def _never_flows(device: Component, field: str) -> bool:
    """Whether a flow is zero at every operating point, as is the heat of a CHP that is only a genset."""
    chp = device.cogeneration
    return bool(chp and field in chp.fields and not chp.corners_kw[:, chp.fields.index(field)].any())


def _check_carrier(checked: CheckedSite, carrier: str, ratings: CarrierRatings) -> Iterator[Implausibility]:
    """Check that something supplies a carrier and something uses it. If not, it is likely misspelt."""
    site = checked.site
    users = {name: site.devices[name] for name in (*ratings.producers, *ratings.consumers)}
    storages = {name for name, device in users.items() if device.storage}
    has_load = carrier in site.loads and bool(site.loads[carrier].demand_kw)
    is_supplied = bool(ratings.producers.keys() - storages)
    is_used = has_load or bool(ratings.consumers.keys() - storages)
    if (is_supplied and is_used) or not (users or has_load):
        return
    others = {*site.carriers, *USUAL_CARRIERS} - {carrier}
    alike = [] if carrier in USUAL_CARRIERS else get_close_matches(carrier, others, 1, 0.65)
    if is_supplied and not alike and all(device.connection for device in users.values()):
        return  # a spare connection does no harm
    if is_supplied:
        lack = "uses"
    elif is_used:
        lack = "supplies"
    else:
        lack = "supplies or uses"
    if alike:
        advice = f"it is likely a misspelling of {alike[0]}"
    else:
        advice = "check each carrier's spelling, or add what is missing"
    key = f"devices.{next(iter(users))}" if users else f"loads.{carrier}"
    yield Implausibility(key, f"is on the carrier {carrier}, which nothing {lack}; {advice}")


def _check_load(checked: CheckedSite, carrier: str, ratings: CarrierRatings) -> Iterator[Implausibility]:
    """Check that a load is neither far above nor far below what the plant can give."""
    site = checked.site
    if carrier not in site.loads or not ratings.producers or not all(ratings.producers.values()):
        return
    key = f"loads.{carrier}.demand_kw"
    demand = site.loads[carrier].demand_kw
    typical_kw, peak_kw = checked.typical(demand), checked.peak(demand)
    firm_kw = _firm_kw(checked, ratings) or sum(ratings.producers.values())
    if typical_kw > BEYOND_PLANT * firm_kw:
        yield Implausibility(
            key,
            f"is about {typical_kw:,.0f} kW, and the plant gives at most {firm_kw:,.4g} kW: "
            f"{IN_WATTS}, unless the ratings are in MW",
        )
        return
    units_kw = {
        name: kw
        for name, kw in ratings.producers.items()
        if not (site.devices[name].connection or site.devices[name].weather_driven)
    }
    # A connection's limit may be a large number that stands for none.
    built_kw = min(firm_kw, 10 * sum(units_kw.values()))
    can_tell = carrier == "electricity" or checked.window.hours.sum() > SEASON_HOURS
    if can_tell and isinstance(demand, Varying) and built_kw / 50 < 1000 * peak_kw <= 1.2 * built_kw:
        yield Implausibility(
            key, f"stays within {peak_kw:.3g} kW, in a plant that gives {firm_kw:,.0f} kW: {IN_MEGAWATTS}"
        )
    for name, size_kw in units_kw.items():
        if typical_kw > TOO_SMALL * size_kw and size_kw < 20:
            yield Implausibility(
                f"devices.{name}",
                f"is rated {size_kw:.3g} kW, for a load of {typical_kw:,.0f} kW: "
                "its keys are likely in MW; give kW",
            )


def _firm_kw(checked: CheckedSite, ratings: CarrierRatings) -> float:
    """What the plant can give, less unrated renewables, whose series may be in the wrong unit too."""
    devices = checked.site.devices
    return sum(
        kw
        for name, kw in ratings.producers.items()
        if not devices[name].weather_driven or devices[name].rating_kw < LARGEST
    )


def _check_renewable(
    checked: CheckedSite, name: str, device: WeatherDriven, ratings: CarrierRatings
) -> Iterator[Implausibility]:
    """Check a renewable's peak against its rating or, without one, against what the site can take."""
    key = f"devices.{name}.{device.key}"
    peak_kw = checked.peak(device.available_kw)
    if device.rated_kw:
        if peak_kw > OVER_RATED * device.rated_kw:
            advice = IN_WATTS if peak_kw > BEYOND_PLANT * device.rated_kw else "correct one of them"
            yield Implausibility(
                key, f"reaches {peak_kw:,.0f} kW, and rated_kw is {device.rated_kw:g}: {advice}"
            )
        return
    load = checked.site.loads.get(device.carrier)
    firm_kw = _firm_kw(checked, ratings)
    load_kw = checked.peak(load.demand_kw) if load else 0
    if load and load.demand_kw and not load_kw:
        load_kw = firm_kw  # its series is unknown
    used_kw = min(load_kw, firm_kw or np.inf) + sum(ratings.consumers.values())
    if used_kw and peak_kw > BEYOND_PLANT * np.clip(firm_kw, used_kw, 5 * used_kw):
        yield Implausibility(
            key,
            f"reaches {peak_kw:,.0f} kW, and the site takes at most {used_kw:,.0f} kW: "
            f"{IN_WATTS}; or give rated_kw",
        )


def _check_storage(checked: CheckedSite, name: str, storage: EnergyStorage) -> Iterator[Implausibility]:
    """Check the ratio of a storage device's capacity to its power."""
    if not 0 < (power_kw := _size_kw(checked, storage.device)) < 1e5:  # a larger number stands for no limit
        return
    hours = storage.capacity_kwh / power_kw
    if hours < SHORTEST_STORAGE_HOURS:
        likely = "in MWh, or its power in W"
    elif hours > LONGEST_BATTERY_HOURS and storage.carrier == "electricity":
        likely = "in Wh, or its power in MW"
    else:
        return
    yield Implausibility(
        f"devices.{name}.capacity_kwh",
        f"lasts {hours:,.3g} hours at full power: it is likely {likely}; give kWh and kW",
    )
