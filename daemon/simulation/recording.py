"""The data of a backtest: what happened, a value a step, and the span of it to replay."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from daemon.forecasting.forecaster import LEARNING_DAYS
from daemon.inputs.averaging import series_held
from daemon.inputs.steps import step_values
from daemon.settings import Settings
from ies_model.core.base import Array, Fields
from ies_model.core.calendar import DAY_S, HOUR_S, iso
from ies_model.core.window import Window
from ies_model.errors import InputError
from ies_model.planning.forecast import seconds
from ies_model.state import State

Progress = Callable[[range, str], Iterable[int]]  # wraps the steps of a long loop, and is told what it does
HISTORY_S = (LEARNING_DAYS + 2) * DAY_S  # no cycle looks further back


def no_progress(steps: range, doing: str) -> range:
    return steps


@dataclass(frozen=True)
class Recording:
    times: Array  # step starts, from the history before the span to the last horizon's end
    series: Fields  # NaN where unknown; the site's own series are whole within the span
    span: range  # the steps to replay
    notes: list[str]  # what was repaired
    parts: int = 1  # values a step, where the data is finer
    fine: Fields = field(default_factory=dict)  # then the span, a value a part

    def window(self, settings: Settings) -> Window:
        """The span, with its true series."""
        series = {name: self.series[name][self.span.start : self.span.stop] for name in settings.series}
        return settings.window(int(self.times[self.span.start]), len(self.span), series, State())

    def fine_window(self, settings: Settings) -> Window:
        """The same at the data's own interval."""
        window = self.window(settings)
        if self.parts == 1:
            return window
        part_s = window.step_s // self.parts
        times = window.times[0] + part_s * np.arange(window.steps * self.parts)
        return replace(window, times=times, step_s=part_s, series=self.fine)

    def history(self, settings: Settings, days: int) -> Window | None:
        """Up to so many whole days before the span, with each hole taking the value before it."""
        day_steps = DAY_S // settings.horizon.step_s
        before = pd.DataFrame({name: self.series[name][: self.span.start] for name in settings.series})
        known = before.ffill().dropna()
        steps = min(len(known) // day_steps, days) * day_steps
        if not steps:
            return None
        series = {name: known[name].to_numpy()[-steps:] for name in settings.series}
        return settings.window(int(self.times[self.span.start - steps]), steps, series, State())


def with_detail(settings: Settings, recording: Recording, data: pd.DataFrame) -> Recording:
    """Keeps what `data` shows within the steps. A hole there takes its step's value."""
    window = recording.window(settings)
    known = {name: data[name].dropna() for name in settings.series}
    beats_s = [np.median(np.diff(seconds(own.index))) for own in known.values() if len(own) > 1]
    part_s = max(round(min(beats_s, default=window.step_s) / 60), 1) * 60
    if part_s >= window.step_s or window.step_s % part_s:
        return recording
    parts, fine = window.step_s // part_s, {}
    edges = window.times[0] + part_s * np.arange(window.steps * parts + 1)
    for name, own in known.items():
        held = series_held(seconds(own.index), own.to_numpy(dtype=float), window.step_s)
        values, _ = step_values(held, edges, settings.strictest(name))
        fine[name] = np.where(settings.possible(name, values), values, np.repeat(window.series[name], parts))
    return replace(recording, parts=parts, fine=fine)


def recording_of(settings: Settings, steps: pd.DataFrame, start: int | None, end: int | None) -> Recording:
    """`steps` has a row for every step. The span is by default all in which the site's series have begun
    and not ended."""
    if missing := [name for name in settings.all_series if name not in steps]:
        raise InputError(
            f"series missing from the data: {', '.join(missing)}; add each, or name it with --column"
        )
    times, step_s = seconds(steps.index), settings.horizon.step_s
    start, end = _span(settings, steps, times, start, end)
    kept = (times >= start - HISTORY_S) & (times < end + settings.horizon.hours * HOUR_S)
    times, notes = times[kept], []
    span = range(int(start - times[0]) // step_s, int(end - times[0]) // step_s)
    series = {}
    for name in settings.all_series:
        values = steps[name].to_numpy(dtype=float)[kept]
        series[name] = np.where(settings.possible(name, values), values, np.nan)
        if name in settings.series:
            notes += _repair(settings, name, series[name], times, span)
        if holes := int(np.isnan(series[name][: span.stop]).sum()):
            notes.append(f"{name} has no usable value in {holes} steps; the forecaster does without them.")
    return Recording(times, series, span, notes)


def _span(
    settings: Settings, steps: pd.DataFrame, times: Array, start: int | None, end: int | None
) -> tuple[int, int]:
    whole = times[steps[list(settings.series)].notna().all(axis=1).to_numpy()]
    if not len(whole):
        raise InputError(f"no step has a value for each of {', '.join(settings.series)}; check the columns")
    first, last = int(whole[0]), int(whole[-1]) + settings.horizon.step_s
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
    start, end = first if start is None else start, last if end is None else end
    if end <= start:
        raise InputError(f"nothing lies between {iso(start)} and {iso(end)}; --to must come after --from")
    return start, end


def _repair(settings: Settings, name: str, values: Array, times: Array, span: range) -> list[str]:
    """A short hole in the span takes the value before it. Interpolating would show a later one early."""
    steps, longest_hours = np.arange(len(values)), settings.inputs.interpolate_hours
    before = np.maximum.accumulate(np.where(np.isfinite(values), steps, -1))
    holes = np.isnan(values) & (steps >= span.start) & (steps < span.stop)
    too_long = holes & ((before < 0) | ((steps - before) * settings.horizon.step_hours > longest_hours))
    if too_long.any():
        raise InputError(
            f"series {name} has no usable value from {iso(times[before[np.argmax(too_long)] + 1])}, and only "
            f"holes of up to {longest_hours:g} hours after a value are filled; fill it in, leave it out with "
            "--from and --to, or raise inputs.interpolate_hours"
        )
    if not holes.any():
        return []
    values[holes] = values[before[holes]]
    return [
        f"{name} has no usable value in {holes.sum()} steps of the span, from {iso(times[holes][0])}; "
        "each takes the value before it."
    ]
