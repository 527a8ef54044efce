"""A site's local state: the outbox, the recent ledger, and what the last cycles knew and did.

All that a cycle records goes in one transaction with the points that it queues, so a crash at any
moment leaves a step either wholly booked or not at all.
"""

import fcntl
import json
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

from daemon.stores.base import Points
from daemon.stores.database import open_database
from ies_model.errors import InputError

MIGRATIONS = [
    """
    CREATE TABLE IF NOT EXISTS outbox (id INTEGER PRIMARY KEY AUTOINCREMENT, points TEXT NOT NULL);
    CREATE TABLE IF NOT EXISTS set_aside (id INTEGER PRIMARY KEY, points TEXT NOT NULL, reason TEXT NOT NULL);
    CREATE TABLE IF NOT EXISTS memory (key TEXT PRIMARY KEY, content TEXT NOT NULL);
    CREATE TABLE IF NOT EXISTS issued (time INTEGER PRIMARY KEY, content BLOB NOT NULL);
    CREATE TABLE IF NOT EXISTS replay (time INTEGER PRIMARY KEY, content BLOB NOT NULL);
    CREATE TABLE IF NOT EXISTS ledger (
        time INTEGER PRIMARY KEY, content TEXT NOT NULL, awaiting INTEGER NOT NULL,
        hours REAL NOT NULL, net_kg REAL NOT NULL, certificates REAL NOT NULL)
    """
]
Log = Literal["issued", "replay"]
FILE = "state.sqlite"


class Journal:
    def __init__(self, folder: Path | None, *, exclusive: bool = True) -> None:
        """With no folder it lives in memory, for simulations."""
        self.database = open_database(folder and folder / FILE, MIGRATIONS)
        self._lock = (folder / "lock").open("a") if folder and exclusive else None
        if self._lock:
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                self.close()
                raise InputError(
                    f"another iesd is already running this site from {folder}; stop it first"
                ) from None

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with self.database:
            yield

    def queue(self, points: Sequence[Points]) -> None:
        if points:
            self.database.execute("INSERT INTO outbox (points) VALUES (?)", [json.dumps(points)])

    def remember(self, key: str, content: Any) -> None:
        self.database.execute("INSERT OR REPLACE INTO memory VALUES (?, ?)", (key, json.dumps(content)))

    def recall(self, key: str) -> Any:
        row = self.database.execute("SELECT content FROM memory WHERE key = ?", [key]).fetchone()
        return json.loads(row[0]) if row else None

    def append(self, log: Log, time: int, content: Any) -> None:
        packed = zlib.compress(json.dumps(content).encode(), 1)
        self.database.execute(f"INSERT OR REPLACE INTO {log} VALUES (?, ?)", (time, packed))

    def between(self, log: Log, start: int, end: int) -> list[Any]:
        rows = self.database.execute(
            f"SELECT content FROM {log} WHERE time >= ? AND time < ? ORDER BY time", (start, end)
        )
        return [json.loads(zlib.decompress(content)) for (content,) in rows]

    def forget(self, log: Log, before: float) -> None:
        self.database.execute(f"DELETE FROM {log} WHERE time < ?", [before])

    def close(self) -> None:
        self.database.close()
        if self._lock:
            self._lock.close()
