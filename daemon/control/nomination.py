"""A nomination: a supply's planned net import through one local day, for a marketer and for a commitment."""

import math
from collections.abc import Collection
from contextlib import closing
from dataclasses import replace
from datetime import date, datetime, time
from typing import Any, NamedTuple

import numpy as np

from daemon.control.cycle import Cycle
from daemon.database.base import Database, Points
from daemon.database.journal import Journal
from daemon.database.read_only import ReadOnlyDatabase
from daemon.settings import Settings
from daemon.solving.job import Job, Solve
from ies_model.core.base import Array
from ies_model.core.calendar import HOUR_S, period
from ies_model.core.plan_settings import MOST_HOURS, Horizon
from ies_model.core.signals import Series
from ies_model.errors import InputError, PlanningError
from ies_model.plan import Plan


class Day(NamedTuple):
    """A local day, of 23 to 25 hours."""

    start: int
    end: int

    @classmethod
    def of(cls, day: date, settings: Settings) -> "Day":
        noon = datetime.combine(day, time(12), settings.zone).timestamp()
        return cls(*period(int(noon), "day", settings.zone))


class Nomination(NamedTuple):
    """One supply's net import in each step of a day. Below zero it is an export."""

    times: Array
    net_import_kw: Array

    @classmethod
    def of(cls, plan: Plan, supply: str, day: Day) -> "Nomination":
        steps, fields = (plan.times >= day.start) & (plan.times < day.end), plan.devices[supply]
        return cls(plan.times[steps], np.round(fields["import_kw"] - fields["export_kw"], 3)[steps] + 0.0)

    def store(self, settings: Settings, database: Database, series: Series, day: Day) -> None:
        """Write it as the series that a commitment follows, in place of what that had for the day."""
        tags = {"site": settings.name, "series": series.series}
        values = (self.net_import_kw - series.offset) / series.scale
        database.erase("forecast", tags, day.start, day.end)
        database.write([Points("forecast", tags, self.times.tolist(), {"value": values.tolist()})])


def nominated_series(settings: Settings) -> set[str]:
    """The series that the service fills with its nominations."""
    commitments = [position.commitment for position in settings.commitments]
    return {series.series for each in commitments if each.nominate_at and (series := each.followed_series)}


def through_the_day(settings: Settings, start: int, day: Day) -> Settings:
    """The settings for one plan from the step at `start` to the day's end. It commands nothing."""
    hours = math.ceil((day.end - start) / HOUR_S)
    if hours > MOST_HOURS:
        raise InputError(f"that day ends {hours} hours from now, and a plan covers at most {MOST_HOURS}")
    keys: dict[str, Any] = {key: getattr(settings, key) for key in Settings.model_fields}
    horizon = Horizon(hours=hours, step_minutes=settings.horizon.step_minutes)
    return Settings.model_validate(keys | {"horizon": horizon, "advisory": True, "replay_days": 0})


def plan_the_day(
    settings: Settings, database: Database, solve: Solve, now: int, day: Day, replaced: Collection[str]
) -> Plan:
    """Plan from `now` through a day, on what a cycle would read. It writes nothing.

    The `replaced` series count only before that day, so that a nomination is not bound by an earlier one.
    """
    settings = through_the_day(settings, settings.step_start(now), day)
    steps_before = (day.start - settings.step_start(now)) // settings.horizon.step_s

    def solve_unbound(job: Job) -> Plan:
        unknown = [math.nan] * (settings.horizon.steps - steps_before)
        series = job.series | {name: job.series[name][:steps_before] + unknown for name in replaced}
        # Under another name, so that the workers keep the model of the site's cycles.
        return solve(job._replace(name=f"{job.name} nomination", series=series))

    with closing(Journal(None)) as journal:
        cycle = Cycle(settings, ReadOnlyDatabase(database), journal, solve_unbound)
        outcome = cycle.dry_run(now)
    if outcome.decision.plan is None:
        raise PlanningError(f"there is no plan for that day: {outcome.decision.reason.partition(';')[0]}")
    return replace(outcome.decision.plan, warnings=outcome.warnings)
