"""State estimation: the state that plans and fallbacks start from, given the recent readings and commands.

`estimate` is a pure function. What it needs of earlier cycles comes in as a `Memory`, and goes out as the
`beliefs` of its `Estimate`.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pydantic import BaseModel

from daemon.inputs import setpoint_tracking
from daemon.inputs.commands import Commands
from daemon.inputs.device_signals import DeviceSignals
from daemon.inputs.excuses import may_have_switched_itself
from daemon.inputs.load_surprise import goes_by_load_meter, load_surprise
from daemon.inputs.observation import Observation
from daemon.inputs.setpoint_tracking import Fault
from daemon.inputs.state_of_charge import SocEstimate, track_soc
from daemon.inputs.unit_status import SIMULTANEOUS_S, StatusVote, UnitStatus, vote_on_status
from daemon.settings import Settings
from ies_model.core.base import clip
from ies_model.core.calendar import HOUR_S, iso
from ies_model.core.window import Window
from ies_model.devices.component import CONDITIONS, FieldKind, load_name
from ies_model.devices.energy_storage import EnergyStorage
from ies_model.events import Code, Event
from ies_model.state import DeviceState, State, Stuck

SENSOR_NOISE = 0.01  # an SoC this little outside its limits counts as on the limit


class Belief(BaseModel):
    """What the estimator remembers of one device between cycles. The journal stores it."""

    in_service: bool = True  # as last validly reported
    manual: bool = False  # whether an operator runs it by hand, as last validly reported
    level: SocEstimate | None = None  # a storage device's state of charge
    status: UnitStatus | None = None  # whether a unit runs
    load_read_at: int | None = None  # when a unit's load last had a fresh reading
    fault: Fault | None = None  # its last failure to follow a setpoint
    flags: dict[str, float] = {}  # the last value of each of the device's `state_flags`
    available_since: int = 0  # when those last made it available again


class Memory(BaseModel):
    """All that the estimator remembers between cycles. The journal stores it."""

    at: int = 0  # the time of the cycle that left it
    commands: Commands = Commands()  # the recent setpoints
    beliefs: dict[str, Belief] = {}  # by device
    corrected: list[str] = []  # the carriers whose load the last plan took as measured
    wrong_meters: list[str] = []  # the supplies whose meters real-time balancing has found to be wrong


@dataclass
class Estimate:
    """The plant's estimated state, and what is unknown, suspect or faulty in it."""

    devices: dict[str, DeviceState] = field(default_factory=dict)  # at the plan's start
    unknown: list[str] = field(default_factory=list)  # each "device.field" with nothing to go on
    guessed: list[str] = field(default_factory=list)  # units that may or may not have switched as commanded
    left_alone: list[str] = field(default_factory=list)  # units that get no command until they report
    not_following: dict[str, str] = field(default_factory=dict)  # the reason, by device
    suspect: dict[str, str] = field(default_factory=dict)  # the reason, by "device.field"
    extra_load_kw: dict[str, float] = field(default_factory=dict)  # above the forecast, by carrier
    warnings: list[Event] = field(default_factory=list)
    beliefs: dict[str, Belief] = field(default_factory=dict)  # for the next cycle's `Memory`

    @classmethod
    def of_nothing(cls, settings: Settings) -> "Estimate":
        """The estimate that knows no state, for when the estimator itself fails."""
        fields = [(name, key) for name, device in settings.devices.items() for key in device.state_telemetry]
        # Without the load that a ramp starts from, there can still be a plan.
        unknown = [
            f"{name}.{key}" for name, key in fields if settings.devices[name].kind_of(key) != FieldKind.FLOW
        ]
        return cls(unknown=unknown, left_alone=[name for name, key in fields if key == "on"])

    def leave_alone(self, name: str) -> None:
        """Leave a unit whose status is in doubt to its local control, and warn of it once."""
        if name not in self.left_alone:
            self.left_alone.append(name)
            text = f"{name}.on is in doubt, so it gets no command until it reports"
            self.warnings.append(Event(Code.STATE_UNKNOWN, text, name))


