"""The one estimate of the plant's state. It reads nothing and keeps nothing: all goes in and comes out."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pydantic import BaseModel

from daemon.inputs import following
from daemon.inputs.commands import Commands
from daemon.inputs.evidence import Evidence
from daemon.inputs.following import Fault
from daemon.inputs.level import Level, track_level
from daemon.inputs.observation import Observation
from daemon.inputs.status import Status, Verdict, judge_status
from daemon.settings import Settings
from daemon.settings.source import CONDITIONS
from ies_model.core.base import clip
from ies_model.core.calendar import HOUR_S, iso
from ies_model.core.window import Window
from ies_model.devices.storage import Storage
from ies_model.devices.unit import Unit
from ies_model.operation import closes_balance
from ies_model.state import DeviceState, State, Stuck

SENSOR_NOISE = 0.01  # a level this little outside its band is on its edge


class Belief(BaseModel):
    """What the next estimate needs of this one, for one device."""

    in_service: bool = True
    manual: bool = False
    level: Level | None = None
    status: Status | None = None
    load_read_at: int | None = None
    fault: Fault | None = None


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
    doubted: dict[str, str] = field(default_factory=dict)  # why, by "device.field"
    warnings: list[str] = field(default_factory=list)
    beliefs: dict[str, Belief] = field(default_factory=dict)

    @classmethod
    def of_nothing(cls, settings: Settings) -> "Estimate":
        fields = [(name, key) for name, device in settings.devices.items() for key in device.state_fields]
        unknown = [f"{name}.{key}" for name, key in fields if key in ("soc", "on")]
        return cls(unknown=unknown, left_alone=[name for name, key in fields if key == "on"])

    def leave_alone(self, name: str) -> None:
        if name not in self.left_alone:
            self.left_alone.append(name)
            self.warnings.append(
                f"state_unknown: {name}.on is in doubt, so it gets no command until it reports"
            )


def estimate(settings: Settings, observation: Observation, memory: Memory, window: Window) -> Estimate:
    """`window` starts with the step that holds the observation's time."""
    found = Estimate()
    for name in settings.devices:
        evidence = Evidence(settings, name, observation, memory.commands, window)
        _Device(evidence, memory.beliefs.get(name, Belief()).model_copy(), found).estimate()
    for (name, key), time in observation.ahead.items():
        found.warnings.append(
            f"clock_ahead: {name}.{key} has readings up to {iso(time)}, "
            f"{(time - observation.now) / HOUR_S:.1f} h ahead; check the clock and zone of its logger"
        )
    return found


def estimate_at(settings: Settings, observation: Observation, memory: Memory) -> Estimate:
    """Outside a cycle, where no series has been read."""
    start = settings.step_start(observation.now)
    window = settings.window(start, 1, {name: np.full(1, np.nan) for name in settings.series}, State())
    return estimate(settings, observation, memory, replace(window, elapsed_s=observation.now - start))


