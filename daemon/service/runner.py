"""One site of a service: its connections, its cycles and its health."""

import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from typing import NamedTuple

import structlog

from daemon.control.balancing import BalancingController, balanced_by_service, read_meters
from daemon.control.clock import is_live
from daemon.control.cycle import Cycle
from daemon.control.holds import HeldSettings
from daemon.control.outcome import Outcome
from daemon.database import open_database
from daemon.database.base import DatabaseError, Points
from daemon.database.journal import Journal
from daemon.database.read_only import ReadOnlyDatabase
from daemon.database.sqlite_file import DiskError
from daemon.feeds.client import Client
from daemon.links.bus import Setpoint
from daemon.links.recorder import PolledFirst, Recorder
from daemon.links.site import Links
from daemon.service.feeding import Feeding
from daemon.settings import Settings
from daemon.solving.job import Solve
from ies_model.core.calendar import iso
from ies_model.events import Code, Event

log = structlog.get_logger(__name__)
CLOCK_SLACK_S = 2


class Moment(NamedTuple):
    wall: float
    steady: float  # on a clock that cannot jump

    @classmethod
    def now(cls) -> "Moment":
        return cls(time.time(), time.monotonic())

    def is_within(self, seconds: float) -> bool:
        """By both clocks: after a jump either way, the last setpoint is not for the present."""
        now = Moment.now()
        return now.steady - self.steady <= seconds and -CLOCK_SLACK_S <= now.wall - self.wall <= seconds


