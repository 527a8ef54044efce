"""The interface of a time-series store. Times are epoch seconds."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Protocol

Value = float | str
Rows = list[tuple[int, Any]]  # time and value, oldest first


class StoreError(Exception):
    """The store cannot be used now. The same request may work later."""


class QueryError(StoreError):
    """The store is up, but one of the queries names something that it lacks."""


class MissingDatabaseError(StoreError):
    """The store is up, but iesd's database does not exist and was not created."""


class RejectedError(StoreError):
    """The store will never accept these points."""


class Points(NamedTuple):
    """Points of one series, a list for each field."""

    measurement: str
    tags: Mapping[str, str]
    times: Sequence[int]
    fields: Mapping[str, Sequence[Value]]

    @classmethod
    def one(
        cls, measurement: str, tags: Mapping[str, str], time: int, fields: Mapping[str, Value]
    ) -> "Points":
        return cls(measurement, tags, [time], {key: [value] for key, value in fields.items()})

    def known(self, field: str) -> Iterator[tuple[int, Value]]:
        """A field's values as they are stored: every number a float, and no NaN or infinity."""
        for time, value in zip(self.times, self.fields[field], strict=True):
            if isinstance(value, str):
                yield int(time), value
            elif math.isfinite(value):
                yield int(time), float(value)


class Query(NamedTuple):
    """One field of every series that has these tags, for start <= time < end."""

    measurement: str
    field: str
    tags: Mapping[str, str]
    start: int | None
    end: int
    only: Literal["first", "last"] | None = None  # of each series
    database: str | None = None
    retention_policy: str | None = None


class Store(Protocol):
    @property
    def description(self) -> str: ...

    def write(self, points: Sequence[Points]) -> None:
        """A point with the same measurement, tags and time replaces the fields that it gives."""

    def read(self, queries: Sequence[Query]) -> list[list[Rows]]:
        """In one request: for each query, the rows of each series that it matches."""

    def close(self) -> None: ...
