"""The fallback ladder: a new plan, else the last good one while it fits, else the safe rule."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import structlog

from daemon.control.schedule import PlanMisfitError, Schedule
from daemon.inputs.estimator import Estimate
from daemon.logs import redacted
from daemon.settings import Settings
from daemon.solving.job import Job, Solve
from ies_model.core.base import PlanStatus
from ies_model.core.calendar import iso
from ies_model.core.window import Window
from ies_model.errors import PlanningError
from ies_model.operation import Step, rule_based_step, step_of
from ies_model.plan import Plan
from ies_model.planning.exchange_limits import exchange_limits_for
from ies_model.state import Stuck

log = structlog.get_logger(__name__)


@dataclass(frozen=True)
class Decision:
    source: PlanStatus | Literal["last_plan", "safe_rule"]
    step: Step  # NaN where there is nothing to go on
    reason: str = ""
    plan: Plan | None = None


def decide(
    settings: Settings, window: Window, plant: Estimate, solve: Solve, last: Schedule | None
) -> tuple[Decision, Window]:
    """Also returns the window that it was made from. No unit is started or stopped on a guess."""
    while True:
        alone = [name for name in plant.left_alone if not _is_ordered(settings, name, window)]
        counted_on = _without(alone, window)
        decision = _ladder(settings, counted_on, plant.unknown, solve, last)
        guesses = [
            name
            for name in plant.guessed
            if name not in plant.left_alone
            and decision.step[name]["on"] == (not window.of(name).device_state.on)
            and not _is_ordered(settings, name, window)
        ]
        if not guesses:
            left_out = {name: dict.fromkeys(decision.step[name], math.nan) for name in alone}
            edges = (
                decision.plan.edges
                if decision.plan
                else exchange_limits_for(settings, decision.step, counted_on)
            )
            balancing_storages = {name: decision.step[name] | own for name, own in edges.items()}
            return replace(decision, step=decision.step | balancing_storages | left_out), counted_on
        for name in guesses:
            plant.leave_alone(name)


def _is_ordered(settings: Settings, name: str, window: Window) -> bool:
    """Whether a trip, an outage or a hold decides its status, whatever it is now."""
    device, own = settings.devices[name], window.of(name)
    own = replace(own, device_state=own.device_state.model_copy(update={"stuck": None}))
    return bool(device.held(True, own)[0] or not device.usable(own)[0])


def _without(names: list[str], window: Window) -> Window:
    """The others must cover the load, since these may give nothing."""
    idle = {name: window.of(name).device_state.model_copy(update={"stuck": Stuck()}) for name in names}
    state = window.state.model_copy(update={"devices": window.state.devices | idle})
    return replace(window, state=state) if names else window


def _ladder(
    settings: Settings, window: Window, unknown: list[str], solve: Solve, last: Schedule | None
) -> Decision:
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
            raise PlanMisfitError("no earlier plan can be checked against the plant")
        step = last.step_for(settings, first)
        return Decision("last_plan", step, f"{reason}; following the plan of {iso(last.made_at)}")
    except PlanMisfitError as misfit:
        reason += f"; {misfit}"
    except Exception as error:
        log.exception("last plan failed")
        reason += f"; the last plan cannot be checked: {type(error).__name__}"
    step = rule_based_step(settings, window)
    for name, own in step.items():
        if f"{name}.soc" in unknown:
            own["soc"] = math.nan
    return Decision("safe_rule", step, reason)
