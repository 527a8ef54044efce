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
    words = set(carrier.split("_"))
    return 2 if words & ENERGY_WORDS and not words & FUEL_WORDS else 1


class StepFlows:
    """What each component put into each account, as amounts over the step."""

    def __init__(self, step: StepValues) -> None:
        self.site, self.hours = step.site, step.evidence.hours
        self.fields: Mapping[str, Fields] = as_fields([step.quantities])
        self.amounts = {
            account: {name: self.hours * float(flow[0]) for name, flow in own.items()}
            for account, own in flows(step.site, self.fields, step.window).items()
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
        """A curve's emissions are shared by the imports of its carrier."""
        if self.site.carbon.quadratic is None:
            return self.amounts.get(EMITTED_KG, {}).get(supply, 0.0)
        carrier = self.site.connections[supply].carrier
        account = {"electricity": GRID_KW, "gas": GAS_UNITS_KW}.get(carrier)
        all_kwh = sum(self.import_kwh[name] for name in self.supplying(carrier))
        return self.curve_kg(account) * self.import_kwh[supply] / all_kwh if account and all_kwh else 0.0

    def supplying(self, carrier: str) -> list[str]:
        return [name for name, supply in self.site.connections.items() if supply.carrier == carrier]


def breakdown(step: StepValues, activity: Activity) -> Breakdown:
    site, posted = step.site, StepFlows(step)
    bought = [name for name, supply in site.connections.items() if scope(supply.carrier) == 2]
    scope2_kg = posted.curve_kg(GRID_KW) if site.carbon.quadratic else sum(map(posted.emitted_kg, bought))
    contracted = {
        name: factor for name, factor in contract_factors(site, step.window).items() if name in bought
    }
    market_kg = scope2_kg + sum(
        factor * posted.import_kwh[name] - posted.emitted_kg(name) for name, factor in contracted.items()
    )
    chps = {
        name: _split(name, chp, step, posted)
        for name, device in site.devices.items()
        if (chp := device.cogeneration)
    }
    imbalance_kwh = {
        carrier: posted.hours * (step.devices_kw(carrier) - _measured_demand_kw(carrier, step))
        for carrier in site.carriers
    }
    return Breakdown(
        scope2_kg=scope2_kg,
        scope2_market_kg=market_kg,
        supplies={name: _supply(name, step, posted, activity) for name in site.connections},
        chp={name: split for name, split in chps.items() if split},
        imbalance_kwh={carrier: kwh for carrier, kwh in imbalance_kwh.items() if math.isfinite(kwh)},
    )


def contract_factors(site: Site, window: Window) -> dict[str, float]:
    return {
        name: window.now(supply.contract_kg_per_kwh)
        for name, supply in site.connections.items()
        if supply.contract_kg_per_kwh is not None
    }


def cost_key(part: str) -> str:
    """What a supply's figures call its share of a cost part."""
    return f"{part}_cost"


def _supply(name: str, step: StepValues, posted: StepFlows, activity: Activity) -> dict[str, float]:
    costs = {account: own[name] for account, own in posted.amounts.items() if name in own}
    for account, amounts in (
        step.site.devices[name].other_costs(posted.fields[name], step.window.of(name)).items()
    ):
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
        "import_kwh": posted.import_kwh[name],
        "export_kwh": posted.hours * step.quantities[name].get("export_kw", 0.0),
        "emitted_kg": posted.emitted_kg(name),
        **parts,
        "cost": sum(parts.values()),
    }


def _split(name: str, chp: Cogeneration, step: StepValues, posted: StepFlows) -> dict[str, float]:
    """Its fuel's emissions, shared by the fuel that its heat and its power would need if made apart."""
    flows_kw = _chp_flows_kw(name, chp, step)
    if flows_kw is None:
        return {}
    power_kwh, heat_kwh, fuel_kwh = (posted.hours * flow_kw for flow_kw in flows_kw)
    if step.site.carbon.quadratic:
        output_kwh = posted.total(GAS_UNITS_KW)
        share = min((power_kwh + heat_kwh) / output_kwh, 1) if output_kwh else 0.0
        emitted_kg = share * posted.curve_kg(GAS_UNITS_KW)
    else:
        emitted_kg = fuel_kwh * _kg_per_kwh(chp.fuel, step, posted)
    for_heat, for_power = heat_kwh / REFERENCE_HEAT_EFFICIENCY, power_kwh / REFERENCE_POWER_EFFICIENCY
    heat_kg = emitted_kg * for_heat / (for_heat + for_power) if for_heat else 0.0
    return {
        "power_kwh": power_kwh,
        "heat_kwh": heat_kwh,
        "power_kg": emitted_kg - heat_kg,
        "heat_kg": heat_kg,
    }


def _chp_flows_kw(name: str, chp: Cogeneration, step: StepValues) -> list[float] | None:
    """As metered. A flow without a meter follows from one that has one, else it is as issued."""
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


def _kg_per_kwh(carrier: str, step: StepValues, posted: StepFlows) -> float:
    """The mean of what was bought in the step; with nothing bought, the first supply's factor."""
    names = posted.supplying(carrier)
    if bought_kwh := sum(posted.import_kwh[name] for name in names):
        return sum(map(posted.emitted_kg, names)) / bought_kwh
    return step.window.now(step.site.connections[names[0]].emission_kg_per_kwh) if names else 0.0


def _measured_demand_kw(carrier: str, step: StepValues) -> float:
    """From the load's own meter, else from its measured series; NaN where it is only assumed."""
    name, load = load_name(carrier), step.site.all_loads[carrier]
    if (demand_kw := step.evidence.whole(telemetry_key(name, "demand_kw"))) is not None:
        return demand_kw
    if load.demand_kw == 0:
        return 0.0
    series = series_names(load.demand_kw)
    if not series or any(step.evidence.whole(f"actual.{own}") is None for own in series):
        return math.nan
    return load.follow(step.issued.get(name, {}), step.measured_window.of(name))["demand_kw"]
