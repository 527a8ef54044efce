"""A store that is read as it is, and never written."""

from collections.abc import Mapping, Sequence

from daemon.database.base import Database, Points, Query, Rows


class ReadOnlyDatabase:
    def __init__(self, database: Database) -> None:
        self._database, self.description, self.is_new = database, database.description, False

    def read(self, queries: Sequence[Query]) -> list[list[Rows]]:
        return self._database.read(queries)

    def write(self, points: Sequence[Points]) -> None:
        """Drops them."""

    def erase(self, measurement: str, tags: Mapping[str, str], start: int, end: int) -> None:
        """Leaves them."""

    def close(self) -> None:
        """The store is its owner's to close."""