def estimate(settings: Settings, observation: Observation, memory: Memory, window: Window) -> Estimate:
    """Estimate every device's state. `window` starts with the step that holds the observation's time."""
    result = Estimate()
    everyone: dict[str, DeviceSignals] = {}
    for name in settings.devices:
        signals = everyone.get(name) or DeviceSignals(
            settings, name, observation, memory.commands, window, everyone
        )
        _DeviceEstimator(signals, memory.beliefs.get(name, Belief()).model_copy(), result).run()
    for carrier in settings.loads:
        load = DeviceSignals(settings, load_name(carrier), observation, memory.commands, window, everyone)
        if settings.supplies(carrier).keys() & memory.wrong_meters and not goes_by_load_meter(load, carrier):
            continue
        extra_kw, warnings = load_surprise(load, carrier, was_corrected=carrier in memory.corrected)
        result.warnings += warnings
        if extra_kw:
            result.extra_load_kw[carrier] = extra_kw
    for (name, key), time in observation.ahead.items():
        text = (
            f"{name}.{key} has readings up to {iso(time)}, "
            f"{(time - observation.now) / HOUR_S:.1f} h ahead; check the clock and zone of its logger"
        )
        result.warnings.append(Event(Code.CLOCK_AHEAD, text, name))
    return result


def estimate_at(settings: Settings, observation: Observation, memory: Memory) -> Estimate:
    """Estimate the state at the observation's time, outside a cycle, where no series has been read."""
    start = settings.step_start(observation.now)
    window = settings.window(start, 1, {name: np.full(1, np.nan) for name in settings.series}, State())
    return estimate(settings, observation, memory, replace(window, elapsed_s=observation.now - start))


