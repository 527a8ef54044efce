"""The series for a horizon: read, averaged into steps, and repaired where they have holes."""

from typing import Literal

import numpy as np

from daemon.inputs import sources
from daemon.inputs.plausibility import ambiguity, refusals, series_values
from daemon.journal import Journal
from daemon.settings import Settings
from daemon.stores.base import Store
from ies_model.base import Array, Fields
from ies_model.calendar import DAY_S, HOUR_S
from ies_model.state import State
from ies_model.window import Window

Kind = Literal["forecast", "actual"]
KINDS: tuple[Kind, ...] = ("forecast", "actual")
MEMORY = "series"
WHOLE = 0.999


def read_steps(
    settings: Settings,
    store: Store,
    wanted: list[tuple[Kind, str]],
    edges: Array,
    now: int,
    warnings: list[str],
) -> dict[tuple[Kind, str], Array]:
    """Step means, NaN where unknown. Nothing measured after `now` is seen, and only steps that have ended."""
    start, this_step = int(edges[0]), settings.step_start(now)
    requests = {}
    for kind, name in wanted:
        source = sources.series_source(settings, name, kind)
        end = min(int(edges[-1]), now + 1) if kind == "actual" else int(edges[-1])
        requests[kind, name] = sources.Request(
            source, start, end, before_s=sources.ANY_AGE if source.on_change else 0
        )
    steps = {}
    for (kind, name), readings in sources.read(store, requests).items():
        request = requests[kind, name]
        raw, held = series_values(settings, name, request.source, readings, request.end)
        means, covered = held.means(edges)
        warnings += ambiguity(f"{kind} {name}", readings)
        if kind == "actual":
            means[(edges[1:] > now) | (covered < 0.5)] = np.nan
        else:
            used = held.starts < this_step + settings.horizon.hours * HOUR_S
            warnings += refusals(
                f"forecast {name}", held.starts[used], raw.values[used], held.values[used], this_step
            )
            partly = (covered > 0) & (covered < WHOLE) & (edges[:-1] >= this_step)
            if partly[edges[:-1] < this_step + settings.horizon.hours * HOUR_S].any():
                warnings.append(
                    f"forecast_partial: {name} covers only part of some steps; their mean is of that part"
                )
        steps[kind, name] = means
    return steps


class Forecasts:
    """Remembers what it last read, so that cycles go on while the store is down."""

    def __init__(self, settings: Settings, journal: Journal) -> None:
        self._settings, self._journal = settings, journal
        step_s = settings.horizon.step_s
        self._past = settings.inputs.history_days * DAY_S // step_s
        self._steps = (
            self._past + settings.horizon.steps + DAY_S // step_s
        )  # a day more, to outlast an outage

    def _span(self, now: int) -> Window:
        first = self._settings.step_start(now) - self._past * self._settings.horizon.step_s
        return self._settings.window(first, self._steps, {}, State())

    def refresh(self, store: Store, now: int, warnings: list[str]) -> None:
        span = self._span(now)
        edges = np.append(span.times, span.times[-1] + span.step_s)
        wanted = [(kind, name) for kind in KINDS for name in self._settings.all_series]
        steps = read_steps(self._settings, store, wanted, edges, now, warnings)
        content = {f"{kind}.{name}": values.tolist() for (kind, name), values in steps.items()}
        with self._journal.transaction():
            self._journal.remember(MEMORY, {"start": int(edges[0]), "step_s": span.step_s, "values": content})

    def _recall(self, span: Window) -> dict[str, Array]:
        """The remembered series, moved onto the steps of this span."""
        memory = self._journal.recall(MEMORY) or {"start": 0, "step_s": 1, "values": {}}
        index = (span.times - memory["start"]) // memory["step_s"]
        recalled = {}
        for key in (f"{kind}.{name}" for kind in KINDS for name in self._settings.all_series):
            values = np.array([*memory["values"].get(key, []), np.nan])
            recalled[key] = values[np.where((index >= 0) & (index < len(values)), index, -1)]
        return recalled

    def for_horizon(self, now: int, warnings: list[str]) -> Fields:
        """Each series of the model. NaN remains only where there is nothing to go on."""
        span = self._span(now)
        recalled = self._recall(span)
        horizon = np.zeros(span.steps, dtype=bool)
        horizon[self._past : self._past + self._settings.horizon.steps] = True
        series = {}
        for name in self._settings.series:
            forecast, actual = recalled[f"forecast.{name}"], recalled[f"actual.{name}"]
            values = np.where(np.isnan(actual), forecast, actual)
            if np.isnan(values[horizon]).any():
                values = self._repaired(name, values, horizon, span, warnings)
            series[name] = values[horizon]
        return series

    def _repaired(self, name: str, known: Array, horizon: Array, span: Window, warnings: list[str]) -> Array:
        longest = int(self._settings.inputs.interpolate_hours / span.step_hours)
        repairs = {
            "forecast_interpolated": ("is interpolated", interpolated(known, longest)),
            "forecast_filled": ("is taken from the same hours of earlier days", daily_profile(known, span)),
        }
        values = known.copy()
        for code, (how, substitute) in repairs.items():
            if (filled := horizon & np.isnan(values) & self._settings.possible(name, substitute)).any():
                values[filled] = substitute[filled]
                warnings.append(f"{code}: {name} {how} {span.when(filled)}")
        if (missing := horizon & np.isnan(values)).any():
            warnings.append(
                f"forecast_missing: {name} has no value, and no history to fill it from, {span.when(missing)}"
            )
        return values


def interpolated(values: Array, longest: int) -> Array:
    """Fills the holes of at most `longest` steps that have a value on both sides."""
    known, steps = np.flatnonzero(np.isfinite(values)), np.arange(len(values))
    if len(known) < 2:
        return values
    following = np.searchsorted(known, steps).clip(1, len(known) - 1)
    short = known[following] - known[following - 1] - 1 <= longest
    return np.where(short, np.interp(steps, known, values[known], left=np.nan, right=np.nan), values)


def daily_profile(values: Array, span: Window) -> Array:
    """For each step, the mean of the known values at the same local time on earlier days."""
    minute = span.local()[2]
    profile = np.full(len(values), np.nan)
    for steps in (np.flatnonzero(minute == each) for each in np.unique(minute)):
        days = np.cumsum(np.isfinite(values[steps]))
        profile[steps] = np.nancumsum(values[steps]) / np.where(days > 0, days, np.nan)
    return profile
