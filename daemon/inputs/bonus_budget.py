"""The opportunity cost of a bonus's budget of full-load hours: what it can still gain after the horizon.

It is a demand curve, estimated from the site's history. Past days are planned again with less and less of
the bonus. The hours that a device gives up at each cut are a use of the budget, which gains the rest of the
bonus. The coming weeks are taken to offer the uses of the last two, give or take the weather, and later ones
those of a year before. A plan then keeps budget for as long as those uses gain more than its own hours.
"""

import hashlib
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np

from daemon.database.base import Database, DatabaseError
from daemon.database.journal import Journal
from daemon.inputs.forecasts import KINDS, read_steps
from daemon.runtime import Runtime
from daemon.settings import Settings
from daemon.solving.job import Job, Solve
from ies_model.core.base import Array, Fields
from ies_model.core.calendar import DAY_S
from ies_model.core.window import Window
from ies_model.devices.bonus import Bonus, BonusClaim, Budget
from ies_model.errors import PlanningError
from ies_model.events import Code, Event
from ies_model.site import Site
from ies_model.state import MOST_LATER_USES, DeviceState, LaterUse, State

RECENT_DAYS = 14
NEAR_DAYS = 31  # further ahead, the season matters more than the recent weather
YEAR_DAYS = 364  # whole weeks
SAMPLE_EVERY_DAYS = 8  # of last year; not 7, so that every weekday has its turn
MONTH_SPREAD = 2  # by this factor, a month's uses may well differ from those of the weeks before it
SCENARIO_DEVIATIONS = (-1.28, -0.52, 0, 0.52, 1.28)  # the middles of a normal distribution's fifths
CUTS = 8  # steps in which the bonus is cut from all to nothing
# The setpoint waits for the trials, so a cycle runs only some.
MAX_DAYS_PER_CYCLE = 7
TIME_LIMIT_S = 5
TRIAL_SOLVER = {"time_limit_s": 1, "mip_gap": 1e-3, "marginal_costs": False}
RATE_SERIES = "trial.rate_{}"

Uses = list[tuple[float, float]]  # each a gain per kWh, and its full-load hours


