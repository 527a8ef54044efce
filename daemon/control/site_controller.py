"""The site controller: everything that decides for one site, with no thread, socket or wall clock of its own.

A driver calls `run_due_cycles` at each step boundary, and each of `periodic_jobs` at its interval.
The service does so with APScheduler and real `Ports`, the simulator with a virtual clock and simulated ones.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from functools import partial
from typing import NamedTuple
from urllib.parse import quote

import structlog

from daemon.control.balancing import BalancingController, balanced_by_service, read_meters
from daemon.control.clock import is_live
from daemon.control.cycle import Cycle
from daemon.control.operator_overrides import OperatorOverrideTracker
from daemon.control.outcome import Outcome
from daemon.database.base import DatabaseError, Points
from daemon.database.journal import Journal
from daemon.database.read_only import ReadOnlyDatabase
from daemon.database.sqlite_file import DiskError
from daemon.links.bus import Setpoint
from daemon.links.ports import Ports
from daemon.links.recorder import PolledFirstDatabase, Recorder
from daemon.links.site import Links
from daemon.runtime import Runtime
from daemon.settings import Settings
from daemon.solving.job import Solve
from ies_model.core.calendar import iso
from ies_model.events import Code, Event

log = structlog.get_logger(__name__)
CLOCK_SLACK_S = 2
BACKLOG_RETRY_S = 30
OVERRIDES_EVERY_S = 5
READINGS_EVERY_S = 4  # how often polled readings go to the database


class PeriodicJob(NamedTuple):
    """Work to be done at an interval. A run is skipped while the last one goes on; other jobs do not wait."""

    name: str  # without spaces
    every_s: float
    work: Callable[[], None]
    starts_at_once: bool = False


class ClockReading(NamedTuple):
    """One moment, on both the wall clock and the monotonic clock."""

    wall: float
    monotonic: float  # cannot jump

    @classmethod
    def now(cls, runtime: Runtime) -> "ClockReading":
        return cls(runtime.now(), runtime.monotonic())

    def is_within(self, seconds: float, runtime: Runtime) -> bool:
        """Whether at most `seconds` have passed since, by both clocks.

        After the wall clock jumps either way, the last setpoint is not for the present.
        """
        now = ClockReading.now(runtime)
        return now.monotonic - self.monotonic <= seconds and -CLOCK_SLACK_S <= now.wall - self.wall <= seconds


class SiteController:
    """Runs one site: its cycles, monitoring passes, real-time balancing, links, overrides and outbox.

    Its jobs run side by side, and any may wait for a link or the database. Only one cycle runs at a time.
    """

    def __init__(self, settings: Settings, solve: Solve, ports: Ports, *, reaches_plant: bool = True) -> None:
        """Open the site's journal, links and database. Without `reaches_plant`, no link is opened."""
        self.settings, self._solve, self._reaches_plant = settings, solve, reaches_plant
        self._ports, self._runtime = ports, ports.runtime
        self.last: Outcome | None = None
        self.last_planned: Outcome | None = None  # the last one that has a plan
        self._alive = ClockReading.now(self._runtime)  # the start, and then the last cycle that completed
        self.completed_at: float | None = None
        self.on_cycle: Callable[[Settings, Outcome | None], None] = lambda *_: None
        self._busy = self._runtime.lock()
        self._connections = ExitStack()
        self._balancing: BalancingController | None = None
        self._standing_warnings: list[Event] = []
        self._must_connect = False  # the cycle still has a journal that was replaced
        self._operator_overrides = OperatorOverrideTracker(self._runtime)
        self._issued: dict[str, Points] = {}  # each device's last setpoint
        self.recorder = Recorder(lambda: self.settings, ports)
        try:
            self._journal = Journal(settings.folder)
        except DiskError as error:  # InfluxDB has the ledger, and the plant needs its setpoints
            if not settings.store.url:
                raise
            self._journal = Journal(None)
            self._standing_warnings = [
                Event(Code.STATE_UNWRITABLE, f"running from memory until a restart: {error}")
            ]
        try:
            self.links = Links(settings, self.recorder, self._ports, reach_plant=reaches_plant)
            self._cycle = self._connect(self._operator_overrides.effective_settings(settings))
        except BaseException:
            self._journal.close()
            raise

    def update_settings(self, settings: Settings) -> None:
        """Take the settings of a reloaded site file. The next cycle connects with them."""
        self.settings = settings

    @property
    def effective_settings(self) -> Settings:
        """The settings that the cycles use, which include the operator overrides."""
        return self._cycle.settings

    def _connect(self, settings: Settings) -> Cycle:
        """Open the database anew, and build the cycle and any balancing controller on it."""
        self._balancing = None
        self._connections.close()
        database = self._connections.enter_context(closing(self._ports.database(settings)))
        cycle = Cycle(settings, database, self._journal, self._solve, self._runtime)
        cycle.publish = self._publish
        if balanced_by_service(settings) and self._reaches_plant:
            # A connection of its own, since a cycle must not hold it up.
            balancing_database = self._connections.enter_context(
                closing(PolledFirstDatabase(self.recorder, self._ports.database(settings)))
            )

            def issue(setpoints: list[Points]) -> None:
                self._publish(setpoints)
                balancing_database.write(setpoints)

            self._balancing = BalancingController(
                settings, partial(read_meters, settings, balancing_database), issue
            )
        return cycle

    def _publish(self, setpoints: list[Points]) -> list[Event]:
        self._issued = self._issued | {setpoint.tags["device"]: setpoint for setpoint in setpoints}
        return self.links.publish(setpoints)

    def valid_setpoints(self) -> dict[str, Points]:
        """Each device's last setpoint, if it is still valid."""
        return {
            name: points
            for name, points in self._issued.items()
            if Setpoint.of(points).is_valid_at(self._runtime.now())
        }

    def periodic_jobs(self) -> Iterator[PeriodicJob]:
        """The jobs between cycles, for the present settings."""
        settings = self.settings
        yield PeriodicJob("backlog", BACKLOG_RETRY_S, self.deliver_backlog)
        yield PeriodicJob("look", settings.supervision.look_every_s, self.monitor)
        yield PeriodicJob("holds", OVERRIDES_EVERY_S, self.apply_operator_overrides)
        if balanced_by_service(settings):
            yield PeriodicJob("regulate", settings.supervision.regulate_every_s, self.balance)
        if settings.buses:
            yield PeriodicJob("readings", READINGS_EVERY_S, self.recorder.deliver)
        for name, link in settings.buses.items():
            yield PeriodicJob(f"link.{quote(name)}", link.every_s, partial(self.serve_link, name))

    def run_due_cycles(
        self,
        is_stopping: Callable[[], bool],
        admitted: Callable[[], AbstractContextManager[object]] = nullcontext,
    ) -> None:
        """Run a cycle, and another if a step boundary or a reload came while it ran.

        Each runs within `admitted`, by which a fleet limits how many start at once.
        """
        done = None
        while not is_stopping():
            due = (self.settings.step_start(self._runtime.now()), id(self.settings))
            if due == done:
                break
            now = int(self._runtime.now())
            with admitted():
                self.run_cycle(now)
            done = due

    def events(self) -> list[Event]:
        """What an operator is being told now: the last cycle's warnings, and the links' troubles."""
        of_links = [event for link in self.links.by_name.values() for event in link.troubles]
        return [*(self.last.warnings if self.last else []), *of_links]

    def run_cycle(self, now: int) -> Outcome | None:
        """Run one cycle, after any that is under way. If it fails, log that and return None."""
        with self._busy:
            return self._run(now)

    def _run(self, now: int, trigger: str = "", *, may_retry: bool = True) -> Outcome | None:
        """Run a cycle, and once more if the journal had to be replaced. The caller holds `_busy`."""
        settings = self.settings
        try:
            self._adopt_settings(settings)
            if self.links.poll_first() and settings.step_start(self._runtime.now()) == settings.step_start(
                now
            ):
                now = max(now, int(self._runtime.now()))  # or it would not see those readings
            outcome = self.last = self._cycle.run(now, trigger)
            if outcome.decision.plan:
                self.last_planned = outcome
            self.completed_at, self._alive = self._runtime.now(), ClockReading.now(self._runtime)
        except Exception:
            log.exception("cycle failed", site=settings.name, cycle=iso(settings.step_start(now)))
            outcome = None
        else:
            self._journal.warnings.clear()  # this cycle has reported them
        if may_retry and self._has_replaced_a_damaged_journal(outcome):
            return self._run(now, trigger, may_retry=False)
        self.on_cycle(settings, outcome)
        return outcome

    def _has_replaced_a_damaged_journal(self, outcome: Outcome | None) -> bool:
        """Replace the journal if it is damaged, and return whether it was.

        Damage shows as an unexpected error, so only a cycle that had one pays for the search.
        """
        if outcome and not any(warning.code == Code.READ_FAILED for warning in outcome.warnings):
            return False
        is_replaced = self._journal.replace_if_damaged()
        self._must_connect |= is_replaced
        return is_replaced

    def _adopt_settings(self, settings: Settings) -> None:
        """Reconnect if a reload or an operator override has changed the settings.

        An override leaves the links open, so the heartbeat goes on.
        """
        if self.links.settings is not settings:
            self.links.close()
            self.recorder.disconnect()
            self._issued = {}
            self.links = Links(settings, self.recorder, self._ports, reach_plant=self._reaches_plant)
        effective = self._operator_overrides.effective_settings(settings)
        if self._cycle.settings is not effective or self._must_connect:
            with self._cycle.issuing:  # real-time balancing may be using the connections
                self._cycle, self._must_connect = self._connect(effective), False
        self._cycle.standing_warnings = [
            *self._standing_warnings,
            *self._journal.warnings,
            *self._operator_overrides.warnings,
        ]

    def apply_operator_overrides(self) -> None:
        """Re-plan at once if the overrides have changed, regardless of the limit on re-plans per hour."""
        if self._busy.acquire(blocking=False):
            try:
                if self.last and self._operator_overrides.have_changed(self.settings):
                    self._run(int(self._runtime.now()), "a hold was set or released")
            finally:
                self._busy.release()

    def serve_link(self, name: str) -> None:
        """Repeat the setpoints on one field bus, and poll its meters."""
        if link := self.links.buses.get(name):
            link.repeat()
            link.poll()

    def monitor(self) -> None:
        """Make a monitoring pass, and re-plan if it finds a trigger. It is skipped while a cycle runs."""
        if self._busy.acquire(blocking=False):
            try:
                if trigger := self._cycle.monitor(int(self._runtime.now())):
                    self._run(int(self._runtime.now()), trigger)
            finally:
                self._busy.release()

    def balance(self) -> None:
        """Make one pass of real-time balancing.

        It is skipped while a cycle issues setpoints, which a correction of the old ones must not overwrite.
        """
        balancing, cycle = self._balancing, self._cycle  # an override or a reload may replace them meanwhile
        if balancing and cycle.issuing.acquire(blocking=False):
            try:
                if cycle.last and balancing is self._balancing:
                    balancing.balance(cycle.last, self._runtime.now())
            except DatabaseError as error:
                log.warning("regulation was not stored", site=self.settings.name, reason=str(error))
            finally:
                cycle.issuing.release()

    def rehearse_if_live(self) -> bool:
        """If a service is running this site, make the next cycles a dry run. Return whether one is.

        A cycle for another time must change nothing that the live service wrote.
        """
        try:
            if not is_live(self.settings, self._cycle.database, self._runtime):
                return False
        except DatabaseError:
            return False  # the cycle reports it
        journal = self._connections.enter_context(closing(Journal(None)))
        self._cycle = Cycle(
            self._cycle.settings, ReadOnlyDatabase(self._cycle.database), journal, self._solve, self._runtime
        )
        return True

    def deliver_backlog(self) -> None:
        """Retry the outbox between cycles, so that a setpoint reaches the database while it is valid."""
        if self.last and self.last.backlog and self._busy.acquire(blocking=False):
            try:
                warnings = self._cycle.outbox.drain()
                self.last.backlog, self.last.dead_letters = (
                    self._cycle.outbox.backlog,
                    self._cycle.dead_letters,
                )
                if not self.last.backlog:
                    log.info("backlog delivered", site=self.settings.name, warnings=warnings)
            finally:
                self._busy.release()

    def is_healthy(self) -> bool:
        """Whether a cycle has completed, or the runner started, within the last two steps."""
        return self._alive.is_within(2 * self.settings.horizon.step_s, self._runtime)

    def close(self) -> None:
        if self._busy.acquire(blocking=False):  # a cycle that is stuck keeps its files until the process ends
            self.links.close()
            self.recorder.close()
            self._connections.close()
            self._journal.close()
