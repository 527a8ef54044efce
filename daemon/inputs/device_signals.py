"""One device's readings and commands, as the parts of the estimator see them."""

from dataclasses import dataclass, field

import numpy as np

from daemon.inputs.activation import ActivationReports
from daemon.inputs.commands import Commands
from daemon.inputs.observation import Observation
from daemon.inputs.sources import NOTHING, Readings, telemetry_source
from daemon.inputs.validity import ambiguity, no_data, refusals, telemetry_values
from daemon.settings import Settings
from ies_model.core.base import Array
from ies_model.core.window import Window
from ies_model.devices.component import Component, FieldKind
from ies_model.events import Event

LONGEST_LAG = 2 / 3  # of a step, so that every command can be judged before the next
SMALLEST_TOLERANCE_KW = 0.05


@dataclass
class DeviceSignals:
    """One device's valid readings and its setpoints, to be looked up at any time, and its tolerances."""

    settings: Settings
    name: str
    observation: Observation
    commands: Commands
    window: Window  # of the step that holds now; it gives limits that are series
    _everyone: dict[str, "DeviceSignals"] = field(default_factory=dict)  # shared, so each is worked out once
    _valid: dict[str, Readings] = field(default_factory=dict)  # a cache, by field

    def __post_init__(self) -> None:
        self.device: Component = self.settings.components[self.name]
        self._everyone[self.name] = self
        self.activation = ActivationReports(self.settings, self.name)
        self.now = self.observation.now
        self.tolerances = self.settings.supervision.of(self.name)
        self.lag_s = min(60 * self.tolerances.lag_minutes, LONGEST_LAG * self.window.step_s)
        self.max_age_s = 60 * self.settings.inputs.telemetry_max_age_minutes

    @property
    def plan_start(self) -> int:
        """The moment for which the state is wanted."""
        return int(self.window.times[0]) + self.window.elapsed_s

    def of(self, other: str) -> "DeviceSignals":
        """The signals of another device or load, at the same moment."""
        return self._everyone.get(other) or DeviceSignals(
            self.settings, other, self.observation, self.commands, self.window, self._everyone
        )

    def valid(self, field: str) -> Readings:
        """The readings that pass the range check. A value that is logged on change is repeated at `now`."""
        if field not in self._valid:
            read = self.observation.of(self.name, field)
            if not len(read.times):
                return NOTHING
            times, values = read.times, self._possible(field, read.values)
            source = telemetry_source(self.settings, self.name, field)
            if source.on_change and field != "on" and times[-1] < self.now:
                times, values = np.append(times, self.now), np.append(values, values[-1])
            self._valid[field] = Readings(times[np.isfinite(values)], values[np.isfinite(values)])
        return self._valid[field]

    def _possible(self, field: str, values: Array) -> Array:
        """The values, with NaN for codes for "no data" and for those out of range."""
        if self.device.kind_of(field) == FieldKind.FLOW:
            values = np.where(
                no_data(values, telemetry_source(self.settings, self.name, field)), np.nan, values
            )
        return telemetry_values(self.device, field, values)

    def refusals(self, field: str) -> list[Event]:
        """Warnings if a source, or its newest reading, cannot be used."""
        read = self.observation.of(self.name, field)
        subject = f"{self.name}.{field}"
        if not len(read.times) or read.times[-1] in self.valid(field).times[-2:]:
            return ambiguity(subject, read)
        return refusals(subject, read.times, read.values, self._possible(field, read.values), read.times[-1])

    def fresh(self, field: str) -> float | None:
        """The newest valid reading, or None if it is stale."""
        times, values, _ = self.valid(field)
        return float(values[-1]) if len(times) and self.now - times[-1] <= self.max_age_s else None

    def measured(self, field: str, at: Array) -> Array:
        """The reading at each time by zero-order hold; NaN where there is none or it is stale."""
        times, values, _ = self.valid(field)
        if not len(times):
            return np.full(len(at), np.nan)
        last = np.searchsorted(times, at, side="right") - 1
        return np.where((last >= 0) & (at - times[last] <= self.max_age_s), values[last], np.nan)

    def commanded(self, field: str, at: Array) -> Array:
        """The setpoint in force just before each time, else NaN."""
        return self.commands.values(self.name, field, at - 1)

    def flow_kw(self, field: str, at: Array) -> Array:
        """A flow at each time: as measured, else as commanded, else zero."""
        measured = self.measured(field, at)
        return np.nan_to_num(np.where(np.isnan(measured), self.commanded(field, at), measured))

    def is_islanded(self, carrier: str, at: Array) -> Array:
        """Whether a carrier had no supply in service at each time, by their own reports or as planned."""
        is_islanded = np.ones(len(at), dtype=bool)
        for name in self.settings.supplies(carrier):
            reported_at, in_service, _ = self.of(name).valid("in_service")
            flags = np.append(1, in_service)[np.searchsorted(reported_at, at, side="right")]
            is_islanded &= (flags == 0) | self.commands.knew_of_outage(name, at)
        return is_islanded

    def tolerance_kw(self, largest_kw: float) -> float:
        """How far a flow of this size may be from its setpoint."""
        relative_kw = self.tolerances.tolerance_share * largest_kw
        return max(relative_kw, self.tolerances.tolerance_kw, SMALLEST_TOLERANCE_KW)
