"""The one estimate of the plant's state. It reads nothing and keeps nothing: all goes in and comes out."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pydantic import BaseModel

from daemon.inputs import setpoint_tracking
from daemon.inputs.commands import Commands
from daemon.inputs.device_signals import DeviceSignals
from daemon.inputs.observation import Observation
from daemon.inputs.setpoint_tracking import Fault
from daemon.inputs.state_of_charge import SocEstimate, track_soc
from daemon.inputs.unit_status import TOGETHER_S, UnitStatus, Verdict, judge_status
from daemon.settings import Settings
from ies_model.core.base import clip
from ies_model.core.calendar import HOUR_S, iso
from ies_model.core.window import Window
from ies_model.devices.component import CONDITIONS, FieldKind
from ies_model.devices.energy_storage import EnergyStorage
from ies_model.events import Code, Event
from ies_model.operation import closes_balance
from ies_model.state import DeviceState, State, Stuck

SENSOR_NOISE = 0.01  # a level this little outside its band is on its edge


class Belief(BaseModel):
    """What the next estimate needs of this one, for one device."""

    in_service: bool = True
    manual: bool = False
    level: SocEstimate | None = None
    status: UnitStatus | None = None
    load_read_at: int | None = None
    fault: Fault | None = None
    flags: dict[str, float] = {}  # the last value of each of the device's `state_flags`
    available_since: int = 0  # when those last made it available again


class Memory(BaseModel):
    at: int = 0
    commands: Commands = Commands()
    beliefs: dict[str, Belief] = {}


@dataclass
class Estimate:
    devices: dict[str, DeviceState] = field(default_factory=dict)  # at the plan's start
    unknown: list[str] = field(default_factory=list)  # levels and statuses with nothing to go on
    guessed: list[str] = field(default_factory=list)  # units that may or may not have switched as told
    left_alone: list[str] = field(default_factory=list)  # units that get no command until they report
    not_following: dict[str, str] = field(default_factory=dict)  # why, by device
    suspect: dict[str, str] = field(default_factory=dict)  # why, by "device.field"
    warnings: list[Event] = field(default_factory=list)
    beliefs: dict[str, Belief] = field(default_factory=dict)

    @classmethod
    def of_nothing(cls, settings: Settings) -> "Estimate":
        fields = [(name, key) for name, device in settings.devices.items() for key in device.state_telemetry]
        # Without the load that a ramp starts from, there can still be a plan.
        unknown = [
            f"{name}.{key}" for name, key in fields if settings.devices[name].kind_of(key) != FieldKind.FLOW
        ]
        return cls(unknown=unknown, left_alone=[name for name, key in fields if key == "on"])

    def leave_alone(self, name: str) -> None:
        if name not in self.left_alone:
            self.left_alone.append(name)
            self.warnings.append(
                Event(
                    Code.STATE_UNKNOWN, f"{name}.on is in doubt, so it gets no command until it reports", name
                )
            )


def estimate(settings: Settings, observation: Observation, memory: Memory, window: Window) -> Estimate:
    """`window` starts with the step that holds the observation's time."""
    found = Estimate()
    for name in settings.devices:
        signals = DeviceSignals(settings, name, observation, memory.commands, window)
        _Device(signals, memory.beliefs.get(name, Belief()).model_copy(), found).estimate()
    for (name, key), time in observation.ahead.items():
        found.warnings.append(
            Event(
                Code.CLOCK_AHEAD,
                f"{name}.{key} has readings up to {iso(time)}, "
                f"{(time - observation.now) / HOUR_S:.1f} h ahead; check the clock and zone of its logger",
                name,
            )
        )
    return found


def estimate_at(settings: Settings, observation: Observation, memory: Memory) -> Estimate:
    """Outside a cycle, where no series has been read."""
    start = settings.step_start(observation.now)
    window = settings.window(start, 1, {name: np.full(1, np.nan) for name in settings.series}, State())
    return estimate(settings, observation, memory, replace(window, elapsed_s=observation.now - start))


