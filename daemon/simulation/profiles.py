"""The daily profile of a generated series, chosen and sized by the keys of the site file that use it."""

from typing import NamedTuple

import numpy as np

from daemon.inputs.plausibility.currencies import per_euro
from ies_model.core.base import LARGEST
from ies_model.core.signals import Series
from ies_model.core.window import Window
from ies_model.site import Site
from ies_model.state import State


class Profile(NamedTuple):
    """How a series runs. The last two are shares of its value."""

    day: tuple[float, ...]  # at 00:00, 03:00 ... 21:00 local time
    drift: float = 0  # from day to day
    forecast_error: float = 0

    def times(self, factor: float) -> "Profile":
        return self._replace(day=tuple(factor * value for value in self.day))

    @property
    def highest(self) -> float:
        return max(self.day) * (1 + 2 * self.drift)


# The templates' series, for a site of about one megawatt.
PROFILES = {
    "electric_load": Profile((820, 750, 960, 1380, 1290, 1270, 1470, 1210), 0.06, 0.04),
    "heat_load": Profile((930, 990, 900, 720, 610, 640, 810, 900), 0.10, 0.05),
    "gas_load": Profile((150, 135, 230, 240, 265, 225, 295, 200), 0.08, 0.05),
    "cooling_load": Profile((180, 160, 220, 420, 600, 640, 450, 260), 0.15, 0.08),
    "wind": Profile((520, 570, 390, 230, 190, 240, 350, 460), 0.35, 0.2),
    "pv": Profile((0, 0, 0, 230, 325, 160, 0, 0), 0.30, 0.2),
    "temperature": Profile((4, 3, 3, 6, 10, 11, 8, 6), 0.40),
    "electricity_price": Profile((75, 62, 105, 125, 70, 85, 165, 110), 0.30),
    "grid_co2": Profile((400, 390, 430, 370, 290, 320, 440, 420), 0.20),
}
LOAD_SHAPES = {"electricity": "electric_load", "gas": "gas_load", "cooling": "cooling_load"}
FITTING_SHARES = (0.05, 1)  # of what the plant can give, within which a template's load is kept as it is
LOAD_SHARE = 0.7  # else the load peaks at this share
USUAL_SIZE_KW = 1000  # where the site file gives no size
# By the ending of a key, a usual value of it.
USUAL_VALUES = {
    "in_service": 1,
    "derate": 1,
    "soc_min": 0.1,
    "soc_max": 1,
    "cop": 3,
    "efficiency": 0.9,
    "min_kw": 0,
}


def profile_of(site: Site, name: str) -> Profile:
    """A template's series keeps its profile if that fits the site. Any other gets one by its use."""
    uses = site.series.get(name, {})
    for key, signal in uses.items():
        if key.startswith("loads.") and ".demand_kw" in key and not signal.curve:
            return _load_profile(site, name, key.split(".")[1])
    for device_name, device in site.devices.items():
        generator = device.weather_driven
        available = uses.get(f"devices.{device_name}.{generator.key}") if generator else None
        if generator and available and not available.curve:
            return _generation_profile(site, name, available, generator.carrier, generator.rated_kw)
    if not uses:  # it only helps to forecast another
        return PROFILES.get(name, PROFILES["temperature"])
    key, signal = next(iter(uses.items()))
    return _fitted_to_its_key(site, name, key, signal)


def _window(site: Site, values: dict[str, float]) -> Window:
    """One step with these series, and all others unknown."""
    return site.window(0, 1, {name: np.array([values.get(name, np.nan)]) for name in site.series}, State())


