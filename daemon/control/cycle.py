"""One cycle: observe, estimate, book, decide, act. The service, the demo and the backtest all run this."""

import threading
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import structlog

from daemon.control import records, watch
from daemon.control.attempts import Attempts
from daemon.control.clock import is_on_clock, void_future
from daemon.control.decision import decide
from daemon.control.outcome import Outcome
from daemon.control.points import plan_points, setpoint_points
from daemon.control.schedule import Schedule
from daemon.database.base import Database, DatabaseError, Points
from daemon.database.journal import Journal
from daemon.database.outbox import Outbox
from daemon.inputs.bonus_budget import BudgetOutlook
from daemon.inputs.estimator import Estimate, Memory, estimate
from daemon.inputs.forecasts import Forecasts
from daemon.inputs.observation import Observation, observe, observe_since
from daemon.ledger.ledger import Ledger
from daemon.settings import Settings
from daemon.solving.job import Solve
from ies_model.core.base import Fields
from ies_model.core.calendar import HOUR_S, iso
from ies_model.core.window import Window
from ies_model.events import Code, Event
from ies_model.state import State

log = structlog.get_logger(__name__)
ON_TIME_S = 30  # a step's first cycle that starts this soon plans the whole step
LAST_CALL_S = 60  # this near a step's end, news waits for the next cycle


class Image(NamedTuple):
    """All that a cycle knows, read once."""

    now: int
    window: Window  # with the series, and no state yet
    observation: Observation
    memory: Memory
    last_plan: Schedule | None


