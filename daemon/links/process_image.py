"""The process image: the newest reading of every point, from the links and the database alike."""

from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence

from daemon.database.base import Database, Points, Query, Rows
from daemon.settings import Settings

Key = tuple[str, str]  # a device and its field
Polled = dict[Key, float]
KEPT_S = 900  # older polls are in the database
TRIM_AT = 2000  # polls of one point


class ProcessImage:
    """Holds the recent polls, and lays them over the database for whoever reads telemetry."""

    def __init__(self, settings: Callable[[], Settings]) -> None:
        self._settings = settings
        self._polls: dict[Key, list[tuple[int, float]]] = {}  # each in the order of time

    def record(self, time: int, polled: Polled) -> None:
        for key, value in polled.items():
            polls = self._polls.setdefault(key, [])
            if polls and (polls[-1][0] >= time or len(polls) > TRIM_AT):
                # A new list, since others may be reading. Later polls are from before the clock was set back.
                polls = polls[bisect_left(polls, (time - KEPT_S,)) : bisect_left(polls, (time,))]
                self._polls[key] = polls
            polls.append((time, value))

    def over(self, database: Database | None) -> Database:
        """A view that answers from both. Without a database, it answers from the polls alone."""
        return _ImageOverDatabase(self, database)

    def polls_for(self, query: Query) -> list[tuple[int, float]] | None:
        """All recent polls of the point that a query asks for. None if no link has polled it."""
        if query.measurement != "telemetry" or query.database or query.retention_policy:
            return None
        device = query.tags.get("device", "")
        if not query.tags.items() <= self.tags(device).items():
            return None
        return self._polls.get((device, query.field))

    def tags(self, device: str) -> dict[str, str]:
        return {"site": self._settings().name, "device": device}


class _ImageOverDatabase:
    """A `Database` for reading. It asks the real one only for what the polls do not cover."""

    is_new = False

    def __init__(self, image: ProcessImage, database: Database | None) -> None:
        self._image, self._database = image, database
        self.description = database.description if database else "the links' polls"

    def read(self, queries: Sequence[Query]) -> list[list[Rows]]:
        polls = [self._image.polls_for(query) for query in queries]
        wanted = [index for index, query in enumerate(queries) if not _covers(polls[index], query)]
        stored: dict[int, list[Rows]] = {}
        if wanted and self._database:
            stored = dict(zip(wanted, self._database.read([queries[index] for index in wanted]), strict=True))
        return [
            self._merged(query, polls[index], stored.get(index, [])) for index, query in enumerate(queries)
        ]

    def _merged(self, query: Query, polls: list[tuple[int, float]] | None, stored: list[Rows]) -> list[Rows]:
        """The stored rows and the polls together."""
        if not polls or len(stored) > 1:
            return stored
        rows = polls[bisect_left(polls, (query.start or 0,)) : bisect_left(polls, (query.end,))]
        if stored:
            rows = sorted((dict(stored[0]) | dict(rows)).items())
        if query.only:
            rows = rows[:1] if query.only == "first" else rows[-1:]
        return [Rows(rows, self._image.tags(query.tags["device"]))] if rows else []

    def write(self, points: Sequence[Points]) -> None:
        raise NotImplementedError("the process image is read-only")

    def erase(self, measurement: str, tags: Mapping[str, str], start: int, end: int) -> None:
        raise NotImplementedError("the process image is read-only")

    def close(self) -> None:
        """The database belongs to the caller."""


def _covers(polls: list[tuple[int, float]] | None, query: Query) -> bool:
    """Whether the polls alone answer a query."""
    if not polls:
        return False
    if query.only == "last" and polls[0][0] < query.end:
        return True
    return query.start is not None and polls[0][0] <= query.start
