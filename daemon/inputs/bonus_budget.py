"""What a bonus's budget will be worth after the horizon, judged from the site's history.

Past days are planned again with less and less of the bonus. The hours that a device gives up at each cut
are a use of the budget, worth the rest of the bonus. The coming weeks are taken to offer the uses of the
last two, give or take the weather, and later ones those of a year before.
"""

import hashlib
import time
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np

from daemon.database.base import Database, DatabaseError
from daemon.database.journal import Journal
from daemon.inputs.forecasts import KINDS, read_steps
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
SCENARIOS = (-1.28, -0.52, 0, 0.52, 1.28)  # the middles of a normal distribution's fifths
CUTS = 8
MOST_DAYS_A_CYCLE, LONGEST_S = 7, 5  # the setpoint waits for the trials
TRIAL_SOLVER = {"time_limit_s": 1, "mip_gap": 1e-3, "marginal_costs": False}
RATE_SERIES = "trial.rate_{}"

Uses = list[tuple[float, float]]  # worth per kWh, and full-load hours


class BudgetOutlook:
    def __init__(self, settings: Settings, journal: Journal, solve: Solve) -> None:
        self._settings, self._journal = settings, journal
        self._trials = [
            _BudgetTrial.of(settings, name, claim, claim.budget, solve)
            for name, claim in settings.bonuses.claims.items()
            if claim.budget
        ]
        self._uses: dict[str, dict[date, Uses]] = {}  # by device and day
        self._empty: dict[date, date] = {}  # days that gave nothing, and when: they are tried once a day

    def added(
        self, state: State, database: Database | None, window: Window, now: int, warnings: list[Event]
    ) -> State:
        """The state with a `bonus_outlook` for each device that has a budget. While the store is down,
        the days that are already known must do."""
        devices, today = dict(state.devices), datetime.fromtimestamp(now, window.zone).date()
        self._empty = {day: on for day, on in self._empty.items() if on == today}
        for trial in self._trials:
            days_left = float(window.periods(trial.budget.settlement).hours_after_window.sum()) / 24
            recent = [today - timedelta(back) for back in range(1, RECENT_DAYS + 1)]
            seasonal = _last_year(today, days_left)
            known = self._known(trial, [*recent, *seasonal])
            unknown = [day for day in (*recent, *seasonal) if day not in known and day not in self._empty]
            try:
                if database is not None and unknown:
                    self._learn(trial, unknown, state, database, now)
            except (DatabaseError, PlanningError) as error:
                warnings.append(
                    Event(Code.BONUS_HISTORY, f"the history for {trial.name} was not used: {error}")
                )
            near, far = ([known[day] for day in days if day in known] for days in (recent, seasonal))
            if not near:
                warnings.append(
                    Event(
                        Code.BONUS_HISTORY,
                        f"{trial.name} has no recent day to value its budget by",
                        trial.name,
                    )
                )
                near = [_even_uses(float(trial.rates(window).max()))]
            # Each of last year's days stands for those around it, and the recent days for all others.
            far_days = min(len(far) * SAMPLE_EVERY_DAYS, max(days_left - NEAR_DAYS, 0))
            futures = [[*own, *_over(far, far_days)] for own in _scenarios(near, days_left - far_days)]
            outlook = _pooled(_expected(futures))
            own = devices.get(trial.name, DeviceState())
            devices[trial.name] = own.model_copy(update={"bonus_outlook": outlook})
        return state.model_copy(update={"devices": devices})

    def _known(self, trial: "_BudgetTrial", days: list[date]) -> dict[date, Uses]:
        """What is known of these days; others are forgotten. A changed site file voids the journal's."""
        if trial.name not in self._uses:
            kept = self._journal.recall(trial.key) or {}
            uses = kept["uses"] if kept.get("site") == trial.fingerprint else {}
            self._uses[trial.name] = {date.fromisoformat(day): own for day, own in uses.items()}
        self._uses[trial.name] = {day: own for day, own in self._uses[trial.name].items() if day in days}
        return self._uses[trial.name]

    def _learn(
        self, trial: "_BudgetTrial", days: list[date], state: State, database: Database, now: int
    ) -> None:
        """Tries as many of these days as a cycle has time for."""
        site, known, deadline = trial.site, self._uses[trial.name], time.monotonic() + LONGEST_S
        markets = State(carbon=state.carbon, certificates=state.certificates)
        for day in days[:MOST_DAYS_A_CYCLE]:
            start = site.step_start(datetime(day.year, day.month, day.day, tzinfo=site.zone).timestamp())
            if time.monotonic() > deadline or start + DAY_S > now:  # yesterday may have had 23 hours
                continue
            series = self._read(database, start, now)
            self._empty[day] = datetime.fromtimestamp(now, site.zone).date()  # also if its trials fail
            if series is not None:
                known[day] = trial.uses(site.window(start, site.horizon.steps, series, markets))
                del self._empty[day]
                content = {"site": trial.fingerprint, "uses": {str(own): known[own] for own in known}}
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
    """The site for one day, with a device's bonus given as series, and with no budget or peak."""

    name: str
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
        for own in devices.values():
            for key in own.keys() & {"demand_charge", "demand_charges"}:
                del own[key]
            if own.get("bonus"):
                own["bonus"] |= endless
        for index, key in enumerate(["per_kwh", "export_per_kwh"][: len(bonus.rates)]):
            devices[name]["bonus"][key] = {"series": RATE_SERIES.format(index)}
        horizon = {"hours": 24, "step_minutes": site.horizon.step_minutes}
        day = site.changed(devices=devices, horizon=horizon, solver=TRIAL_SOLVER)
        unlimited = claim._replace(bonus=bonus.model_copy(update=endless))
        return cls(name, unlimited, bonus, budget, day, day.model_dump_json(by_alias=True), solve)

    @property
    def key(self) -> str:
        """In the journal."""
        return f"budget.{self.name}"

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256((self.site_json + self.bonus.model_dump_json()).encode()).hexdigest()

    def rates(self, window: Window) -> Array:
        return np.nan_to_num([window.values(rate) for rate in self.bonus.rates])

    def uses(self, window: Window) -> Uses:
        rates = self.rates(window)
        cuts = np.linspace(rates.max(), 0, CUTS + 1)
        hours = np.maximum.accumulate([self._hours(window, np.maximum(rates - cut, 0)) for cut in cuts])
        worths = [cuts[0], *((cuts[:-1] + cuts[1:]) / 2)]  # what runs with no bonus gains all of it
        return list(zip(map(float, worths), np.diff(hours, prepend=0).tolist(), strict=True))

    def _hours(self, window: Window, rates: Array) -> float:
        """The full-load hours that the day would take from the budget, if it were planned at these rates."""
        job = Job.of(self.site, self.site_json, window)
        series = job.series | {RATE_SERIES.format(index): own.tolist() for index, own in enumerate(rates)}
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


