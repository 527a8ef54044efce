"""A step's emissions by scope, its supplies, its CHPs' heat and power, and how far its balances close."""

import math
from collections.abc import Mapping

import numpy as np

from daemon.ledger.booking.step_values import StepValues, series_names
from daemon.ledger.records.entry import Breakdown
from daemon.ledger.records.evidence import telemetry_key
from ies_model.accounts import flows
from ies_model.core.base import Fields
from ies_model.core.window import Window
from ies_model.devices.capabilities import Cogeneration
from ies_model.devices.component import EMITTED_KG, GAS_UNITS_KW, GRID_KW, PENALTY_COST, load_name
from ies_model.markets.position import Activity
from ies_model.operation import as_fields
from ies_model.site import Site

# Carriers are named freely, so the words of a name tell bought energy (scope 2) from fuel (scope 1).
ENERGY_WORDS = {"electricity", "power", "heat", "heating", "steam", "water", "cooling", "cold"}
FUEL_WORDS = {"gas", "oil", "fuel"}
# The efficiency method: what making each apart would achieve.
REFERENCE_HEAT_EFFICIENCY = 0.8
REFERENCE_POWER_EFFICIENCY = 0.35


def scope(carrier: str) -> int:
    """The GHG Protocol scope of a bought carrier: 2 for power, heat and cooling, and 1 for fuel."""
    words = set(carrier.split("_"))
    return 2 if words & ENERGY_WORDS and not words & FUEL_WORDS else 1


class StepFlows:
    """What each component put into each account, as amounts over the step."""

    def __init__(self, step: StepValues) -> None:
        self.site, self.hours = step.site, step.evidence.hours
        self.fields: Mapping[str, Fields] = as_fields([step.quantities])
        self.amounts = {
            account: {name: self.hours * float(flow[0]) for name, flow in by_component.items()}
            for account, by_component in flows(step.site, self.fields, step.window).items()
        }
        self.import_kwh = {
            name: self.hours * step.quantities[name]["import_kw"] for name in step.site.connections
        }

    def total(self, account: str) -> float:
        return sum(self.amounts.get(account, {}).values())

    def curve_kg(self, account: str) -> float:
        """What one of the site's emission curves gives."""
        assert self.site.carbon.quadratic
        idle, slope, curvature = self.site.carbon.quadratic.curves[account]
        flow_kw = self.total(account) / self.hours
        return self.hours * (idle + (slope + curvature * flow_kw) * flow_kw)

    def emitted_kg(self, supply: str) -> float:
        """One supply's emissions. Those of an emission curve are shared by the imports of its carrier."""
        if self.site.carbon.quadratic is None:
            return self.amounts.get(EMITTED_KG, {}).get(supply, 0.0)
        carrier = self.site.connections[supply].carrier
        account = {"electricity": GRID_KW, "gas": GAS_UNITS_KW}.get(carrier)
        all_kwh = sum(self.import_kwh[name] for name in self.supplying(carrier))
        return self.curve_kg(account) * self.import_kwh[supply] / all_kwh if account and all_kwh else 0.0

    def supplying(self, carrier: str) -> list[str]:
        """The names of this carrier's supplies."""
        return [name for name, supply in self.site.connections.items() if supply.carrier == carrier]


def breakdown(step: StepValues, activity: Activity) -> Breakdown:
    """Splits a step's emissions and cost. Scope 2 is given both location-based and market-based."""
    site = step.site
    step_flows = StepFlows(step)
    bought = [name for name, supply in site.connections.items() if scope(supply.carrier) == 2]
    scope2_kg = (
        step_flows.curve_kg(GRID_KW) if site.carbon.quadratic else sum(map(step_flows.emitted_kg, bought))
    )
    contracted = {
        name: factor for name, factor in contract_factors(site, step.window).items() if name in bought
    }
    market_kg = scope2_kg + sum(
        factor * step_flows.import_kwh[name] - step_flows.emitted_kg(name)
        for name, factor in contracted.items()
    )
    chps = {
        name: _chp_split(name, chp, step, step_flows)
        for name, device in site.devices.items()
        if (chp := device.cogeneration)
    }
    imbalance_kwh = {
        carrier: step_flows.hours * (step.devices_kw(carrier) - _measured_demand_kw(carrier, step))
        for carrier in site.carriers
    }
    return Breakdown(
        scope2_kg=scope2_kg,
        scope2_market_kg=market_kg,
        supplies={name: _supply_figures(name, step, step_flows, activity) for name in site.connections},
        chp={name: split for name, split in chps.items() if split},
        imbalance_kwh={carrier: kwh for carrier, kwh in imbalance_kwh.items() if math.isfinite(kwh)},
    )


def contract_factors(site: Site, window: Window) -> dict[str, float]:
    """The market-based emission factor of each supply that has one, in kg/kWh."""
    return {
        name: window.now(supply.contract_kg_per_kwh)
        for name, supply in site.connections.items()
        if supply.contract_kg_per_kwh is not None
    }


