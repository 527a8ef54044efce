"""Picks the best value there is for each quantity and series of a step, and notes which were not measured.

A quantity comes from its meter, else from what was issued, else it is zero and named as unknown.
A series comes from `actual`, else `forecast`, else what the step's cycle assumed, else the step before.
"""

import math
from dataclasses import replace

import numpy as np

from daemon.ledger.records.evidence import Evidence, telemetry_key
from daemon.ledger.records.issued import SWITCHES
from ies_model.core.base import StepFields
from ies_model.core.signals import Series
from ies_model.core.varying import signals_in
from ies_model.core.window import Window
from ies_model.devices.component import load_name
from ies_model.operation import Step
from ies_model.site import Site

Needed = dict[str, list[str]]  # by component, the quantities that bear on money or carbon


def series_names(signal: object) -> list[str]:
    """The series that a signal is made of."""
    return [part.series for _, part in signals_in(signal) if isinstance(part, Series)]


def awaited(site: Site, needed: Needed, evidence: Evidence) -> list[str]:
    """The keys of the readings that are missing or may yet change."""
    keys = [f"actual.{name}" for name in site.series]
    keys += [f"forecast.{name}" for name in site.series if evidence.whole(f"actual.{name}") is None]
    for name, quantities in needed.items():
        meters = (site.components[name].meter_for(quantity) for quantity in quantities)
        keys += [telemetry_key(name, meter) for meter in meters if meter]
    missing = [key for key in keys if evidence.whole(key) is None or key in evidence.unsettled]
    missing += [
        telemetry_key(name, peak.field)
        for name, component in site.components.items()
        for quantity, peak in component.billed_peaks.items()
        if evidence.whole(telemetry_key(name, quantity)) is None
    ]
    return list(dict.fromkeys(missing))


def has_flows(site: Site, evidence: Evidence) -> bool:
    """Whether any flow was metered. An old on/off status says nothing while the whole site is silent."""
    return any(
        telemetry_key(name, field) in evidence.readings
        for name, component in site.components.items()
        for field in component.metered_fields
        if field != "on"
    )


class StepValues:
    """The quantities and series with which one step is priced.

    `estimated` names the inputs for which a substitute was used, and `unknown` those that count as zero.
    """

    def __init__(
        self, site: Site, needed: Needed, evidence: Evidence, window: Window, last_series: dict[str, float]
    ) -> None:
        self.site = site
        self.evidence = evidence
        self._bare_window = window
        self.issued = evidence.issued.quantities if evidence.issued else {}
        self._has_flows = has_flows(site, evidence)
        self.estimated: list[str] = []
        self.unknown: list[str] = []

        actual = self._series_of("actual")
        self._read_series = self._series_of("forecast") | actual  # a day-ahead price is final
        assumed = evidence.issued.series if evidence.issued else {}
        substitutes = {name: value for name, value in last_series.items() if name not in site.optional_series}
        self.series = substitutes | assumed | self._read_series
        self.measured_window = self._with_series(actual)
        self.window = self.window_without(None)
        self.quantities: Step = {
            name: {quantity: self._quantity(name, quantity) for quantity in quantities}
            for name, quantities in needed.items()
        }
        for name, quantities in self.quantities.items():
            for quantity, peak in site.components[name].billed_peaks.items():
                quantities[quantity] = self._peak(name, quantity, peak.field)
        for position in site.positions:
            for key, fields in position.decided_fields.items():
                self.quantities[key] = {field: self._as_decided(key, field) for field in fields}

    def _as_decided(self, key: str, field: str) -> float:
        """A position's quantity that only the step's decisions show, such as whether a reserve was kept."""
        if field not in self.issued.get(key, {}):
            self._note(self.unknown, key, field)
        return self.issued.get(key, {}).get(field, 0.0)

    def _series_of(self, kind: str) -> dict[str, float]:
        """The step's readings of each series, of the kind `actual` or `forecast`."""
        found = {name: self.evidence.readings.get(f"{kind}.{name}") for name in self.site.series}
        return {name: value for name, value in found.items() if value is not None}

    def _with_series(self, values: dict[str, float]) -> Window:
        series = {name: np.array([values.get(name, math.nan)]) for name in self.site.series}
        return replace(self._bare_window, series=series)

    def window_without(self, series: str | None) -> Window:
        """The step's window with NaN for one series, which then shows in whatever depends on it."""
        values = dict.fromkeys(self.site.series.keys() - self.site.optional_series, 0.0) | self.series
        return self._with_series({name: value for name, value in values.items() if name != series})

    @property
    def unread_series(self) -> list[str]:
        return [name for name in self.site.series if name not in self._read_series]

    def reading(self, name: str, quantity: str) -> float | None:
        """A component's reading, whole or not. None if it is missing, or is the status of a silent site."""
        is_status = quantity == "on" or quantity in SWITCHES
        if is_status and not self._has_flows:
            return None
        return self.evidence.readings.get(telemetry_key(name, quantity))

    def _note(self, names: list[str], name: str, meter: str) -> None:
        if f"{name}.{meter}" not in names:
            names.append(f"{name}.{meter}")

    def _quantity(self, name: str, quantity: str) -> float:
        """The best value of one quantity: read, else derived from its meter, else as issued, else zero."""
        component = self.site.components[name]
        issued = self.issued.get(name, {})
        meter = component.meter_for(quantity)
        value = self.reading(name, quantity)
        if meter is None:  # an instruction, which is as issued unless the site reports otherwise
            return issued.get(quantity, 0.0) if value is None else value
        metered = self.reading(name, meter)
        if value is None and metered is not None:
            fields = component.derived({meter: np.array([metered])}, self.measured_window.of(name))
            derived = fields[quantity][0]
            value = float(derived) if math.isfinite(derived) else issued.get(quantity, 0.0)
        if value is None and name == load_name("electricity"):
            value = self._electric_demand_kw(issued)
            if value is not None:
                return value
        if value is None and quantity not in issued:
            self._note(self.unknown, name, meter)
        elif metered is None or telemetry_key(name, meter) in self.evidence.partial:
            self._note(self.estimated, name, meter)
        return issued.get(quantity, 0.0) if value is None else value

    def _peak(self, name: str, quantity: str, field: str) -> float:
        """The step's billed peak. If the meter does not show the bill's intervals, the step's mean."""
        value = self.reading(name, quantity)
        if self.evidence.whole(telemetry_key(name, quantity)) is None:
            self._note(self.estimated, name, quantity)
        return self._quantity(name, field) if value is None else value

    def devices_kw(self, carrier: str) -> float:
        """What the devices' meters say that they gave to a carrier; NaN unless all are whole."""
        total_kw = 0.0
        for name, device in self.site.devices.items():
            for link in device.links(1):
                if link.account == carrier:
                    flow_kw = self.evidence.whole(telemetry_key(name, link.field))
                    if flow_kw is None:
                        return math.nan
                    total_kw += flow_kw * self.window.of(name).now(link.rate)
        return total_kw

    def _electric_demand_kw(self, issued: StepFields) -> float | None:
        """The electric demand, which few sites meter as such.

        It is the balance of the devices' meters, else the measured baseline with the issued instructions.
        """
        if math.isfinite(left_kw := self.devices_kw("electricity")):
            return max(left_kw, 0.0)
        measured = self.measured_window.of(load_name("electricity"))
        demand_kw = self.site.all_loads["electricity"].follow(issued, measured)["demand_kw"]
        return demand_kw if math.isfinite(demand_kw) else None
