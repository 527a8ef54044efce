"""The triggers of a re-plan within a step: events that the decision in force did not know of.

Each check returns the reason as text, or None.
"""

import numpy as np

from daemon.control.outcome import Outcome
from daemon.database.base import Database
from daemon.inputs.estimator import Estimate
from daemon.inputs.forecasts import Kind, read_steps
from daemon.settings import Settings
from ies_model.state import Stuck

LIMIT_CHANGE = 1e-3  # relative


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
    known_again = set(known.unknown) - set(plant.unknown)
    status_known_again = set(known.left_alone) - set(plant.left_alone) - set(plant.guessed)
    if back := known_again or status_known_again:
        return f"{min(back)} reports again"
    return None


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
    missing = [name for name in settings.series if np.isnan(last.window.series[name]).any()]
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
