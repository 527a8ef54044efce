"""The triggers of a re-plan within a step: events that the decision in force did not know of.

Each check returns the reason as text, or None.
"""

import numpy as np

from daemon.control.outcome import Outcome
from daemon.database.base import Database
from daemon.inputs.estimator import Estimate
from daemon.inputs.forecasts import Kind, read_steps
from daemon.inputs.state_of_charge import DENSE_INTERVAL_S
from daemon.settings import Settings
from ies_model.devices.component import load_name
from ies_model.events import Code
from ies_model.state import Stuck

LIMIT_CHANGE = 1e-3  # relative, as are the next
LOAD_CHANGE, URGENT_LOAD_CHANGE = 0.06, 0.01
SOC_SLACK = 0.01


def plant_trigger(settings: Settings, last: Outcome, plant: Estimate) -> str | None:
    """The first relevant change between the last cycle's estimate of the plant and the present one."""
    known = last.plant
    for name, state in plant.devices.items():
        before = known.devices.get(name)
        if before and state.in_service != before.in_service:
            return f"{name} {'is back in service' if state.in_service else 'has tripped'}"
        for flag in settings.devices[name].state_flags:
            if before and state.value(flag, default=-1) != before.value(flag, default=-1):
                return f"{name}.{flag} has changed"
        if name in plant.not_following.keys() - known.not_following.keys():
            return f"{name} has stopped following"
        if name in known.not_following.keys() - plant.not_following.keys():
            return f"{name} takes commands again"
        if before and state.stuck and before.stuck and _has_moved(settings, name, before.stuck, state.stuck):
            return f"{name} has changed by itself"
        soc = _seen_soc(plant, name)
        if soc is not None and _is_driven_past_its_limits(settings, name, last, soc):
            return f"{name} has passed an SoC limit"
    for carrier in settings.loads:
        if _load_has_moved(settings, carrier, last, plant):
            return f"the {carrier} load is {plant.extra_load_kw.get(carrier, 0):+.0f} kW off its forecast"
    known_again = set(known.unknown) - set(plant.unknown)
    status_known_again = set(known.left_alone) - set(plant.left_alone) - set(plant.guessed)
    if back := known_again or status_known_again:
        return f"{min(back)} reports again"
    return None


def _seen_soc(plant: Estimate, name: str) -> float | None:
    """A device's SoC as its sensor last showed it, or as estimated while the sensor is suspect or silent.

    Between two readings the estimate counts on a sampled power, so it can overshoot where the device did not.
    """
    estimated = plant.devices[name].soc
    tracked = plant.beliefs[name].level if name in plant.beliefs else None
    if estimated is None or tracked is None or tracked.doubt:
        return estimated
    return tracked.shown if tracked.at - tracked.shown_at <= DENSE_INTERVAL_S else estimated


def _is_driven_past_its_limits(settings: Settings, name: str, last: Outcome, soc: float) -> bool:
    """Whether a storage device still has its planned power, though it is full or empty early."""
    command = last.decision.step[name]
    lowest, highest = (limit[0] for limit in settings.storages[name].soc_limits(last.window.of(name)))
    is_too_full = command["charge_kw"] > 0 and soc > max(highest, command["soc"]) + SOC_SLACK
    return bool(
        is_too_full or (command["discharge_kw"] > 0 and soc < min(lowest, command["soc"]) - SOC_SLACK)
    )


def _load_has_moved(settings: Settings, carrier: str, last: Outcome, plant: Estimate) -> bool:
    """Whether a load that is taken as measured is now far from what the last decision took it to be."""
    change_kw = plant.extra_load_kw.get(carrier, 0) - last.plant.extra_load_kw.get(carrier, 0)
    is_exceeded = any(
        warning.code == Code.LIMIT_EXCEEDED and warning.subject in settings.supplies(carrier)
        for warning in plant.warnings
    )
    is_new = carrier not in last.plant.extra_load_kw
    share = URGENT_LOAD_CHANGE if is_exceeded and is_new else LOAD_CHANGE
    return abs(change_kw) > share * last.decision.expected[load_name(carrier)]["baseline_kw"]


def _has_moved(settings: Settings, name: str, before: Stuck, now: Stuck) -> bool:
    """Whether the flows of a device that ignores its setpoints have changed by more than the tolerance."""
    tolerances = settings.supervision.of(name)
    largest_kw = max([*before.flows_kw.values(), *now.flows_kw.values()], default=0)
    slack_kw = max(2 * tolerances.tolerance_share * largest_kw, tolerances.tolerance_kw)
    shared = before.flows_kw.keys() & now.flows_kw.keys()
    moved = any(abs(before.flows_kw[key] - now.flows_kw[key]) > slack_kw for key in shared)
    return moved or bool(before.flows_kw) != bool(now.flows_kw)


def series_trigger(settings: Settings, database: Database, last: Outcome, now: int) -> str | None:
    """A limit that has changed for the rest of this step, or a series that was missing and is back."""
    required = [name for name in settings.series if name not in settings.optional_series]
    missing = [name for name in required if np.isnan(last.window.series[name]).any()]
    limits = [name for name in settings.series if settings.strictest(name) and name not in missing]
    if not missing and not limits:
        return None
    step_s = settings.horizon.step_s
    # Earlier steps show how long each value holds; a built-in forecast starts from them.
    edges = last.start + step_s * np.arange(-settings.horizon.steps - 3, settings.horizon.steps + 1)
    current = settings.horizon.steps + 3  # the index of the step in force
    wanted = [(_kind(settings, name), name) for name in (*missing, *limits)]
    for (kind, name), values in read_steps(settings, database, wanted, edges, now, []).items():
        assumed = last.window.series[name]
        if name in missing:
            needed = values[:current] if kind == "actual" else values[current:][np.isnan(assumed)]
            if np.isfinite(needed).any():
                return f"{name} has values again"
        elif kind == "forecast" and abs(values[current] - assumed[0]) > LIMIT_CHANGE * abs(assumed[0]):
            return f"{name} has changed to {values[current]:g}"
    return None


def _kind(settings: Settings, name: str) -> Kind:
    """What a series is read from. A built-in forecast is made from measured values."""
    return "actual" if settings.of_series(name).forecast == "builtin" else "forecast"
