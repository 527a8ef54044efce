"""The *hedge*: safety margins and extra costs that steer a plan away from where a forecast error is dear.

The MILP stays deterministic, and these costs are in no account. A window asks for them with a series
`error_kw.<carrier>`: the typical error of that carrier's net load.

- A grid closes the balance, and buys dearer than it sells. With the exchange planned at zero, an error
  costs either way. So within one error of zero, a third of that spread is taken off each direction.
- A demand charge is paid on the worst step, so imports count as three errors higher towards the peak.
- Without a grid the storage devices close the balance, which they cannot when empty or full. So an SoC
  within three errors of either limit pays a little each hour.

A storage device that balances in real time answers errors itself. That makes the first needless, and its
reserve (`reserve.py`) the second.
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
from ies_model.planning.reserve import RESERVE, TARGET_MAX, TARGET_MIN, target_kwh
from ies_model.site import Site

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem

ERROR = "error_kw."  # followed by the carrier, it names a series
SPREAD_SHARE = 1 / 3
PEAK_MARGIN_ERRORS = 3
RESERVE_HOURS = 3  # of the typical error
LARGEST_RESERVE = 0.15  # of a storage device's SoC range, at each end
RESERVE_COST_SHARE = 0.1  # of the cheapest supply's price, per kWh and hour


def is_hedged(window: Window) -> bool:
    """Whether a window asks for safety margins, by having a series of errors or of reserves."""
    return any(name.startswith((ERROR, RESERVE)) for name in window.series)


def error_series(site: Site, errors: Fields) -> Fields:
    """Each carrier's typical error, from those of its load and weather series, taken as independent."""
    carriers = {f"loads.{carrier}.demand_kw": carrier for carrier in site.loads}
    for name, device in site.devices.items():
        if (generator := device.weather_driven) and generator.carrier in site.carriers:
            carriers[f"devices.{name}.{generator.key}"] = generator.carrier
    combined: Fields = {}
    for name, error in errors.items():
        for key, signal in site.series[name].items():
            if key in carriers:
                error_name = ERROR + carriers[key]
                combined[error_name] = np.hypot(
                    combined.get(error_name, 0.0), np.abs(signal.slopes).mean() * error
                )
    return combined


def formulate_hedge(site: Site, problem: "Problem") -> None:
    """Adds the safety margins to a problem whose components are already formulated."""

    def cheapest_per_kwh(window: Window) -> float:
        prices = [supply.import_price_per_kwh(window).mean() for supply in site.connections.values()]
        return float(min((price for price in prices if price > 0), default=0))

    balanced_carriers = {storage.carrier for storage in site.balancing_storages.values()}
    for name, device in site.devices.items():
        problem.owner = name
        variables = problem.fields[name]
        if name in site.balancing_storages:
            _formulate_targets(site, problem, name)
        if supply := device.connection:
            for peak in supply.peaks:
                row = problem.rows[f"{name}.{peak.key('peak')}"]
                problem.bind(row.rhs, partial(_minus_peak_margin_kw, supply.carrier, peak.charge))
            if "export_kw" in variables and supply.carrier not in balanced_carriers:
                _soften_spread(site, problem, supply)
        storage = device.storage
        if storage and storage.carrier in site.carriers and not site.supplies(storage.carrier):
            _keep_reserve(problem, variables["level_kwh"], storage.carrier, cheapest_per_kwh)


def _error_kw(carrier: str, window: Window) -> Array:
    return window.series.get(ERROR + carrier, np.zeros(window.steps))


def peak_margin_kw(carrier: str, charge: DemandCharge, window: Window) -> Array:
    """How much higher an import counts towards the peak. There is no margin if a reserve covers the peak."""
    if RESERVE + carrier in window.series:
        return np.zeros(window.steps)
    return np.asarray(PEAK_MARGIN_ERRORS * _error_kw(carrier, window) * charge.counts(window))


def _minus_peak_margin_kw(carrier: str, charge: DemandCharge, window: Window) -> Array:
    """The right-hand side of import − peak <= −margin."""
    return -peak_margin_kw(carrier, charge, window)


def _soften_spread(site: Site, problem: "Problem", supply: GridConnection) -> None:
    """Takes a share of the price spread off the import or export within one error of zero."""

    def cost_per_kw(window: Window) -> Array:
        import_price = supply.marginal_price_per_kwh(window, site.carbon.planned_price_per_kg(window))
        spread = import_price - supply.export_price_per_kwh(window)
        return np.asarray(-SPREAD_SHARE * window.hours * np.maximum(spread, 0))

    for field in ("import_kw", "export_kw"):
        near = problem.variable(f"uncertain_{field}", upper=partial(_error_kw, supply.carrier))
        flow = problem.fields[problem.owner][field]
        problem.constraint(f"part_of_{field}", [(1, near), (-1, flow)], "<=")
        problem.cost(cost_per_kw, near)


def _formulate_targets(site: Site, problem: "Problem", name: str) -> None:
    """Adds the SoC targets and the reserve of `reserve.py` as soft constraints.

    A kWh off target costs as much as buying it, and a kWh of the reserve costs that each hour. That is more
    than any price spread earns, and far less than a peak costs.
    """
    stored = problem.fields[name]["level_kwh"]
    (supply,) = site.supplies(site.balancing_storages[name].carrier).values()

    def dearest(window: Window) -> float:
        return float(np.abs(supply.import_price_per_kwh(window)).max())

    off = problem.variable("off_level_kwh")
    problem.constraint(
        "least_level", [(1, stored), (1, off)], ">=", partial(target_kwh, site, name, TARGET_MIN)
    )
    problem.constraint(
        "most_level", [(1, stored), (-1, off)], "<=", partial(target_kwh, site, name, TARGET_MAX)
    )
    problem.cost(dearest, off)
    if supply.peaks:
        used = problem.variable("reserve_used_kwh")
        problem.constraint(
            "reserve", [(1, stored), (1, used)], ">=", partial(target_kwh, site, name, RESERVE)
        )
        problem.cost(lambda window: window.hours * dearest(window), used)


def _keep_reserve(problem: "Problem", stored: Var, carrier: str, price: Callable[[Window], float]) -> None:
    """Adds a small cost on being nearly empty or full, for a storage device on a carrier with no supply."""

    def reserve_kwh(window: Window) -> Array:
        wanted_kwh = RESERVE_HOURS * _error_kw(carrier, window).mean()
        return np.asarray(np.minimum(wanted_kwh, LARGEST_RESERVE * (stored.upper - stored.lower)))

    used = problem.variable("reserve_used_kwh")
    floor = Derived(lambda window: stored.lower + reserve_kwh(window))
    ceiling = Derived(lambda window: stored.upper - reserve_kwh(window))
    problem.constraint("reserve_floor", [(1, stored), (1, used)], ">=", floor)
    problem.constraint("reserve_ceiling", [(1, stored), (-1, used)], "<=", ceiling)
    problem.cost(lambda window: RESERVE_COST_SHARE * window.hours * price(window), used)
