"""Takes what the links have polled to the database."""

import math
from collections import deque
from collections.abc import Callable
from itertools import groupby

import structlog

from daemon.database.base import Database, DatabaseError, Points, RejectedError
from daemon.links.ports import Ports
from daemon.links.process_image import Key, Polled
from daemon.settings import Settings
from ies_model.events import Code, Event

log = structlog.get_logger(__name__)
MOST_UNSENT = 43_200  # polls, which is five days at the usual pace; then the oldest are lost
POLLS_PER_WRITE = 500


class Recorder:
    """A store-and-forward buffer of polled readings. It outlasts a reload, so that none is lost to one."""

    def __init__(self, settings: Callable[[], Settings], ports: Ports) -> None:
        self._settings, self._ports = settings, ports
        self._unsent: deque[tuple[int, Polled]] = deque(maxlen=MOST_UNSENT)
        self._last_kept: dict[Key, tuple[int, float]] = {}
        self._database: Database | None = None
        self._lock = ports.runtime.lock()
        self.is_database_down = False
        self.trouble: Event | None = None

    def record(self, store_every_s: int, time: int, polled: Polled) -> None:
        """Take one poll. It never waits, since the heartbeat shares its thread.

        A value is queued once in each `store_every_s`, and a status also whenever it changes.
        """

        def is_due(key: Key) -> bool:
            last_time, last_value = self._last_kept.get(key, (0, math.nan))
            if time // store_every_s != last_time // store_every_s:
                return True
            return polled[key] != last_value and self._settings().is_flag(*key)

        if kept := {key: value for key, value in polled.items() if is_due(key)}:
            self._last_kept.update({key: (time, value) for key, value in kept.items()})
            self._unsent.append((time, kept))

    def deliver(self) -> None:
        """Write the queued readings to the database. If it is down, they stay queued."""
        with self._lock:
            try:
                while self._unsent:
                    self.hand_over(self._write)
            except DatabaseError as error:
                if not self.is_database_down:
                    log.warning("readings wait for the store", site=self._settings().name, reason=str(error))
                self.is_database_down = True

    def hand_over(self, keep: Callable[[list[Points]], None]) -> None:
        """Pass the oldest queued readings to `keep`, and forget them unless it raises."""
        polls = list(self._unsent.copy())[:POLLS_PER_WRITE]
        tags = {"site": self._settings().name}
        keep(
            [
                Points.one(
                    "telemetry", tags | {"device": device}, time, {key[1]: polled[key] for key in keys}
                )
                for time, polled in polls
                for device, keys in groupby(polled, lambda key: key[0])
            ]
        )
        for poll in polls:
            if self._unsent and self._unsent[0] is poll:
                self._unsent.popleft()

    def _write(self, points: list[Points]) -> None:
        self._database = self._database or self._ports.database(self._settings())
        try:
            self._database.write(points)
            self.trouble = None
        except RejectedError as error:  # it has taken what it could, and would never take the rest
            self.trouble = Event(Code.LINK_REFUSED, f"the store refuses polled readings: {error}")
        self.is_database_down = False

    def close(self) -> None:
        if not self.is_database_down:
            self.deliver()
        self.disconnect()

    def disconnect(self) -> None:
        """Close the connection. The next delivery opens one with the settings of that time."""
        with self._lock:
            if self._database:
                self._database.close()
            self._database = None