class Runner:
    """Runs one site's cycles, one at a time."""

    def __init__(
        self, settings: Settings, solve: Solve, *, reaches_plant: bool = True, client: Client | None = None
    ) -> None:
        self.settings, self._solve, self._reaches_plant = settings, solve, reaches_plant
        self.last: Outcome | None = None
        self.last_planned: Outcome | None = None  # the last one that has a plan
        self._alive = Moment.now()  # the start, and then the last cycle that completed
        self.completed_at: float | None = None
        self.on_cycle: Callable[[Settings, Outcome | None], None] = lambda *_: None
        self._busy, self._connections = threading.Lock(), ExitStack()
        self._regulator: BalancingController | None = None
        self._standing_warnings: list[Event] = []
        self._must_connect = False  # the cycle still has a journal that was replaced
        self._client, self._held = client or Client(), HeldSettings()
        self._issued: dict[str, Points] = {}  # each device's last setpoint
        self.recorder = Recorder(lambda: self.settings)
        self.feeding = Feeding(settings, self._client)
        try:
            self._journal = Journal(settings.folder)
        except DiskError as error:  # the store has the ledger, and the plant needs its setpoints
            if not settings.store.url:
                raise
            self._journal = Journal(None)
            self._standing_warnings = [
                Event(Code.STATE_UNWRITABLE, f"running from memory until a restart: {error}")
            ]
        try:
            self.links = Links(settings, self.recorder, reach_plant=reaches_plant)
            self._cycle = self._connect(self._held.of(settings))
        except BaseException:
            self._journal.close()
            raise

    def take(self, settings: Settings) -> None:
        """From a reload. The next cycle connects with them."""
        self.settings, self.feeding = settings, Feeding(settings, self._client)

    @property
    def held_settings(self) -> Settings:
        """As the cycles have them, with the operator's holds."""
        return self._cycle.settings

    def _connect(self, settings: Settings) -> Cycle:
        self._regulator = None
        self._connections.close()
        database = self._connections.enter_context(closing(open_database(settings)))
        cycle = Cycle(settings, database, self._journal, self._solve)
        cycle.publish = self._publish
        if balanced_by_service(settings) and self._reaches_plant:
            # A connection of its own, since a cycle must not hold it up.
            own = self._connections.enter_context(
                closing(PolledFirst(self.recorder, open_database(settings)))
            )

            def issue(setpoints: list[Points]) -> None:
                self._publish(setpoints)
                own.write(setpoints)

            self._regulator = BalancingController(settings, partial(read_meters, settings, own), issue)
        return cycle

    def _publish(self, setpoints: list[Points]) -> list[Event]:
        self._issued = self._issued | {own.tags["device"]: own for own in setpoints}
        return self.links.publish(setpoints)

    def valid_setpoints(self) -> dict[str, Points]:
        return {name: own for name, own in self._issued.items() if Setpoint.of(own).holds_now()}

    def run_cycle(self, now: int) -> Outcome | None:
        """None if the cycle failed, which is logged."""
        with self._busy:
            return self._run(now)

    def _run(self, now: int, trigger: str = "", *, may_retry: bool = True) -> Outcome | None:
        settings = self.settings
        try:
            self._follow(settings)
            if self.links.poll_first() and settings.step_start(time.time()) == settings.step_start(now):
                now = max(now, int(time.time()))  # or it would not see those readings
            outcome = self.last = self._cycle.run(now, trigger)
            self.last_planned = outcome if outcome.decision.plan else self.last_planned
            self.completed_at, self._alive = time.time(), Moment.now()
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
        """Damage shows as an unexpected error, so only a cycle that had one pays for the search."""
        if outcome and not any(warning.code == Code.READ_FAILED for warning in outcome.warnings):
            return False
        is_replaced = self._journal.replace_if_damaged()
        self._must_connect |= is_replaced
        return is_replaced

    def _follow(self, settings: Settings) -> None:
        """Takes on a reload and the holds. A hold leaves the links alone, so the heartbeat goes on."""
        if self.links.settings is not settings:
            self.links.close()
            self.recorder.disconnect()
            self._issued = {}
            self.links = Links(settings, self.recorder, reach_plant=self._reaches_plant)
        if self._cycle.settings is not (held := self._held.of(settings)) or self._must_connect:
            with self._cycle.issuing:  # its regulator may be using the connections
                self._cycle, self._must_connect = self._connect(held), False
        self._cycle.standing_warnings = [
            *self._standing_warnings,
            *self._journal.warnings,
            *self._held.warnings,
        ]

    def heed_holds(self) -> None:
        """Plans again at once, whatever the limit on other such plans."""
        if self._busy.acquire(blocking=False):
            try:
                if self.last and self._held.have_changed(self.settings):
                    self._run(int(time.time()), "a hold was set or released")
            finally:
                self._busy.release()

    def serve_link(self, name: str) -> None:
        if link := self.links.buses.get(name):
            link.repeat()
            link.poll()

    def monitor(self) -> None:
        """Plans again if something has happened that the decision in force did not know."""
        if self._busy.acquire(blocking=False):
            try:
                if trigger := self._cycle.monitor(int(time.time())):
                    self._run(int(time.time()), trigger)
            finally:
                self._busy.release()

    def regulate(self) -> None:
        """Not while a cycle issues its setpoints, which the power for the last ones must not overwrite."""
        regulator, cycle = self._regulator, self._cycle  # a hold or a reload may replace them meanwhile
        if regulator and cycle.issuing.acquire(blocking=False):
            try:
                if cycle.last and regulator is self._regulator:
                    regulator.regulate(cycle.last, time.time())
            except DatabaseError as error:
                log.warning("regulation was not stored", site=self.settings.name, reason=str(error))
            finally:
                cycle.issuing.release()

    def rehearse_if_live(self) -> bool:
        """Beside a live service, a cycle for another time must change nothing that the service wrote."""
        try:
            if not is_live(self.settings, self._cycle.database):
                return False
        except DatabaseError:
            return False  # the cycle says so
        journal = self._connections.enter_context(closing(Journal(None)))
        self._cycle = Cycle(
            self._cycle.settings, ReadOnlyDatabase(self._cycle.database), journal, self._solve
        )
        return True

    def deliver_backlog(self) -> None:
        """Between cycles, so that a setpoint reaches a store that has come back while it is still valid."""
        if self.last and self.last.backlog and self._busy.acquire(blocking=False):
            try:
                warnings = self._cycle.outbox.drain()
                self.last.backlog, self.last.set_aside = self._cycle.outbox.backlog, self._cycle.set_aside
                if not self.last.backlog:
                    log.info("backlog delivered", site=self.settings.name, warnings=warnings)
            finally:
                self._busy.release()

    def is_healthy(self) -> bool:
        return self._alive.is_within(2 * self.settings.horizon.step_s)

    def close(self) -> None:
        if self._busy.acquire(blocking=False):  # a cycle that is stuck keeps its files until the process ends
            self.links.close()
            self.recorder.close()
            self._connections.close()
            self._journal.close()
