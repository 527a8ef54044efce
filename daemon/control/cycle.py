"""The control cycle that the service, the demo and the backtest all run: read, book, decide and act."""

from collections import deque
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import structlog

from daemon.control import monitoring, records
from daemon.control.attempts import Attempts
from daemon.control.clock import is_on_clock, void_future
from daemon.control.decision import decide
from daemon.control.outcome import Outcome
from daemon.control.outlet import Outlet
from daemon.control.points import plan_points, setpoint_points
from daemon.control.schedule import Schedule
from daemon.database.base import Database, DatabaseError, Points
from daemon.database.journal import Journal
from daemon.database.outbox import Outbox
from daemon.inputs.bonus_budget import BudgetOutlook
from daemon.inputs.commands import HANDOVER_S, Commands
from daemon.inputs.estimator import Estimate, Memory, estimate
from daemon.inputs.forecasts import Forecasts
from daemon.inputs.observation import Observation, observe, observe_since
from daemon.ledger.ledger import Ledger
from daemon.links.process_image import ProcessImage
from daemon.runtime import SYSTEM, Runtime
from daemon.settings import Settings
from daemon.solving.job import Solve
from ies_model.core.base import Fields
from ies_model.core.calendar import HOUR_S, iso
from ies_model.core.window import Window
from ies_model.devices.component import load_name
from ies_model.events import Code, Event
from ies_model.state import DeviceState, State

log = structlog.get_logger(__name__)
ON_TIME_S = 30  # a step's first cycle that starts this soon plans the whole step
NO_REPLAN_S = 60  # this near a step's end, an event waits for the next cycle


class CycleInputs(NamedTuple):
    """Everything that a cycle reads, as one snapshot taken at its start."""

    now: int
    window: Window  # with the series, and no state yet
    observation: Observation
    memory: Memory
    last_plan: Schedule | None