class _Device:
    """Works out one device's state, and enters it with all that is to be said of it."""

    def __init__(self, evidence: Evidence, belief: Belief, found: Estimate) -> None:
        self._evidence, self._belief, self._found = evidence, belief, found
        self._name, self._device = evidence.name, evidence.device
        self._state: dict[str, Any] = {}
        self._verdict: Verdict | None = None

    def estimate(self) -> None:
        for key in (*self._device.state_fields, *CONDITIONS):
            self._found.warnings += self._evidence.refusals(key)
        self._conditions()
        if isinstance(self._device, Storage):
            self._level(self._device)
        if isinstance(self._device, Unit) and self._device.switches:
            self._status(self._device)
        if self._belief.in_service:
            self._obedience()
        if isinstance(self._device, Unit) and self._device.load_field in self._device.state_fields:
            self._load(self._device.load_field)
        self._found.devices[self._name] = DeviceState(**self._state)
        self._found.beliefs[self._name] = self._belief

    def _warn(self, warning: str) -> None:
        self._found.warnings.append(warning)

    def _doubt(self, key: str, why: str) -> None:
        self._found.doubted[f"{self._name}.{key}"] = why
        self._warn(f"reading_doubted: {self._name}.{key} {why}")

    def _predicted(self, key: str, value: float) -> None:
        self._warn(
            f"state_predicted: {self._name}.{key} has no usable reading; taking {value:.4g} as planned"
        )

    def _unknown(self, key: str) -> None:
        if self._belief.in_service:
            self._found.unknown.append(f"{self._name}.{key}")
            self._warn(f"state_unknown: {self._name}.{key} has no usable reading and no recent plan to go on")

    def _conditions(self) -> None:
        for key in CONDITIONS:
            if len(values := self._evidence.sound(key).values):
                setattr(self._belief, key, bool(values[-1]))
        self._state["in_service"] = self._belief.in_service
        if not self._belief.in_service:
            self._warn(f"tripped: {self._name} reports that it is out of service")

    def _level(self, store: Storage) -> None:
        evidence, was_tracked = self._evidence, self._belief.level is not None
        level, kept = track_level(evidence, store, self._belief.level)
        if level and level.doubt:
            self._doubt("soc", f"{level.doubt}; taking {level.soc:.4g} from its flows")
        longest_s = evidence.settings.inputs.prediction_max_age_hours * HOUR_S if was_tracked else 0
        if level is None or evidence.now - level.read_at > max(longest_s, evidence.max_age_s):
            # A doubted reading is remembered, or it would be believed as the first of a new track.
            self._belief.level = kept if level and level.doubt else None
            return self._unknown("soc")
        self._belief.level, soc = kept, level.soc
        if not level.doubt and evidence.now - level.read_at > evidence.max_age_s:
            self._predicted("soc", soc)
        floor, ceiling = store.band(evidence.window)
        in_band = clip(soc, floor[0], ceiling[0])
        self._state["soc"] = in_band if was_tracked and abs(in_band - soc) < SENSOR_NOISE else soc
        return None

    def _status(self, unit: Unit) -> None:
        evidence = self._evidence
        verdict = self._verdict = judge_status(evidence, unit, self._belief.status)
        if verdict is None:
            self._found.left_alone += [self._name] * (not evidence.settings.advisory)
            return self._unknown("on")
        status = verdict.status
        self._belief.status = self._belief.status if verdict.is_guess else status
        self._state["on"] = status.on
        if status.since is not None:
            self._state["hours_in_state"] = max(evidence.plan_start - status.since, 0) / HOUR_S
        for key, why in verdict.doubted.items():
            self._doubt(key, why)
        if verdict.is_guess:
            self._found.guessed.append(self._name)
        if verdict.is_guess and "on" not in (evidence.commands.last(self._name) or {"on": 0}):
            self._found.leave_alone(self._name)
        elif not verdict.is_seen and (
            not verdict.is_guess or evidence.now - status.seen_at > evidence.max_age_s
        ):
            self._predicted("on", status.on)
        return None

    def _load(self, key: str) -> None:
        """Where its ramp starts."""
        evidence, belief = self._evidence, self._belief
        oldest = evidence.now - evidence.settings.inputs.prediction_max_age_hours * HOUR_S
        told_kw = (evidence.commands.last(self._name) or {}).get(key)
        if (load_kw := evidence.fresh(key)) is not None:
            self._state[key], belief.load_read_at = load_kw, evidence.now
        elif (
            told_kw is not None
            and (belief.load_read_at or 0) >= oldest
            and evidence.commands.issued[-1].start < evidence.window.times[0]
        ):
            self._state[key] = told_kw
            self._predicted(key, told_kw)
        elif belief.in_service:
            what = f"{self._name}.{key}"
            self._warn(f"ramp_unchecked: {what} has no usable reading, so the first step has no ramp limit")

    def _obedience(self) -> None:
        evidence, belief = self._evidence, self._belief
        if not belief.manual and not self._is_paused() and (what := self._disobedience()):
            belief.fault = following.paused(evidence, what, belief.fault)
        if belief.manual:
            self._stuck("is in manual", None)
        elif belief.fault and self._is_paused():
            hours = (belief.fault.until - evidence.plan_start) / HOUR_S
            self._stuck(f"{belief.fault.what}; it is tried again at {iso(belief.fault.until)}", hours)

    def _is_paused(self) -> bool:
        return self._belief.fault is not None and self._evidence.now < self._belief.fault.until

    def _disobedience(self) -> str | None:
        evidence, verdict = self._evidence, self._verdict
        since = self._belief.fault.until if self._belief.fault else 0
        told = evidence.commands.in_force(self._name, evidence.now).get("on")
        status = verdict.status if verdict and verdict.is_seen else None
        is_free = closes_balance(evidence.settings, self._name)  # to start and stop as the balance needs
        if status and told == (not status.on) and status.seen_at > since and not is_free:
            return f"is {'on' if status.on else 'off'} at {iso(status.seen_at)}, against its setpoint"
        found = following.departure(evidence, self._state.get("soc"), since)
        if found is None or f"{self._name}.{found.field}" in self._found.doubted:
            return None
        if found.is_the_meters:
            self._doubt(found.field, f"{found.what}, which its other readings bear out")
            return None
        return f"has a {found.field} that {found.what}"

    def _stuck(self, why: str, hours: float | None) -> None:
        """It goes on as its meters show it. A running unit with no meter is taken at its least load."""
        evidence, device = self._evidence, self._device
        fresh = {key: evidence.fresh(key) for key in device.pinnable_fields}
        flows_kw = {key: kw for key, kw in fresh.items() if kw is not None}
        if isinstance(device, Unit) and device.switches:
            load_kw = max(flows_kw.get(device.load_field, 0), device.range_kw[0])
            flows_kw = flows_kw | {device.load_field: load_kw} if self._state.get("on") else {}
        elif all(flows_kw.get(key, 0) <= following.tolerance_kw(evidence, key) / 2 for key in fresh):
            flows_kw = {}
        if self._verdict and self._verdict.is_contested:
            self._found.leave_alone(self._name)
        if following.judged_fields(evidence):
            self._state["stuck"] = Stuck(flows_kw=flows_kw, hours=hours)
        self._found.not_following[self._name] = why
        self._warn(f"not_following: {self._name} {why}")
