"""The true state of a simulated plant: what its devices really do, whatever iesd or the sensors believe."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from daemon.inputs.commands import given
from ies_model.core.base import NEGLIGIBLE, StepFields
from ies_model.core.calendar import MINUTE_S
from ies_model.core.window import Window
from ies_model.devices.balancing import ExchangeLimits
from ies_model.devices.component import ACTIVATION, Component, load_name
from ies_model.devices.energy_storage import FLOWS
from ies_model.operation import Step, rule_based_step, run_plant, state_after
from ies_model.site import Site
from ies_model.state import DeviceState, State, Stuck

SeriesValues = Mapping[str, float]


@dataclass(frozen=True)
class Condition:
    """What is wrong with a device, if anything."""

    is_tripped: bool = False
    is_manual: bool = False  # the operator leaves it as it was
    fails_to_start: bool = False
    ignores_commands: bool = False  # it keeps the last setpoint that it took
    rating_share: float = 1  # below 1 it is derated
    activation_kw: float = 0  # that an aggregator adds to a storage device's setpoint


HEALTHY = Condition()


def initial_value(device: Component, field: str) -> float:
    """A part of a simulated device's state before the first step. Its `state_flags` are set."""
    if field == "soc" and device.storage:
        return device.storage.soc_final
    return 1.0 if field in device.state_flags else 0.0