class _Device:
    """Works out one device's state, and enters it with all that is to be said of it."""

    def __init__(self, signals: DeviceSignals, belief: Belief, found: Estimate) -> None:
        self._signals, self._belief, self._found = signals, belief, found
        self._name, self._device = signals.name, signals.settings.devices[signals.name]
        self._state: dict[str, Any] = {}
        self._verdict: Verdict | None = None

    def estimate(self) -> None:
        device = self._device
        for key in (*device.state_telemetry, *CONDITIONS):
            self._found.warnings += self._signals.refusals(key)
        self._conditions()
        if self._flags():
            self._working_state()
        else:  # like a car that has left, it may come back in any state
            self._belief.level = self._belief.status = None
        self._found.devices[self._name] = DeviceState(**self._state)
        self._found.beliefs[self._name] = self._belief

    def _working_state(self) -> None:
        """Each part of the state by the capability that models it, and any other as it was read."""
        device, unit = self._device, self._device.dispatchable
        plain = dict.fromkeys([*device.state_fields, *device.state_readings])
        if storage := device.storage:
            plain.pop("soc", None)
            self._level(storage)
        if device.switches:
            plain.pop("on", None)
            self._status()
        if self._belief.in_service:
            self._obedience()
        if unit and unit.load_field in plain:
            del plain[unit.load_field]
            self._load(unit.load_field)
        for key in plain:
            self._plain_reading(key)

    def _warn(self, warning: Event) -> None:
        self._found.warnings.append(warning)

    def _doubt(self, key: str, why: str) -> None:
        self._found.suspect[f"{self._name}.{key}"] = why
        self._warn(Event(Code.READING_DOUBTED, f"{self._name}.{key} {why}", self._name))

    def _predicted(self, key: str, value: float) -> None:
        self._warn(
            Event(
                Code.STATE_PREDICTED,
                f"{self._name}.{key} has no usable reading; taking {value:.4g} as planned",
                self._name,
            )
        )

    def _unknown(self, key: str) -> None:
        if self._belief.in_service:
            self._found.unknown.append(f"{self._name}.{key}")
            self._warn(
                Event(
                    Code.STATE_UNKNOWN,
                    f"{self._name}.{key} has no usable reading and no recent plan to go on",
                    self._name,
                )
            )

    def _conditions(self) -> None:
        for key in CONDITIONS:
            if len(values := self._signals.valid(key).values):
                setattr(self._belief, key, bool(values[-1]))
        self._state["in_service"] = self._belief.in_service
        if not self._belief.in_service:
            self._warn(Event(Code.TRIPPED, f"{self._name} reports that it is out of service", self._name))

    def _flags(self) -> bool:
        """Enters the device's own flags. Returns whether they leave it available."""
        device, belief = self._device, self._belief
        if not device.state_flags:
            return True
        belief.flags = flags = dict(belief.flags)
        changes = sorted(
            (int(time), flag, float(value))
            for flag in device.state_flags
            for time, value in zip(*self._signals.valid(flag)[:2], strict=True)
        )
        is_available = True
        for time, flag, value in changes:
            was_available, flags[flag] = is_available, value
            is_available = device.is_available(DeviceState.model_validate(flags))
            if is_available and not was_available:
                belief.available_since = max(belief.available_since, time - TOGETHER_S)
        for flag in device.state_flags:
            if flag not in flags:
                self._unknown(flag)
        self._state |= flags
        return device.is_available(DeviceState.model_validate(flags))

    def _plain_reading(self, key: str) -> None:
        """A part of the state that no capability models: its newest fresh reading."""
        if (value := self._signals.fresh(key)) is None:
            self._unknown(key)
        else:
            self._state[key] = value

    def _level(self, storage: EnergyStorage) -> None:
        signals, was_tracked = self._signals, self._belief.level is not None
        level, kept = track_soc(signals, storage, self._belief.level, self._belief.available_since)
        if level and level.doubt:
            self._doubt("soc", f"{level.doubt}; taking {level.soc:.4g} from its flows")
        longest_s = signals.settings.inputs.prediction_max_age_hours * HOUR_S if was_tracked else 0
        if level is None or signals.now - level.read_at > max(longest_s, signals.max_age_s):
            # A doubted reading is remembered, or it would be believed as the first of a new track.
            self._belief.level = kept if level and level.doubt else None
            return self._unknown("soc")
        self._belief.level, soc = kept, level.soc
        if not level.doubt and signals.now - level.read_at > signals.max_age_s:
            self._predicted("soc", soc)
        floor, ceiling = storage.soc_limits(signals.window)
        in_band = clip(soc, floor[0], ceiling[0])
        self._state["soc"] = in_band if was_tracked and abs(in_band - soc) < SENSOR_NOISE else soc
        return None

    def _status(self) -> None:
        signals = self._signals
        verdict = self._verdict = judge_status(signals, self._belief.status)
        if verdict is None:
            self._found.left_alone += [self._name] * (not signals.settings.advisory)
            return self._unknown("on")
        status = verdict.status
        self._belief.status = self._belief.status if verdict.is_guess else status
        self._state["on"] = status.on
        if status.since is not None:
            self._state["hours_in_state"] = max(signals.plan_start - status.since, 0) / HOUR_S
        for key, why in verdict.doubted.items():
            self._doubt(key, why)
        if verdict.is_guess:
            self._found.guessed.append(self._name)
        if verdict.is_guess and "on" not in (signals.commands.last(self._name) or {"on": 0}):
            self._found.leave_alone(self._name)
        elif not verdict.is_seen and (
            not verdict.is_guess or signals.now - status.seen_at > signals.max_age_s
        ):
            self._predicted("on", status.on)
        return None

    def _load(self, key: str) -> None:
        """Where its ramp starts."""
        signals, belief = self._signals, self._belief
        oldest = signals.now - signals.settings.inputs.prediction_max_age_hours * HOUR_S
        told_kw = (signals.commands.last(self._name) or {}).get(key)
        if (load_kw := signals.fresh(key)) is not None:
            self._state[key], belief.load_read_at = load_kw, signals.now
        elif (
            told_kw is not None
            and (belief.load_read_at or 0) >= oldest
            and signals.commands.issued[-1].start < signals.window.times[0]
        ):
            self._state[key] = told_kw
            self._predicted(key, told_kw)
        elif belief.in_service:
            what = f"{self._name}.{key}"
            self._warn(
                Event(
                    Code.RAMP_UNCHECKED,
                    f"{what} has no usable reading, so the first step has no ramp limit",
                    what,
                )
            )

    def _obedience(self) -> None:
        signals, belief = self._signals, self._belief
        if not belief.manual and not self._is_paused() and (what := self._disobedience()):
            belief.fault = setpoint_tracking.paused(signals, what, belief.fault)
        if belief.manual:
            self._stuck("is in manual", None)
        elif belief.fault and self._is_paused():
            hours = (belief.fault.until - signals.plan_start) / HOUR_S
            self._stuck(f"{belief.fault.what}; it is tried again at {iso(belief.fault.until)}", hours)

    def _is_paused(self) -> bool:
        return self._belief.fault is not None and self._signals.now < self._belief.fault.until

    def _disobedience(self) -> str | None:
        signals, verdict = self._signals, self._verdict
        since = self._belief.fault.until if self._belief.fault else 0
        told = signals.commands.in_force(self._name, signals.now).get("on")
        status = verdict.status if verdict and verdict.is_seen else None
        is_free = closes_balance(signals.settings, self._name)  # to start and stop as the balance needs
        if status and told == (not status.on) and status.seen_at > since and not is_free:
            return f"is {'on' if status.on else 'off'} at {iso(status.seen_at)}, against its setpoint"
        found = setpoint_tracking.departure(signals, self._state.get("soc"), since)
        if found is None or f"{self._name}.{found.field}" in self._found.suspect:
            return None
        if found.is_the_meters:
            self._doubt(found.field, f"{found.what}, which its other readings bear out")
            return None
        return f"has a {found.field} that {found.what}"

    def _stuck(self, why: str, hours: float | None) -> None:
        """It goes on as its meters show it. A running unit with no meter is taken at its least load."""
        signals, device = self._signals, self._device
        fresh = {key: signals.fresh(key) for key in device.pinnable_fields}
        flows_kw = {key: kw for key, kw in fresh.items() if kw is not None}
        if (unit := device.dispatchable) and device.switches:
            load_kw = max(flows_kw.get(unit.load_field, 0), unit.min_kw)
            flows_kw = flows_kw | {unit.load_field: load_kw} if self._state.get("on") else {}
        elif all(flows_kw.get(key, 0) <= setpoint_tracking.tolerance_kw(signals, key) / 2 for key in fresh):
            flows_kw = {}
        if self._verdict and self._verdict.is_contested:
            self._found.leave_alone(self._name)
        if setpoint_tracking.judged_fields(signals):
            self._state["stuck"] = Stuck(flows_kw=flows_kw, hours=hours)
        self._found.not_following[self._name] = why
        self._warn(Event(Code.NOT_FOLLOWING, f"{self._name} {why}", self._name))
