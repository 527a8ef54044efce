"""Scores a controller's run. Every controller is priced here, with the accounts that price a plan."""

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

MIN_UNMET_KWH = 0.05  # less is rounding


@dataclass(frozen=True)
class Score:
    """The cost, emissions and operating figures of one controller's run."""

    fields: Mapping[str, Fields]
    cost_parts: Fields  # for each step
    carbon: Fields  # for each step
    starts: dict[str, float]  # by unit
    peak_import_kw: dict[str, float]  # by supply
    curtailed_kwh: float  # of the renewables
    dumped_kwh: dict[str, float]  # by carrier, as are the next two
    unmet_kwh: dict[str, float]
    gained_kwh: dict[str, float]  # left in storage, less shifted load still owed
    running_hours: dict[str, float]  # by unit
    cycles: dict[str, float]  # by storage device: equivalent full cycles

    @property
    def step_costs(self) -> Array:
        return np.asarray(sum(self.cost_parts.values()))

    @property
    def cost(self) -> float:
        return float(self.step_costs.sum())

    @property
    def emitted_kg(self) -> float:
        return float(self.carbon["emitted_kg"].sum())

    @property
    def leaves_load_unmet(self) -> bool:
        return any(kwh > MIN_UNMET_KWH for kwh in self.unmet_kwh.values())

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
    """Price a run from each component's fields, with unmet, dumped and stored energy at their values."""
    hours = window.step_hours
    quantities = with_derived(site, fields, window)
    accounts = account(site, quantities, window)
    posted = flows(site, quantities, window)

    def having(role: Role) -> list[tuple[str, str]]:
        """Each device that has this role, with the carrier on which it has it."""
        return [
            (name, carrier)
            for name, device in site.devices.items()
            for carrier in posted
            if device.role(carrier) == role
        ]

    loads = {carrier: fields[load_name(carrier)] for carrier in site.carriers}
    unmet_kwh = {carrier: hours * load["shortfall_kw"] for carrier, load in loads.items()}
    surplus_kwh = {carrier: hours * load["surplus_kw"] for carrier, load in loads.items()}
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
    zeros = np.zeros(window.steps)
    parts["unmet_load"] = sum(
        (carrier_values.unmet_per_kwh(carrier) * kwh for carrier, kwh in unmet_kwh.items()), zeros
    )
    parts["dumped_energy"] = sum(
        (carrier_values.dumped_per_kwh(carrier) * kwh for carrier, kwh in surplus_kwh.items()), zeros
    )
    stored_value = sum(
        carrier_values.stored_per_kwh(carrier) * kwh
        for carrier, kwh in gained_kwh.items()
        if carrier in site.carriers
    )
    parts["stored_energy"] = window.first(-stored_value)[::-1]  # all in the last step
    return Score(
        fields=fields,
        cost_parts=parts,
        carbon=accounts.carbon,
        starts={
            name: float(values["starts"].sum()) for name, values in quantities.items() if "starts" in values
        },
        peak_import_kw={
            name: max(float(posted[carrier][name].max()), 0.0) for name, carrier in having(Role.SUPPLY)
        },
        curtailed_kwh=hours
        * sum(float(fields[name]["curtailed_kw"].sum()) for name, _ in having(Role.RENEWABLE)),
        dumped_kwh=dumped_kwh,
        unmet_kwh={carrier: float(kwh.sum()) for carrier, kwh in unmet_kwh.items()},
        gained_kwh=gained_kwh,
        running_hours={
            name: hours * float((fields[name].get("on", fields[name][unit.load_field]) > NEGLIGIBLE).sum())
            for name, device in site.devices.items()
            if (unit := device.dispatchable)
        },
        cycles={
            name: float(storage.cycles(hours * fields[name]["discharge_kw"].sum()))
            for name, storage in site.storages.items()
        },
    )
