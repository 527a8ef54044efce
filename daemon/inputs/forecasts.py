"""The series for a plan's horizon: read from the database, averaged into steps, and with their gaps filled.

A missing tail is continued by the built-in forecaster. Then a short gap is interpolated, and a long one is
filled from the same hours of earlier days. What is still missing stays NaN, and is never taken as zero.

Dictionaries of series here are keyed `forecast.<name>` (as provided) and `actual.<name>` (as measured).
"""

from typing import Any, Literal

import numpy as np
import structlog

from daemon.database.base import Database, DatabaseError
from daemon.database.journal import Journal
from daemon.forecasting.forecaster import MIN_HISTORY_DAYS, Forecaster, is_builtin
from daemon.forecasting.history import History
from daemon.forecasting.outlook import StorageOutlook
from daemon.forecasting.profiles import daily_profile, interpolated, profile_forecast
from daemon.inputs import sources
from daemon.inputs.plausibility.checks import stated_bounds
from daemon.inputs.plausibility.screening import screened
from daemon.inputs.steps import step_values
from daemon.inputs.validity import ambiguity, refusals, series_values
from daemon.logs import redacted
from daemon.settings import Settings
from ies_model.core.base import Array, Fields
from ies_model.core.calendar import DAY_S, HOUR_S, iso
from ies_model.core.window import Window
from ies_model.events import Code, Event
from ies_model.planning.hedge import error_series
from ies_model.state import State

log = structlog.get_logger(__name__)
Kind = Literal["forecast", "actual"]
KINDS: tuple[Kind, ...] = ("forecast", "actual")
JOURNAL_KEY = "series"  # the journal's key for the last read
WHOLE = 0.999  # a step counts as fully covered by readings from this share on
STALE_HOURS = 3  # after this the latest forecast error says little


def read_steps(
    settings: Settings,
    database: Database,
    wanted: list[tuple[Kind, str]],
    edges: Array,
    now: int,
    warnings: list[Event],
) -> dict[tuple[Kind, str], Array]:
    """Read series as one value for each step between the edges, NaN where unknown.

    The value is the mean, or for a limit the strictest. Measured series have values only for ended steps.
    """
    start = int(edges[0])
    this_step = settings.step_start(now)
    horizon_end = this_step + settings.horizon.hours * HOUR_S
    requests = {}
    for kind, name in wanted:
        source = sources.series_source(settings, name, kind)
        end = min(int(edges[-1]), now + 1) if kind == "actual" else int(edges[-1])
        requests[kind, name] = sources.Request(
            source, start, end, before_s=sources.ANY_AGE if source.on_change else 0
        )
    steps = {}
    for (kind, name), readings in sources.read(database, requests).items():
        request = requests[kind, name]
        raw, held = series_values(settings, name, request.source, readings, request.end)
        side = settings.strictest(name)
        means, covered = step_values(held, edges, side)
        if side and kind == "forecast" and start <= now < edges[-1]:
            # Only the rest of this step counts, since a limit that has ended binds no more.
            (rest,), _ = step_values(held, np.array([now, this_step + settings.horizon.step_s]), side)
            means[(edges[:-1] == this_step) & np.isfinite(rest)] = rest
        warnings += ambiguity(f"{kind} {name}", readings)
        warn_from = now - DAY_S if kind == "actual" else now
        warnings += stated_bounds(settings, name, raw.values[raw.ends > warn_from])
        if kind == "actual":
            means[(edges[1:] > now) | (covered < 0.5)] = np.nan
            if is_builtin(settings, name):
                warnings += refusals(f"actual {name}", held.starts, raw.values, held.values, start)
        else:
            used = held.starts < horizon_end
            warnings += refusals(
                f"forecast {name}", held.starts[used], raw.values[used], held.values[used], this_step
            )
            partly = (covered > 0) & (covered < WHOLE) & (edges[:-1] >= this_step)
            if partly[edges[:-1] < horizon_end].any():
                text = f"{name} covers only part of some steps; their mean is of that part"
                warnings.append(Event(Code.FORECAST_PARTIAL, text, name))
        steps[kind, name] = means
    return steps


