"""Costs that steer a plan away from where a forecast's error is dear. They are in no account.

A window asks for them with a series `error_kw.<carrier>`: the typical error of that carrier's net load.

- A grid closes the balance, and buys dearer than it sells. With the exchange planned at zero, an error
  costs either way. So within one error of zero, a third of that spread is taken off each direction.
- A demand charge is paid on the worst step, so imports count as three errors higher towards the peak.
- Without a grid the stores close it, which they cannot when empty or full. So a level within three
  errors of either end pays a little each hour.

A regulated store answers errors itself. It makes the first needless, and its `reserve` the second.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ies_model.algebra.terms import Derived, Var
from ies_model.core.base import Array, Fields
from ies_model.core.window import Window
from ies_model.devices.capabilities import GridConnection
from ies_model.devices.demand_charge import DemandCharge
from ies_model.planning.reserve import LEAST, MOST, RESERVE, level_kwh
from ies_model.site import Site

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem

ERROR = "error_kw."
SPREAD_SHARE = 1 / 3
PEAK_MARGIN_ERRORS = 3
RESERVE_HOURS = 3  # of the typical error
LARGEST_RESERVE = 0.15  # of a store's band, at each end
RESERVE_COST_SHARE = 0.1  # of the cheapest supply's price, per kWh and hour


def is_hedged(window: Window) -> bool:
    return any(name.startswith((ERROR, RESERVE)) for name in window.series)


def error_series(site: Site, errors: Fields) -> Fields:
    """From the typical errors of some series, those of each carrier. They are taken as independent."""
    carriers = {f"loads.{carrier}.demand_kw": carrier for carrier in site.loads}
    for name, device in site.devices.items():
        if (generator := device.weather_driven) and generator.carrier in site.carriers:
            carriers[f"devices.{name}.{generator.key}"] = generator.carrier
    combined: Fields = {}
    for name, error in errors.items():
        for key, signal in site.series[name].items():
            if key in carriers:
                own = ERROR + carriers[key]
                combined[own] = np.hypot(combined.get(own, 0.0), np.abs(signal.slopes).mean() * error)
    return combined


def formulate_hedge(site: Site, problem: "Problem") -> None:
    def cheapest_per_kwh(window: Window) -> float:
        prices = [supply.import_price_per_kwh(window).mean() for supply in site.connections.values()]
        return float(min((price for price in prices if price > 0), default=0))

    balanced_carriers = {storage.carrier for storage in site.balancing_storages.values()}
    for name, device in site.devices.items():
        problem.owner, variables = name, problem.fields[name]
        if name in site.balancing_storages:
            _follow_history(site, problem, name)
        if supply := device.connection:
            for peak in supply.peaks:
                row = problem.rows[f"{name}.{peak.key('peak')}"]
                problem.bind(row.rhs, partial(_below_peak_kw, supply.carrier, peak.charge))
            if "export_kw" in variables and supply.carrier not in balanced_carriers:
                _soften_spread(site, problem, supply)
        storage = device.storage
        if storage and storage.carrier in site.carriers and not site.supplies(storage.carrier):
            _keep_reserve(problem, variables["level_kwh"], storage.carrier, cheapest_per_kwh)


def _error_kw(carrier: str, window: Window) -> Array:
    return window.series.get(ERROR + carrier, np.zeros(window.steps))


def _below_peak_kw(carrier: str, charge: DemandCharge, window: Window) -> Array:
    if RESERVE + carrier in window.series:
        return np.zeros(window.steps)
    return np.asarray(-PEAK_MARGIN_ERRORS * _error_kw(carrier, window) * charge.counts(window))


def _soften_spread(site: Site, problem: "Problem", supply: GridConnection) -> None:
    def cost_per_kw(window: Window) -> Array:
        import_price = supply.import_price_per_kwh(window, site.carbon.planned_price_per_kg)
        spread = import_price - supply.export_price_per_kwh(window)
        return np.asarray(-SPREAD_SHARE * window.hours * np.maximum(spread, 0))

    for field in ("import_kw", "export_kw"):
        near = problem.variable(f"uncertain_{field}", upper=partial(_error_kw, supply.carrier))
        flow = problem.fields[problem.owner][field]
        problem.constraint(f"part_of_{field}", [(1, near), (-1, flow)], "<=")
        problem.cost(cost_per_kw, near)


def _follow_history(site: Site, problem: "Problem", name: str) -> None:
    """A kWh off the level costs as much as buying it: for the reserve, each hour. No price spread is
    worth that, and a peak is worth far more."""
    level = problem.fields[name]["level_kwh"]
    (supply,) = site.supplies(site.balancing_storages[name].carrier).values()

    def dearest(window: Window) -> float:
        return float(np.abs(supply.import_price_per_kwh(window)).max())

    off = problem.variable("off_level_kwh")
    problem.constraint("least_level", [(1, level), (1, off)], ">=", partial(level_kwh, site, name, LEAST))
    problem.constraint("most_level", [(1, level), (-1, off)], "<=", partial(level_kwh, site, name, MOST))
    problem.cost(dearest, off)
    if supply.peaks:
        used = problem.variable("reserve_used_kwh")
        problem.constraint("reserve", [(1, level), (1, used)], ">=", partial(level_kwh, site, name, RESERVE))
        problem.cost(lambda window: window.hours * dearest(window), used)


def _keep_reserve(problem: "Problem", level: Var, carrier: str, price: Callable[[Window], float]) -> None:
    def reserve_kwh(window: Window) -> Array:
        wanted_kwh = RESERVE_HOURS * _error_kw(carrier, window).mean()
        return np.asarray(np.minimum(wanted_kwh, LARGEST_RESERVE * (level.upper - level.lower)))

    used = problem.variable("reserve_used_kwh")
    floor, ceiling = (
        Derived(lambda w: level.lower + reserve_kwh(w)),
        Derived(lambda w: level.upper - reserve_kwh(w)),
    )
    problem.constraint("reserve_floor", [(1, level), (1, used)], ">=", floor)
    problem.constraint("reserve_ceiling", [(1, level), (-1, used)], "<=", ceiling)
    problem.cost(lambda window: RESERVE_COST_SHARE * window.hours * price(window), used)
