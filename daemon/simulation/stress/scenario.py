"""What one run plays: the site cut off from the real world, the span, and the series of that span."""

import random
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from daemon.database.base import Points
from daemon.forecasting.forecaster import is_builtin
from daemon.settings import Settings
from daemon.settings.links import BusSettings
from daemon.settings.net_power import NET_KW
from daemon.simulation.generated import ERROR_PERIODS_HOURS, generated, smooth_noise
from daemon.simulation.known_ahead import measured_series
from daemon.simulation.recording import Recording
from ies_model.core.base import Array, Fields
from ies_model.core.calendar import DAY_S, HOUR_S, MINUTE_S
from ies_model.errors import InputError
from ies_model.site import Site

FIRST_START = 1_798_761_600  # the year 2027, for generated series
HISTORY_DAYS = 16  # enough for the built-in forecasts, and for the peak that history suggests
FORECAST_ERROR = 0.05  # of a provided forecast, where the series are the user's own
MINUTE_NOISE = 0.015  # of loads and renewables around their step's mean
NEVER_S = 86_400  # as a time limit: the solver's speed must not bear on a run
NO_PASSWORD = f"$argon2id$v=19$m=65536,t=3,p=4${'A' * 22}${'A' * 43}"  # a hash that none matches
SECRET_KEYS = {"username", "password", "certificate_file", "key_file", "server_certificate_file", "ca_file"}


def cut_off(settings: Settings) -> dict[str, Any]:
    """The site's keys without its database, feeds, mappings and credentials. Its links are only simulated.

    A mapped meter is reported in iesd's own schema instead, and a notification address is only a number.
    """
    content: dict[str, Any] = settings.model_dump(by_alias=True, include={*Site.model_fields, "inputs"})
    content["supervision"] = settings.supervision.model_dump(exclude_unset=True)
    content["solver"] |= {"time_limit_s": NEVER_S, "marginal_costs": False}
    content["replay_days"] = 0
    content["series"] = {
        name: series.model_dump(include={"regressors", "min", "max"})
        | {"forecast": "builtin" if is_builtin(settings, name) else "provided"}
        for name, series in settings.series_settings.items()
    }
    content["links"] = {}
    for name, link in settings.links.items():
        table = content["links"][name] = link.model_dump(exclude=SECRET_KEYS, exclude_unset=True)
        if isinstance(link, BusSettings):  # a point under any other name feeds a mapping
            table["read"] = {
                device: {
                    field: point
                    for field, point in points.items()
                    if field in known.telemetry_fields
                    or (field == NET_KW and device in settings.polled_as_net)
                }
                for device, points in table.get("read", {}).items()
                if (known := settings.components.get(device))
            }
    content["notify"] = settings.notify.model_dump(exclude={"urls", "ping_url"}) | {
        "urls": [f"address {number}" for number in range(1, len(settings.notify.urls) + 1)]
    }
    content["operators"] = {name: {"password_hash": NO_PASSWORD} for name in settings.operators}
    if settings.mqtt:
        content["mqtt"] = settings.mqtt.model_dump(exclude=SECRET_KEYS)
    return content


@dataclass(frozen=True)
class Scenario:
    """One run without its faults. It is plain data, so that it can be sent to a worker."""

    keys: dict[str, Any]  # of the site, from `cut_off`
    mapped: frozenset[tuple[str, str]]  # the readings that the site takes from its own meters' database
    seed: int
    hours: float
    recording: Recording | None = None  # the user's history; without it the series are generated
    given_start: int | None = None

    @classmethod
    def of(
        cls, settings: Settings, seed: int, hours: float, recording: Recording | None = None
    ) -> "Scenario":
        if (
            recording
            and len(recording.span) * settings.horizon.step_hours < hours + settings.horizon.hours + 1
        ):
            raise InputError("the data is too short; it must cover --hours and a horizon more")
        mapped = frozenset((name, field) for name, fields in settings.telemetry.items() for field in fields)
        return cls(cut_off(settings), mapped, seed, hours, recording)

    @property
    def name(self) -> str:
        return f"seed {self.seed}"

    @property
    def deadline_s(self) -> float:
        """How long a worker may take. Only one that hangs is slower than real time."""
        return self.hours * HOUR_S + HOUR_S

    @cached_property
    def site(self) -> Settings:
        return Settings.model_validate(self.keys)

    @cached_property
    def start(self) -> int:
        """A whole minute, and seldom a step's start."""
        if self.given_start is not None:
            return self.given_start
        earliest, latest = FIRST_START, FIRST_START + 365 * DAY_S
        if recording := self.recording:
            earliest = int(recording.times[recording.span.start])
            latest = int(
                recording.times[recording.span.stop - 1] - (self.hours + self.site.horizon.hours) * HOUR_S
            )
            earliest = min(earliest + HISTORY_DAYS * DAY_S, (earliest + latest) // 2)
        return random.Random(f"{self.seed} start").randint(earliest, latest) // MINUTE_S * MINUTE_S

    @property
    def end(self) -> int:
        return self.start + round(self.hours * HOUR_S)


class RunSeries:
    """A run's series by step, from its history to beyond its last horizon: what happens, and its forecast."""

    def __init__(self, scenario: Scenario) -> None:
        site = self._site = scenario.site
        step_s, self._measured = site.horizon.step_s, measured_series(site)
        first = site.step_start(scenario.start) - HISTORY_DAYS * DAY_S
        self.times = np.arange(first, scenario.end + site.horizon.hours * HOUR_S + DAY_S, step_s)
        if scenario.recording:
            self.actual, self.forecast = self._from_history(scenario.recording)
        else:
            self.actual = generated(site, site.all_series, first, len(self.times))
            self.forecast = generated(site, site.all_series, first, len(self.times), forecast=True)
        self._start = scenario.start
        minutes = np.arange(scenario.start, scenario.end + HOUR_S, MINUTE_S)
        self._noise = {
            name: 1 + 2 * MINUTE_NOISE * smooth_noise(f"{scenario.seed} {name}", minutes, [0.11, 0.23, 0.37])
            for name in self._measured
        }

    def _from_history(self, recording: Recording) -> tuple[Fields, Fields]:
        steps = (self.times - recording.times[0]) // self._site.horizon.step_s
        is_known = (steps >= 0) & (steps < len(recording.times))
        steps = steps.clip(0, len(recording.times) - 1)
        actual = {
            name: np.where(is_known, values[steps], np.nan) for name, values in recording.series.items()
        }
        forecast = dict(actual)
        for name in self._measured:
            error = smooth_noise(f"{name} error", self.times, ERROR_PERIODS_HOURS)
            forecast[name] = actual[name] * (1 + 2 * FORECAST_ERROR * error)
        return actual, forecast

    def at(self, time: int) -> dict[str, float]:
        """The true values in the minute that holds this time."""
        step = (time - int(self.times[0])) // self._site.horizon.step_s
        values = {name: float(self.actual[name][step]) for name in self._site.series}
        for name, noise in self._noise.items():
            values[name] *= float(noise[(time - self._start) // MINUTE_S])
        return values

    def points(self, kind: str, name: str, start: float, end: float, values: Array | None = None) -> Points:
        """A series' `actual` or `forecast` values, or other `values`, for the steps that start in a span."""
        if values is None:
            values = (self.actual if kind == "actual" else self.forecast)[name]
        steps = (self.times >= start) & (self.times < end)
        tags = {"site": self._site.name, "series": name}
        return Points(kind, tags, self.times[steps].tolist(), {"value": values[steps].tolist()})
