"""Chooses a step's setpoints by a fallback ladder.

First a new plan; else the last good plan, while it fits the plant; else the rule-based fallback.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import structlog

from daemon.control.gate import checked_step
from daemon.control.schedule import PlanMisfitError, Schedule
from daemon.inputs.estimator import Estimate
from daemon.logs import redacted
from daemon.settings import Settings
from daemon.solving.job import Job, Solve
from ies_model.core.base import PlanStatus
from ies_model.core.calendar import iso
from ies_model.core.window import Window
from ies_model.errors import PlanningError
from ies_model.events import Event
from ies_model.operation import Step, as_fields, rule_based_step, step_of
from ies_model.plan import Plan
from ies_model.planning.exchange_limits import exchange_limits_for
from ies_model.state import Stuck

log = structlog.get_logger(__name__)


@dataclass(frozen=True)
class Decision:
    """One step's setpoints, and the rung of the fallback ladder that they came from."""

    source: PlanStatus | Literal["last_plan", "safe_rule"]
    step: Step  # by device and field; NaN leaves a field to local control
    reason: str = ""  # for a fallback, or for a plan that was cut short
    plan: Plan | None = None  # None in a fallback
    assumed: Step | None = None  # the step before the safety gate, with suspect devices as they are

    @property
    def expected(self) -> Step:
        """What the plant is expected to do."""
        return self.assumed or self.step

    def warnings(self, settings: Settings, window: Window) -> list[Event]:
        """The plan's warnings. In a fallback, those of the positions, such as a reserve that is not kept."""
        if self.plan:
            return self.plan.warnings
        fields, first_step = as_fields([self.expected]), window.step(0, window.state)
        return [event for position in settings.positions for event in position.warnings(fields, first_step)]


def decide(
    settings: Settings, window: Window, plant: Estimate, solve: Solve, last_plan: Schedule | None
) -> tuple[Decision, Window]:
    """Return the decision, and the window that it was made from.

    No unit is started or stopped while its status is only a guess. If a decision would do that, the unit is
    left to local control and the decision is made again.
    """
    while True:
        uncommanded = [name for name in plant.left_alone if not _is_status_forced(settings, name, window)]
        assumed = _with_idle_units(uncommanded, window)
        decision = _first_available(settings, assumed, plant.unknown, solve, last_plan)
        switched_on_a_guess = [
            name
            for name in plant.guessed
            if name not in plant.left_alone
            and decision.step[name]["on"] == (not window.of(name).device_state.on)
            and not _is_status_forced(settings, name, window)
        ]
        if not switched_on_a_guess:
            left_out = {name: dict.fromkeys(decision.step[name], math.nan) for name in uncommanded}
            if decision.plan:
                limits = decision.plan.edges
            else:
                limits = exchange_limits_for(settings, decision.step, assumed)
            with_limits = {name: decision.step[name] | fields for name, fields in limits.items()}
            step = decision.step | with_limits | left_out
            wanted = _if_all_were_sound(settings, window, decision, solve)
            return replace(decision, step=checked_step(settings, window, step, wanted), assumed=step), assumed
        for name in switched_on_a_guess:
            plant.leave_alone(name)


def _if_all_were_sound(settings: Settings, window: Window, decision: Decision, solve: Solve) -> Step:
    """What is wanted of the suspect units: the step as it would be if they followed their setpoints."""
    sound = {
        name: state.model_copy(update={"stuck": None, "capped": None})
        for name, state in window.state.devices.items()
        if (state.stuck or state.capped) and settings.components[name].dispatchable
    }
    if not sound:
        return decision.step
    hopeful = replace(window, state=window.state.model_copy(update={"devices": window.state.devices | sound}))
    if decision.plan and not settings.advisory:
        with suppress(Exception):  # the rule will do
            return step_of(solve(Job.of(settings, settings.site_json, hopeful)).fields, 0)
    return rule_based_step(settings, hopeful)


def _is_status_forced(settings: Settings, name: str, window: Window) -> bool:
    """Whether a trip, an outage or an operator override decides a unit's status, whatever it is now."""
    device, device_window = settings.devices[name], window.of(name)
    device_window = replace(
        device_window, device_state=device_window.device_state.model_copy(update={"stuck": None})
    )
    return bool(device.held(True, device_window)[0] or not device.usable(device_window)[0])


def _with_idle_units(names: list[str], window: Window) -> Window:
    """The window with these units taken as idle. They may give nothing, so others must cover the load."""
    idle = {name: window.of(name).device_state.model_copy(update={"stuck": Stuck()}) for name in names}
    state = window.state.model_copy(update={"devices": window.state.devices | idle})
    return replace(window, state=state) if names else window


def _first_available(
    settings: Settings, window: Window, unknown: list[str], solve: Solve, last_plan: Schedule | None
) -> Decision:
    """Go down the fallback ladder, and return the first decision that can be made."""
    needed = {name: values for name, values in window.series.items() if name not in settings.optional_series}
    missing = [name for name, values in needed.items() if np.isnan(values).any()]
    if missing or (unknown and not settings.advisory):
        reason = f"nothing is known of {', '.join(missing + unknown)}"
    else:
        try:
            plan = solve(Job.of(settings, settings.site_json, window))
            reason = ""
            if plan.status == "time_limit":
                reason = f"the solver's time ran out at a gap of {plan.gap:.2%}"
            return Decision(plan.status, step_of(plan.fields, 0), reason, plan)
        except PlanningError as error:
            reason = str(error)
        except Exception as error:
            log.exception("solver failed")
            reason = redacted(f"the solver failed: {type(error).__name__}: {error}")

    first_step = window.step(0, window.state)
    try:
        if unknown or last_plan is None:
            raise PlanMisfitError("no earlier plan can be checked against the plant")
        step = last_plan.step_for(settings, first_step)
        return Decision("last_plan", step, f"{reason}; following the plan of {iso(last_plan.made_at)}")
    except PlanMisfitError as misfit:
        reason += f"; {misfit}"
    except Exception as error:
        log.exception("last plan failed")
        reason += f"; the last plan cannot be checked: {type(error).__name__}"
    step = rule_based_step(settings, window)
    for name, setpoint in step.items():
        if f"{name}.soc" in unknown:
            setpoint["soc"] = math.nan
    return Decision("safe_rule", step, reason)
