"""The embedded time-series database, for sites without a server and for simulations."""

import json
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

from daemon.database.base import DatabaseError, Points, Query, Rows
from daemon.database.sqlite_file import open_sqlite_file

MIGRATIONS = [
    """
    CREATE TABLE IF NOT EXISTS series (
        id INTEGER PRIMARY KEY, measurement TEXT NOT NULL, field TEXT NOT NULL, tags TEXT NOT NULL,
        UNIQUE (measurement, field, tags));
    CREATE TABLE IF NOT EXISTS samples (
        series INTEGER NOT NULL, time INTEGER NOT NULL, value NOT NULL,
        PRIMARY KEY (series, time)) WITHOUT ROWID
    """
]
ORDER = {None: "", "first": "LIMIT 1", "last": "DESC LIMIT 1"}


class SqliteDatabase:
    """A `Database` in one SQLite file, or in memory if there is no path."""

    def __init__(self, path: Path | None) -> None:
        self.description = "SQLite"
        self.is_new = False
        self._connection = open_sqlite_file(path, MIGRATIONS)

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._connection:
                yield self._connection
        except sqlite3.Error as error:
            raise DatabaseError(f"{self.description}: {error}") from None

    def write(self, points: Sequence[Points]) -> None:
        with self._transaction() as connection:
            for series in points:
                if series.replaces:
                    for time in series.times:
                        _erase(connection, series.measurement, series.tags, time, time + 1)
                tags = json.dumps(dict(series.tags), sort_keys=True)
                for field in series.fields:
                    series_id = _series_id(connection, series.measurement, field, tags)
                    rows = ((series_id, *row) for row in series.known(field))
                    connection.executemany("INSERT OR REPLACE INTO samples VALUES (?, ?, ?)", rows)

    def erase(self, measurement: str, tags: Mapping[str, str], start: int, end: int) -> None:
        with self._transaction() as connection:
            _erase(connection, measurement, tags, start, end)

    def read(self, queries: Sequence[Query]) -> list[list[Rows]]:
        with self._transaction() as connection:
            return [[rows for rows in _matching(connection, query) if rows] for query in queries]

    def close(self) -> None:
        self._connection.close()


def _series_id(connection: sqlite3.Connection, measurement: str, field: str, tags: str) -> int | None:
    """The id of a series, which is added if it is new."""
    key = (measurement, field, tags)
    found = connection.execute(
        "SELECT id FROM series WHERE measurement = ? AND field = ? AND tags = ?", key
    ).fetchone()
    if found:
        return int(found[0])
    return connection.execute("INSERT INTO series VALUES (NULL, ?, ?, ?)", key).lastrowid


@lru_cache(1024)
def _parsed_tags(stored: str) -> Mapping[str, str]:
    tags: dict[str, str] = json.loads(stored)
    return tags


def _matching(connection: sqlite3.Connection, query: Query) -> Iterator[Rows]:
    """The rows of each series that has the query's tags."""
    candidates = connection.execute(
        "SELECT id, tags FROM series WHERE measurement = ? AND field = ? ORDER BY tags",
        (query.measurement, query.field),
    )
    for series_id, tags in candidates.fetchall():
        if query.tags.items() <= (series_tags := _parsed_tags(tags)).items():
            rows = connection.execute(
                "SELECT time, value FROM samples WHERE series = ? AND time >= ? AND time < ? "
                f"ORDER BY time {ORDER[query.only]}",
                (series_id, -(2**62) if query.start is None else int(query.start), int(query.end)),
            )
            yield Rows(rows, series_tags)


def _erase(
    connection: sqlite3.Connection, measurement: str, tags: Mapping[str, str], start: int, end: int
) -> None:
    candidates = connection.execute("SELECT id, tags FROM series WHERE measurement = ?", [measurement])
    for series_id, stored_tags in candidates.fetchall():
        if tags.items() <= _parsed_tags(stored_tags).items():
            connection.execute(
                "DELETE FROM samples WHERE series = ? AND time >= ? AND time < ?",
                (series_id, int(start), int(end)),
            )
