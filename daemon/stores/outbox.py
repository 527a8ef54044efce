"""Delivers the journal's queued points to the store, oldest first."""

import json
import time

from daemon.stores.base import Points, RejectedError, Store, StoreError
from daemon.stores.journal import Journal

BATCHES_PER_WRITE = 20
LONGEST_DRAIN_S = 60


class Outbox:
    def __init__(self, journal: Journal, store: Store) -> None:
        self._database, self._store = journal.database, store

    @property
    def backlog(self) -> int:
        return int(self._database.execute("SELECT count(*) FROM outbox").fetchone()[0])

    @property
    def set_aside(self) -> int:
        return int(self._database.execute("SELECT count(*) FROM set_aside").fetchone()[0])

    def drain(self) -> list[str]:
        """Returns warnings. A batch that is sent twice, after a crash, only overwrites itself."""
        warnings: list[str] = []
        deadline = time.monotonic() + LONGEST_DRAIN_S
        oldest = f"SELECT id, points FROM outbox ORDER BY id LIMIT {BATCHES_PER_WRITE}"
        try:
            while time.monotonic() < deadline and (batches := self._database.execute(oldest).fetchall()):
                self._send(batches, warnings)
        except StoreError as error:
            warnings.append(f"store_unwritable: results wait in the outbox: {error}")
        return warnings

    def _send(self, batches: list[tuple[int, str]], warnings: list[str]) -> None:
        reason = None
        try:
            self._store.write([Points(*series) for _, content in batches for series in json.loads(content)])
        except RejectedError as error:
            if len(batches) > 1:
                for batch in batches:
                    self._send([batch], warnings)
                return
            reason = str(error)
            warnings.append(f"batch_set_aside: the store refuses batch {batches[0][0]} for good: {reason}")
        with self._database:
            if reason:
                self._database.execute(
                    "INSERT OR REPLACE INTO set_aside VALUES (?, ?, ?)", (*batches[0], reason)
                )
            self._database.execute("DELETE FROM outbox WHERE id <= ?", [batches[-1][0]])
