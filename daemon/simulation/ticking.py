"""A simulated plant that runs minutes at a time, and so can lag, trip and disobey within a step."""

import random
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from daemon.database.base import Points
from daemon.simulation.faults import InjectedFaults, Spells, as_built
from daemon.simulation.plant import SimulatedPlant, with_local_control
from daemon.simulation.sensors import Sensors
from ies_model.core.base import StepFields
from ies_model.devices.component import Role
from ies_model.operation import Step, run_plant, state_after
from ies_model.site import Site
from ies_model.state import DeviceState, State, Stuck

TICK_S = 300  # its sensors' beat
Truth = Callable[[int], Mapping[str, float]]  # the series at a time


class TickingPlant:
    """A plant with injected faults, which runs in ticks of `TICK_S` and reports through its `Sensors`."""

    def __init__(self, site: Site, flaws: InjectedFaults, start: int) -> None:
        self.site, self._more_fuel = as_built(site, flaws)
        self.state, self.sensors, self.time = State(), Sensors(site.name, flaws), start
        self._flaws, self._numbers = flaws, random.Random(f"{flaws.seed} commands")
        self._setpoints: Step = {}
        self._coming: dict[str, tuple[int, StepFields]] = {}  # when each device's new setpoint takes effect
        self._failed: set[str] = set()  # units whose start has failed, until they are told to stop
        self._parts: list[tuple[int, Step]] = []  # of this step, with their seconds
        self._now: Step = {}
        self._opening = self.state
        run = [name for name, device in site.devices.items() if device.dispatchable or device.storage]
        # A site cannot do without its only backup, so a real one has a spare.
        run = [
            name
            for name in run
            if not any(site.devices[name].role(carrier) == Role.BACKUP for carrier in site.carriers)
        ]
        self._trips = {name: Spells(f"{flaws.seed} {name} trip", flaws.trips, 8) for name in run}
        self._manual = {name: Spells(f"{flaws.seed} {name} manual", flaws.manual_spells, 6) for name in run}
        self._conditions: dict[tuple[str, str], bool] = {}  # as last logged

    def first_report(self) -> list[Points]:
        return list(SimulatedPlant(self.site).first_report(self.time))

    def command(self, setpoints: Mapping[str, StepFields]) -> None:
        for name, setpoint in setpoints.items():
            lag_s = 60 * self._numbers.randint(0, self._flaws.longest_lag_minutes)
            self._coming[name] = self.time + lag_s, dict(setpoint)

    def run_until(self, end: int, truth: Truth) -> list[Points]:
        """Within one step. Returns what has reached the store by then."""
        cuts = {self.time, end, *range(self.time + -self.time % TICK_S, end, TICK_S)}
        cuts |= {time for time, _ in self._coming.values() if self.time < time < end}
        for start, stop in pairwise(sorted(cuts)):
            self._take_commands(start)
            self._misbehave(start)
            self._run(start, stop, truth(start))
        self.time = end
        return self.sensors.delivered(end)

    def finish_step(self) -> Step:
        """The step's mean flows and closing levels. A unit is on if it is at the end, or has started."""
        seconds, steps = zip(*self._parts, strict=True)
        mean: Step = {}
        for name, last in steps[-1].items():
            values = {field: [step[name][field] for step in steps] for field in last}
            mean[name] = {field: float(np.average(values[field], weights=seconds)) for field in last}
            mean[name] |= {field: last[field] for field in ("soc", "on") if field in last}
            if "on" in last and not self._opening.devices.get(name, DeviceState()).on:
                mean[name]["on"] = max(values["on"])
        self._parts, self._opening = [], self.state
        return mean

    def _take_commands(self, time: int) -> None:
        for name in [name for name, (due, _) in self._coming.items() if due <= time]:
            was_on, setpoint = self._setpoints.get(name, {}).get("on") == 1, self._coming.pop(name)[1]
            if setpoint.get("on") != 1:
                self._failed.discard(name)
            elif (
                not was_on
                and not self._device_state(name).on
                and self._numbers.random() < self._flaws.failed_starts
            ):
                self._failed.add(name)
            if "fuel_kw" in setpoint:
                setpoint["fuel_kw"] *= self._more_fuel.get(name, 1)
            self._setpoints[name] = setpoint

    def _device_state(self, name: str) -> DeviceState:
        return self.state.devices.get(name, DeviceState())

    def _misbehave(self, time: int) -> None:
        """An operator who takes a device leaves it as it is."""
        devices = dict(self.state.devices)
        for name, trips in self._trips.items():
            in_service, is_manual = not trips.is_on(time), self._manual[name].is_on(time)
            stuck = Stuck() if name in self._failed else None
            if is_manual:
                fields, now = self.site.devices[name].pinnable_fields, self._now.get(name, {})
                stuck = Stuck(flows_kw={field: now.get(field, 0.0) for field in fields})
            devices[name] = self._device_state(name).model_copy(
                update={"in_service": in_service, "stuck": stuck}
            )
            for field, value, usual in (("in_service", in_service, True), ("manual", is_manual, False)):
                if self._conditions.get((name, field), usual) != value or (
                    time % 3600 == 0 and (name, field) in self._conditions
                ):
                    self._conditions[name, field] = value
                    self.sensors.read(name, field, time, float(value))
        self.state = self.state.model_copy(update={"devices": devices})

    def _run(self, start: int, end: int, truth: Mapping[str, float]) -> None:
        series = {name: np.array([value]) for name, value in truth.items()}
        window = replace(self.site.window(start, 1, series, self.state), step_s=end - start)
        step = run_plant(self.site, with_local_control(self._setpoints, window), window)
        for name, fields in step.items():
            component = self.site.components[name]
            if start % TICK_S == 0 and (
                name in self.site.devices or name.removeprefix("load_") in self.site.loads
            ):
                for field in component.metered_fields:
                    self.sensors.read(name, field, start, fields[field])
            elif "on" in fields and fields["on"] != self._device_state(name).on:
                self.sensors.read(name, "on", start, fields["on"])
            if "soc" in fields and end % TICK_S == 0:
                self.sensors.read(name, "soc", end, fields["soc"])
        self._parts.append((end - start, step))
        self._now, self.state = step, state_after(self.site, step, window)