def _over(samples: list[Uses], days: float) -> Uses:
    """The uses of so many days that are like the samples."""
    return [(worth, hours * days / len(samples)) for uses in samples for worth, hours in uses]


def _scenarios(recent: list[Uses], days: float) -> list[Uses]:
    """Equally likely futures, with fewer or more uses than the recent days, up to 24 hours a day."""
    spread = MONTH_SPREAD ** np.sqrt(min(days / NEAR_DAYS, 1))
    most = 24 / max(sum(hours for _, hours in _over(recent, 1)), 1e-9)
    return [_over(recent, days * min(spread**deviations, most)) for deviations in SCENARIOS]


def _expected(futures: list[Uses]) -> Uses:
    """What each further hour of budget is worth, as a mean over futures that take their best uses first."""
    ranked = [np.transpose(sorted(uses, reverse=True)) for uses in futures]
    edges = np.unique([0, *np.concatenate([np.cumsum(hours) for _, hours in ranked])])
    reached = [np.append(worths, 0)[np.searchsorted(np.cumsum(hours), edges[1:])] for worths, hours in ranked]
    return list(zip(np.mean(reached, axis=0), np.diff(edges), strict=True))


def _pooled(uses: Uses) -> list[LaterUse]:
    if not uses:
        return []
    worths, hours = np.transpose(uses)
    pooled_hours, edges = np.histogram(worths, MOST_LATER_USES, (0, worths.max() or 1), weights=hours)
    money, _ = np.histogram(worths, edges, weights=worths * hours)
    return [
        LaterUse(full_load_hours=own, per_kwh=min(total / own, worths.max()))
        for own, total in zip(pooled_hours, money, strict=True)
        if own > 1e-9
    ]
