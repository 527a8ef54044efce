"""One device's readings and commands, as the parts of the estimator look at them."""

from dataclasses import dataclass, field

import numpy as np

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
    settings: Settings
    name: str
    observation: Observation
    commands: Commands
    window: Window  # of the step that holds now; it gives limits that are series
    _valid: dict[str, Readings] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.device: Component = self.settings.components[self.name]
        self.now = self.observation.now
        self.tolerances = self.settings.supervision.of(self.name)
        self.lag_s = min(60 * self.tolerances.lag_minutes, LONGEST_LAG * self.window.step_s)
        self.max_age_s = 60 * self.settings.inputs.telemetry_max_age_minutes

    @property
    def plan_start(self) -> int:
        """The moment for which the state is wanted."""
        return int(self.window.times[0]) + self.window.elapsed_s

    def of(self, other: str) -> "DeviceSignals":
        return DeviceSignals(self.settings, other, self.observation, self.commands, self.window)

    def valid(self, field: str) -> Readings:
        """The readings that are possible. One that is logged on change is repeated for now."""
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
        if self.device.kind_of(field) == FieldKind.FLOW:
            values = np.where(
                no_data(values, telemetry_source(self.settings, self.name, field)), np.nan, values
            )
        return telemetry_values(self.device, field, values)

    def refusals(self, field: str) -> list[Event]:
        """Warnings if a source, or its newest reading, cannot be used."""
        read, what = self.observation.of(self.name, field), f"{self.name}.{field}"
        if not len(read.times) or read.times[-1] in self.valid(field).times[-2:]:
            return ambiguity(what, read)
        return refusals(what, read.times, read.values, self._possible(field, read.values), read.times[-1])

    def fresh(self, field: str) -> float | None:
        times, values, _ = self.valid(field)
        return float(values[-1]) if len(times) and self.now - times[-1] <= self.max_age_s else None

    def measured(self, field: str, at: Array) -> Array:
        """The last fresh reading at each time, else NaN."""
        times, values, _ = self.valid(field)
        if not len(times):
            return np.full(len(at), np.nan)
        last = np.searchsorted(times, at, side="right") - 1
        return np.where((last >= 0) & (at - times[last] <= self.max_age_s), values[last], np.nan)

    def commanded(self, field: str, at: Array) -> Array:
        """The setpoint up to each time, else NaN."""
        return self.commands.values(self.name, field, at - 1)

    def flow_kw(self, field: str, at: Array) -> Array:
        """As measured, else as told, else zero."""
        measured = self.measured(field, at)
        return np.nan_to_num(np.where(np.isnan(measured), self.commanded(field, at), measured))

    def tolerance_kw(self, largest_kw: float) -> float:
        own = self.tolerances
        return max(own.tolerance_share * largest_kw, own.tolerance_kw, SMALLEST_TOLERANCE_KW)