class _DeviceEstimator:
    """Estimates one device's state. It updates the belief, and adds both and its warnings to the result."""

    def __init__(self, signals: DeviceSignals, belief: Belief, result: Estimate) -> None:
        self._signals, self._belief, self._result = signals, belief, result
        self._name = signals.name
        self._device = signals.settings.devices[signals.name]
        self._state: dict[str, Any] = {}  # the fields of its `DeviceState`
        self._vote: StatusVote | None = None

    def run(self) -> None:
        for key in (*self._device.state_telemetry, *CONDITIONS):
            self._result.warnings += self._signals.refusals(key)
        if self._signals.activation.is_lost(self._signals.observation):
            self._result.warnings.append(self._signals.activation.lost_event)
        self._read_conditions()
        is_available = self._read_flags()
        if is_available:
            self._estimate_state()
        else:  # like a car that has left, it may come back in any state
            self._belief.level = self._belief.status = None
        self._result.devices[self._name] = DeviceState(**self._state)
        self._result.beliefs[self._name] = self._belief

    def _estimate_state(self) -> None:
        """Estimate each part of the state by the capability that models it. Take any other as it was read."""
        device, unit = self._device, self._device.dispatchable
        remaining = dict.fromkeys([*device.state_fields, *device.state_readings])
        if storage := device.storage:
            remaining.pop("soc", None)
            self._estimate_soc(storage)
        if device.switches:
            remaining.pop("on", None)
            self._estimate_status()
        if self._belief.in_service:
            self._check_tracking()
        if unit and unit.load_field in remaining:
            del remaining[unit.load_field]
            self._estimate_ramp_start(unit.load_field)
        for key in remaining:
            if (value := self._signals.fresh(key)) is None:
                self._report_unknown(key)
            else:
                self._state[key] = value

    # --- The parts of the state

    def _read_conditions(self) -> None:
        """Take `in_service` and `manual` as last validly reported."""
        for key in CONDITIONS:
            if len(values := self._signals.valid(key).values):
                setattr(self._belief, key, bool(values[-1]))
        self._state["in_service"] = self._belief.in_service
        if not self._belief.in_service:
            self._warn(Code.TRIPPED, f"{self._name} reports that it is out of service")

    def _read_flags(self) -> bool:
        """Take the device type's flags, such as `plugged_in`. Return whether they leave it available."""
        device, belief = self._device, self._belief
        if not device.state_flags:
            return True
        belief.flags = flags = dict(belief.flags)
        changes = []
        for flag in device.state_flags:
            times, values, _ = self._signals.valid(flag)
            changes += [(int(time), flag, float(value)) for time, value in zip(times, values, strict=True)]
        is_available = True
        for time, flag, value in sorted(changes):
            flags[flag] = value
            was_available = is_available
            is_available = device.is_available(DeviceState.model_validate(flags))
            if is_available and not was_available:
                belief.available_since = max(belief.available_since, time - SIMULTANEOUS_S)
        for flag in device.state_flags:
            if flag not in flags:
                self._report_unknown(flag)
        self._state |= flags
        return device.is_available(DeviceState.model_validate(flags))

    def _estimate_soc(self, storage: EnergyStorage) -> None:
        """Track the state of charge. With no accepted reading it is predicted for a while, then unknown."""
        signals, belief = self._signals, self._belief
        was_tracked = belief.level is not None
        current, to_remember = track_soc(signals, storage, belief.level, belief.available_since)
        if current and current.doubt:
            self._report_suspect("soc", f"{current.doubt}; taking {current.soc:.4g} from its flows")
        longest_s = signals.settings.inputs.prediction_max_age_hours * HOUR_S if was_tracked else 0
        if current is None or signals.now - current.read_at > max(longest_s, signals.max_age_s):
            # A suspect reading is remembered, or it would be accepted as the first of a new track.
            belief.level = to_remember if current and current.doubt else None
            self._report_unknown("soc")
            return
        belief.level = to_remember
        if not current.doubt and signals.now - current.read_at > signals.max_age_s:
            self._report_predicted("soc", current.soc)
        floor, ceiling = storage.soc_limits(signals.window)
        clipped = clip(current.soc, floor[0], ceiling[0])
        is_noise = was_tracked and abs(clipped - current.soc) < SENSOR_NOISE
        self._state["soc"] = clipped if is_noise else current.soc

    def _estimate_status(self) -> None:
        """Find whether the unit runs, and for how long it has."""
        signals = self._signals
        vote = self._vote = vote_on_status(signals, self._belief.status)
        if vote is None:
            if not signals.settings.advisory:
                self._result.left_alone.append(self._name)
            self._report_unknown("on")
            return
        status = vote.status
        self._state["on"] = status.on
        if status.since is not None:
            self._state["hours_in_state"] = max(signals.plan_start - status.since, 0) / HOUR_S
        for key, reason in vote.outvoted.items():
            self._report_suspect(key, reason)
        if vote.is_assumed and vote.is_reporting:
            return  # it has yet to follow a command, and nothing is in doubt
        if vote.is_assumed:
            self._result.guessed.append(self._name)
            last_setpoint = signals.commands.last(self._name)
            if last_setpoint and "on" not in last_setpoint:  # the last command left it open too
                self._result.leave_alone(self._name)
            elif signals.now - status.seen_at > signals.max_age_s:
                self._report_predicted("on", status.on)
        else:
            self._belief.status = status
            if not vote.is_measured:
                self._report_predicted("on", status.on)

    def _estimate_ramp_start(self, key: str) -> None:
        """Find the load that a ramp limit counts from: a fresh reading, else an earlier step's setpoint."""
        signals, belief = self._signals, self._belief
        oldest = signals.now - signals.settings.inputs.prediction_max_age_hours * HOUR_S
        setpoint_kw = (signals.commands.last(self._name) or {}).get(key)
        if (load_kw := signals.fresh(key)) is not None:
            self._state[key] = load_kw
            belief.load_read_at = signals.now
        elif (
            setpoint_kw is not None
            and (belief.load_read_at or 0) >= oldest
            and signals.commands.issued[-1].start < signals.window.times[0]
        ):
            self._state[key] = setpoint_kw
            self._report_predicted(key, setpoint_kw)
        elif belief.in_service:
            subject = f"{self._name}.{key}"
            text = f"{subject} has no usable reading, so the first step has no ramp limit"
            self._result.warnings.append(Event(Code.RAMP_UNCHECKED, text, subject))

    # --- Setpoint tracking

    def _check_tracking(self) -> None:
        """Count only on what a device gives while it is in manual, or in its pause after a failure."""
        signals, belief = self._signals, self._belief
        if belief.manual:
            self._take_as_stuck("is in manual", None)
            return
        if belief.fault and self._is_backing_off() and setpoint_tracking.follows_again(signals, belief.fault):
            belief.fault = belief.fault.model_copy(update={"until": signals.now})
        if not self._is_backing_off() and (failure := self._tracking_failure()):
            belief.fault = setpoint_tracking.back_off(signals, *failure, belief.fault)
        if (fault := belief.fault) and self._is_backing_off():
            hours = (fault.until - signals.plan_start) / HOUR_S
            reason = f"{fault.what}; it is tried again at {iso(fault.until)}"
            if fault.caps_kw:
                self._state["capped"] = Stuck(flows_kw=fault.caps_kw, hours=hours)
                self._report_not_following(reason)
            else:
                self._take_as_stuck(reason, hours)

    def _is_backing_off(self) -> bool:
        return self._belief.fault is not None and self._signals.now < self._belief.fault.until

    def _tracking_failure(self) -> tuple[str, dict[str, float]] | None:
        """How the device has failed to follow since its last pause, in words, and any caps on its flows.

        A bad meter is no failure, and neither is a command that has not been in force for the device's lag.
        """
        signals = self._signals
        if signals.observation.is_clock_behind:  # its commands and the readings are of different times
            return None
        since = self._belief.fault.until if self._belief.fault else 0
        if in_force_since := signals.commands.in_force_since(self._name):
            since = max(since, in_force_since + int(signals.lag_s))
        setpoint = signals.commands.in_force(self._name, signals.now).get("on")
        status = self._vote.status if self._vote and self._vote.is_measured else None
        is_against = status and setpoint == (not status.on) and status.seen_at >= since
        if status and is_against and not may_have_switched_itself(signals, is_on=status.on):
            return f"is {'on' if status.on else 'off'} at {iso(status.seen_at)}, against its setpoint", {}
        deviation = setpoint_tracking.find_deviation(signals, self._state.get("soc"), since)
        if deviation is None or f"{self._name}.{deviation.field}" in self._result.suspect:
            return None
        key, description, is_meter_fault, cap_kw = deviation
        if is_meter_fault:
            self._report_suspect(key, f"{description}, which other readings bear out")
            return None
        return f"has a {key} that {description}", {} if cap_kw is None else {key: cap_kw}

    def _take_as_stuck(self, reason: str, hours: float | None) -> None:
        """Fix the device's flows in the plan as measured. A running unit is at its minimum load or more."""
        signals, device = self._signals, self._device
        fresh = {key: signals.fresh(key) for key in device.pinnable_fields}
        flows_kw = {key: kw for key, kw in fresh.items() if kw is not None}
        if (unit := device.dispatchable) and device.switches:
            load_kw = max(flows_kw.get(unit.load_field, 0), unit.min_kw)
            flows_kw = flows_kw | {unit.load_field: load_kw} if self._state.get("on") else {}
        elif all(flows_kw.get(key, 0) <= setpoint_tracking.tolerance_kw(signals, key) / 2 for key in fresh):
            flows_kw = {}
        if self._vote and self._vote.is_contested:
            self._result.leave_alone(self._name)
        if setpoint_tracking.judged_fields(signals):
            self._state["stuck"] = Stuck(flows_kw=flows_kw, hours=hours)
        self._report_not_following(reason)

    def _report_not_following(self, reason: str) -> None:
        self._result.not_following[self._name] = reason
        self._warn(Code.NOT_FOLLOWING, f"{self._name} {reason}")

    # --- Warnings

    def _warn(self, code: Code, text: str) -> None:
        self._result.warnings.append(Event(code, text, self._name))

    def _report_suspect(self, key: str, reason: str) -> None:
        self._result.suspect[f"{self._name}.{key}"] = reason
        self._warn(Code.READING_DOUBTED, f"{self._name}.{key} {reason}")

    def _report_predicted(self, key: str, value: float) -> None:
        text = f"{self._name}.{key} has no usable reading; taking {value:.4g} as planned"
        self._warn(Code.STATE_PREDICTED, text)

    def _report_unknown(self, key: str) -> None:
        if self._belief.in_service:
            self._result.unknown.append(f"{self._name}.{key}")
            text = f"{self._name}.{key} has no usable reading and no recent plan to go on"
            self._warn(Code.STATE_UNKNOWN, text)
