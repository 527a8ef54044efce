"""The site controller: everything that decides for one site, with no thread, socket or wall clock of its own.

A driver calls `run_due_cycles` at each step boundary, and each of `periodic_jobs` at its interval.
The service does so with APScheduler and real `Ports`, the simulator with a virtual clock and simulated ones.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from functools import partial
from typing import NamedTuple
from urllib.parse import quote

import structlog

from daemon.control.alarms.manager import ALARMS_EVERY_S, AlarmManager
from daemon.control.clock import ClockReading
from daemon.control.command_path import CommandPath, balanced_by_service
from daemon.control.coordination import Coordination
from daemon.control.cycle import Cycle
from daemon.control.lease import RENEW_EVERY_S
from daemon.control.operator_overrides import OperatorOverrideTracker
from daemon.control.outcome import Outcome
from daemon.database.base import Points
from daemon.database.journal import Journal
from daemon.database.sqlite_file import DiskError
from daemon.inputs.observation import Observation
from daemon.links.ports import Ports
from daemon.links.process_image import Polled, ProcessImage
from daemon.links.recorder import Recorder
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
        self._connections = ExitStack()
        self._standing_warnings: list[Event] = []
        self.alarms = AlarmManager(lambda: self.settings, ports)
        self._must_connect = False  # the cycle's journal was replaced, or another service has had a turn
        self._is_continuous = self._has_polled = self._stood_by = self._has_failed = False
        self._operator_overrides = OperatorOverrideTracker(self._runtime)
        self.image, self.recorder = (
            ProcessImage(lambda: self.settings),
            Recorder(lambda: self.settings, ports),
        )
        self._journal = self._open_journal()
        try:
            self._coordination = Coordination(self._journal, ports, lambda: self.links.heartbeats)
            effective = self._operator_overrides.effective_settings(settings)
            self._path = self._open_links(self._operator_overrides.link_settings)
            self._cycle = self._connect(effective)
        except BaseException:
            self._journal.close()
            raise

    # --- Connections

    def _open_journal(self) -> Journal:
        try:
            return Journal(self.settings.folder)
        except DiskError as error:  # InfluxDB has the ledger, and the plant needs its setpoints
            if not self.settings.store.url:
                raise
            text = f"running from memory until a restart: {error}"
            self._standing_warnings = [Event(Code.STATE_UNWRITABLE, text)]
            return Journal(None)

    def _open_links(self, settings: Settings) -> CommandPath:
        self.links = Links(settings, self._record, self._ports, reach_plant=self._reaches_plant)
        return CommandPath(self.links, self.image, self.recorder, self._ports)

    def _record(self, store_every_s: int, time: int, polled: Polled) -> None:
        self.image.record(time, polled)
        if not self._stood_by:
            self.recorder.record(store_every_s, time, polled)

    def _connect(self, settings: Settings) -> Cycle:
        """Open the database anew, and build the cycle on it."""
        self._connections.close()
        database = self._connections.enter_context(closing(self._ports.database(settings)))
        cycle = Cycle(settings, database, self._journal, self.solve, self._runtime)
        cycle.image = self.image
        return cycle

    def update_settings(self, settings: Settings) -> None:
        """Take the settings of a reloaded site file. The next cycle connects with them."""
        self.settings = settings

    @property
    def effective_settings(self) -> Settings:
        """The settings that the cycles use, which include the operator overrides."""
        return self._cycle.settings

    def _adopt_settings(self, settings: Settings) -> None:
        """Reconnect if a reload or an operator override has changed the settings.

        An override leaves the links open, so the heartbeat goes on. A hand-over to local control ends it.
        """
        before = self._path
        effective = self._operator_overrides.effective_settings(settings)
        if self.links.settings is not (for_links := self._operator_overrides.link_settings):
            expired = before.expire_setpoints() if self._operator_overrides.is_handed_over else []
            handed_over = self.links.hand_over(for_links)
            before.close()
            self.recorder.disconnect()
            self._path, self._has_polled = self._open_links(for_links), False
            self.links.take_over(handed_over)
            with self._journal.transaction():
                self._journal.queue(expired)
        if self._cycle.settings is not effective or self._must_connect:
            memory = None if self._stood_by else self._cycle.memory
            self._cycle, self._must_connect = self._connect(effective), False
            self._cycle.memory = memory
        self._cycle.outlet = self._path
        self._cycle.standing_warnings = [
            *self._standing_warnings,
            *self._journal.warnings,
            *self._operator_overrides.warnings,
        ]
        if self._is_continuous:
            self._path.close_the_loops(self._cycle.recalled_commands(), before)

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
            outcome = self.last = self._cycle.run(now, trigger)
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
            self._journal.warnings.clear()  # this cycle has reported them
        if may_retry and self._has_replaced_a_damaged_journal(outcome):
            return self._run(now, trigger, may_retry=False)
        self._has_failed = outcome is None
        self.on_cycle(settings, outcome)
        return outcome

    def _poll_first(self, now: int) -> int:
        """Poll each new link, so that a cycle starts from the plant as it is. Return the cycle's time."""
        if self._has_polled:
            return now
        self._has_polled = True
        self.links.poll_all()
        if self._coordination.is_database_down and not self.last:
            self.links.watch_heartbeats()
        if not (self.recorder.is_database_down or self._coordination.is_database_down):
            self.recorder.deliver()
        self._path.watch()
        clock = int(self._runtime.now())
        is_same_step = self.settings.step_start(clock) == self.settings.step_start(now)
        return (
            max(now, clock) if self.links.buses and is_same_step else now
        )  # or it would not see those polls

    def _has_replaced_a_damaged_journal(self, outcome: Outcome | None) -> bool:
        """Replace the journal if it is damaged, and return whether it was.

        Damage shows as an unexpected error, so only a cycle that had one pays for the search.
        """
        if outcome and not any(warning.code == Code.READ_FAILED for warning in outcome.warnings):
            return False
        is_replaced = self._journal.replace_if_damaged()
        self._must_connect |= is_replaced
        return is_replaced

    # --- One writer

    def coordinate(self) -> None:
        """Renew the lease, and share the operator overrides with the site's other services."""
        if self._reaches_plant:
            self._coordination.update(self.settings)
            self.is_standby()

    def is_standby(self) -> bool:
        """Whether another service is the site's writer. If so, this one stops commanding at once."""
        if not self._coordination.is_standby():
            return False
        if not self._stood_by:
            log.error(str(STANDS_BY.code), site=self.settings.name, detail=STANDS_BY.detail)
        self._stood_by = self._must_connect = True
        self._alive, self.last = ClockReading.now(self._runtime), None
        self._path.withdraw()
        return True

    def _start_writing(self) -> None:
        if self._stood_by:
            log.info("taking over from the other service", site=self.settings.name)
        self._stood_by = False
        self._path.start()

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
        have_changed = self._operator_overrides.have_changed
        have_changed(self.settings)  # also during a cycle, so that an override which is held up is announced
        with self._if_idle() as is_idle:
            if is_idle and self._stood_by and not self.is_standby():
                self._run(int(self._runtime.now()), "the other service has stopped")
            elif is_idle and self.last and have_changed(self.settings):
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
                if trigger := self._cycle.monitor(now, has_database=not self.links.database.troubles):
                    self._run(int(self._runtime.now()), trigger)

    def balance(self) -> None:
        """Make one pass of real-time control."""
        self._is_continuous = True
        if self.last:
            self._path.close_the_loops(self._cycle.recalled_commands())
            self._path.correct()

    def deliver_backlog(self) -> None:
        """Retry the outbox. Polls that the database cannot take join it, so that they outlast a restart."""
        with self._if_idle() as is_idle:
            if not (is_idle and (last := self.last)):
                return
            if self.recorder.is_database_down:
                with self._journal.transaction():
                    self.recorder.hand_over(self._journal.queue)
            if self._cycle.outbox.backlog:
                warnings = self._cycle.outbox.drain()
                last.backlog, last.dead_letters = self._cycle.outbox.backlog, self._cycle.dead_letters
                if not last.backlog:
                    self.links.database.rewrite()
                    log.info("backlog delivered", site=self.settings.name, warnings=warnings)

    # --- What it shows

    def valid_setpoints(self) -> dict[str, Points]:
        """Each device's last setpoint, if it is still valid."""
        return self._path.valid_setpoints()

    def events(self) -> list[Event]:
        """What is wrong now: the last cycle's warnings, brought up to date by what has been seen since."""
        if self._stood_by:
            return [STANDS_BY, *self.links.troubles]
        overrides = self._operator_overrides.in_force()
        events = [*self._cycle.warnings_now(), *self._path.events(overrides)]
        if self.links.settings.advisory and self._coordination.is_database_down:
            events.append(NO_DATABASE)  # with no setpoints to write, only the lease finds that out
        return list(dict.fromkeys(events))

    @property
    def stands_by(self) -> bool:
        """Whether it stood by when it last looked. Unlike `is_standby`, asking changes nothing."""
        return self._stood_by

    @property
    def is_handed_over(self) -> bool:
        """Whether an operator has handed the plant to local control."""
        return self._operator_overrides.is_handed_over

    @property
    def observation(self) -> Observation:
        """The readings as of the last cycle or monitoring pass."""
        return self._cycle.observation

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
        if self._stood_by:
            self.alarms.stand_by()
            return
        events = self.alarm_events()
        if not self._cycle.last:  # a cycle with new settings has not looked yet, so nothing may clear
            events += [alarm.event for alarm in self.alarms.standing()]
        if self.last or any(event.code == Code.NO_CYCLE for event in events):
            self.alarms.update(events)

    def is_healthy(self) -> bool:
        """Whether it has started, completed a cycle or stood by within the last two steps."""
        return self._alive.is_within(2 * self.settings.horizon.step_s, self._runtime)

    def close(self) -> None:
        if self._busy.acquire(blocking=False):  # a cycle that is stuck keeps its files until the process ends
            self._path.close()
            self.recorder.close()
            self._coordination.release()
            self._connections.close()
            self._journal.close()
