"""A read-only view of a database."""

from collections.abc import Mapping, Sequence

from daemon.database.base import Database, Points, Query, Rows


class ReadOnlyDatabase:
    """Passes reads on to another database, and silently discards writes and deletions."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self.description = database.description
        self.is_new = False

    def read(self, queries: Sequence[Query]) -> list[list[Rows]]:
        return self._database.read(queries)

    def write(self, points: Sequence[Points]) -> None:
        """Does nothing."""

    def erase(self, measurement: str, tags: Mapping[str, str], start: int, end: int) -> None:
        """Does nothing."""

    def close(self) -> None:
        """Does nothing: the wrapped database is closed by its owner."""