class BudgetOutlook:
    """Estimates the later uses of each device's bonus budget, and keeps its trials in the journal."""

    def __init__(self, settings: Settings, journal: Journal, solve: Solve, runtime: Runtime) -> None:
        self._runtime = runtime
        self._settings, self._journal = settings, journal
        self._trials = [
            _BudgetTrial.of(settings, name, claim, claim.budget, solve)
            for name, claim in settings.bonuses.claims.items()
            if claim.budget
        ]
        self._uses: dict[str, dict[date, Uses]] = {}  # by device and day
        self._days_without_data: dict[
            date, date
        ] = {}  # days that gave nothing, and when: they are tried once a day

    def added(
        self, state: State, database: Database | None, window: Window, now: int, warnings: list[Event]
    ) -> State:
        """The state with a `bonus_outlook` added for each device that has a budget.

        While the database is down, the days that are already known must do.
        """
        devices = dict(state.devices)
        today = datetime.fromtimestamp(now, window.zone).date()
        self._days_without_data = {
            day: tried_on for day, tried_on in self._days_without_data.items() if tried_on == today
        }
        for trial in self._trials:
            days_left = float(window.periods(trial.budget.settlement).hours_after_window.sum()) / 24
            recent = [today - timedelta(back) for back in range(1, RECENT_DAYS + 1)]
            seasonal = _last_year(today, days_left)
            known = self._known(trial, [*recent, *seasonal])
            unknown = [
                day for day in (*recent, *seasonal) if day not in known and day not in self._days_without_data
            ]
            try:
                if database is not None and unknown:
                    self._run_trials(trial, unknown, state, database, now)
            except (DatabaseError, PlanningError) as error:
                warnings.append(
                    Event(Code.BONUS_HISTORY, f"the history for {trial.name} was not used: {error}")
                )
            near = [known[day] for day in recent if day in known]
            far = [known[day] for day in seasonal if day in known]
            if not near:
                text = f"{trial.name} has no recent day to value its budget by"
                warnings.append(Event(Code.BONUS_HISTORY, text, trial.name))
                near = [_even_uses(float(trial.rates(window).max()))]
            # Each of last year's days stands for those around it, and the recent days for all others.
            far_days = min(len(far) * SAMPLE_EVERY_DAYS, max(days_left - NEAR_DAYS, 0))
            scenarios = [
                [*uses, *_scaled_to_days(far, far_days)] for uses in _scenarios(near, days_left - far_days)
            ]
            outlook = _pooled(_expected(scenarios))
            device_state = devices.get(trial.name, DeviceState())
            devices[trial.name] = device_state.model_copy(update={"bonus_outlook": outlook})
        return state.model_copy(update={"devices": devices})

    def _known(self, trial: "_BudgetTrial", days: list[date]) -> dict[date, Uses]:
        """The uses known of these days; others are forgotten. A changed site file voids the journal's."""
        if trial.name not in self._uses:
            kept = self._journal.recall(trial.key) or {}
            by_day = kept["uses"] if kept.get("site") == trial.fingerprint else {}
            self._uses[trial.name] = {date.fromisoformat(day): uses for day, uses in by_day.items()}
        self._uses[trial.name] = {day: uses for day, uses in self._uses[trial.name].items() if day in days}
        return self._uses[trial.name]

    def _run_trials(
        self, trial: "_BudgetTrial", days: list[date], state: State, database: Database, now: int
    ) -> None:
        """Run the trials of as many of these days as a cycle has time for."""
        site = trial.site
        known = self._uses[trial.name]
        deadline = self._runtime.monotonic() + TIME_LIMIT_S
        markets = State(carbon=state.carbon, certificates=state.certificates)
        for day in days[:MAX_DAYS_PER_CYCLE]:
            start = site.step_start(datetime(day.year, day.month, day.day, tzinfo=site.zone).timestamp())
            if self._runtime.monotonic() > deadline or start + DAY_S > now:  # yesterday may have had 23 hours
                continue
            series = self._read(database, start, now)
            self._days_without_data[day] = datetime.fromtimestamp(
                now, site.zone
            ).date()  # also if its trials fail
            if series is not None:
                known[day] = trial.uses(site.window(start, site.horizon.steps, series, markets))
                del self._days_without_data[day]
                content = {"site": trial.fingerprint, "uses": {str(key): known[key] for key in known}}
                with self._journal.transaction():
                    self._journal.remember(trial.key, content)

    def _read(self, database: Database, start: int, now: int) -> Fields | None:
        """A day as measured, else as it was forecast. None if anything of it is unknown."""
        settings = self._settings
        edges = np.arange(start, start + DAY_S + 1, settings.horizon.step_s)
        read = read_steps(
            settings, database, [(kind, name) for kind in KINDS for name in settings.series], edges, now, []
        )
        series = {
            name: np.where(np.isnan(read["actual", name]), read["forecast", name], read["actual", name])
            for name in settings.series
        }
        return None if any(np.isnan(values).any() for values in series.values()) else series


