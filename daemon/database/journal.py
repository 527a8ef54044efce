"""The write-ahead journal: a site's local state, in one SQLite file.

All that a cycle records goes in one transaction with the points that it queues for the database, so a crash
at any moment leaves a step either wholly booked or not at all.
"""

import fcntl
import json
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, TextIO

from pydantic_core import to_json

from daemon.database.base import Points
from daemon.database.journal_damage import damage_in, move_aside
from daemon.database.sqlite_file import DiskError, open_sqlite_file, opening
from ies_model.errors import InputError
from ies_model.events import Code, Event

# outbox              batches of points that wait for the database
# set_aside           the dead-letter queue: batches that the database refused
# memory              JSON values by key: what the last cycles knew and did
# issued, replay      compressed logs by time: each step's setpoints, and each cycle's inputs
# ledger, revisions   the copy of the recent ledger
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
    """,
    """
    CREATE TABLE IF NOT EXISTS revisions (
        time INTEGER NOT NULL, number INTEGER NOT NULL, content TEXT NOT NULL, PRIMARY KEY (time, number))
    """,
]
Log = Literal["issued", "replay"]
FILE = "state.sqlite"


class Journal:
    """A site's durable local state: a key-value memory, logs by time, and the outbox's queue.

    Changes are made within `transaction()`. With no folder it lives in memory, for simulations.
    """

    def __init__(self, folder: Path | None, *, exclusive: bool = True) -> None:
        """Opens the journal in this folder.

        An `exclusive` holder locks the folder. It also moves a damaged file aside and starts a new one, and
        `warnings` says so.
        """
        self._path = folder / FILE if folder else None
        self._lock = _locked(folder) if folder and exclusive else None
        self.warnings: list[Event] = []
        try:
            self._move_aside_if_damaged()
            self.connection = open_sqlite_file(self._path, MIGRATIONS)
        except BaseException:
            if self._lock:
                self._lock.close()
            raise

    def _move_aside_if_damaged(self) -> None:
        if self._path and self._lock and (damage := damage_in(self._path, MIGRATIONS)):
            moved = move_aside(self._path)
            self.warnings.append(
                Event(
                    Code.STATE_DAMAGED,
                    f"{self._path} is damaged ({damage}), and was moved to {moved.name}; "
                    "the ledger is read back from the database, and results that waited in the outbox "
                    "are lost",
                )
            )

    def replace_if_damaged(self) -> bool:
        """Looks for damage that came while the file was open. Returns whether `connection` is a new one."""
        if not (self._path and self._lock and damage_in(self._path, MIGRATIONS)):
            return False
        self.connection.close()
        try:
            self._move_aside_if_damaged()
            self.connection = open_sqlite_file(self._path, MIGRATIONS)
        except (DiskError, InputError) as error:
            self._path = None
            self.connection = open_sqlite_file(None, MIGRATIONS)
            self.warnings.append(
                Event(Code.STATE_UNWRITABLE, f"running from memory until a restart: {error}")
            )
        return True

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Commits the block's changes together, or rolls them back if it raises."""
        with self.connection:
            yield

    def queue(self, points: Sequence[Points]) -> None:
        """Adds one batch of points to the outbox."""
        if points:
            self.connection.execute("INSERT INTO outbox (points) VALUES (?)", [json.dumps(points)])

    def remember(self, key: str, content: Any) -> None:
        """Keeps a value under this key, as JSON."""
        self.connection.execute("INSERT OR REPLACE INTO memory VALUES (?, ?)", (key, json.dumps(content)))

    def remember_series(self, key: str, content: Any) -> None:
        """As `remember`, for long lists of numbers, which pydantic writes many times as fast."""
        text = to_json(content, inf_nan_mode="constants").decode()
        self.connection.execute("INSERT OR REPLACE INTO memory VALUES (?, ?)", (key, text))

    def recall(self, key: str) -> Any:
        """The value that is kept under this key, or None."""
        row = self.connection.execute("SELECT content FROM memory WHERE key = ?", [key]).fetchone()
        return json.loads(row[0]) if row else None

    def size_of(self, key: str) -> int:
        """The length of what is remembered under this key, in bytes."""
        row = self.connection.execute("SELECT length(content) FROM memory WHERE key = ?", [key]).fetchone()
        return int(row[0]) if row else 0

    def append(self, log: Log, time: int, content: Any) -> None:
        """Adds a record to a log. It replaces one of the same time."""
        packed = zlib.compress(json.dumps(content).encode(), 1)
        self.connection.execute(f"INSERT OR REPLACE INTO {log} VALUES (?, ?)", (time, packed))

    def between(self, log: Log, start: int, end: int) -> list[Any]:
        """A log's records for start <= time < end, oldest first."""
        rows = self.connection.execute(
            f"SELECT content FROM {log} WHERE time >= ? AND time < ? ORDER BY time", (start, end)
        )
        return [json.loads(zlib.decompress(content)) for (content,) in rows]

    def forget(self, log: Log, before: float) -> None:
        """Deletes a log's records from before this time."""
        self.connection.execute(f"DELETE FROM {log} WHERE time < ?", [before])

    def close(self) -> None:
        self.connection.close()
        if self._lock:
            self._lock.close()


def _locked(folder: Path) -> TextIO:
    """Locks the folder against a second iesd. The lock is held until the returned file is closed."""
    with opening(folder / FILE):
        lock = (folder / "lock").open("a")
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        lock.close()
        raise InputError(f"another iesd is already running this site from {folder}; stop it first") from None
    return lock
