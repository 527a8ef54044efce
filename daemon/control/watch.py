"""Between two cycles: has anything happened that the decision in force did not know?"""

import numpy as np

from daemon.control.outcome import Outcome
from daemon.database.base import Database
from daemon.inputs.estimator import Estimate
from daemon.inputs.forecasts import Kind, read_steps
from daemon.settings import Settings
from ies_model.state import Stuck

LIMIT_CHANGE = 1e-3  # relative


def news_of_the_plant(settings: Settings, last: Outcome, plant: Estimate) -> str | None:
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
    if back := {*known.unknown} - {*plant.unknown} or {*known.left_alone} - {
        *plant.left_alone,
        *plant.guessed,
    }:
        return f"{min(back)} reports again"
    return None


def _has_moved(settings: Settings, name: str, before: Stuck, now: Stuck) -> bool:
    own, flows_kw = settings.supervision.of(name), (before.flows_kw, now.flows_kw)
    largest_kw = max((kw for flows in flows_kw for kw in flows.values()), default=0)
    slack_kw = max(2 * own.tolerance_share * largest_kw, own.tolerance_kw)
    shared = before.flows_kw.keys() & now.flows_kw.keys()
    moved = any(abs(before.flows_kw[key] - now.flows_kw[key]) > slack_kw for key in shared)
    return moved or bool(before.flows_kw) != bool(now.flows_kw)


def news_of_the_series(settings: Settings, database: Database, last: Outcome, now: int) -> str | None:
    """A limit that has changed for the rest of this step, or a series that was missing and is back."""
    missing = [name for name in settings.series if np.isnan(last.window.series[name]).any()]
    limits = [name for name in settings.series if settings.strictest(name) and name not in missing]
    if not missing and not limits:
        return None
    step_s = settings.horizon.step_s
    # Earlier steps show how long each value holds; a built-in forecast starts from them.
    edges = last.start + step_s * np.arange(-settings.horizon.steps - 3, settings.horizon.steps + 1)
    this = settings.horizon.steps + 3
    wanted = [(_kind(settings, name), name) for name in (*missing, *limits)]
    for (kind, name), values in read_steps(settings, database, wanted, edges, now, []).items():
        had = last.window.series[name]
        if name in missing:
            if np.isfinite(values[:this] if kind == "actual" else values[this:][np.isnan(had)]).any():
                return f"{name} has values again"
        elif kind == "forecast" and abs(values[this] - had[0]) > LIMIT_CHANGE * abs(had[0]):
            return f"{name} has changed to {values[this]:g}"
    return None


def _kind(settings: Settings, name: str) -> Kind:
    return "actual" if settings.of_series(name).forecast == "builtin" else "forecast"
