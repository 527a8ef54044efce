"""What a controller's run cost. All are priced here, with the accounts that price a plan."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from daemon.simulation.carrier_values import CarrierValues
from ies_model.accounts import account, flows, with_derived
from ies_model.core.base import NEGLIGIBLE, Array, Fields
from ies_model.core.window import Window
from ies_model.devices.component import Role, load_name
from ies_model.site import Site


@dataclass(frozen=True)
class Score:
    fields: Mapping[str, Fields]
    cost_parts: Fields  # for each step
    carbon: Fields  # for each step
    starts: dict[str, float]  # by unit
    peak_import_kw: dict[str, float]  # by supply
    curtailed_kwh: float  # of the renewables
    dumped_kwh: dict[str, float]  # by carrier, as are the next two
    unmet_kwh: dict[str, float]
    gained_kwh: dict[str, float]  # left in stores, less shifted load still owed
    running_hours: dict[str, float]  # by unit
    cycles: dict[str, float]  # by store: what was drawn from its level, in capacities

    @property
    def step_costs(self) -> Array:
        return np.asarray(sum(self.cost_parts.values()))

    @property
    def cost(self) -> float:
        return float(self.step_costs.sum())

    @property
    def emitted_kg(self) -> float:
        return float(self.carbon["emitted_kg"].sum())

    def to_dict(self) -> dict[str, Any]:
        return {
            "cost": self.cost,
            "cost_parts": {part: float(amounts.sum()) for part, amounts in self.cost_parts.items()},
            "emitted_kg": self.emitted_kg,
            "net_kg": float(self.carbon["net_kg"].sum()),
            "starts": self.starts,
            "peak_import_kw": self.peak_import_kw,
            "curtailed_kwh": self.curtailed_kwh,
            "dumped_kwh": self.dumped_kwh,
            "unmet_kwh": self.unmet_kwh,
            "gained_kwh": self.gained_kwh,
            "running_hours": self.running_hours,
            "cycles": self.cycles,
        }


def score(site: Site, fields: Mapping[str, Fields], window: Window, carrier_values: CarrierValues) -> Score:
    quantities, hours = with_derived(site, fields, window), window.step_hours
    accounts, posted = account(site, quantities, window), flows(site, quantities, window)

    def having(role: Role) -> list[tuple[str, str]]:
        return [
            (name, carrier)
            for name, device in site.devices.items()
            for carrier in posted
            if device.role(carrier) == role
        ]

    unmet_kwh, surplus_kwh = (
        {carrier: hours * fields[load_name(carrier)][key] for carrier in site.carriers}
        for key in ("shortfall_kw", "surplus_kw")
    )
    dumped_kwh = {carrier: float(kwh.sum()) for carrier, kwh in surplus_kwh.items()}
    for name, carrier in having(Role.DUMP):
        if carrier in dumped_kwh:
            dumped_kwh[carrier] -= hours * float(posted[carrier][name].sum())
    gained_kwh: dict[str, float] = {}
    for name, component in site.components.items():
        for carrier, kwh in component.gained_kwh(fields[name], window.of(name)).items():
            gained_kwh[carrier] = gained_kwh.get(carrier, 0) + kwh

    # The penalty steers a plan and is not money. These three take its place.
    parts = {part: amounts for part, amounts in accounts.cost.items() if part != "penalty"}
    nothing = np.zeros(window.steps)
    parts["unmet_load"] = sum(
        (carrier_values.unmet_per_kwh(key) * kwh for key, kwh in unmet_kwh.items()), nothing
    )
    parts["dumped_energy"] = sum(
        (carrier_values.dumped_per_kwh(key) * kwh for key, kwh in surplus_kwh.items()), nothing
    )
    kept = sum(
        carrier_values.kept_per_kwh(key) * kwh for key, kwh in gained_kwh.items() if key in site.carriers
    )
    parts["stored_energy"] = window.first(-kept)[::-1]
    return Score(
        fields,
        parts,
        accounts.carbon,
        {name: float(own["starts"].sum()) for name, own in quantities.items() if "starts" in own},
        {name: max(float(posted[carrier][name].max()), 0.0) for name, carrier in having(Role.SUPPLY)},
        hours * sum(float(fields[name]["curtailed_kw"].sum()) for name, _ in having(Role.RENEWABLE)),
        dumped_kwh,
        {carrier: float(kwh.sum()) for carrier, kwh in unmet_kwh.items()},
        gained_kwh,
        {
            name: hours * float((fields[name].get("on", fields[name][unit.load_field]) > NEGLIGIBLE).sum())
            for name, device in site.devices.items()
            if (unit := device.dispatchable)
        },
        {
            name: float(storage.cycles(hours * fields[name]["discharge_kw"].sum()))
            for name, storage in site.storages.items()
        },
    )
