"""Picks the best value there is for each quantity and series of a step, and notes which were not measured."""

import math
from dataclasses import replace

import numpy as np

from daemon.ledger.entry import Evidence, telemetry_key
from ies_model.accounts import Accounts, account
from ies_model.core.base import StepFields
from ies_model.core.window import Window
from ies_model.devices.component import load_name
from ies_model.operation import Step, as_fields
from ies_model.site import Site

SWITCHING = (".on", ".starts", ".stops")


class StepValues:
    def __init__(self, site: Site, needed: dict[str, list[str]], evidence: Evidence, window: Window) -> None:
        self._site, self._needed, self._evidence, self.window = site, needed, evidence, window
        self._issued = evidence.issued.quantities if evidence.issued else {}
        self._readings = evidence.readings
        metered = any(key.startswith("telemetry.") and not key.endswith(SWITCHING) for key in self._readings)
        if not metered:  # an old on/off status says nothing while the whole site is silent
            self._readings = {
                key: value for key, value in self._readings.items() if not key.endswith(SWITCHING)
            }
        self.has_data = metered or bool(self._issued)
        self.estimated: list[str] = []
        self.unknown: list[str] = []
        self.series: dict[str, float] = {}
        self.quantities: Step = {}

    def _whole(self, key: str) -> bool:
        return key in self._readings and key not in self._evidence.partial

    def awaited(self) -> list[str]:
        keys = [f"actual.{name}" for name in self._site.series]
        keys += [f"forecast.{name}" for name in self._site.series if not self._whole(f"actual.{name}")]
        for name, quantities in self._needed.items():
            meters = (self._site.components[name].meter_for(quantity) for quantity in quantities)
            keys += [telemetry_key(name, meter) for meter in meters if meter]
        return [key for key in dict.fromkeys(keys) if not self._whole(key) or key in self._evidence.unsettled]

    def _with_series(self, values: dict[str, float]) -> Window:
        series = {name: np.array([values.get(name, math.nan)]) for name in self._site.series}
        return replace(self.window, series=series, cache={})

    def _of_kind(self, kind: str) -> dict[str, float]:
        return {
            name: self._readings[f"{kind}.{name}"]
            for name in self._site.series
            if f"{kind}.{name}" in self._readings
        }

    def priced(self, last_series: dict[str, float]) -> Accounts:
        actual = self._of_kind("actual")
        known = self._of_kind("forecast") | actual  # a day-ahead price is final, so its forecast counts
        assumed = self._evidence.issued.series if self._evidence.issued else {}
        self.series = last_series | assumed | known
        measured_window = self._with_series(actual)
        values = dict.fromkeys(self._site.series, 0.0) | self.series
        self.window = self._with_series(values)
        self.quantities = {
            name: {
                quantity: self._quantity(name, quantity, measured_window.of(name)) for quantity in quantities
            }
            for name, quantities in self._needed.items()
        }
        fields = as_fields([self.quantities])
        accounts = account(self._site, fields, self.window)
        # A series that had to be stood in for matters only if the amounts depend on it.
        for name in (name for name in self._site.series if name not in known):
            without = account(self._site, fields, self._with_series(values | {name: math.nan}))
            if np.isnan(without.cost["energy"] + without.carbon["net_kg"]).any():
                (self.estimated if name in self.series else self.unknown).append(f"series {name}")
        return accounts

    def _quantity(self, name: str, quantity: str, measured_window: Window) -> float:
        component, issued = self._site.components[name], self._issued.get(name, {})
        meter = component.meter_for(quantity)
        value = self._readings.get(telemetry_key(name, quantity))
        if value is None and meter and (key := telemetry_key(name, meter)) in self._readings:
            derived = component.derived({meter: np.array([self._readings[key]])}, measured_window)[quantity][
                0
            ]
            value = float(derived) if math.isfinite(derived) else issued.get(quantity, 0.0)
        if meter is None:  # an instruction, which is as issued unless the site reports otherwise
            return issued.get(quantity, 0.0) if value is None else value
        if value is None and name == load_name("electricity"):
            value = self._electric_demand_kw(issued, measured_window)
            if value is not None:
                return value
        what = f"{name}.{meter}"
        if value is None and quantity not in issued:
            self.unknown += [what] * (what not in self.unknown)
        elif not self._whole(telemetry_key(name, meter)):
            self.estimated += [what] * (what not in self.estimated)
        return issued.get(quantity, 0.0) if value is None else value

    def _electric_demand_kw(self, issued: StepFields, measured_window: Window) -> float | None:
        """Few sites meter it as such. It is what the devices' meters leave, or the measured baseline's."""
        flows_kw = [
            self._readings[key] * self.window.now(link.rate)
            if self._whole(key := telemetry_key(name, link.field))
            else math.nan
            for name, device in self._site.devices.items()
            for link in device.links(1)
            if link.account == "electricity"
        ]
        if math.isfinite(sum(flows_kw)):
            return max(sum(flows_kw), 0.0)
        demand_kw = self._site.all_loads["electricity"].follow(issued, measured_window)["demand_kw"]
        return demand_kw if math.isfinite(demand_kw) else None
