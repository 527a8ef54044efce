"""Synthetic loads, weather and prices that fit a site. They describe no real place.

Each is a function of the time alone, so that every run sees the same world.
"""

import zlib
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from daemon.database.base import Database, Points
from daemon.settings import Settings
from daemon.simulation.plant.true_plant import Plant
from daemon.simulation.plant.whole_steps import actuals, first_report, run_and_report
from daemon.simulation.profiles import profile_of
from ies_model.core.base import Array, Fields, StepFields
from ies_model.core.calendar import DAY_S, HOUR_S
from ies_model.operation import Step
from ies_model.site import Site
from ies_model.state import State

ERROR_PERIODS_HOURS = [5.3, 13, 31]


def smooth_noise(name: str, times: Array, periods_hours: list[float]) -> Array:
    """Noise between -1 and 1: the mean of sine waves, with phases seeded by the name."""
    phases = np.random.default_rng(zlib.crc32(name.encode())).uniform(0, 2 * np.pi, len(periods_hours))
    return np.asarray(np.sin(2 * np.pi * times[:, None] / HOUR_S / periods_hours + phases).mean(axis=1))


def generated(site: Site, names: Iterable[str], start: int, steps: int, *, forecast: bool = False) -> Fields:
    """The named series over some steps: what happens, or with `forecast` what was expected."""
    window = site.window(start, steps, {}, State())
    hours = window.local()[2] / 60
    series = {}
    for name in names:
        day, drift, forecast_error = profile_of(site, name)
        series[name] = np.interp(hours, np.arange(0, 24, 3), day, period=24)
        series[name] *= 1 + 2 * drift * smooth_noise(name, window.times, [41, 67, 163])
        if not forecast:
            series[name] *= 1 + 2 * forecast_error * smooth_noise(
                f"{name} error", window.times, ERROR_PERIODS_HOURS
            )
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
        self.plant = Plant(site, start, state)
        self._forecasts = ForecastService(site, start)
        # An on/off status holds however old it is, and reporting it again would rewrite when it changed.
        database.write(
            [points for points in first_report(self.plant) if not (state and "on" in points.fields)]
        )

    def publish_forecasts(self, now: int) -> None:
        self._database.write(self._forecasts.news(now))

    def run_step(self, start: int, setpoints: Mapping[str, StepFields]) -> Step:
        """Run and report one step. Without setpoints, local control follows the rule-based fallback."""
        truth = true_values(self._site, start)
        step, readings = run_and_report(self.plant, setpoints, truth)
        self._database.write([*readings, *actuals(self._site, start, truth)])
        return step