class Cycle:
    def __init__(self, settings: Settings, database: Database, journal: Journal, solve: Solve) -> None:
        self.settings, self.database, self.journal, self._solve = settings, database, journal, solve
        self.ledger, self.outbox = Ledger(settings, journal), Outbox(journal, database)
        self._forecasts = Forecasts(settings, journal)
        self._outlook = BudgetOutlook(settings, journal, solve)
        self.publish: Callable[[list[Points]], list[Event]] = lambda _: []  # to the plant; returns warnings
        self.writes_plans = True  # a backtest has no use for them
        self.standing_warnings: list[Event] = []
        self.issuing = threading.Lock()  # held by whoever writes setpoints
        self.last: Outcome | None = None
        self._observation: Observation | None = None  # the latest; None if the store could not be read
        self._memory: Memory | None = None  # also kept here, so that a full disk forgets no command
        self._checked_until = 0  # the store holds no cycle later than this
        self._replans: deque[int] = deque()

    def run(self, now: int, trigger: str = "") -> Outcome:
        """Decides what is left of the step that holds `now`, seeing nothing measured later."""
        tried, cycle = Attempts(), iso(self.settings.step_start(now))
        with structlog.contextvars.bound_contextvars(site=self.settings.name, cycle=cycle):
            with tried.timed("read"):
                image = self._observe(now, tried)
                plant = self._estimate(image, tried)
            with tried.timed("ledger"):
                state = self._book(image, plant, tried)
            with tried.timed("solve"):
                outcome = self._decide(image, plant, state, tried, trigger)
            with self.issuing:
                self._act(outcome, image.memory, tried)
        return outcome

    def monitor(self, now: int) -> str | None:
        """A reason to plan again within the step, if there is one. It solves and writes nothing."""
        last, settings = self.last, self.settings
        while self._replans and not 0 <= now - self._replans[0] < HOUR_S:
            self._replans.popleft()
        if not last or not self._memory or len(self._replans) >= settings.supervision.replans_per_hour:
            return None
        if not last.now <= now < last.start + last.window.step_s - LAST_CALL_S:
            return None
        try:
            if self._observation is None:
                self._observation = observe(settings, self.database, now)
                if last.decision.plan is None:
                    return "the store is back"
            self._observation = observe_since(settings, self.database, self._observation, now)
            window = replace(last.window, elapsed_s=now - last.start)
            plant = estimate(settings, self._observation, self._memory, window)
            news = watch.news_of_the_plant(settings, last, plant)
            return news or watch.news_of_the_series(settings, self.database, last, now)
        except DatabaseError:
            return None  # the next cycle says so

    def _observe(self, now: int, tried: Attempts) -> Image:
        settings, start, on_clock = (
            self.settings,
            self.settings.step_start(now),
            is_on_clock(self.settings, now),
        )
        tried.warnings += self.standing_warnings
        if on_clock and not 0 < self._checked_until <= start:
            tried.warnings += tried.stored(lambda: void_future(settings, self.database, now), [])
        tried.stored(lambda: self._forecasts.refresh(self.database, now, tried.warnings), None)
        self._observation = tried.stored(
            lambda: observe(settings, self.database, now, look_ahead=on_clock), None
        )
        if self._observation:
            self._checked_until = start if on_clock else 0
            tried.warnings += self._is_the_store_empty(self._observation)
        unknown = {name: np.full(settings.horizon.steps, np.nan) for name in settings.series}
        series = tried.local(lambda: self._forecasts.for_horizon(now, tried.warnings), unknown)
        memory = self._memory or tried.local(lambda: records.recall_memory(self.journal), Memory())
        memory = records.as_of(settings, memory, now)
        is_on_time = now - start <= ON_TIME_S and not memory.commands.covers(start)
        window = settings.window(start, settings.horizon.steps, series, State())
        return Image(
            now,
            replace(window, elapsed_s=0 if is_on_time else now - start),
            self._observation or Observation(now),
            memory,
            tried.local(lambda: records.recall_plan(self.journal, now), None),
        )

    def _is_the_store_empty(self, observation: Observation) -> list[Event]:
        """A mistyped name must not pass for a new site."""
        settings = self.settings
        needs_data = settings.series or any(device.state_telemetry for device in settings.devices.values())
        has_data = self._forecasts.has_values or any(len(own.times) for own in observation.readings.values())
        if (self.database.is_new and not self.last) or (needs_data and not has_data):
            return [
                Event(
                    Code.STORE_EMPTY,
                    f"{self.database.description} holds nothing of {settings.name}; check both names",
                )
            ]
        return []

    def _estimate(self, image: Image, tried: Attempts) -> Estimate:
        """If that fails, nothing is known, and the safe rule says so."""
        settings, window = self.settings, image.window
        plant = tried.local(lambda: estimate(settings, image.observation, image.memory, window), None)
        return plant or Estimate.of_nothing(settings)

    def _book(self, image: Image, plant: Estimate, tried: Attempts) -> State:
        tried.stored(lambda: self.ledger.update(self.database, image.now, tried.warnings), None)
        rates = image.last_plan.rates if image.last_plan else (0, 0)
        state = tried.local(
            lambda: self.ledger.state(plant.devices, image.now, rates, tried.warnings),
            State(devices=plant.devices),
        )
        database = self.database if self._observation else None
        return tried.local(
            lambda: self._outlook.added(state, database, image.window, image.now, tried.warnings), state
        )

    def _decide(self, image: Image, plant: Estimate, state: State, tried: Attempts, trigger: str) -> Outcome:
        window = replace(image.window, state=state)
        learnt: Fields = tried.local(lambda: self._forecasts.outlook.for_window(window), {})
        window = replace(window, series={**window.series, **learnt})
        decision, window = decide(self.settings, window, plant, self._solve, image.last_plan)
        warnings = [*tried.warnings, *plant.warnings, *(decision.plan.warnings if decision.plan else [])]
        planned_at = image.now if decision.plan else image.last_plan.made_at if image.last_plan else None
        return Outcome(
            self.settings,
            image.now,
            window,
            decision,
            list(dict.fromkeys(warnings)),
            planned_at,
            tried.seconds,
            plant=plant,
            trigger=trigger,
            on_clock=is_on_clock(self.settings, image.now),
        )

    def _act(self, outcome: Outcome, before: Memory, tried: Attempts) -> None:
        settings = self.settings
        self._replans += [outcome.now] * bool(outcome.trigger)
        self.last, self._memory = outcome, records.memory_after(settings, outcome, before)
        setpoints = [] if settings.advisory else setpoint_points(settings, outcome, before.commands)
        with tried.timed("write"):
            try:
                with self.journal.transaction():
                    self.journal.queue(setpoints)
                    self._record(outcome, self._memory)
            except Exception:  # a full disk, say, fails the cycle, but the plant still gets its setpoints
                self.publish(setpoints)
                self.database.write(setpoints)
                raise
            outcome.warnings += self.publish(setpoints) + self.outbox.drain() + self.outbox.drop_excess()
        outcome.backlog, outcome.set_aside = self.outbox.backlog, self.set_aside
        with self.journal.transaction():
            self.journal.queue([outcome.record()])
        if not outcome.backlog:
            outcome.warnings += self.outbox.drain(retry_dead_letters=False)
        outcome.log(log)

    @property
    def set_aside(self) -> int:
        """Batches that the store refuses."""
        return self.outbox.dead_letters + self.ledger.outbox.dead_letters

    def _record(self, outcome: Outcome, memory: Memory) -> None:
        self.ledger.issue(outcome.window, outcome.decision.step, outcome.now)
        if outcome.decision.plan and self.writes_plans:
            self.journal.queue(
                list(plan_points(self.settings, outcome.decision.plan, outcome.window, outcome.now))
            )
        records.keep(self.settings, self.journal, outcome, memory)
