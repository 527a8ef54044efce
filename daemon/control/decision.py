"""The fallback ladder: a new plan, else the last good one while it fits, else the safe rule."""

import math
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import structlog
from pydantic import BaseModel, ConfigDict

from daemon.inputs.plant_state import PlantState
from daemon.logs import redacted
from daemon.settings import Settings
from daemon.solving.job import Job, Solve
from daemon.stores.journal import Journal
from ies_model.core.base import NEGLIGIBLE
from ies_model.core.calendar import iso
from ies_model.core.window import Window
from ies_model.errors import PlanningError
from ies_model.operation import Step, safe_step, step_of
from ies_model.plan import Plan
from ies_model.state import DeviceState, State

log = structlog.get_logger(__name__)


class Schedule(BaseModel):
    """Flows for some steps, and the state that they start from. The journal keeps two: the last good
    plan, and the last decision."""

    model_config = ConfigDict(ser_json_inf_nan="constants")

    start: int
    step_s: int
    made_at: int
    state: State
    read_at: dict[str, int]
    fields: dict[str, dict[str, list[float]]]
    rates: tuple[float, float] = (0, 0)  # net kg and certificate surplus per hour

    @classmethod
    def recall(cls, journal: Journal, key: Literal["last_plan", "last_decision"]) -> Self | None:
        content = journal.recall(key)
        return cls.model_validate(content) if content else None

    @property
    def steps(self) -> int:
        return len(next(iter(next(iter(self.fields.values())).values())))

    def suits(self, settings: Settings) -> bool:
        """False once the site file has changed its step, devices or fields."""
        fields = {name: set(component.fields) for name, component in settings.components.items()}
        return self.step_s == settings.horizon.step_s and fields == {
            name: set(own) for name, own in self.fields.items()
        }

    def predicted(self, settings: Settings, start: int) -> PlantState:
        """The state at a later step. Past the schedule's end, devices stay as it left them.

        A change of the site file costs only the predictions for the devices whose fields it changes.
        """
        if start + settings.horizon.step_s <= self.start:
            return PlantState()
        kept = {
            name: device
            for name, device in settings.devices.items()
            if set(device.fields) == set(self.fields.get(name, ()))
        }
        devices = dict(self.state.devices)
        elapsed = max(start - self.start, 0) // self.step_s
        for index in range(min(elapsed, self.steps + settings.horizon.steps)):
            state = self.state.model_copy(update={"devices": dict(devices)})
            window = settings.window(self.start + index * self.step_s, 1, {}, state)
            window = replace(window, step_s=self.step_s)
            step = _with_last_known(step_of(self.fields, min(index, self.steps - 1)), state)
            for name, device in kept.items():
                view = window.of(name)
                devices[name] = view.own.model_copy(update=device.state_after(step[name], view))
        for name in kept if elapsed == 0 else ():
            # A second cycle in one step must not undo a start or stop that it cannot see.
            own, before = self.fields[name], devices[name]
            if "on" in own and own["on"][0] == (not before.on):
                devices[name] = DeviceState(on=not before.on, hours_in_state=0, in_service=before.in_service)
        read_at = {what: time for what, time in self.read_at.items() if what.partition(".")[0] in kept}
        return PlantState(devices, read_at)


def _with_last_known(step: Step, state: State) -> Step:
    """What the safe rule left to the plant stays as it was."""

    def last(name: str, field: str) -> float:
        return float(getattr(state.devices.get(name), field, None) or 0)

    return {
        name: {field: last(name, field) if math.isnan(value) else value for field, value in own.items()}
        for name, own in step.items()
    }


@dataclass(frozen=True)
class Decision:
    source: Literal["optimal", "time_limit", "last_plan", "safe_rule"]
    step: Step  # NaN where there is nothing to go on
    reason: str = ""
    plan: Plan | None = None


def decide(
    settings: Settings, window: Window, unknown: list[str], solve: Solve, last: Schedule | None
) -> Decision:
    """`unknown` names the parts of the state that have no value."""
    missing = [name for name, values in window.series.items() if np.isnan(values).any()]
    if missing or (unknown and not settings.advisory):
        reason = f"nothing is known of {', '.join(missing + unknown)}"
    else:
        try:
            plan = solve(Job.of(settings, settings.site_json, window))
            reason = (
                f"the solver's time ran out at a gap of {plan.gap:.2%}" if plan.status == "time_limit" else ""
            )
            return Decision(plan.status, step_of(plan.fields, 0), reason, plan)
        except PlanningError as error:
            reason = str(error)
        except Exception as error:
            log.exception("solver failed")
            reason = redacted(f"the solver failed: {type(error).__name__}: {error}")
    first = window.step(0, window.state)
    try:
        if unknown or last is None:
            raise MisfitError("no earlier plan can be checked against the plant")
        step = _still_fitting(settings, last, first)
        return Decision("last_plan", step, f"{reason}; following the plan of {iso(last.made_at)}")
    except MisfitError as misfit:
        reason += f"; {misfit}"
    except Exception as error:
        log.exception("last plan failed")
        reason += f"; the last plan cannot be checked: {type(error).__name__}"
    step = safe_step(settings, first)
    for name, own in step.items():
        if f"{name}.soc" in unknown:
            own["soc"] = math.nan
    return Decision("safe_rule", step, reason)


class MisfitError(Exception):
    """The last good plan cannot be followed."""


def _still_fitting(settings: Settings, last: Schedule, window: Window) -> Step:
    """The last plan's step, if the plant is where that plan expected it and can still do what it says."""
    index = (int(window.times[0]) - last.start) // last.step_s
    if not last.suits(settings) or not 0 <= index < last.steps:
        raise MisfitError(f"the plan of {iso(last.made_at)} does not cover this step")
    step, expected = step_of(last.fields, index), last.predicted(settings, int(window.times[0])).devices
    for name, device in settings.devices.items():
        own, planned = window.of(name), expected.get(name)
        misfit = MisfitError(f"{name} no longer fits the plan of {iso(last.made_at)}")
        if planned is None or ("on" in device.state_fields and own.own.on != planned.on):
            raise misfit
        if abs((own.own.soc or 0) - (planned.soc or 0)) > settings.inputs.soc_tolerance:
            raise misfit
        able = device.follow(step[name], own)
        commanded = [field for field in able if field in device.commanded_fields]
        if any(abs(able[field] - step[name][field]) > NEGLIGIBLE for field in commanded):
            raise misfit
        if not device.usable(own)[0] and any(step[name][key] > NEGLIGIBLE for key in device.metered_fields):
            raise misfit
        # Only the level moves: a flow that followed a newer forecast would leave the step unbalanced.
        if "soc" in able:
            step[name]["soc"] = able["soc"]
    return step
