"""A store that is read as it is, and never written."""

from collections.abc import Mapping, Sequence

from daemon.stores.base import Points, Query, Rows, Store


class Rehearsal:
    def __init__(self, store: Store) -> None:
        self._store, self.description, self.is_new = store, store.description, False

    def read(self, queries: Sequence[Query]) -> list[list[Rows]]:
        return self._store.read(queries)

    def write(self, points: Sequence[Points]) -> None:
        """Drops them."""

    def erase(self, measurement: str, tags: Mapping[str, str], start: int, end: int) -> None:
        """Leaves them."""

    def close(self) -> None:
        """The store is its owner's to close."""
