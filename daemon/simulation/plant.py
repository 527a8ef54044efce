"""A simulated plant: it obeys setpoints as far as physics allows, and reports like a real one."""

from collections.abc import Iterator, Mapping

import numpy as np

from daemon.database.base import Points, Value
from daemon.inputs.commands import given
from ies_model.core.base import StepFields
from ies_model.core.window import Window
from ies_model.devices.component import Component, FieldKind
from ies_model.operation import Step, run_plant, state_after
from ies_model.site import Site
from ies_model.state import DeviceState, State

LONG_AGO_S = 7 * 24 * 3600


def with_local_control(setpoints: Mapping[str, StepFields], window: Window) -> Step:
    """A unit that is not told whether to run stays as it is."""
    return {
        name: {"on": float(window.of(name).device_state.on)} | setpoint
        for name, setpoint in given(setpoints).items()
    }


def initial_value(device: Component, field: str) -> float:
    """A part of a simulated device's state before the first step. Its `state_flags` are set."""
    if field == "soc" and device.storage:
        return device.storage.soc_final
    return 1.0 if field in device.state_flags else 0.0


class SimulatedPlant:
    """Starts with its stores at `soc_final` and its units long off."""

    def __init__(self, site: Site, state: State | None = None) -> None:
        self.site, self.state = site, state or State()

    def window(self, start: int, truth: Mapping[str, float]) -> Window:
        return self.site.window(
            start, 1, {name: np.array([value]) for name, value in truth.items()}, self.state
        )

    def run_step(self, setpoints: Mapping[str, StepFields], window: Window) -> Step:
        step = run_plant(self.site, with_local_control(setpoints, window), window)
        self.state = state_after(self.site, step, window)
        return step

    def _telemetry(self, device: str, times: list[int], fields: Mapping[str, Value]) -> Points:
        repeated = {field: [value] * len(times) for field, value in fields.items()}
        return Points("telemetry", {"site": self.site.name, "device": device}, times, repeated)

    def first_report(self, start: int) -> Iterator[Points]:
        """The state before any step has run."""
        for name, device in self.site.devices.items():
            state = self.state.devices.get(name, DeviceState())
            for field in device.state_telemetry:
                time = start - LONG_AGO_S if device.kind_of(field) == FieldKind.FLAG else start - 1
                yield self._telemetry(name, [time], {field: state.value(field, initial_value(device, field))})

    def report(self, start: int, step: Step, truth: Mapping[str, float], parts: int = 1) -> Iterator[Points]:
        """A step, or a part of one, that has ended: its flows, the levels at its end, and the true series."""
        step_s = self.site.horizon.step_s // parts
        times = list(range(start, start + step_s, step_s // 4 if parts == 1 else step_s))
        for name, component in self.site.components.items():
            if name in self.site.devices or name.removeprefix("load_") in self.site.loads:
                yield self._telemetry(
                    name, times, {field: step[name][field] for field in component.metered_fields}
                )
            if "soc" in step[name]:
                yield self._telemetry(name, [start + step_s], {"soc": step[name]["soc"]})
        for name, value in truth.items():
            yield Points.one("actual", {"site": self.site.name, "series": name}, start, {"value": value})