def cost_key(part: str) -> str:
    """What a supply's figures call its share of a cost part."""
    return f"{part}_cost"


def _supply_figures(
    name: str, step: StepValues, step_flows: StepFlows, activity: Activity
) -> dict[str, float]:
    """One supply's energy, emissions and cost by part."""
    costs = {
        account: by_component[name]
        for account, by_component in step_flows.amounts.items()
        if name in by_component
    }
    other_costs = step.site.devices[name].other_costs(step_flows.fields[name], step.window.of(name))
    for account, amounts in other_costs.items():
        costs[account] = costs.get(account, 0.0) + float(amounts[0])
    for position in step.site.positions:
        if position.device == name:
            account = f"cost.{position.cost_part}"
            costs[account] = costs.get(account, 0.0) + float(position.step_costs(activity)[0])
    parts = {
        cost_key(account.removeprefix("cost.")): amount
        for account, amount in costs.items()
        if account.startswith("cost.") and account != PENALTY_COST
    }
    return {
        "import_kwh": step_flows.import_kwh[name],
        "export_kwh": step_flows.hours * step.quantities[name].get("export_kw", 0.0),
        "emitted_kg": step_flows.emitted_kg(name),
        **parts,
        "cost": sum(parts.values()),
    }


def _chp_split(name: str, chp: Cogeneration, step: StepValues, step_flows: StepFlows) -> dict[str, float]:
    """Allocates a CHP's emissions to its power and its heat, by the efficiency method.

    The shares are those of the fuel that each would need if made apart.
    """
    flows_kw = _chp_flows_kw(name, chp, step)
    if flows_kw is None:
        return {}
    power_kwh, heat_kwh, fuel_kwh = (step_flows.hours * flow_kw for flow_kw in flows_kw)
    if step.site.carbon.quadratic:
        output_kwh = step_flows.total(GAS_UNITS_KW)
        share = min((power_kwh + heat_kwh) / output_kwh, 1) if output_kwh else 0.0
        emitted_kg = share * step_flows.curve_kg(GAS_UNITS_KW)
    else:
        emitted_kg = fuel_kwh * _kg_per_kwh(chp.fuel, step, step_flows)
    for_heat, for_power = heat_kwh / REFERENCE_HEAT_EFFICIENCY, power_kwh / REFERENCE_POWER_EFFICIENCY
    heat_kg = emitted_kg * for_heat / (for_heat + for_power) if for_heat else 0.0
    return {
        "power_kwh": power_kwh,
        "heat_kwh": heat_kwh,
        "power_kg": emitted_kg - heat_kg,
        "heat_kg": heat_kg,
    }


def _chp_flows_kw(name: str, chp: Cogeneration, step: StepValues) -> list[float] | None:
    """A CHP's power, heat and fuel, or None if they are unknown.

    A flow without a meter is interpolated from one that has one. With no meter at all, they are as issued.
    """
    read = [step.reading(name, field) for field in chp.fields]
    metered = [(index, flow_kw) for index, flow_kw in enumerate(read) if flow_kw is not None]
    if not metered:
        issued = step.issued.get(name, {})
        if step.reading(name, "on") == 0:
            return [0.0] * len(chp.fields)
        return [issued[field] for field in chp.fields] if issued.keys() >= set(chp.fields) else None
    axis, known_kw = metered[0]
    line = np.vstack([np.zeros(len(chp.fields)), chp.corners_kw[np.argsort(chp.corners_kw[:, axis])]])
    return [
        float(np.interp(known_kw, line[:, axis], line[:, index])) if flow_kw is None else flow_kw
        for index, flow_kw in enumerate(read)
    ]


def _kg_per_kwh(carrier: str, step: StepValues, step_flows: StepFlows) -> float:
    """A carrier's emission factor: the mean of what was bought in the step, else its first supply's."""
    names = step_flows.supplying(carrier)
    if bought_kwh := sum(step_flows.import_kwh[name] for name in names):
        return sum(map(step_flows.emitted_kg, names)) / bought_kwh
    return step.window.now(step.site.connections[names[0]].emission_kg_per_kwh) if names else 0.0


def _measured_demand_kw(carrier: str, step: StepValues) -> float:
    """A carrier's demand, from the load's meter, else from its measured series; NaN if it is only assumed."""
    name = load_name(carrier)
    load = step.site.all_loads[carrier]
    if (demand_kw := step.evidence.whole(telemetry_key(name, "demand_kw"))) is not None:
        return demand_kw
    if load.demand_kw == 0:
        return 0.0
    series = series_names(load.demand_kw)
    if not series or any(step.evidence.whole(f"actual.{part}") is None for part in series):
        return math.nan
    return load.follow(step.issued.get(name, {}), step.measured_window.of(name))["demand_kw"]
