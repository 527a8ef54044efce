"""Finds damage in a journal's file, and moves such a file out of the way."""

import json
import sqlite3
import time
import zlib
from contextlib import closing
from itertools import count
from pathlib import Path

from daemon.database.sqlite_file import APPLICATION_ID, DiskError, open_sqlite_file

# The columns that cycles parse. SQLite's own check does not look inside a value.
JSON_COLUMNS = {"memory": "content", "ledger": "content", "outbox": "points", "set_aside": "points"}
COMPRESSED_COLUMNS = {"issued": "content"}


def damage_in(path: Path, migrations: list[str]) -> str:
    """What is damaged in this file. Empty if it is whole, or cannot be opened for another reason."""
    if not path.exists():
        return ""
    try:
        with closing(sqlite3.connect(path, timeout=30)) as connection:
            connection.text_factory = bytes  # damaged text may not be UTF-8
            (integrity,) = connection.execute("PRAGMA quick_check(1)").fetchone()
            if integrity != b"ok":
                return " ".join(integrity.decode(errors="replace").split())
            (owner,) = connection.execute("PRAGMA application_id").fetchone()
            (version,) = connection.execute("PRAGMA user_version").fetchone()
            if owner != APPLICATION_ID or version > len(migrations):
                return ""
            with closing(open_sqlite_file(None, migrations[:version])) as fresh:
                if not _columns(fresh) <= _columns(connection):
                    return "a table or a column is missing"
            return _unreadable_table(connection)
    except sqlite3.Error as error:
        is_damage = getattr(error, "sqlite_errorname", "").startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB"))
        return str(error) if is_damage else ""
    except UnicodeDecodeError:  # SQLite's message quotes the garbled schema
        return "its schema is unreadable"


def _columns(connection: sqlite3.Connection) -> set[tuple[bytes, bytes]]:
    """Each table's name with each of its columns' names."""
    connection.text_factory = bytes
    return set(connection.execute("SELECT t.name, c.name FROM sqlite_master t, pragma_table_info(t.name) c"))


def _unreadable_table(connection: sqlite3.Connection) -> str:
    """Names the first table that has a row that cannot be parsed. Empty if there is none."""
    for table, column in (JSON_COLUMNS | COMPRESSED_COLUMNS).items():
        try:
            for (value,) in connection.execute(f"SELECT {column} FROM {table}"):
                json.loads(zlib.decompress(value) if table in COMPRESSED_COLUMNS else value)
        except (ValueError, TypeError, zlib.error):
            return f"a row of {table} is unreadable"
    return ""


def move_aside(path: Path) -> Path:
    """Renames the file and its write-ahead log, and overwrites no earlier one. Returns the new path."""
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    names = (path.with_name(f"{path.name}.damaged-{stamp}-{number}") for number in count(1))
    moved = next(name for name in names if not name.exists())
    try:
        for suffix in ("-wal", "-shm", ""):  # the log first, or a new file could be given the old one's
            if (part := Path(f"{path}{suffix}")).exists():
                part.rename(f"{moved}{suffix}")
    except OSError as error:
        raise DiskError(f"{path} is damaged and cannot be moved aside: {error.strerror}") from None
    return moved