class Forecasts:
    """Gives each cycle its series. It keeps the last read, so cycles go on while the database is down."""

    def __init__(self, settings: Settings, journal: Journal) -> None:
        self._settings, self._journal = settings, journal
        self._forecaster = Forecaster(settings, journal)
        self.outlook = StorageOutlook(settings, self._forecaster)
        self._memory: dict[str, Any] = {}  # also kept here, so that a full disk does not cost the plan
        step_s = settings.horizon.step_s
        self._past_steps = settings.inputs.history_days * DAY_S // step_s
        steps = (
            self._past_steps + settings.horizon.steps + DAY_S // step_s
        )  # a day more, to outlast an outage
        self._horizon = np.zeros(steps, dtype=bool)  # a mask of the horizon's steps within `_span`
        self._horizon[self._past_steps : self._past_steps + settings.horizon.steps] = True

    @property
    def has_values(self) -> bool:
        """Whether the last read found any value at all."""
        return any(np.isfinite(values).any() for values in self._memory.get("values", {}).values())

    def _span(self, now: int) -> Window:
        """The steps that are read: the last `history_days`, the horizon, and a day beyond it."""
        first = self._settings.step_start(now) - self._past_steps * self._settings.horizon.step_s
        return self._settings.window(first, len(self._horizon), {}, State())

    def _read(
        self, database: Database, names: list[str], span: Window, now: int, warnings: list[Event]
    ) -> Fields:
        """These series over a span, provided and measured, after the plausibility checks."""
        edges = np.append(span.times, span.times[-1] + span.step_s)
        wanted = [(kind, name) for kind in KINDS for name in names]
        steps = read_steps(self._settings, database, wanted, edges, now, warnings)
        read = {f"{kind}.{name}": values for (kind, name), values in steps.items()}
        return screened(self._settings, span, read, now, warnings)

    def refresh(self, database: Database, now: int, warnings: list[Event]) -> None:
        """Read all series anew in one request, and in a second any history that the forecaster needs."""
        settings = self._settings
        span = self._span(now)
        read = self._read(database, settings.all_series, span, now, warnings)
        content = {key: values.tolist() for key, values in read.items()}
        self._memory = {"start": int(span.times[0]), "step_s": span.step_s, "values": content}
        with self._journal.transaction():
            self._journal.remember_series(JOURNAL_KEY, self._memory)
        need_history = [
            name
            for name in settings.series
            if name not in settings.optional_series
            and (
                is_builtin(settings, name)
                or np.isnan(read[f"forecast.{name}"][self._horizon][-1])
                or name in self.outlook.series
            )
            and self._forecaster.wants_history(name, now)
        ]
        try:
            if need_history:
                self._read_histories(database, need_history, now, warnings)
        except DatabaseError as error:  # so long a request may time out where all others are answered
            warnings.append(
                Event(
                    Code.FORECAST_HISTORY, f"the history of {', '.join(need_history)} was not read: {error}"
                )
            )

    def _read_histories(self, database: Database, names: list[str], now: int, warnings: list[Event]) -> None:
        """Read the weeks that these series' models learn from, and hand them to the forecaster."""
        regressor_names = {name: self._settings.of_series(name).regressors for name in names}
        span = self._forecaster.span(now)
        wanted = [*names, *(other for name in names for other in regressor_names[name])]
        history_warnings: list[Event] = []  # of so old a span, only refused measurements matter
        read = self._read(database, list(dict.fromkeys(wanted)), span, now, history_warnings)
        measured = {f"actual {name}" for name in wanted}
        warnings += [
            event
            for event in history_warnings
            if event.code == Code.READING_REFUSED and event.subject in measured
        ]
        for name in names:
            regressors = {other: self._provided_first(other, read) for other in regressor_names[name]}
            self._forecaster.keep(name, span, self._measured_first(name, read), regressors)

    def _measured_first(self, name: str, read: Fields) -> Array:
        """A series as measured, else as provided."""
        actual = read[f"actual.{name}"]
        return actual if is_builtin(self._settings, name) else _or_else(actual, read[f"forecast.{name}"])

    def _provided_first(self, name: str, read: Fields) -> Array:
        """A regressor as provided, else as measured: a model learns from the kind of value it will get."""
        actual = read[f"actual.{name}"]
        return actual if is_builtin(self._settings, name) else _or_else(read[f"forecast.{name}"], actual)

    def _recall(self, span: Window) -> Fields:
        """The remembered series, moved onto the steps of this span."""
        memory = self._memory or self._journal.recall(JOURNAL_KEY) or {"start": 0, "step_s": 1, "values": {}}
        index = (span.times - memory["start"]) // memory["step_s"]
        recalled = {}
        for key in (f"{kind}.{name}" for kind in KINDS for name in self._settings.all_series):
            values = np.array([*memory["values"].get(key, []), np.nan])
            recalled[key] = values[np.where((index >= 0) & (index < len(values)), index, -1)]
        return recalled

    def for_horizon(self, now: int, warnings: list[Event]) -> Fields:
        """Each series over the horizon, from the last read, and the errors to expect of built-in forecasts.

        NaN remains only where there is nothing to go on.
        """
        span = self._span(now)
        recalled = self._recall(span)
        series, errors = {}, {}
        for name in self._settings.series:
            values = self._measured_first(name, recalled)
            if name in self._settings.optional_series:
                series[name] = values[self._horizon]
                continue
            if np.isnan(values[self._horizon][-1]):
                try:
                    values = self._with_forecast_tail(name, recalled, span, now, warnings)
                    if is_builtin(self._settings, name) and (model := self._forecaster.model(name, now)):
                        errors[name] = model.typical_errors(span)[self._horizon]
                except Exception as error:  # the repairs below still give a plan
                    log.exception("forecaster failed")
                    text = redacted(f"{name}: {type(error).__name__}: {error}")
                    warnings.append(Event(Code.FORECAST_FAILED, text, name))
            if np.isnan(values[self._horizon]).any():
                values = self._with_gaps_filled(name, values, span, warnings)
            series[name] = values[self._horizon]
        return series | error_series(self._settings, errors)

    def _with_forecast_tail(
        self, name: str, recalled: Fields, span: Window, now: int, warnings: list[Event]
    ) -> Array:
        """A series with iesd's own forecast after its last value, where it can make one."""
        builtin = is_builtin(self._settings, name)
        recent = History(span, self._measured_first(name, recalled), {})
        tail = self._horizon & (np.arange(span.steps) > recent.latest)
        # A status or a limit that keeps to one or two values has no pattern to learn.
        if not builtin and (not tail.any() or len(np.unique(recent.values[np.isfinite(recent.values)])) <= 2):
            return recent.values
        if model := self._forecaster.model(name, now):
            for other in model.pattern.regressors:
                recent.regressors[other] = self._regressor(other, recalled, span, warnings)
            forecast = model.forecast(recent)
        elif builtin and recent.latest >= 0:
            forecast = profile_forecast(recent)
            text = f"{name} follows a profile until it has {MIN_HISTORY_DAYS} days of values"
            warnings.append(Event(Code.FORECAST_SHORT_HISTORY, text, name))
        else:
            return recent.values
        tail &= self._settings.possible(name, forecast)
        if not builtin and tail.any():
            warnings.append(
                Event(Code.FORECAST_EXTENDED, f"{name} is forecast from its history {span.when(tail)}", name)
            )
        if builtin and (self._past_steps - recent.latest - 1) * span.step_hours > STALE_HOURS:
            since = iso(span.times[recent.latest + 1])
            warnings.append(
                Event(Code.FORECAST_STALE, f"{name} is forecast with no measured value since {since}", name)
            )
        return np.where(tail, forecast, recent.values)

    def _regressor(self, name: str, recalled: Fields, span: Window, warnings: list[Event]) -> Array:
        """A regressor's values, with gaps interpolated or filled from its daily profile."""
        values = self._provided_first(name, recalled)
        if not (missing := np.isnan(values) & self._horizon).any():
            return values
        if not is_builtin(self._settings, name):
            warnings.append(
                Event(Code.FORECAST_REGRESSOR, f"{name} follows its daily profile {span.when(missing)}", name)
            )
        values = interpolated(values, int(self._settings.inputs.interpolate_hours / span.step_hours))
        return _or_else(values, profile_forecast(History(span, values, {})))

    def _with_gaps_filled(self, name: str, known: Array, span: Window, warnings: list[Event]) -> Array:
        """A series with the horizon's gaps filled: short ones by a line, long ones from earlier days."""
        longest = int(self._settings.inputs.interpolate_hours / span.step_hours)
        horizon = self._horizon
        repairs = {
            Code.FORECAST_INTERPOLATED: ("is interpolated", interpolated(known, longest)),
            Code.FORECAST_FILLED: (
                "is taken from the same hours of earlier days",
                daily_profile(known, span),
            ),
        }
        values = known.copy()
        for code, (how, substitute) in repairs.items():
            if (filled := horizon & np.isnan(values) & self._settings.possible(name, substitute)).any():
                values[filled] = substitute[filled]
                warnings.append(Event(code, f"{name} {how} {span.when(filled)}", name))
        if (missing := horizon & np.isnan(values)).any():
            text = f"{name} has no value, and no history to fill it from, {span.when(missing)}"
            warnings.append(Event(Code.FORECAST_MISSING, text, name))
        return values


def _or_else(values: Array, others: Array) -> Array:
    return np.where(np.isnan(values), others, values)
