"""Buffers what the links have polled: for delivery to the database, and for real-time balancing."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import groupby

import structlog

from daemon.database.base import Database, DatabaseError, Points, Query, RejectedError, Rows
from daemon.links.bus import Polled
from daemon.links.ports import Ports
from daemon.settings import Settings
from ies_model.events import Code, Event

log = structlog.get_logger(__name__)
MOST_UNSENT = 43_200  # polls, which is five days at the usual pace; then the oldest are lost
POLLS_PER_WRITE = 500
RECENT_POLLS = 1000


class Recorder:
    """A store-and-forward buffer of polled readings. It outlasts a reload, so that none is lost to one."""

    def __init__(self, settings: Callable[[], Settings], ports: Ports) -> None:
        self._settings, self._ports = settings, ports
        self._unsent: deque[tuple[int, Polled]] = deque(maxlen=MOST_UNSENT)
        self._sending: list[tuple[int, Polled]] = []
        self._recent: deque[tuple[int, Polled]] = deque(maxlen=RECENT_POLLS)
        self._last_kept: dict[tuple[str, str], tuple[int, float]] = {}
        self._database: Database | None = None
        self._lock = ports.runtime.lock()
        self.is_database_down = False
        self.trouble: Event | None = None

    def record(self, store_every_s: int, time: int, polled: Polled) -> None:
        """Take one poll. It never waits, since the heartbeat shares its thread.

        A value is queued for the database once in each `store_every_s`, and a status also whenever it
        changes.
        """

        def is_due(key: tuple[str, str]) -> bool:
            last_time, last_value = self._last_kept.get(key, (0, math.nan))
            has_switched = self._settings().is_flag(*key) and polled[key] != last_value
            return has_switched or time // store_every_s != last_time // store_every_s

        if polled:
            self._recent.append((time, polled))
        if kept := {key: value for key, value in polled.items() if is_due(key)}:
            self._last_kept.update({key: (time, value) for key, value in kept.items()})
            self._unsent.append((time, kept))

    def deliver(self) -> None:
        """Write the queued readings to the database. If it is down, they stay queued."""
        with self._lock:
            try:
                while self._sending or self._unsent:
                    if not self._sending:  # else the batch that failed goes first
                        count = min(len(self._unsent), POLLS_PER_WRITE)
                        self._sending = [self._unsent.popleft() for _ in range(count)]
                    self._send()
            except DatabaseError as error:
                if not self.is_database_down:
                    log.warning("readings wait for the store", site=self._settings().name, reason=str(error))
                self.is_database_down = True

    def _send(self) -> None:
        self._database = self._database or self._ports.database(self._settings())
        points = [
            Points.one(
                "telemetry", self._tags(device), time, {field: polled[device, field] for _, field in keys}
            )
            for time, polled in self._sending
            for device, keys in groupby(polled, lambda key: key[0])
        ]
        try:
            self._database.write(points)
            self.trouble = None
        except RejectedError as error:  # it has taken what it could, and would never take the rest
            self.trouble = Event(Code.LINK_REFUSED, f"the store refuses polled readings: {error}")
        self._sending = []
        self.is_database_down = False

    def _tags(self, device: str) -> dict[str, str]:
        return {"site": self._settings().name, "device": device}

    def rows(self, query: Query) -> list[Rows] | None:
        """Answer a query from the recent polls. None if no link polls what it asks for."""
        key = (query.tags.get("device", ""), query.field)
        is_telemetry = query.measurement == "telemetry" and not query.database and not query.retention_policy
        is_polled = any(key in link.polled for link in self._settings().buses.values())
        if not (is_telemetry and is_polled and query.tags.items() <= self._tags(key[0]).items()):
            return None
        values: dict[int, float] = {}
        for time, polled in reversed(self._recent.copy()):
            if time < (query.start or 0) - 60 or (values and query.only == "last"):
                break
            if key in polled and (query.start or 0) <= time < query.end:
                values.setdefault(time, polled[key])
        rows = sorted(values.items())
        if query.only:
            rows = rows[:1] if query.only == "first" else rows[-1:]
        return [Rows(rows, self._tags(key[0]))] if rows else []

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


class PolledFirstDatabase:
    """A `Database` for real-time balancing, which answers from recent polls where it can.

    It never waits for a database that is known to be down.
    """

    def __init__(self, recorder: Recorder, database: Database) -> None:
        self._recorder, self._database = recorder, database
        self.description, self.is_new = database.description, False

    def read(self, queries: Sequence[Query]) -> list[list[Rows]]:
        polled = [self._recorder.rows(query) for query in queries]
        others = [query for query, rows in zip(queries, polled, strict=True) if rows is None]
        stored: Iterator[list[Rows]] = iter([])
        if others and not self._recorder.is_database_down:
            with suppress(DatabaseError):
                stored = iter(self._database.read(others))
        return [next(stored, []) if rows is None else rows for rows in polled]

    def write(self, points: Sequence[Points]) -> None:
        if not self._recorder.is_database_down:
            self._database.write(points)

    def erase(self, measurement: str, tags: Mapping[str, str], start: int, end: int) -> None:
        self._database.erase(measurement, tags, start, end)

    def close(self) -> None:
        self._database.close()
