"""The transactional outbox: sends the points that the journal has queued to the database."""

import json

from daemon.database.base import Database, DatabaseError, ExpiredError, Points, RejectedError
from daemon.database.journal import Journal
from daemon.runtime import Runtime
from ies_model.events import Code, Event

BATCHES_PER_WRITE = 20
LONGEST_DRAIN_S = 60
MOST_DEAD_LETTERS = 10_000  # over three months of quarter-hours
MOST_WAITING_MB = 200


class Outbox:
    """Delivers queued batches in order and at least once. A point sent twice only overwrites itself.

    Points that the database refuses move to a dead-letter queue, the table `set_aside`, so that they block
    nothing. They are retried from there.
    """

    def __init__(self, journal: Journal, database: Database, runtime: Runtime) -> None:
        self._runtime = runtime
        self._connection, self._database = journal.connection, database

    @property
    def backlog(self) -> int:
        """The number of batches that wait to be sent."""
        return int(self._connection.execute("SELECT count(*) FROM outbox").fetchone()[0])

    @property
    def dead_letters(self) -> int:
        """The number of batches in the dead-letter queue."""
        return int(self._connection.execute("SELECT count(*) FROM set_aside").fetchone()[0])

    def drop_excess(self) -> list[Event]:
        """Drops the oldest batches beyond the size limit. Returns warnings.

        They hold old setpoints, plans and cycle records. The ledger's entries do not wait here.
        """
        newest_first = "SELECT id, sum(length(points)) OVER (ORDER BY id DESC) AS bytes FROM outbox"
        beyond = f"SELECT max(id) FROM ({newest_first}) WHERE bytes > {MOST_WAITING_MB * 1e6}"
        with self._connection:
            dropped = self._connection.execute(f"DELETE FROM outbox WHERE id <= ({beyond})").rowcount
        if not dropped:
            return []
        return [
            Event(
                Code.OUTBOX_FULL,
                f"the oldest {dropped} batches of setpoints, plans and cycle records are dropped, "
                f"to stay under {MOST_WAITING_MB} MB; the ledger loses nothing",
            )
        ]

    def drain(self, *, retry_dead_letters: bool = True) -> list[Event]:
        """Sends batches until none is left, the database fails or time is up. Returns warnings."""
        warnings: list[Event] = []
        deadline = self._runtime.monotonic() + LONGEST_DRAIN_S
        oldest = f"SELECT id, points FROM outbox ORDER BY id LIMIT {BATCHES_PER_WRITE}"
        try:
            if retry_dead_letters:  # first, so that it overwrites nothing newer
                self._retry_dead_letters(deadline)
            while self._runtime.monotonic() < deadline and (
                batches := self._connection.execute(oldest).fetchall()
            ):
                self._send(batches, warnings)
        except DatabaseError as error:
            warnings.append(Event(Code.STORE_UNWRITABLE, f"results wait in the outbox: {error}"))
        return warnings

    def _retry_dead_letters(self, deadline: float) -> None:
        """Sends the dead letters in order. Each measurement stops at its first that is still refused."""
        still_refused = set()
        heads = "SELECT id, json_extract(points, '$[0][0]') FROM set_aside ORDER BY id"
        for number, measurement in self._connection.execute(heads).fetchall():
            if measurement in still_refused or self._runtime.monotonic() > deadline:
                continue
            (content,) = self._connection.execute(
                "SELECT points FROM set_aside WHERE id = ?", [number]
            ).fetchone()
            try:
                # Without `replaces`: by now a newer point may stand there.
                self._database.write([series._replace(replaces=False) for series in _points(content)])
            except ExpiredError:
                pass
            except RejectedError:
                still_refused.add(measurement)
                continue
            with self._connection:
                self._connection.execute("DELETE FROM set_aside WHERE id = ?", [number])

    def _send(self, batches: list[tuple[int, str]], warnings: list[Event]) -> None:
        """Sends the batches in one write and dequeues them. After a refusal, sends each on its own."""
        try:
            self._database.write([series for _, content in batches for series in _points(content)])
        except RejectedError:
            for number, content in batches:
                self._send_by_measurement(number, _points(content), warnings)
        with self._connection:
            self._connection.execute("DELETE FROM outbox WHERE id <= ?", [batches[-1][0]])

    def _send_by_measurement(self, number: int, batch: list[Points], warnings: list[Event]) -> None:
        """Sends a batch one measurement at a time, so that only refused ones become dead letters."""
        refused: list[Points] = []
        reason = ""
        for measurement in dict.fromkeys(series.measurement for series in batch):
            points = [series for series in batch if series.measurement == measurement]
            try:
                self._database.write(points)
            except RejectedError as error:
                is_replacing = any(series.replaces for series in points)
                is_kept = not isinstance(error, ExpiredError) and not is_replacing
                if is_kept:
                    refused += points
                    reason = str(error)
                fate = "it is tried again in each cycle" if is_kept else "it is not tried again"
                warnings.append(
                    Event(Code.BATCH_SET_ASIDE, f"the store refuses {measurement}, and {fate}: {error}")
                )
        with self._connection:
            if refused:
                row = (number, json.dumps(refused), reason)
                self._connection.execute("INSERT OR REPLACE INTO set_aside VALUES (?, ?, ?)", row)
            beyond = f"SELECT id FROM set_aside ORDER BY id DESC LIMIT -1 OFFSET {MOST_DEAD_LETTERS}"
            if dropped := self._connection.execute(f"DELETE FROM set_aside WHERE id IN ({beyond})").rowcount:
                warnings.append(
                    Event(
                        Code.BATCH_SET_ASIDE, f"the oldest {dropped} are dropped, to keep {MOST_DEAD_LETTERS}"
                    )
                )
            self._connection.execute("DELETE FROM outbox WHERE id <= ?", [number])


def _points(content: str) -> list[Points]:
    return [Points(*series) for series in json.loads(content)]