class Cycle:
    """One site's model predictive controller. Each call of `run` is one control cycle.

    It has no timer: the caller says what time it is. The journal holds what must outlast a restart.
    """

    def __init__(
        self,
        settings: Settings,
        database: Database,
        journal: Journal,
        solve: Solve,
        runtime: Runtime = SYSTEM,
    ) -> None:
        self._runtime = runtime
        self.settings, self.database, self.journal, self._solve = settings, database, journal, solve
        self.ledger, self.outbox = Ledger(settings, journal, runtime), Outbox(journal, database, runtime)
        self._forecasts = Forecasts(settings, journal)
        self._outlook = BudgetOutlook(settings, journal, solve, runtime)
        self.outlet, self.image = Outlet(runtime), ProcessImage(lambda: settings)
        self.writes_plans = True  # a backtest has no use for them
        self.standing_warnings: list[Event] = []  # the caller's, repeated in each outcome
        self.last: Outcome | None = None
        self._observation = Observation(0)  # the latest
        self._has_read_database = False  # for that observation
        self._plant = Estimate()  # the latest
        self._passing_warnings: list[Event] = []  # those of `last` that are kept up to date between cycles
        self._receipts_at = 0  # when the receipts were last looked at
        self.memory: Memory | None = None  # also kept here, so that a full disk forgets no command
        self._checked_until = 0  # the database holds no cycle later than this
        self._replan_times: deque[int] = deque()  # of the last hour's event-triggered re-plans

    def run(self, now: int, trigger: str = "") -> Outcome:
        """Decide and issue the setpoints for the rest of the step that holds `now`.

        It sees nothing measured after `now`. `trigger` is the reason for a re-plan within the step.
        """
        attempts = Attempts(self._runtime)
        cycle = iso(self.settings.step_start(now))
        with structlog.contextvars.bound_contextvars(site=self.settings.name, cycle=cycle):
            with attempts.timed("read"):
                inputs = self._observe(now, attempts)
                plant = self._estimate(inputs, attempts)
            with attempts.timed("ledger"):
                state = self._book(inputs, plant, attempts)
            with attempts.timed("solve"):
                outcome = self._decide(inputs, plant, state, attempts, trigger)
            self._act(outcome, inputs.memory, attempts)
        return outcome

    def dry_run(self, now: int) -> Outcome:
        """Decide as `run` does, and issue nothing."""
        attempts = Attempts(self._runtime)
        inputs = self._observe(now, attempts)
        plant = self._estimate(inputs, attempts)
        return self._decide(inputs, plant, self._book(inputs, plant, attempts), attempts, "")

    def monitor(self, now: int, *, has_database: bool = True) -> str | None:
        """Make a monitoring pass: return the reason for an event-triggered re-plan, if there is one.

        It observes and estimates as a cycle does, but solves and writes nothing. Without the database, it
        goes by the links' polls.
        """
        last, settings = self.last, self.settings
        if not last or not self.memory or not last.now <= now < last.start + last.window.step_s:
            return None
        self.memory = self._with_receipts(self.memory, now)
        is_back = has_database and not self._has_read_database
        has_database = self._update_observation(now, has_database=has_database)
        if is_back and has_database:
            self.clear_warnings(Code.STORE_UNREADABLE)
        # Each SoC is tracked on from the last pass, which spares going over the step's readings again.
        beliefs = {
            name: belief.model_copy(update={"level": self._plant.beliefs.get(name, belief).level})
            for name, belief in self.memory.beliefs.items()
        }
        memory = self.memory.model_copy(update={"beliefs": beliefs})
        self._plant = estimate(
            settings, self._observation, memory, replace(last.window, elapsed_s=now - last.start)
        )
        self.outlet.take_estimate(self._plant, now)
        while self._replan_times and not 0 <= now - self._replan_times[0] < HOUR_S:
            self._replan_times.popleft()
        is_near_the_end = now >= last.start + last.window.step_s - NO_REPLAN_S
        if is_near_the_end or len(self._replan_times) >= settings.supervision.replans_per_hour:
            return None
        if is_back and has_database and last.decision.plan is None:
            return "the store is back"
        trigger = monitoring.plant_trigger(settings, last, self._plant)
        with suppress(DatabaseError):  # the next cycle reports it
            if has_database and not trigger:
                return monitoring.series_trigger(settings, self.database, last, now)
        return trigger

    def _update_observation(self, now: int, *, has_database: bool) -> bool:
        """Add the new readings. Return whether the database could be read for them."""
        settings = self.settings
        with suppress(DatabaseError):
            if has_database:
                readings = self.image.over(self.database)
                if self._has_read_database:
                    self._observation = observe_since(settings, readings, self._observation, now)
                else:
                    self._observation = observe(settings, readings, now)
                self._has_read_database = True
                return True
        self._observation = observe_since(settings, self.image.over(None), self._observation, now)
        self._has_read_database = False
        return False

    @property
    def observation(self) -> Observation:
        """The latest readings."""
        return self._observation

    def warnings_now(self) -> list[Event]:
        """The last cycle's warnings, with those about the plant as of the last monitoring pass."""
        lasting = (
            [event for event in self.last.warnings if event not in self._passing_warnings]
            if self.last
            else []
        )
        return [*lasting, *self._plant.warnings]

    def clear_warnings(self, *codes: Code) -> None:
        """Take the last cycle's warnings with these codes out of `warnings_now`, as their cause is over."""
        over = [event for event in self.last.warnings if event.code in codes] if self.last else []
        self._passing_warnings = [*self._passing_warnings, *over]

    def recalled_commands(self) -> Commands:
        """The recent commands, also those of an earlier process."""
        with suppress(Exception):  # a damaged journal, which the cycle reports
            return (self.memory or records.recall_memory(self.journal)).commands
        return Commands()

    def _with_receipts(self, memory: Memory, now: int) -> Memory:
        """The memory with a gap for each device whose command is not in force, and the wrong meters."""
        memory = memory.model_copy(update={"wrong_meters": self.outlet.wrong_meters()})
        since, self._receipts_at = min(self._receipts_at, now), now
        if (devices := self.outlet.not_in_force()) is None:
            devices, since = self.outlet.left_to_watchdogs(), min(memory.at + HANDOVER_S, now)
            if not devices:
                return memory
        return memory.model_copy(update={"commands": memory.commands.with_gaps(devices, since, now)})

    def _observe(self, now: int, attempts: Attempts) -> CycleInputs:
        """Read the forecasts, the telemetry and what earlier cycles left in the journal."""
        settings = self.settings
        start = settings.step_start(now)
        on_clock = is_on_clock(settings, now, self._runtime)
        attempts.warnings += self.standing_warnings
        if on_clock and not 0 < self._checked_until <= start:
            attempts.warnings += attempts.with_database(lambda: void_future(settings, self.database, now), [])
        attempts.with_database(lambda: self._forecasts.refresh(self.database, now, attempts.warnings), None)
        readings = self.image.over(self.database)
        observation = attempts.with_database(
            lambda: observe(settings, readings, now, look_ahead=on_clock), None
        )
        self._has_read_database = observation is not None
        self._observation = observation or observe(settings, self.image.over(None), now)
        if observation:
            self._checked_until = start if on_clock else 0
            attempts.warnings += self._empty_database_warnings(observation)
        unknown = {name: np.full(settings.horizon.steps, np.nan) for name in settings.series}
        series = attempts.run(lambda: self._forecasts.for_horizon(now, attempts.warnings), unknown)
        memory = self.memory or attempts.run(lambda: records.recall_memory(self.journal), Memory())
        memory = self._with_receipts(records.as_of(settings, memory, now, self._runtime), now)
        is_on_time = now - start <= ON_TIME_S and not memory.commands.covers(start)
        window = settings.window(start, settings.horizon.steps, series, State())
        return CycleInputs(
            now,
            replace(window, elapsed_s=0 if is_on_time else now - start),
            self._observation,
            memory,
            attempts.run(lambda: records.recall_plan(self.journal, now), None),
        )

    def _empty_database_warnings(self, observation: Observation) -> list[Event]:
        """Warn if the database has nothing of this site. A mistyped name must not pass for a new site."""
        settings = self.settings
        needs_data = settings.series or any(device.state_telemetry for device in settings.devices.values())
        has_data = self._forecasts.has_values or any(
            len(readings.times) for readings in observation.readings.values()
        )
        if (self.database.is_new and not self.last) or (needs_data and not has_data):
            return [
                Event(
                    Code.STORE_EMPTY,
                    f"{self.database.description} holds nothing of {settings.name}; check both names",
                )
            ]
        return []

    def _estimate(self, inputs: CycleInputs, attempts: Attempts) -> Estimate:
        """Estimate the plant's state. If that fails, it is unknown, and the rule-based fallback follows."""
        settings, window = self.settings, inputs.window
        plant = attempts.run(lambda: estimate(settings, inputs.observation, inputs.memory, window), None)
        return plant or Estimate.of_nothing(settings)

    def _book(self, inputs: CycleInputs, plant: Estimate, attempts: Attempts) -> State:
        """Book the steps that have ended. Return the state to plan from, with the ledger's positions."""
        attempts.with_database(lambda: self.ledger.update(self.database, inputs.now, attempts.warnings), None)
        rates = inputs.last_plan.rates if inputs.last_plan else (0, 0)
        state = attempts.run(
            lambda: self.ledger.state(plant.devices, inputs.now, rates, attempts.warnings),
            State(devices=plant.devices),
        )
        database = self.database if self._has_read_database else None
        return attempts.run(
            lambda: self._outlook.added(state, database, inputs.window, inputs.now, attempts.warnings), state
        )

    def _decide(
        self, inputs: CycleInputs, plant: Estimate, state: State, attempts: Attempts, trigger: str
    ) -> Outcome:
        """Choose this step's setpoints, from a new plan or a fallback."""
        window = replace(inputs.window, state=_with_measured_loads(state, plant))
        outlook_series: Fields = attempts.run(lambda: self._forecasts.outlook.for_window(window), {})
        window = replace(window, series={**window.series, **outlook_series})
        decision, window = decide(self.settings, window, plant, self._solve, inputs.last_plan)
        warnings = [*attempts.warnings, *plant.warnings, *decision.warnings(self.settings, window)]
        planned_at = None
        if decision.plan:
            planned_at = inputs.now
        elif inputs.last_plan:
            planned_at = inputs.last_plan.made_at
        return Outcome(
            self.settings,
            inputs.now,
            window,
            decision,
            list(dict.fromkeys(warnings)),
            planned_at,
            attempts.seconds,
            plant=plant,
            trigger=trigger,
            on_clock=is_on_clock(self.settings, inputs.now, self._runtime),
        )

    def _act(self, outcome: Outcome, before: Memory, attempts: Attempts) -> None:
        """Commit the outcome to the journal, then send it to the plant and to the database."""
        settings = self.settings
        if outcome.trigger:
            self._replan_times.append(outcome.now)
        memory = self.memory = records.memory_after(settings, outcome, before)
        self.last, self._plant, self._passing_warnings = outcome, outcome.plant, outcome.plant.warnings
        setpoints = [] if settings.advisory else setpoint_points(settings, outcome, before.commands)
        with attempts.timed("write"):
            self._commit_and_issue(outcome, memory, setpoints)
            outcome.warnings += self.outbox.drain() + self.outbox.drop_excess()
            troubles = self.outlet.finish(is_stored=not self.outbox.backlog)
        self._passing_warnings = [*outcome.plant.warnings, *troubles]
        outcome.warnings += [event for event in troubles if event.code != Code.STORE_UNWRITABLE]
        outcome.backlog, outcome.dead_letters = self.outbox.backlog, self.dead_letters
        with self.journal.transaction():
            self.journal.queue([outcome.record()])
            self._note_deliveries(outcome, memory)
        if not outcome.backlog:
            outcome.warnings += self.outbox.drain(retry_dead_letters=False)
        outcome.log(log)

    def _commit_and_issue(self, outcome: Outcome, memory: Memory, setpoints: list[Points]) -> None:
        with self.outlet.issuing:
            setpoints = self.outlet.gated(outcome, setpoints)
            try:
                with self.journal.transaction():
                    self.journal.queue(setpoints)
                    self._record(outcome, memory)
            except Exception as error:  # a full disk, say, fails the cycle, but the plant gets its setpoints
                failure: Exception | None = error
            else:
                failure = None
            self.outlet.issue(setpoints, is_in_outbox=True)
        if failure:
            self.outlet.finish(is_stored=False)
            self.database.write(setpoints)
            raise failure

    def _note_deliveries(self, outcome: Outcome, memory: Memory) -> None:
        """Remember which commands have not arrived, within the caller's transaction."""
        self._receipts_at = outcome.now
        if (devices := self.outlet.not_in_force()) is not None:
            start = outcome.start + outcome.window.elapsed_s
            commands = memory.commands.with_gaps(devices, start, outcome.now)
            if commands.gaps != memory.commands.gaps:
                self.memory = memory.model_copy(update={"commands": commands})
                records.keep_memory(self.journal, self.memory)

    @property
    def dead_letters(self) -> int:
        """How many batches are in the dead-letter queues, because the database refused them."""
        return self.outbox.dead_letters + self.ledger.outbox.dead_letters

    def _record(self, outcome: Outcome, memory: Memory) -> None:
        """Write the issued step, the plan and the memory to the journal, within the caller's transaction."""
        self.ledger.issue(outcome.window, outcome.decision.expected, outcome.now)
        if outcome.decision.plan and self.writes_plans:
            self.journal.queue(
                list(plan_points(self.settings, outcome.decision.plan, outcome.window, outcome.now))
            )
        records.keep(self.settings, self.journal, outcome, memory)


def _with_measured_loads(state: State, plant: Estimate) -> State:
    """The state with a correction for each load that the estimator takes as measured."""
    devices = dict(state.devices)
    for carrier, extra_kw in plant.extra_load_kw.items():
        load = devices.get(load_name(carrier), DeviceState())
        devices[load_name(carrier)] = load.model_copy(update={"extra_kw": extra_kw})
    return state.model_copy(update={"devices": devices})
