"""The site controller: everything that decides for one site, with no thread, socket or wall clock of its own.

A driver calls `run_due_cycles` at each step boundary, and each of `periodic_jobs` at its interval.
The service does so with APScheduler and real `Ports`, the simulator with a virtual clock and simulated ones.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import NamedTuple
from urllib.parse import quote

import structlog

from daemon.control.alarms.manager import ALARMS_EVERY_S, AlarmManager
from daemon.control.clock import ClockReading
from daemon.control.command_path import balanced_by_service
from daemon.control.connections import SiteConnections
from daemon.control.coordination import Coordination
from daemon.control.lease import RENEW_EVERY_S
from daemon.control.operator_overrides import OperatorOverrideTracker
from daemon.control.outcome import Outcome
from daemon.database.base import Points
from daemon.inputs.observation import Observation
from daemon.links.ports import Ports
from daemon.links.site import Links
from daemon.settings import Settings
from daemon.solving.job import Solve
from ies_model.core.calendar import iso
from ies_model.events import Code, Event

log = structlog.get_logger(__name__)
BACKLOG_RETRY_S = 30
OVERRIDES_EVERY_S = 5
READINGS_EVERY_S = 4  # how often polled readings go to the database
GUARD_EVERY_S = 20  # how often the gate looks at the meter where no storage balances
OVERDUE_S = 300  # after its step's length, a cycle counts as missed
STANDS_BY = Event(Code.STANDBY, "another service may be running this site; this one takes over once none is")
NO_DATABASE = Event(Code.STORE_UNWRITABLE, "the database does not answer")


class PeriodicJob(NamedTuple):
    """Work to be done at an interval. A run is skipped while the last one goes on; other jobs do not wait."""

    name: str  # without spaces
    every_s: float
    work: Callable[[], None]
    starts_at_once: bool = False


class SiteController:
    """Runs one site: its cycles, monitoring passes, real-time balancing, links, overrides, alarms and outbox.

    Its jobs run side by side, and any may wait for a link or the database. Only one cycle runs at a time.
    """

    def __init__(self, settings: Settings, solve: Solve, ports: Ports, *, reaches_plant: bool = True) -> None:
        """Open the site's journal, links and database. Without `reaches_plant`, no link is opened."""
        self.settings, self.solve, self._reaches_plant = settings, solve, reaches_plant
        self._ports, self._runtime = ports, ports.runtime
        self.last: Outcome | None = None
        self.last_planned: Outcome | None = None  # the last one that has a plan
        self._alive = ClockReading.now(self._runtime)  # the start, and then the last cycle that completed
        self.completed_at: float | None = None
        self.on_cycle: Callable[[Settings, Outcome | None], None] = lambda *_: None
        self._busy = self._runtime.lock()
        self.alarms = AlarmManager(lambda: self.settings, ports)
        self._is_continuous = self._has_failed = False
        overrides = self._operator_overrides = OperatorOverrideTracker(self._runtime)
        self._connections = SiteConnections(lambda: self.settings, solve, ports, reaches_plant=reaches_plant)
        self.image, self.recorder = self._connections.image, self._connections.recorder
        try:
            self._coordination = Coordination(self._connections.journal, ports, lambda: self.links.heartbeats)
            effective = overrides.effective_settings(settings)
            self._connections.open(overrides.link_settings, effective)
        except BaseException:
            self._connections.close_files()
            raise

    @property
    def links(self) -> Links:
        return self._connections.links

    def update_settings(self, settings: Settings) -> None:
        """Take the settings of a reloaded site file. The next cycle connects with them."""
        self.settings = settings

    @property
    def effective_settings(self) -> Settings:
        """The settings that the cycles use, which include the operator overrides."""
        return self._connections.cycle.settings

    def _adopt_settings(self, settings: Settings) -> None:
        """Reconnect if a reload or an operator override has changed the settings."""
        connections, overrides, before = self._connections, self._operator_overrides, self._connections.path
        effective = overrides.effective_settings(settings)
        connections.adopt(overrides.link_settings, effective, overrides.warnings)
        if self._is_continuous:
            connections.path.close_the_loops(connections.cycle.recalled_commands(), before)

    # --- Cycles

    def run_due_cycles(
        self,
        is_stopping: Callable[[], bool],
        admitted: Callable[[], AbstractContextManager[object]] = nullcontext,
    ) -> None:
        """Run a cycle, and another if a step boundary or a reload came while it ran.

        Each runs within `admitted`, by which a fleet limits how many start at once.
        """
        done, self._is_continuous = None, True
        while not is_stopping():
            due = (self.settings.step_start(self._runtime.now()), id(self.settings))
            if due == done:
                break
            now = int(self._runtime.now())
            with admitted():
                self.run_cycle(now)
            done = due

    def run_cycle(self, now: int) -> Outcome | None:
        """Run one cycle, after any that is under way. Return None if it fails, or this service stands by."""
        with self._busy:
            outcome = self._run(now)
        if outcome and outcome.on_clock and self._reaches_plant and not self._is_continuous:
            self.alarms.settle(self.alarm_events())
        return outcome

    def _run(self, now: int, trigger: str = "", *, may_retry: bool = True) -> Outcome | None:
        """Run a cycle, and once more if the journal had to be replaced. The caller holds `_busy`."""
        settings = self.settings
        try:
            if not (self._is_continuous and self._coordination.lease.has_looked):
                self.coordinate()
            self._adopt_settings(settings)
            now = self._poll_first(now)
            if self.is_standby():
                log.info(
                    "cycle complete",
                    site=settings.name,
                    cycle=iso(settings.step_start(now)),
                    status="standby",
                )
                return None
            self._start_writing()
            outcome = self.last = self._connections.cycle.run(now, trigger)
            if outcome.decision.plan:
                self.last_planned = outcome
            self._coordination.lease.note_a_command()
            self.completed_at, self._alive = self._runtime.now(), ClockReading.now(self._runtime)
            if outcome.on_clock:
                self.alarms.note_cycle(outcome)
        except Exception:
            log.exception("cycle failed", site=settings.name, cycle=iso(settings.step_start(now)))
            outcome = None
        else:
            self._connections.journal.warnings.clear()  # this cycle has reported them
        if may_retry and self._connections.replace_journal_if_damaged(outcome):
            return self._run(now, trigger, may_retry=False)
        self._has_failed = outcome is None
        self.on_cycle(settings, outcome)
        return outcome

    def _poll_first(self, now: int) -> int:
        """Poll each new link, so that a cycle starts from the plant as it is. Return the cycle's time."""
        has_polled = self._connections.poll_new_links(
            is_database_down=self._coordination.is_database_down, is_first_cycle=not self.last
        )
        clock = int(self._runtime.now())
        is_same_step = self.settings.step_start(clock) == self.settings.step_start(now)
        return max(now, clock) if has_polled and is_same_step else now  # or it would not see those polls

    # --- One writer

    def coordinate(self) -> None:
        """Renew the lease, and share the operator overrides with the site's other services."""
        if self._reaches_plant:
            self._operator_overrides.have_changed(self.settings)  # or sharing would mend the file unseen
            self._coordination.update(self.settings)
            self.is_standby()

    def is_standby(self) -> bool:
        """Whether another service is the site's writer. If so, this one stops commanding at once."""
        if not self._coordination.is_standby():
            return False
        if not self.stands_by:
            log.error(str(STANDS_BY.code), site=self.settings.name, detail=STANDS_BY.detail)
        self._alive, self.last = ClockReading.now(self._runtime), None
        self._connections.stand_by()
        return True

    def _start_writing(self) -> None:
        if self.stands_by:
            log.info("taking over from the other service", site=self.settings.name)
        # A site that its file makes advisory writes nothing, not even to release the plant.
        handed_over_at = None if self.settings.advisory else self._operator_overrides.handed_over_at
        self._connections.start_writing(handed_over_at)

    # --- The jobs between cycles

    def periodic_jobs(self) -> Iterator[PeriodicJob]:
        """The jobs between cycles, for the present settings."""
        settings, supervision = self.settings, self.settings.supervision
        yield PeriodicJob("lease", RENEW_EVERY_S, self.coordinate)
        yield PeriodicJob("backlog", BACKLOG_RETRY_S, self.deliver_backlog)
        yield PeriodicJob("setpoints", BACKLOG_RETRY_S, lambda: self.links.database.rewrite())
        yield PeriodicJob("look", supervision.look_every_s, self.monitor)
        yield PeriodicJob("holds", OVERRIDES_EVERY_S, self.apply_operator_overrides)
        yield PeriodicJob("alarms", ALARMS_EVERY_S, self.update_alarms)
        for name, link in settings.buses.items():
            yield PeriodicJob(f"link.{quote(name)}", link.every_s, partial(self.serve_link, name))
        if settings.buses:
            yield PeriodicJob("readings", READINGS_EVERY_S, self.recorder.deliver)
        if settings.mqtt or len(settings.links) > len(settings.buses):
            yield PeriodicJob("brokers", OVERRIDES_EVERY_S, lambda: self.links.catch_up_with_brokers())
        every_s = supervision.regulate_every_s if balanced_by_service(settings) else GUARD_EVERY_S
        yield PeriodicJob("regulate", every_s, self.balance)

    @contextmanager
    def _if_idle(self) -> Iterator[bool]:
        """Whether no cycle is running. If none is, none starts within the block."""
        is_idle = self._busy.acquire(blocking=False)
        try:
            yield is_idle
        finally:
            if is_idle:
                self._busy.release()

    def apply_operator_overrides(self) -> None:
        """Re-plan at once for changed overrides or a take-over, regardless of the limit on re-plans."""
        with self._if_idle() as is_idle:
            if is_idle and self.stands_by and not self.is_standby():
                self._run(int(self._runtime.now()), "the other service has stopped")
            elif is_idle and self.last and self._operator_overrides.have_changed(self.settings):
                self._run(int(self._runtime.now()), "a hold was set or released")

    def serve_link(self, name: str) -> None:
        """Poll one field bus, and repeat its setpoints."""
        if link := self.links.buses.get(name):
            link.poll()
            if not self.is_standby():
                link.send()

    def monitor(self) -> None:
        """Make a monitoring pass, and re-plan if it finds a trigger. It is skipped while a cycle runs."""
        with self._if_idle() as is_idle:
            if is_idle and self.last:
                now = int(self._runtime.now())
                if trigger := self._connections.cycle.monitor(
                    now, has_database=not self.links.database.troubles
                ):
                    self._run(int(self._runtime.now()), trigger)

    def balance(self) -> None:
        """Make one pass of real-time control."""
        self._is_continuous = True
        if self.last:
            self._connections.path.close_the_loops(self._connections.cycle.recalled_commands())
            self._connections.path.correct()

    def deliver_backlog(self) -> None:
        """Retry the outbox. Polls that the database cannot take join it, so that they outlast a restart."""
        with self._if_idle() as is_idle:
            if not (is_idle and (last := self.last)):
                return
            journal, cycle = self._connections.journal, self._connections.cycle
            if self.recorder.is_database_down:
                with journal.transaction():
                    self.recorder.hand_over(journal.queue)
            if cycle.outbox.backlog:
                warnings = cycle.outbox.drain()
                last.backlog, last.dead_letters = cycle.outbox.backlog, cycle.dead_letters
                if not last.backlog:
                    self.links.database.rewrite()
                    cycle.clear_warnings(Code.STORE_UNWRITABLE, Code.STORE_UNREADABLE)
                    log.info("backlog delivered", site=self.settings.name, warnings=warnings)

    # --- What it shows

    def valid_setpoints(self) -> dict[str, Points]:
        """Each device's last setpoint, if it is still valid."""
        return self._connections.path.valid_setpoints()

    def events(self) -> list[Event]:
        """What is wrong now: the last cycle's warnings, brought up to date by what has been seen since."""
        if self.stands_by:
            return [STANDS_BY, *self.links.troubles]
        overrides = self._operator_overrides.in_force()
        events = [*self._connections.cycle.warnings_now(), *self._connections.path.events(overrides)]
        events += self._operator_overrides.warnings
        waited_s = self._operator_overrides.hand_over_known_s
        if waited_s is not None and self._reaches_plant and not self.settings.advisory:
            events += self._connections.path.hand_over_events(waited_s)
        if self.links.settings.advisory and self._coordination.is_database_down:
            events.append(NO_DATABASE)  # with no setpoints to write, only the lease finds that out
        return list(dict.fromkeys(events))

    @property
    def stands_by(self) -> bool:
        """Whether it stood by when it last looked. Unlike `is_standby`, asking changes nothing."""
        return self._connections.stands_by

    @property
    def is_handed_over(self) -> bool:
        """Whether an operator has handed the plant to local control."""
        return self._operator_overrides.handed_over_at is not None

    @property
    def observation(self) -> Observation:
        """The readings as of the last cycle or monitoring pass."""
        return self._connections.cycle.observation

    def alarm_events(self) -> list[Event]:
        """`events`, and what only an alarm says: that there is no plan, or no cycle."""
        events, last = self.events(), self.last
        step_s = last.window.step_s if last else self.settings.horizon.step_s
        if self._has_failed:
            events.append(Event(Code.NO_CYCLE, "the last cycle failed"))
        elif self._runtime.monotonic() - self._alive.monotonic > step_s + OVERDUE_S:
            events.append(Event(Code.NO_CYCLE, "a cycle is overdue"))
        if last and not last.decision.plan:
            events.append(Event(Code.FALLBACK, last.decision.reason))
            events += last.fallback_shortfalls()
        return events

    def update_alarms(self) -> None:
        """Raise, clear and send alarms. Only the site's writer does, and only once it knows the plant."""
        if self.stands_by:
            self.alarms.stand_by()
            return
        self._operator_overrides.have_changed(self.settings)  # a long cycle may hold one up unseen
        events = self.alarm_events()
        if (
            not self._connections.cycle.last
        ):  # a cycle with new settings has not looked yet, so nothing may clear
            events += [alarm.event for alarm in self.alarms.standing()]
        if self.last or any(event.code == Code.NO_CYCLE for event in events):
            self.alarms.update(events)

    def is_healthy(self) -> bool:
        """Whether it has started, completed a cycle or stood by within the last two steps."""
        return self._alive.is_within(2 * self.settings.horizon.step_s, self._runtime)

    def close(self) -> None:
        if self._busy.acquire(blocking=False):  # a cycle that is stuck keeps its files until the process ends
            self._connections.close_links()
            self._coordination.release()
            self._connections.close_files()
