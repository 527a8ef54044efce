"""Leader election, so that one service commands a site and any other stands by.

The writer renews a lease in the database. Whoever sees another's lease being renewed stands by.
A PLC's heartbeat is a second witness, for services that share no database or cannot reach it.
Clocks may differ, so a lease counts as renewed when it changes, not by the time in it.
"""

import math
from collections.abc import Callable

from pydantic import BaseModel, ValidationError

from daemon.database.base import FOREVER, Database, Points, Query, RejectedError
from daemon.runtime import Runtime
from daemon.settings import Settings

MEASUREMENT = "writer"
RENEW_EVERY_S = 15
EXPIRES_S = 60
NEWCOMER_S = 15  # a service that has been the writer for less than this yields to a foreign heartbeat
QUIET_S = 20  # until there has been none for this long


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
        self._changed_at = -math.inf  # on the monotonic clock, as is the next
        self._writer_since: float | None = None
        self._stamp = 0
        self.has_looked = False
        self._has_rival = self._yields_to_heartbeat = False

    def is_standby(self, foreign_heartbeat_at: float) -> bool:
        now = self._runtime.monotonic()
        is_newcomer = self._writer_since is None or now - self._writer_since < NEWCOMER_S
        self._yields_to_heartbeat = (
            is_newcomer or self._yields_to_heartbeat
        ) and now - foreign_heartbeat_at < QUIET_S
        return self._has_rival or self._yields_to_heartbeat

    def note_a_command(self) -> None:
        if self._writer_since is None:
            self._writer_since = self._runtime.monotonic()

    def renew(self, settings: Settings, database: Database, is_standby: Callable[[], bool]) -> None:
        """Read the lease, and take or renew it unless this service must stand by. Raises `DatabaseError`."""
        is_first_look, self.has_looked = self._seen is None and not self._mine.renewals, True
        claim, now = self._read(settings, database), self._runtime.monotonic()
        if claim and claim != self._seen:
            is_old = is_first_look and self._runtime.now() - claim.renewed_at > EXPIRES_S
            self._seen, self._changed_at = claim, -math.inf if is_old else now
        self._has_rival = bool(claim and self._is_a_rival(claim) and now - self._changed_at < EXPIRES_S)
        if self._has_rival:
            self._writer_since = None
        if not is_standby():
            self._write(settings, database)

    def _is_a_rival(self, claim: Claim) -> bool:
        # A copy of a state folder has the same name. Of two such services, the later one wins.
        is_earlier_self = claim.folder == self._mine.folder and (
            not self._mine.renewals or claim.started_at <= self._mine.started_at
        )
        return not (claim.is_released or is_earlier_self)

    def release(self, settings: Settings, database: Database) -> None:
        """Let a standby take over at once."""
        claim = self._read(settings, database) if self._mine.renewals else None
        if claim and claim.process == self._mine.process:
            self._mine.is_released = True
            self._write(settings, database)

    def _read(self, settings: Settings, database: Database) -> Claim | None:
        query = Query(MEASUREMENT, "claim", {"site": settings.name}, None, FOREVER, "last")
        for ((self._stamp, text),) in database.read([query])[0]:
            try:
                return Claim.model_validate_json(text)
            except ValidationError:
                return None
        return None

    def _write(self, settings: Settings, database: Database) -> None:
        """One point for each step. It overwrites any that a clock which is ahead has stamped later."""
        self._mine.renewals += 1
        self._mine.renewed_at = self._runtime.now()
        stamp = max(self._stamp, settings.step_start(self._mine.renewed_at))
        try:
            database.write(
                [
                    Points.one(
                        MEASUREMENT, {"site": settings.name}, stamp, {"claim": self._mine.model_dump_json()}
                    )
                ]
            )
        except RejectedError:  # the heartbeat is then the only witness
            self._mine.renewals -= 1