def firm_capacity_kw(site: Site, carrier: str) -> float:
    """What the supplies and units can give of a carrier. A limit that is a series is taken as a usual one."""
    usual = {name: _usual_value(site, name) for name in site.series}
    window, supplies_kw, others_kw = _window(site, usual), 0.0, 0.0
    for name, device in site.devices.items():
        if device.role(carrier) and (device.connection or device.dispatchable):
            view = window.of(name)
            full_kw = device.flow_kw(carrier, device.deliver(carrier, LARGEST, {"on": 1.0}, view), view)
            if device.connection:
                supplies_kw += float(np.nan_to_num(full_kw))
            else:
                others_kw += float(np.nan_to_num(full_kw))
    if supplies_kw > 100 * USUAL_SIZE_KW:  # such a limit stands for none
        supplies_kw = 5 * others_kw or USUAL_SIZE_KW
    return supplies_kw or others_kw or USUAL_SIZE_KW


def _usual_value(site: Site, name: str) -> float:
    key, signal = next(iter(site.series[name].items()))
    if ".demand_kw" in key or ".available_kw" in key:
        return 0.0
    return float(np.mean(_fitted_to_its_key(site, name, key, signal).day))


def _load_profile(site: Site, name: str, first_carrier: str) -> Profile:
    profile = PROFILES.get(name) or PROFILES[LOAD_SHAPES.get(first_carrier, "heat_load")]
    zeros = dict.fromkeys(site.series, 0.0)
    factors, shares = [], []
    for carrier, load in site.loads.items():
        base_kw, peak_kw = (
            _window(site, zeros | {name: value}).now(load.demand_kw) for value in (0, profile.highest)
        )
        if peak_kw > base_kw:
            capacity_kw = firm_capacity_kw(site, carrier)
            shares.append(peak_kw / capacity_kw)
            factors.append(max(LOAD_SHARE * capacity_kw - base_kw, 0.05 * capacity_kw) / (peak_kw - base_kw))
    if not shares or (name in PROFILES and FITTING_SHARES[0] <= max(shares) <= FITTING_SHARES[1]):
        return profile
    return profile.times(min(factors))


def _generation_profile(
    site: Site, name: str, signal: Series, carrier: str, rated_kw: float | None
) -> Profile:
    profile = PROFILES["wind" if "wind" in name else "pv"]
    peak_kw = abs(signal.scale) * profile.highest * (1 + 2 * profile.forecast_error)
    most_kw = rated_kw or firm_capacity_kw(site, carrier)
    if not peak_kw or (name in PROFILES and FITTING_SHARES[0] * most_kw <= peak_kw <= 1.2 * most_kw):
        return profile
    return profile.times((most_kw if rated_kw else most_kw / 3) / peak_kw)


def _fitted_to_its_key(site: Site, name: str, key: str, signal: Series) -> Profile:
    """For a price, a factor, a limit or a curve's input."""
    if signal.curve:
        middle = (signal.curve[0][0] + signal.curve[-1][0]) / 2
        return PROFILES.get(name) or Profile((middle,) * 8)
    wanted = _usual_profile(site, key.partition(" ")[0], signal)
    unscaled = tuple((value - signal.offset) / (signal.scale or 1) for value in wanted.day)
    if name in PROFILES and 0.05 < np.mean(PROFILES[name].day) / (np.mean(unscaled) or 1) < 20:
        return PROFILES[name]
    return wanted._replace(day=unscaled)


def _usual_profile(site: Site, key: str, signal: Series) -> Profile:
    """What a key usually is, in its own unit."""
    parts, money = key.split("."), per_euro(site.currency) or 1
    supply = site.connections.get(parts[1])
    if supply and "price" in key:
        share = 1 if supply.carrier == "electricity" and "export" not in key else 0.4
        return PROFILES["electricity_price"].times(0.0015 * share * money * supply.kwh_per_unit)
    if "kg_per_kwh" in key:
        return PROFILES["grid_co2"].times(0.001)
    if usual := [value for ending, value in USUAL_VALUES.items() if parts[-1].endswith(ending)]:
        value = float(usual[0])
    elif key.endswith("_kw"):
        value = USUAL_SIZE_KW
    else:
        value = 0.01 * money if "_per_" in key else 1
    return Profile((min(max(value, signal.minimum), signal.maximum),) * 8)