class Plant:
    """A plant that follows its setpoints as far as physics allows, as the manual asks of a real one.

    Supplies, then heat storage and boilers, close the balances. A device with no setpoint is under local
    control: storage is idle, and a unit keeps its status. With no setpoint at all, units follow demand.

    If it `guards_grid_limits`, a battery departs from its setpoint to keep them. If not, the grid gives and
    takes whatever is left, so that a wrong setpoint shows.
    """

    def __init__(
        self, site: Site, start: int, state: State | None = None, *, guards_grid_limits: bool = True
    ) -> None:
        """Without a state, its storage is at `soc_final` and its units have long been off."""
        self.site, self.time, self.state = site, start, state or State()
        self._guards_grid_limits = guards_grid_limits
        self.conditions = {
            name: Condition(is_tripped=not self.device_state(name).in_service) for name in site.devices
        }
        self.setpoints: Step = {}  # those that the devices have taken
        self.flows: Step = {}  # from `time` on, with the SoC that they lead to by `_planned_until`
        self._coming: dict[str, tuple[int, StepFields | None]] = {}  # when each new setpoint takes effect
        self._planned_until = start
        self._window: Window | None = None

    def device_state(self, name: str) -> DeviceState:
        return self.state.devices.get(name, DeviceState())

    def command(
        self, name: str, setpoint: StepFields | None, delay_s: int = 0, now: int | None = None
    ) -> None:
        """Give a component a setpoint, or with None hand it to local control."""
        self._coming[name] = (self.time if now is None else now) + delay_s, setpoint

    def command_all(self, setpoints: Mapping[str, StepFields]) -> None:
        """Replace all setpoints at once. A field that is NaN is left out."""
        for name in self.site.components:
            self.command(name, given(setpoints).get(name))

    @property
    def command_times(self) -> list[int]:
        """When the commands that are under way take effect."""
        return [time for name, (time, _) in self._coming.items() if not self._ignores(name)]

    def _ignores(self, name: str) -> bool:
        return self.conditions.get(name, HEALTHY).ignores_commands

    def take_commands(self) -> Step:
        """Let the commands that are due take effect. Return the setpoints that they replaced."""
        replaced = {}
        for name, (due, setpoint) in list(self._coming.items()):
            if due <= self.time and not self._ignores(name):
                del self._coming[name]
                replaced[name] = self.setpoints.pop(name, {})
                if setpoint is not None:
                    self.setpoints[name] = setpoint
        return replaced

    def run(self, end: int, series: SeriesValues) -> Step:
        """Run until `end` under constant series. Return the flows, and the SoC at the end."""
        self.begin(end, series)
        flows = self.flows
        self.settle(end)
        return flows

    def begin(self, until: int, series: SeriesValues) -> None:
        """Work out the flows from now on. They hold up to `until`, unless `settle` ends them sooner."""
        self.take_commands()
        arrays = {name: np.array([value]) for name, value in series.items()}
        window = self.site.window(self.time, 1, arrays, self._state_with_conditions())
        self._window = _lasting(window, until - self.time)
        self.flows, self._planned_until = self._flows_under(self.setpoints, self._window), until

    def settle(self, time: int) -> None:
        """Move the state on to this time, under the present flows."""
        if self._window is None or time <= self.time:
            return
        reached = {
            name: fields | {"soc": self.value(name, "soc", time)} if "soc" in fields else fields
            for name, fields in self.flows.items()
        }
        self.state = state_after(self.site, reached, _lasting(self._window, time - self.time))
        self.time = time

    def value(self, name: str, field: str, time: float) -> float:
        """The true value of any telemetry field, at a time while the present flows hold."""
        fields = self.flows.get(name, {})
        if field == "in_service":
            return float(not self.conditions[name].is_tripped)
        if field == ACTIVATION:
            return self.conditions[name].activation_kw
        if field == "manual":
            return float(self.conditions[name].is_manual)
        if field in fields and (field != "soc" or time >= self._planned_until):
            return fields[field]
        before = self.device_state(name).value(field, initial_value(self.site.components[name], field))
        if field not in fields:
            return before
        return before + (fields[field] - before) * (time - self.time) / (self._planned_until - self.time)

    @property
    def window(self) -> Window:
        """The series and the state that the present flows were worked out from."""
        assert self._window is not None
        return self._window

    def flows_under_local_control(self) -> Step:
        """What the flows would be now, from the same state, if iesd commanded nothing."""
        return self._flows_under({}, self.window)

    def _state_with_conditions(self) -> State:
        devices = dict(self.state.devices)
        for name, condition in self.conditions.items():
            state, stuck = self.device_state(name), None
            if condition.is_manual:
                fields, now = self.site.devices[name].pinnable_fields, self.flows.get(name, {})
                stuck = Stuck(flows_kw={field: now.get(field, 0.0) for field in fields})
            elif condition.fails_to_start and not state.on:
                stuck = Stuck()
            if (state.in_service, state.stuck) != (not condition.is_tripped, stuck):
                devices[name] = state.model_copy(
                    update={"in_service": not condition.is_tripped, "stuck": stuck}
                )
        return self.state.model_copy(update={"devices": devices})

    def _flows_under(self, setpoints: Step, window: Window) -> Step:
        fixed = {} if self._guards_grid_limits else self._battery_setpoints(setpoints)
        fixed |= self._activated(setpoints)
        flows = self._balanced(setpoints, _with_fixed(window, fixed))
        if derated := self._derated(flows):
            flows = self._balanced(setpoints, _with_fixed(window, fixed | derated))
        if not self._guards_grid_limits:
            self._pass_to_the_grid(flows, window)
        return flows

    def _balanced(self, setpoints: Step, window: Window) -> Step:
        if any(setpoints.values()):
            statuses = {name: {"on": float(window.of(name).device_state.on)} for name in self.site.components}
            return run_plant(
                self.site, {name: statuses[name] | setpoints.get(name, {}) for name in statuses}, window
            )
        flows = rule_based_step(self.site, window, keeps_reserves=False)
        is_short = any(
            flows[load_name(carrier)]["shortfall_kw"] > NEGLIGIBLE for carrier in self.site.carriers
        )
        return run_plant(self.site, flows, window) if is_short else flows  # only then does it draw on storage

    def _battery_setpoints(self, setpoints: Step) -> Step:
        """The flows of the storage devices that a supply backs, and that do not watch its meter."""
        return {
            name: {field: setpoints.get(name, {}).get(field, 0.0) for field in FLOWS}
            for name, storage in self.site.storages.items()
            if any(not self.conditions[supply].is_tripped for supply in self.site.supplies(storage.carrier))
            and not ExchangeLimits.of(setpoints.get(name, {}))
        }

    def _activated(self, setpoints: Step) -> Step:
        """The flows of the storage devices whose reserve is activated: their setpoints, and that on top."""
        flows = {}
        for name, condition in self.conditions.items():
            if condition.activation_kw:
                setpoint = setpoints.get(name, {})
                net_kw = (
                    setpoint.get("discharge_kw", 0) - setpoint.get("charge_kw", 0) + condition.activation_kw
                )
                flows[name] = {"charge_kw": max(-net_kw, 0.0), "discharge_kw": max(net_kw, 0.0)}
        return flows

    def _derated(self, flows: Step) -> Step:
        """The flows of the devices that are asked for more than their derating leaves."""
        derated = {}
        for name, condition in self.conditions.items():
            device = self.site.devices[name]
            if condition.rating_share == 1:
                continue
            if unit := device.dispatchable:
                limits_kw = {unit.load_field: max(condition.rating_share * unit.max_kw, unit.min_kw)}
            else:
                limits_kw = dict.fromkeys(device.pinnable_fields, condition.rating_share * device.rating_kw)
            if any(flows[name][field] > limit_kw for field, limit_kw in limits_kw.items()):
                derated[name] = {field: min(flows[name][field], kw) for field, kw in limits_kw.items()}
        return derated

    def _pass_to_the_grid(self, flows: Step, window: Window) -> None:
        """Turn what a supply's limit left unbalanced into an exchange beyond that limit."""
        for name, supply in self.site.connections.items():
            if supply.device.usable(window.of(name))[0]:
                load, grid = flows[load_name(supply.carrier)], flows[name]
                net_kw = grid["import_kw"] - grid["export_kw"] + load["shortfall_kw"] - load["surplus_kw"]
                flows[name] = {"import_kw": max(net_kw, 0.0), "export_kw": max(-net_kw, 0.0)}
                load |= {"shortfall_kw": 0.0, "surplus_kw": 0.0}


def _lasting(window: Window, seconds: int) -> Window:
    """The window with one step of this length. Tariff hours go by minutes, so a step has at least one."""
    step_s = max(seconds, MINUTE_S)
    return replace(window, step_s=step_s, elapsed_s=step_s - seconds)


def _with_fixed(window: Window, flows_kw: Step) -> Window:
    """The window with these devices kept at these flows, whatever the balances ask, unless in manual."""
    if not flows_kw:
        return window
    devices = dict(window.state.devices)
    for name, fields in flows_kw.items():
        state = devices.get(name, DeviceState())
        if state.stuck is None:
            devices[name] = state.model_copy(update={"stuck": Stuck(flows_kw=fields)})
    return replace(window, state=window.state.model_copy(update={"devices": devices}))
