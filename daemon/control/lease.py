"""Leader election, so that one service commands a site and any other stands by.

The writer renews a lease in the database. Whoever sees another's lease being renewed stands by.
Clocks may differ, so a lease counts as renewed when it changes, not by the time in it.

A writer that loses the database cannot know whether a standby has taken its lease. If a PLC shows the
heartbeat, the writer goes on until it sees another's. If none does, it stops. With no standby it goes on.
"""

import math
from collections.abc import Callable
from contextlib import suppress

from pydantic import BaseModel, ValidationError

from daemon.database.base import FOREVER, Database, Points, Query, RejectedError
from daemon.links.heartbeat import HeartbeatView
from daemon.runtime import Runtime
from daemon.settings import Settings

MEASUREMENT = "writer"
RENEW_EVERY_S = 15
EXPIRES_S = 45
NEWCOMER_S = 15  # a service that has been the writer for less than this yields to a foreign heartbeat
# Until there has been none for this long. An established writer waits less, so that of two it goes on first.
QUIET_S, ESTABLISHED_QUIET_S = 20, 8
INSISTS_S = 600  # after such a wait it does not yield again, since the PLC itself may change the heartbeat


class Claim(BaseModel):
    """A service's claim to be a site's writer."""

    folder: str  # names its state folder, so that a restart need not wait
    process: str
    started_at: float
    renewals: int = 0
    renewed_at: float = 0
    is_released: bool = False


class Lease:
    """Whether this service is the site's writer. It is, until it has seen another."""

    def __init__(self, folder: str, runtime: Runtime) -> None:
        self._runtime = runtime
        self._mine = Claim(folder=folder, process=runtime.unique_name(), started_at=runtime.now())
        self._seen: Claim | None = None
        self._seen_standby: str | None = None
        self._stamp = self._calls = 0
        self.has_looked = False
        self._has_rival = self._has_standby = False
        # The rest are on the monotonic clock.
        self._changed_at = self._standby_changed_at = self._renewed_at = self._insists_until = -math.inf
        self._writer_since: float | None = None
        self._quiet_s: float | None = None  # that it waits for, while it yields to a heartbeat

    def is_standby(self, heartbeat: HeartbeatView) -> bool:
        now = self._runtime.monotonic()
        is_unsure = now - self._renewed_at > EXPIRES_S - RENEW_EVERY_S / 2
        is_newcomer = self._writer_since is None or now - self._writer_since < NEWCOMER_S
        if self._quiet_s is None and (is_newcomer or (is_unsure and now > self._insists_until)):
            quiet_s = QUIET_S if is_newcomer else ESTABLISHED_QUIET_S
            self._quiet_s = quiet_s if now - heartbeat.foreign_at < quiet_s else None
        elif self._quiet_s and now - heartbeat.foreign_at >= self._quiet_s:
            self._quiet_s, self._insists_until = None, now + INSISTS_S
        may_be_replaced = is_unsure and self._has_standby and not heartbeat.is_echoed
        return self._has_rival or self._quiet_s is not None or may_be_replaced

    def note_a_command(self) -> None:
        if self._writer_since is None:
            self._writer_since = self._runtime.monotonic()

    def renew(self, settings: Settings, database: Database, is_standby: Callable[[], bool]) -> None:
        """Take or renew the lease, or else say that this service stands by. Raises `DatabaseError`."""
        is_first_look, self.has_looked = not self._calls, True
        claim, standby = self._read(settings, database)
        now = self._renewed_at = self._runtime.monotonic()
        self._calls += 1
        if claim and claim != self._seen:
            is_old = is_first_look and self._runtime.now() - claim.renewed_at > EXPIRES_S
            self._seen, self._changed_at = claim, -math.inf if is_old else now
        if standby != self._seen_standby and not is_first_look and not standby.startswith(self._mine.process):
            self._standby_changed_at = now
        self._seen_standby, self._has_standby = standby, now - self._standby_changed_at < EXPIRES_S
        self._has_rival = bool(claim and self._is_a_rival(claim) and now - self._changed_at < EXPIRES_S)
        if self._has_rival:
            self._writer_since = None
        if is_standby():
            self._write(settings, database, standby=f"{self._mine.process} {self._calls}")
        else:
            self._mine.renewals += 1
            self._mine.renewed_at = self._runtime.now()
            self._write(settings, database, claim=self._mine.model_dump_json())

    def _is_a_rival(self, claim: Claim) -> bool:
        # A copy of a state folder has the same name. Of two such services, the later one wins.
        is_earlier_self = claim.folder == self._mine.folder and (
            not self._mine.renewals or claim.started_at <= self._mine.started_at
        )
        return not (claim.is_released or is_earlier_self)

    def release(self, settings: Settings, database: Database) -> None:
        """Let a standby take over at once."""
        claim = self._read(settings, database)[0] if self._mine.renewals else None
        if claim and claim.process == self._mine.process:
            self._mine.is_released = True
            self._write(settings, database, claim=self._mine.model_dump_json())

    def _read(self, settings: Settings, database: Database) -> tuple[Claim | None, str]:
        """The writer's claim, and a standby's last sign of life."""
        tags = {"site": settings.name}
        queries = [Query(MEASUREMENT, field, tags, None, FOREVER, "last") for field in ("claim", "standby")]
        claim, standby = (series[0][-1] if series else (0, "") for series in database.read(queries))
        self._stamp = max(claim[0], standby[0])
        try:
            return Claim.model_validate_json(claim[1]), str(standby[1])
        except ValidationError:
            return None, str(standby[1])

    def _write(self, settings: Settings, database: Database, **fields: str) -> None:
        """One point for each step. It overwrites any that a clock which is ahead has stamped later."""
        stamp = max(self._stamp, settings.step_start(self._runtime.now()))
        with suppress(RejectedError):  # the heartbeat is then the only witness
            database.write([Points.one(MEASUREMENT, {"site": settings.name}, stamp, fields)])
