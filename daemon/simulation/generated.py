"""Synthetic loads, weather and prices for a site of about one megawatt. They describe no real place.

Each is a function of the time alone, so that every run sees the same world.
"""

import zlib
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from daemon.database.base import Database, Points
from daemon.settings import Settings
from daemon.simulation.plant import SimulatedPlant
from ies_model.core.base import Array, Fields, StepFields
from ies_model.core.calendar import DAY_S, HOUR_S
from ies_model.errors import InputError
from ies_model.operation import Step, rule_based_step, state_after
from ies_model.site import Site
from ies_model.state import State

# The value at 00:00, 03:00 ... 21:00 local time, and how far it drifts from day to day.
DAILY_PROFILES = {
    "electric_load": ([820, 750, 960, 1380, 1290, 1270, 1470, 1210], 0.06),
    "heat_load": ([930, 990, 900, 720, 610, 640, 810, 900], 0.10),
    "gas_load": ([150, 135, 230, 240, 265, 225, 295, 200], 0.08),
    "cooling_load": ([180, 160, 220, 420, 600, 640, 450, 260], 0.15),
    "wind": ([520, 570, 390, 230, 190, 240, 350, 460], 0.35),
    "pv": ([0, 0, 0, 230, 325, 160, 0, 0], 0.30),
    "temperature": ([4, 3, 3, 6, 10, 11, 8, 6], 0.40),
    "electricity_price": ([75, 62, 105, 125, 70, 85, 165, 110], 0.30),
    "grid_co2": ([400, 390, 430, 370, 290, 320, 440, 420], 0.20),
}
# How far what happens strays from the forecast, as a share.
FORECAST_ERRORS = {
    "electric_load": 0.04,
    "heat_load": 0.05,
    "gas_load": 0.05,
    "cooling_load": 0.08,
    "wind": 0.2,
    "pv": 0.2,
}


def _smooth_noise(name: str, times: Array, periods_hours: list[float]) -> Array:
    """Noise between -1 and 1: the mean of sine waves, with phases seeded by the name."""
    phases = np.random.default_rng(zlib.crc32(name.encode())).uniform(0, 2 * np.pi, len(periods_hours))
    return np.asarray(np.sin(2 * np.pi * times[:, None] / HOUR_S / periods_hours + phases).mean(axis=1))


def generated(site: Site, names: Iterable[str], start: int, steps: int, *, forecast: bool = False) -> Fields:
    """The named series over some steps: what happens, or with `forecast` what was expected."""
    window = site.window(start, steps, {}, State())
    hours = window.local()[2] / 60
    series = {}
    for name in names:
        if name not in DAILY_PROFILES:
            raise InputError(
                f"there is no generated series {name}; a simulated site may use {', '.join(DAILY_PROFILES)}"
            )
        day, drift = DAILY_PROFILES[name]
        series[name] = np.interp(hours, np.arange(0, 24, 3), day, period=24)
        series[name] *= 1 + 2 * drift * _smooth_noise(name, window.times, [41, 67, 163])
        if not forecast:
            error = _smooth_noise(f"{name} error", window.times, [5.3, 13, 31])
            series[name] *= 1 + 2 * FORECAST_ERRORS.get(name, 0) * error
    return series


def generated_frame(site: Site, names: Iterable[str], start: int, steps: int) -> pd.DataFrame:
    index = pd.to_datetime(start + site.horizon.step_s * np.arange(steps), unit="s", utc=True)
    return pd.DataFrame(generated(site, names, start, steps), index.rename("time"))


def true_values(site: Settings, start: int) -> dict[str, float]:
    """What each of the site's series really is in the step that starts then."""
    return {name: float(values[0]) for name, values in generated(site, site.all_series, start, 1).items()}


class ForecastService:
    """A simulated forecast provider, which keeps a site's forecasts a day longer than its horizon."""

    def __init__(self, site: Settings, start: int) -> None:
        self._site, self._until = site, start

    def news(self, now: int) -> list[Points]:
        """The forecasts that are new since the last call."""
        site = self._site
        until = site.step_start(now) + site.horizon.hours * HOUR_S + DAY_S
        times = list(range(self._until, until, site.horizon.step_s))
        if not times:
            return []
        self._until = until
        return [
            Points("forecast", {"site": site.name, "series": name}, times, {"value": values.tolist()})
            for name, values in generated(site, site.all_series, times[0], len(times), forecast=True).items()
        ]


class GeneratedWorld:
    """Plays a site's forecast provider and its plant a step at a time, and writes their data to the database.

    With a `state`, the plant goes on from one that the database already shows.
    """

    def __init__(self, site: Settings, database: Database, start: int, state: State | None = None) -> None:
        self._site, self._database = site, database
        self.plant = SimulatedPlant(site, state)
        self._forecasts = ForecastService(site, start)
        # An on/off status holds however old it is, and reporting it again would rewrite when it changed.
        database.write(
            [points for points in self.plant.first_report(start) if not (state and "on" in points.fields)]
        )

    def publish_forecasts(self, now: int) -> None:
        self._database.write(self._forecasts.news(now))

    def run_step(self, start: int, setpoints: Mapping[str, StepFields]) -> Step:
        """Run and report one step. Without setpoints, local control follows the rule-based fallback."""
        truth = true_values(self._site, start)
        window = self.plant.window(start, truth)
        if setpoints:
            step = self.plant.run_step(setpoints, window)
        else:
            step = rule_based_step(self._site, window)
            self.plant.state = state_after(self._site, step, window)
        self._database.write(list(self.plant.report(start, step, truth)))
        return step
