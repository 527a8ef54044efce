"""Opens iesd's SQLite files, and migrates their schema to the present format."""

import errno
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ies_model.errors import InputError

APPLICATION_ID = int.from_bytes(b"iesd")


class DiskError(OSError):
    """The disk is full or failing. Unlike a wrong setting, that may pass."""


def _raise_if_the_disk_failed(error: OSError | sqlite3.Error, path: Path | None) -> None:
    if isinstance(error, OSError):
        has_failed = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)
    else:
        has_failed = error.sqlite_errorname.startswith(("SQLITE_FULL", "SQLITE_IOERR"))
        if path and error.sqlite_errorname == "SQLITE_CANTOPEN":  # also when there is no room for a new file
            has_failed = shutil.disk_usage(path.parent).free == 0
    if has_failed:
        raise DiskError(f"{path} cannot be written: {error}; free some space or check the disk") from None


@contextmanager
def opening(path: Path | None) -> Iterator[None]:
    """Makes the file's folder, and turns a failure to open something there into an error with advice."""
    try:
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except (OSError, sqlite3.Error) as error:
        _raise_if_the_disk_failed(error, path)
        raise InputError(
            f"{path} cannot be opened: {error}; set state_dir to a folder iesd may write"
        ) from None


def open_sqlite_file(path: Path | None, migrations: list[str]) -> sqlite3.Connection:
    """Opens or creates a file, and applies the migrations that it lacks.

    `migrations[n]` is the SQL that takes format n to n + 1; an empty file has format 0.

    With no path the database lives in memory. The caller keeps threads from using it at once.
    """
    with opening(path):
        connection = sqlite3.connect(path or ":memory:", timeout=30, check_same_thread=False)
    try:
        _prepare(connection, path, migrations)
    except BaseException as error:
        connection.close()
        if isinstance(error, sqlite3.Error):
            _raise_if_the_disk_failed(error, path)
            raise InputError(f"{path} cannot be used: {error}; restore it, or move it away") from None
        raise
    return connection


def _prepare(connection: sqlite3.Connection, path: Path | None, migrations: list[str]) -> None:
    """Refuses a newer or foreign file, makes commits durable, and migrates the schema."""
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    (owner,) = connection.execute("PRAGMA application_id").fetchone()
    if version > len(migrations):
        raise InputError(
            f"{path} has format {version}, and this iesd knows formats up to {len(migrations)}; "
            "it is untouched, so upgrade iesd"
        )
    if owner != APPLICATION_ID and connection.execute("SELECT 1 FROM sqlite_master").fetchone():
        raise InputError(f"{path} belongs to another program; move it away or change state_dir")
    connection.execute("PRAGMA journal_mode = WAL")
    connection.execute("PRAGMA synchronous = FULL")  # a booked step must survive a power cut
    for number, script in enumerate(migrations[version:], version + 1):
        connection.executescript(
            f"BEGIN IMMEDIATE; {script}; PRAGMA application_id = {APPLICATION_ID}; "
            f"PRAGMA user_version = {number}; COMMIT"
        )
