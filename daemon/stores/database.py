"""Opens iesd's SQLite files, which carry a format version."""

import sqlite3
from pathlib import Path

from ies_model.errors import InputError

APPLICATION_ID = int.from_bytes(b"iesd")


def open_database(path: Path | None, migrations: list[str]) -> sqlite3.Connection:
    """`migrations[n]` is the SQL that takes format n to n + 1; an empty file has format 0.

    With no path the database lives in memory. The caller keeps threads from using it at once.
    """
    try:
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
        connection = sqlite3.connect(path or ":memory:", timeout=30, check_same_thread=False)
    except (OSError, sqlite3.Error) as error:
        raise InputError(
            f"{path} cannot be opened: {error}; set state_dir to a folder iesd may write"
        ) from None
    try:
        _prepare(connection, path, migrations)
    except BaseException as error:
        connection.close()
        if isinstance(error, sqlite3.Error):
            raise InputError(f"{path} cannot be used: {error}; restore it, or move it away") from None
        raise
    return connection


def _prepare(connection: sqlite3.Connection, path: Path | None, migrations: list[str]) -> None:
    (version,), (owner,) = (
        connection.execute(f"PRAGMA {key}").fetchone() for key in ("user_version", "application_id")
    )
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
