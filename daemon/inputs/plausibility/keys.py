"""Range checks on each key by itself: against physics, the currency's size and its series' header."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from daemon.inputs.plausibility.base import (
    CheckedSite,
    Implausibility,
    Setting,
    settings_in,
    sizes,
    typical_size,
)
from daemon.inputs.plausibility.currencies import per_euro
from ies_model.core.signals import Series
from ies_model.devices.component import Component
from ies_model.site import Site


class UnitMistake(NamedTuple):
    """A usual way to give a key in the wrong unit."""

    factor: float  # by which it makes a value too large
    unit: str  # follows "it is likely" in a warning
    remedy: str = ""  # by default, to divide by the factor


class PlausibleRange(NamedTuple):
    """The plausible values of a kind of key. Money is in euros."""

    unit: str  # "money" stands for the site's currency
    least: float  # its peak must reach this
    usual: float
    most: float  # its typical size must not exceed this
    mistakes: tuple[UnitMistake, ...]


PER_MWH, CENTS = UnitMistake(1000, "per MWh"), UnitMistake(100, "in cents or pence")
PER_VOLUME = UnitMistake(10, "per m³, litre or therm", "set kwh_per_unit")
TWICE_SCALED = UnitMistake(0.001, "divided by 1,000 once too often")
PERCENT = UnitMistake(100, "in percent")

# Wholesale power has averaged 0.7 EUR/kWh over a day, and gas 0.35; lignite emits 1.2 kg/kWh.
POWER_PRICE = PlausibleRange("money/kWh", 0.0004, 0.1, 2, (PER_MWH, CENTS, TWICE_SCALED))
GAS_PRICE = PlausibleRange("money/kWh", 0.0004, 0.05, 0.45, (PER_MWH, CENTS, PER_VOLUME, TWICE_SCALED))
EMISSION = PlausibleRange(
    "kg/kWh", 0.001, 0.3, 2, (UnitMistake(1000, "in grams (g/kWh or kg/MWh)"), TWICE_SCALED)
)
RANGES = {  # by a pattern for the key
    r"devices\..*\.(export_)?price": POWER_PRICE,
    r".*maintenance_per_kwh": PlausibleRange("money/kWh", 0, 0.01, 0.5, (PER_MWH, CENTS)),
    r".*\.bonus\.(export_)?per_kwh": PlausibleRange("money/kWh", 0, 0.06, 1.5, (PER_MWH, CENTS)),
    r".*\.price_per_kw": PlausibleRange("money/kW", 0, 20, 1000, (UnitMistake(1000, "per MW"),)),
    r".*\.(above|below)_per_kwh": PlausibleRange("money/kWh", 0, 0.05, 5, (PER_MWH, CENTS)),
    r"reserves\..*_per_kw_hour": PlausibleRange("money/kW/h", 0, 0.015, 1, (UnitMistake(1000, "per MW"),)),
    r"carbon\.price_per_t": PlausibleRange("money/t", 0.5, 60, math.inf, (UnitMistake(0.001, "per kg"),)),
    r".*_kg_per_kwh": EMISSION,
    r".*\.cop": PlausibleRange(
        "", 0, 3, 12, (PERCENT, UnitMistake(5, "from a temperature in kelvin", "correct its offset"))
    ),
    r".*\.outputs\.\w+": PlausibleRange("", 0, 1, 30, (PERCENT,)),
}
_KINDS = re.compile("|".join(f"(?P<kind{n}>{pattern})" for n, pattern in enumerate(RANGES)))
# A unit such as "EUR/MWh", "gCO2/kWh" or "eur_per_mwh". The groups are the amount, and "k" or "M".
_PER_ENERGY = re.compile(
    r"(?i)([^\W\d_]*?|[€$£¢])(?:[ _]?co2(?:eq?)?)?\s?(?:/|[ _]p(?:er|ro)[ _]|_|^)\s?([km])wh"
)

SCALED_DOWN = 0.011  # a scale of 0.01 or 0.001 converts a unit
ENOUGH_HOURS = 20  # a market's price may stay near zero for less
FAR_OFF = 8  # between a scale and what its header calls for; taxes and shares explain a smaller factor
GAS_OVER_POWER, POWER_OVER_GAS = 3, 40  # the highest plausible ratios of their prices


def check_keys(checked: CheckedSite) -> Iterator[Implausibility]:
    """Check each key against its header and its range, then the prices that pass against each other."""
    plausible_prices = []
    for setting, expected in _with_ranges(checked.site):
        text = _against_header(checked, setting, expected) or _against_range(checked, setting, expected)
        if text:
            yield Implausibility(setting.key, text)
        elif setting.name == "price":
            plausible_prices.append(setting)
    yield from _power_against_gas(checked, plausible_prices)


def check_headers(checked: CheckedSite) -> Iterator[Implausibility]:
    """Check each key against its header only."""
    for setting, expected in _with_ranges(checked.site):
        if text := _against_header(checked, setting, expected):
            yield Implausibility(setting.key, text)


def _with_ranges(site: Site) -> list[tuple[Setting, PlausibleRange]]:
    """The settings that have a plausible range, each with that range."""
    owners = {
        **{f"devices.{name}": device for name, device in site.devices.items()},
        **{f"reserves.{name}": reserve for name, reserve in site.reserves.items()},
        "carbon": site.carbon,
    }
    settings = (setting for key, owner in owners.items() for setting in settings_in(owner, key, owner))
    return [(setting, expected) for setting in settings if (expected := _range(setting))]


def _range(setting: Setting) -> PlausibleRange | None:
    kind = _KINDS.fullmatch(setting.key)
    if kind is None or ".standing_charge." in setting.key:
        return None
    found = list(RANGES.values())[int(str(kind.lastgroup).removeprefix("kind"))]
    return GAS_PRICE if found is POWER_PRICE and getattr(setting.owner, "carrier", "") == "gas" else found


def _kwh_per_unit(setting: Setting) -> float:
    supply = setting.owner.connection if isinstance(setting.owner, Component) else None
    return supply.kwh_per_unit if supply and setting.name in ("price", "export_price") else 1.0


def _against_range(checked: CheckedSite, setting: Setting, expected: PlausibleRange) -> str | None:
    """If a setting is out of its range: its likely unit and the remedy, in words."""
    currency = checked.site.currency
    per_unit = _kwh_per_unit(setting)
    rate = per_euro(currency) if "money" in expected.unit else 1
    if rate is None:
        return None
    values = checked.sizes(setting.value) / (rate * per_unit)
    size = typical_size(values)
    is_lasting = not setting.series or len(values) * checked.window.step_hours >= ENOUGH_HOURS
    if size <= expected.most:
        for series in setting.series:
            if _is_scaled_twice(checked, series, expected, rate * per_unit):
                unit = expected.unit.replace("money", currency)
                return (
                    f"takes {series.series} times {series.scale:g}, but that series stays within "
                    f"{sizes(checked.window.series[series.series]).max():.3g}: it is likely in {unit} "
                    "already; remove the scale"
                )
        if not size or values.max() >= expected.least or not is_lasting:
            return None
    stated = f"{size * rate:,.4g} {expected.unit.replace('money', currency)}".strip()
    text = f"is about {stated}: {_likely_mistakes(setting, expected, size)}"
    if "money" in expected.unit and "currency" not in checked.site.model_fields_set:
        text += ". If the money is not in euros, set currency"
    return text


def _likely_mistakes(setting: Setting, expected: PlausibleRange, size: float) -> str:
    """The mistake whose remedy gives the most usual value, in words, and a second if that is near too."""

    def times_usual(mistake: UnitMistake) -> float:
        return size / mistake.factor / expected.usual

    likely, *others = sorted(expected.mistakes, key=lambda mistake: abs(math.log(times_usual(mistake))))
    text = f"it is likely {likely.unit}; {_remedy(likely, setting)}"
    if also_near := [mistake for mistake in others if 1 / 5 < times_usual(mistake) < 5]:
        text += f", or if it is {also_near[0].unit}, {_remedy(also_near[0], setting)}"
    return text


def _remedy(mistake: UnitMistake, setting: Setting) -> str:
    if mistake.remedy or not setting.series:
        return mistake.remedy or f"multiply it by {1 / mistake.factor:g}"
    return f"set scale = {setting.series[0].scale / mistake.factor:g} on {setting.series[0].series}"


def _is_scaled_twice(checked: CheckedSite, series: Series, expected: PlausibleRange, divisor: float) -> bool:
    """Whether a series is scaled down although it is in the right unit already.

    Fees in an offset make the sum look right, so the series is judged by itself.
    """
    if not expected.least or abs(series.scale) > SCALED_DOWN or _header_scale(checked, series, expected):
        return False
    raw = checked.window.series[series.series]
    values = sizes(raw) / divisor
    is_lasting = len(values) * checked.window.step_hours >= ENOUGH_HOURS
    is_steady = len(values) > 0 and not (raw <= 0).any() and values.min() >= expected.usual / 3
    return bool(
        (is_lasting or is_steady) and values.max() <= 1.2 and typical_size(values) >= expected.usual / 20
    )


def _header_scale(checked: CheckedSite, series: Series, expected: PlausibleRange) -> float | None:
    """The scale that a header such as EUR/MWh, p/kWh or gCO2/kWh calls for."""
    unit = _PER_ENERGY.search(checked.units.get(series.series, ""))
    if unit is None or "/kWh" not in expected.unit:
        return None
    amount = unit[1].lower()
    per_kwh = 1.0 if unit[2] in "kK" else 0.001
    if expected is EMISSION:
        kg = {"g": 0.001, "kg": 1, "t": 1000, "lb": 0.4536, "lbs": 0.4536}.get(amount)
        return kg * per_kwh if kg else None
    header_rate, site_rate = per_euro(amount), per_euro(checked.site.currency)
    return per_kwh * site_rate / header_rate if header_rate and site_rate else per_kwh


def _against_header(checked: CheckedSite, setting: Setting, expected: PlausibleRange) -> str | None:
    """If a setting's scale is far from what its series' header calls for: the right one, in words."""
    for series in setting.series:
        scale = max(abs(part.scale) for part in setting.series if part.series == series.series)
        right = (_header_scale(checked, series, expected) or 0) * _kwh_per_unit(setting)
        if right and scale and not 1 / FAR_OFF < scale / right < FAR_OFF:
            return (
                f"takes {series.series} times {scale:g}, but the file gives it in "
                f"{checked.units[series.series]}; set scale = {right:.3g}"
            )
    return None


def _power_against_gas(checked: CheckedSite, prices: list[Setting]) -> Iterator[Implausibility]:
    """Check the ratio of the power and gas prices, which works in an unknown currency too."""
    by_carrier = {getattr(setting.owner, "carrier", ""): setting for setting in reversed(prices)}
    if not {"electricity", "gas"} <= by_carrier.keys():
        return
    power, gas = by_carrier["electricity"], by_carrier["gas"]
    power_sizes = checked.sizes(power.value) / _kwh_per_unit(power)
    power_price = typical_size(power_sizes)
    gas_price = checked.typical(gas.value) / _kwh_per_unit(gas)
    if not power_price or not gas_price:
        return
    is_usual_gas = gas_price <= 3 * GAS_PRICE.usual * (per_euro(checked.site.currency) or 0)
    if power_price > POWER_OVER_GAS * gas_price:
        dear, cheap, ratio = power, gas, power_price / gas_price
    elif gas_price > GAS_OVER_POWER * power_sizes.max() and not is_usual_gas:
        dear, cheap, ratio = gas, power, gas_price / power_price
    else:
        return
    yield Implausibility(
        dear.key,
        f"is {ratio:,.0f} times {cheap.key}: it is likely per MWh, per m³ or in cents, or the other is "
        "scaled down too far; give both per kWh",
    )
