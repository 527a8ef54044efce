"""The data of a backtest: what happened, a value a step, and the span of it to replay."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from daemon.forecasting.forecaster import LEARNING_DAYS
from daemon.inputs.averaging import series_held, sparse_held
from daemon.inputs.steps import step_values
from daemon.settings import Settings
from ies_model.core.base import Array, Fields
from ies_model.core.calendar import DAY_S, HOUR_S, iso
from ies_model.core.window import Window
from ies_model.errors import InputError
from ies_model.planning.forecast import seconds
from ies_model.state import State

Progress = Callable[[range, str], Iterable[int]]  # shows a long loop's progress under a label
HISTORY_S = (LEARNING_DAYS + 2) * DAY_S  # no cycle looks further back


def no_progress(steps: range, label: str) -> range:
    """A `Progress` that shows nothing."""
    return steps


@dataclass(frozen=True)
class Recording:
    """The true series of a backtest: the span to replay, the history before it and a horizon after it."""

    times: Array  # step starts, from the history before the span to the last horizon's end
    series: Fields  # NaN where unknown; those that the site's model uses have no hole within the span
    span: range  # the steps to replay
    notes: list[str]  # what was repaired
    substeps: int = 1  # in each step; more than 1 where the data is finer than the step
    fine: Fields = field(default_factory=dict)  # in that case, the span's series by substep

    def window(self, settings: Settings) -> Window:
        """The span, with its true series."""
        series = {name: self.series[name][self.span.start : self.span.stop] for name in settings.series}
        return settings.window(int(self.times[self.span.start]), len(self.span), series, State())

    def fine_window(self, settings: Settings) -> Window:
        """The span at the data's interval, so with one step for each substep."""
        window = self.window(settings)
        if self.substeps == 1:
            return window
        substep_s = window.step_s // self.substeps
        times = window.times[0] + substep_s * np.arange(window.steps * self.substeps)
        return replace(window, times=times, step_s=substep_s, series=self.fine)

    def history(self, settings: Settings, days: int) -> Window | None:
        """Up to so many whole days before the span, with each hole taking the value before it."""
        day_steps = DAY_S // settings.horizon.step_s
        before = pd.DataFrame({name: self.series[name][: self.span.start] for name in settings.series})
        needed = [name for name in settings.series if name not in settings.optional_series]
        before[needed] = before[needed].ffill()
        known = before.dropna(subset=needed)
        steps = min(len(known) // day_steps, days) * day_steps
        if not steps:
            return None
        series = {name: known[name].to_numpy()[-steps:] for name in settings.series}
        return settings.window(int(self.times[self.span.start - steps]), steps, series, State())


def with_detail(settings: Settings, recording: Recording, data: pd.DataFrame) -> Recording:
    """Add substeps to a recording, if `data` is finer than the step and its interval divides the step.

    A hole within a step takes the step's value.
    """
    window = recording.window(settings)
    known = {name: data[name].dropna() for name in settings.series}
    sampling_intervals_s = [
        np.median(np.diff(seconds(readings.index))) for readings in known.values() if len(readings) > 1
    ]
    substep_s = max(round(min(sampling_intervals_s, default=window.step_s) / 60), 1) * 60
    if substep_s >= window.step_s or window.step_s % substep_s:
        return recording
    substeps = window.step_s // substep_s
    fine = {}
    boundaries = window.times[0] + substep_s * np.arange(window.steps * substeps + 1)
    for name, readings in known.items():
        hold = sparse_held if name in settings.optional_series else series_held
        held = hold(seconds(readings.index), readings.to_numpy(dtype=float), window.step_s)
        values, _ = step_values(held, boundaries, settings.strictest(name))
        fine[name] = np.where(
            settings.possible(name, values), values, np.repeat(window.series[name], substeps)
        )
    return replace(recording, substeps=substeps, fine=fine)


def recording_of(settings: Settings, steps: pd.DataFrame, start: int | None, end: int | None) -> Recording:
    """Make a recording from `steps`, which has a row for every step and a column for every series.

    By default the span runs from the first to the last step in which all the site's series have a value.
    """
    if missing := [name for name in settings.all_series if name not in steps]:
        raise InputError(
            f"series missing from the data: {', '.join(missing)}; add each, or name it with --column"
        )
    times = seconds(steps.index)
    step_s = settings.horizon.step_s
    start, end = _span(settings, steps, times, start, end)
    kept = (times >= start - HISTORY_S) & (times < end + settings.horizon.hours * HOUR_S)
    times = times[kept]
    span = range(int(start - times[0]) // step_s, int(end - times[0]) // step_s)
    series, notes = {}, []
    for name in settings.all_series:
        values = steps[name].to_numpy(dtype=float)[kept]
        series[name] = np.where(settings.possible(name, values), values, np.nan)
        if name in settings.optional_series:
            continue
        if name in settings.series:
            notes += _fill_short_holes(settings, name, series[name], times, span)
        if holes := int(np.isnan(series[name][: span.stop]).sum()):
            notes.append(f"{name} has no usable value in {holes} steps; the forecaster does without them.")
    return Recording(times, series, span, notes)


def _span(
    settings: Settings, steps: pd.DataFrame, times: Array, start: int | None, end: int | None
) -> tuple[int, int]:
    """The span's start and end, checked against what the data covers."""
    needed = [name for name in settings.series if name not in settings.optional_series]
    complete = times[steps[needed].notna().all(axis=1).to_numpy()]
    if not len(complete):
        raise InputError(f"no step has a value for each of {', '.join(needed)}; check the columns")
    first, last = int(complete[0]), int(complete[-1]) + settings.horizon.step_s
    covers = f"the data covers {iso(first)} to {iso(last)}"
    if last - first < DAY_S:
        raise InputError(f"{covers}; a backtest needs at least a day")
    for option, time in (("--from", start), ("--to", end)):
        if time is not None and not first <= time <= last:
            raise InputError(f"{option} is {iso(time)}, but {covers}; choose a time within it")
        if time is not None and time != settings.step_start(time):
            raise InputError(
                f"{option} is {iso(time)}, within a step; choose its start, {iso(settings.step_start(time))}"
            )
    start = first if start is None else start
    end = last if end is None else end
    if end <= start:
        raise InputError(f"nothing lies between {iso(start)} and {iso(end)}; --to must come after --from")
    return start, end


def _fill_short_holes(settings: Settings, name: str, values: Array, times: Array, span: range) -> list[str]:
    """Forward-fill the short holes in the span, in place, and return a note if there were any.

    Interpolating would show a later value early. A long hole raises `InputError`.
    """
    steps = np.arange(len(values))
    longest_hours = settings.inputs.interpolate_hours
    # For each step, the last one up to it that has a value, or -1.
    known_at = np.maximum.accumulate(np.where(np.isfinite(values), steps, -1))
    holes = np.isnan(values) & (steps >= span.start) & (steps < span.stop)
    too_long = holes & ((known_at < 0) | ((steps - known_at) * settings.horizon.step_hours > longest_hours))
    if too_long.any():
        since = times[known_at[np.argmax(too_long)] + 1]
        raise InputError(
            f"series {name} has no usable value from {iso(since)}, and only "
            f"holes of up to {longest_hours:g} hours after a value are filled; fill it in, leave it out with "
            "--from and --to, or raise inputs.interpolate_hours"
        )
    if not holes.any():
        return []
    values[holes] = values[known_at[holes]]
    return [
        f"{name} has no usable value in {holes.sum()} steps of the span, from {iso(times[holes][0])}; "
        "each takes the value before it."
    ]
