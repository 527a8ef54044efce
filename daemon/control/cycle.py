"""One cycle: read, book, decide, write. The service, the demo and the backtest all run this."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
import structlog

from daemon.control.decision import Decision, Schedule, decide
from daemon.control.outcome import Outcome
from daemon.control.points import plan_points, setpoint_points
from daemon.inputs.forecasts import Forecasts
from daemon.inputs.plant_state import PlantState, combine, read_telemetry
from daemon.ledger.entry import Issued
from daemon.ledger.ledger import Ledger
from daemon.logs import redacted
from daemon.settings import Settings
from daemon.solving.job import Job, Solve
from daemon.stores.base import Points, QueryError, Store, StoreError
from daemon.stores.journal import Journal
from daemon.stores.outbox import Outbox
from ies_model.accounts import with_derived
from ies_model.core.calendar import DAY_S, iso
from ies_model.core.window import Window
from ies_model.operation import as_fields, step_of
from ies_model.state import State

log = structlog.get_logger(__name__)
T = TypeVar("T")


class Cycle:
    def __init__(self, settings: Settings, store: Store, journal: Journal, solve: Solve) -> None:
        self.settings, self.store, self.journal, self._solve = settings, store, journal, solve
        self.ledger, self.outbox = Ledger(settings, journal), Outbox(journal, store)
        self._forecasts = Forecasts(settings, journal)
        self.publish: Callable[[list[Points]], list[str]] = lambda _: []  # to the plant; returns warnings
        self.writes_plans = True  # a backtest has no use for them

    def run(self, now: int) -> Outcome:
        """Decides the step that holds `now`, seeing nothing measured later."""
        settings, start = self.settings, self.settings.step_start(now)
        warnings: list[str] = []
        seconds: dict[str, float] = {}
        reader = _Reader(warnings)
        with structlog.contextvars.bound_contextvars(site=settings.name, cycle=iso(start)):
            with _timed(seconds, "read"):
                reader.attempt(lambda: self._forecasts.refresh(self.store, now, warnings))
                measured = reader.attempt(lambda: read_telemetry(settings, self.store, now, warnings))
                unknown = {name: np.full(settings.horizon.steps, np.nan) for name in settings.series}
                series = reader.local(lambda: self._forecasts.for_horizon(now, warnings)) or unknown
                last_plan = reader.local(lambda: Schedule.recall(self.journal, "last_plan"))
                plant = reader.local(
                    lambda: combine(settings, measured or {}, self._predicted(start), now, warnings)
                ) or combine(settings, measured or {}, PlantState(), now, warnings)
            with _timed(seconds, "ledger"):
                reader.attempt(lambda: self.ledger.update(self.store, now, warnings))
                rates = last_plan.rates if last_plan else (0, 0)
                state = reader.local(lambda: self.ledger.state(plant.devices, now, rates, warnings))
                state = state or State(devices=plant.devices)
            with _timed(seconds, "solve"):
                window = settings.window(start, settings.horizon.steps, series, state)
                decision = decide(settings, window, plant.unknown, self._solve, last_plan)
            warnings += decision.plan.warnings if decision.plan else []
            planned_at = now if decision.plan else last_plan.made_at if last_plan else None
            outcome = Outcome(
                settings, now, window, decision, list(dict.fromkeys(warnings)), planned_at, seconds
            )
            self._write(outcome, plant)
        return outcome

    def _predicted(self, start: int) -> PlantState:
        last = Schedule.recall(self.journal, "last_decision")
        return last.predicted(self.settings, start) if last else PlantState()

    def _write(self, outcome: Outcome, plant: PlantState) -> None:
        setpoints = (
            [] if self.settings.advisory else setpoint_points(self.settings, outcome.decision, outcome.start)
        )
        with _timed(outcome.seconds, "write"):
            try:
                with self.journal.transaction():
                    self.journal.queue(setpoints)
                    self._record(outcome, plant)
            except Exception:  # a full disk, say, fails the cycle, but the plant still gets its setpoints
                self.publish(setpoints)
                self.store.write(setpoints)
                raise
            outcome.warnings += self.publish(setpoints) + self.outbox.drain()
        outcome.backlog, outcome.set_aside = self.outbox.backlog, self.outbox.set_aside
        with self.journal.transaction():
            self.journal.queue([outcome.record()])
        if not outcome.backlog:
            outcome.warnings += self.outbox.drain()
        for warning in outcome.warnings:
            log.warning(warning.partition(":")[0], detail=warning.partition(": ")[2])
        decision = outcome.decision
        seconds = round(sum(outcome.seconds.values()), 3)
        log.info(
            "cycle complete",
            status=outcome.status,
            source=decision.source,
            reason=decision.reason,
            seconds=seconds,
        )

    def _record(self, outcome: Outcome, plant: PlantState) -> None:
        """Keeps what later cycles, the ledger and a replay need."""
        settings, journal, window, decision = self.settings, self.journal, outcome.window, outcome.decision
        issued = _issued(settings, decision, window)
        self.ledger.book.issue(issued)
        journal.queue(
            [
                Points.one(
                    "ledger", {"site": settings.name}, issued.start, {"issued": issued.model_dump_json()}
                )
            ]
        )
        schedule = _schedule(outcome, plant, settings.advisory).model_dump()
        journal.remember("last_decision", schedule)
        if decision.plan:
            journal.remember("last_plan", schedule)
            if self.writes_plans:
                journal.queue(list(plan_points(settings, decision.plan, window, outcome.now)))
        if settings.replay_days:
            job = Job.of(settings, settings.site_json, window)._asdict()
            said = {"source": decision.source, "reason": decision.reason, "warnings": outcome.warnings}
            journal.append(
                "replay",
                outcome.now,
                {"job": job, "ran_at": outcome.now, "setpoints": _known(decision.step), **said},
            )
        journal.forget("replay", outcome.now - settings.replay_days * DAY_S)


class _Reader:
    """A read that fails costs its data, not the cycle."""

    def __init__(self, warnings: list[str]) -> None:
        self._warnings, self._store_is_down = warnings, False

    def attempt(self, read: Callable[[], T]) -> T | None:
        """A read from the store."""
        return None if self._store_is_down else self.local(read)

    def local(self, read: Callable[[], T]) -> T | None:
        try:
            return read()
        except StoreError as error:
            self._store_is_down = not isinstance(error, QueryError)  # spare the others the same wait
            self._warnings.append(f"store_unreadable: going on from the last inputs: {error}")
        except Exception as error:
            log.exception("read failed")
            self._warnings.append(redacted(f"read_failed: {type(error).__name__}: {error}"))
        return None


@contextmanager
def _timed(seconds: dict[str, float], part: str) -> Iterator[None]:
    started = time.perf_counter()
    yield
    seconds[part] = time.perf_counter() - started


def _known(step: dict[str, dict[str, float]]) -> dict[str, dict[str, float]]:
    return {
        name: {key: value for key, value in own.items() if math.isfinite(value)} for name, own in step.items()
    }


def _issued(settings: Settings, decision: Decision, window: Window) -> Issued:
    first, start = window.step(0, window.state), int(window.times[0])
    quantities = (
        {} if settings.advisory else step_of(with_derived(settings, as_fields([decision.step]), first), 0)
    )
    series = {name: float(values[0]) for name, values in first.series.items() if math.isfinite(values[0])}
    return Issued(start=start, end=start + window.step_s, series=series, quantities=_known(quantities))


def _schedule(outcome: Outcome, plant: PlantState, advisory: bool) -> Schedule:
    plan, window, rates = outcome.decision.plan, outcome.window, (0.0, 0.0)
    if plan:
        certificates, hours = plan.accounts.certificates, window.steps * window.step_hours
        rates = (
            plan.carbon.net_kg / hours,
            float((certificates["earned"] - certificates["owed"]).sum()) / hours,
        )
    fields = plan.fields if plan else as_fields([outcome.decision.step])
    # A unit that was told to stay off is known to be off, even if it never reports.
    commanded = {what: outcome.now for what in plant.unknown if what.endswith(".on") and not advisory}
    return Schedule(
        start=outcome.start,
        step_s=window.step_s,
        made_at=outcome.now,
        state=window.state,
        read_at=plant.read_at | commanded,
        fields={name: {key: values.tolist() for key, values in own.items()} for name, own in fields.items()},
        rates=rates,
    )
