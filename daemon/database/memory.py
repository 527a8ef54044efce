"""A database in Python lists, for simulations that make many thousands of small requests."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from daemon.database.base import Points, Query, Rows, Value


class _Series(NamedTuple):
    """One field of one set of tags, in the order of time."""

    tags: dict[str, str]
    times: list[int]
    values: list[Value]


class MemoryDatabase:
    """A `Database` that keeps nothing when the process ends."""

    description = "the simulated database"
    is_new = False

    def __init__(self) -> None:
        self._series: dict[tuple[str, str], dict[tuple[tuple[str, str], ...], _Series]] = {}

    def write(self, points: Sequence[Points]) -> None:
        for batch in points:
            if batch.replaces:
                for time in batch.times:
                    self.erase(batch.measurement, batch.tags, time, time + 1)
            tags = tuple(sorted(batch.tags.items()))
            for field in batch.fields:
                by_tags = self._series.setdefault((batch.measurement, field), {})
                _, times, values = by_tags.get(tags) or by_tags.setdefault(tags, _Series(dict(tags), [], []))
                for time, value in batch.known(field):
                    index = bisect_left(times, time)
                    is_there = index < len(times) and times[index] == time
                    times[index : index + is_there] = [time]
                    values[index : index + is_there] = [value]

    def erase(self, measurement: str, tags: Mapping[str, str], start: int, end: int) -> None:
        for (name, _), by_tags in self._series.items():
            for series in by_tags.values():
                if name == measurement and tags.items() <= series.tags.items():
                    span = slice(bisect_left(series.times, start), bisect_left(series.times, end))
                    del series.times[span], series.values[span]

    def read(self, queries: Sequence[Query]) -> list[list[Rows]]:
        return [self._answer(query) for query in queries]

    def _answer(self, query: Query) -> list[Rows]:
        found = []
        for tags, times, values in self._series.get((query.measurement, query.field), {}).values():
            if query.tags.items() <= tags.items():
                first = 0 if query.start is None else bisect_left(times, query.start)
                past = bisect_left(times, query.end)
                if first < past:
                    first = past - 1 if query.only == "last" else first
                    past = first + 1 if query.only == "first" else past
                    found.append(Rows(zip(times[first:past], values[first:past], strict=True), tags))
        return found

    def backup(self) -> "MemoryDatabase":
        copy = MemoryDatabase()
        copy.restore(self)
        return copy

    def restore(self, backup: "MemoryDatabase") -> None:
        self._series = {
            key: {
                tags: _Series(series.tags, [*series.times], [*series.values])
                for tags, series in by_tags.items()
            }
            for key, by_tags in backup._series.items()
        }

    def close(self) -> None:
        """There is nothing to close."""
