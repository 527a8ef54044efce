"""What the services of one site share through its database: who is the writer, and the operator overrides."""

from collections.abc import Callable
from contextlib import suppress

import structlog

from daemon.control.lease import Lease
from daemon.control.shared_overrides import share_overrides
from daemon.database.base import Database, DatabaseError
from daemon.database.journal import Journal
from daemon.links.heartbeat import HeartbeatView
from daemon.links.ports import Ports
from daemon.settings import Settings
from ies_model.errors import InputError

log = structlog.get_logger(__name__)


class Coordination:
    """Keeps the lease and the overrides up to date, on a connection of its own."""

    def __init__(self, journal: Journal, ports: Ports, heartbeats: Callable[[], HeartbeatView]) -> None:
        self._ports, self._heartbeats = ports, heartbeats
        self.lease = Lease(_folder_name(journal, ports), ports.runtime)
        self._lock = ports.runtime.lock()
        self._connected: tuple[Settings, Database] | None = None
        self.is_database_down = False

    def is_standby(self) -> bool:
        return self.lease.is_standby(self._heartbeats())

    def update(self, settings: Settings) -> None:
        """While the database is down, a service keeps its role and its overrides."""
        with self._lock:
            try:
                if self._connected and self._connected[0] is not settings:
                    self._disconnect()
                self._connected = self._connected or (settings, self._ports.database(settings))
                self.lease.renew(*self._connected, self.is_standby)
                with suppress(InputError, OSError):  # the cycle reports a file that cannot be used
                    share_overrides(*self._connected, int(self._ports.runtime.now()))
                self.is_database_down = False
            except DatabaseError:
                self.is_database_down = True

    def _disconnect(self) -> None:
        if self._connected:
            self._connected[1].close()
        self._connected = None

    def release(self) -> None:
        """Give up the lease and the connection. If the database is down, the lease expires by itself."""
        if self._lock.acquire(blocking=False):
            try:
                with suppress(DatabaseError):
                    if self._connected and not self.is_database_down:
                        self.lease.release(*self._connected)
                self._disconnect()
            finally:
                self._lock.release()


def _folder_name(journal: Journal, ports: Ports) -> str:
    """A name for the state folder that outlasts a restart, also in a new container."""
    name = ports.runtime.unique_name()
    try:
        if known := journal.recall("folder_name"):
            return str(known)
        with journal.transaction():
            journal.remember("folder_name", name)
    except Exception:  # a full disk or a damaged journal, which the first cycle reports
        log.debug("the state folder cannot be named")
    return name