class _BudgetTrial(NamedTuple):
    """Plans past days again, on a copy of the site with one bonus as series, and no budget or peak."""

    name: str  # of the device
    claim: BonusClaim  # with its true rates and no budget
    bonus: Bonus
    budget: Budget
    site: Site
    site_json: str
    solve: Solve

    @classmethod
    def of(cls, site: Site, name: str, claim: BonusClaim, budget: Budget, solve: Solve) -> "_BudgetTrial":
        bonus = claim.bonus
        endless = {"full_load_hours": None, "settlement": None}
        devices = site.changed().model_dump()["devices"]
        for device in devices.values():
            for key in device.keys() & {"demand_charge", "demand_charges"}:
                del device[key]
            if device.get("bonus"):
                device["bonus"] |= endless
        for index, key in enumerate(["per_kwh", "export_per_kwh"][: len(bonus.rates)]):
            devices[name]["bonus"][key] = {"series": RATE_SERIES.format(index)}
        horizon = {"hours": 24, "step_minutes": site.horizon.step_minutes}
        day = site.changed(devices=devices, horizon=horizon, solver=TRIAL_SOLVER)
        unlimited = claim._replace(bonus=bonus.model_copy(update=endless))
        return cls(name, unlimited, bonus, budget, day, day.model_dump_json(by_alias=True), solve)

    @property
    def key(self) -> str:
        """Where the journal keeps its results."""
        return f"budget.{self.name}"

    @property
    def fingerprint(self) -> str:
        """A hash of the settings that the results depend on."""
        return hashlib.sha256((self.site_json + self.bonus.model_dump_json()).encode()).hexdigest()

    def rates(self, window: Window) -> Array:
        """The true bonus per kWh, by [rate, step]."""
        return np.nan_to_num([window.values(rate) for rate in self.bonus.rates])

    def uses(self, window: Window) -> Uses:
        """One day's uses of the budget, from a plan at each cut of the bonus."""
        rates = self.rates(window)
        cuts = np.linspace(rates.max(), 0, CUTS + 1)
        hours = np.maximum.accumulate([self._hours(window, np.maximum(rates - cut, 0)) for cut in cuts])
        gains = [cuts[0], *((cuts[:-1] + cuts[1:]) / 2)]  # what runs with no bonus gains all of it
        return list(zip(map(float, gains), np.diff(hours, prepend=0).tolist(), strict=True))

    def _hours(self, window: Window, rates: Array) -> float:
        """The full-load hours that the day would take from the budget, if it were planned at these rates."""
        job = Job.of(self.site, self.site_json, window)
        series = job.series | {RATE_SERIES.format(index): rate.tolist() for index, rate in enumerate(rates)}
        # Under a name of its own, so that a worker keeps the site's planner too.
        plan = self.solve(job._replace(name=f"{job.name}\\{self.name}", series=series))
        fields = self.site.bonuses.with_exported(plan.fields)[self.name]
        return float(self.claim.budget_hours(fields, window).sum())


def _last_year(today: date, days_left: float) -> list[date]:
    """The sample of last year's days that stands for those beyond the near ones."""
    days = (
        today + timedelta(ahead - YEAR_DAYS) for ahead in range(NEAR_DAYS, min(int(days_left), YEAR_DAYS))
    )
    return [day for day in days if day.toordinal() % SAMPLE_EVERY_DAYS == 0]


def _even_uses(per_kwh: float) -> Uses:
    """With nothing to go on, any hour is as likely to need the whole bonus as none of it."""
    return [(per_kwh * (cut + 0.5) / CUTS, 24 / CUTS) for cut in range(CUTS)]


def _scaled_to_days(samples: list[Uses], days: float) -> Uses:
    """The uses of so many days that are like the samples."""
    return [(gain, hours * days / len(samples)) for uses in samples for gain, hours in uses]


def _scenarios(recent: list[Uses], days: float) -> list[Uses]:
    """Equally likely scenarios, with fewer or more uses than the recent days, up to 24 hours a day."""
    spread = MONTH_SPREAD ** np.sqrt(min(days / NEAR_DAYS, 1))
    most = 24 / max(sum(hours for _, hours in _scaled_to_days(recent, 1)), 1e-9)
    return [
        _scaled_to_days(recent, days * min(spread**deviations, most)) for deviations in SCENARIO_DEVIATIONS
    ]


def _expected(scenarios: list[Uses]) -> Uses:
    """What each further hour of budget gains, as a mean over scenarios that take their best uses first."""
    ranked = [np.transpose(sorted(uses, reverse=True)) for uses in scenarios]
    edges = np.unique([0, *np.concatenate([np.cumsum(hours) for _, hours in ranked])])
    reached = [np.append(gains, 0)[np.searchsorted(np.cumsum(hours), edges[1:])] for gains, hours in ranked]
    return list(zip(np.mean(reached, axis=0), np.diff(edges), strict=True))


def _pooled(uses: Uses) -> list[LaterUse]:
    """The uses, merged by their gain into as few bins as a `DeviceState` may hold."""
    if not uses:
        return []
    gains, hours = np.transpose(uses)
    pooled_hours, edges = np.histogram(gains, MOST_LATER_USES, (0, gains.max() or 1), weights=hours)
    money, _ = np.histogram(gains, edges, weights=gains * hours)
    return [
        LaterUse(full_load_hours=bin_hours, per_kwh=min(total / bin_hours, gains.max()))
        for bin_hours, total in zip(pooled_hours, money, strict=True)
        if bin_hours > 1e-9
    ]
