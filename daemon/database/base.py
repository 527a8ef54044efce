"""The interface of a time-series database, in InfluxDB's data model. Times are epoch seconds."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Protocol

Value = float | str
FOREVER = 2**32  # a time after all others


class Rows(list[tuple[int, Any]]):
    """One series' times and values, oldest first."""

    def __init__(self, rows: Iterable[tuple[int, Any]] = (), tags: Mapping[str, str] | None = None) -> None:
        super().__init__(rows)
        self.tags = tags or {}


class DatabaseError(Exception):
    """The database cannot be used now. The same request may work later."""


class QueryError(DatabaseError):
    """The database is up, but one of the queries names something that it lacks."""


class MissingDatabaseError(DatabaseError):
    """The server is up, but iesd's database does not exist and was not created."""


class UnsupportedServerError(DatabaseError):
    """The server is of a version on which iesd would lose data."""


class RejectedError(DatabaseError):
    """The database refuses some of these points until someone mends the cause. It has taken the others."""


class ExpiredError(RejectedError):
    """The refused points are older than the retention policy allows, so a retry cannot help."""


class Points(NamedTuple):
    """Points of one series, a list for each field."""

    measurement: str
    tags: Mapping[str, str]
    times: Sequence[int]
    fields: Mapping[str, Sequence[Value]]
    replaces: bool = False  # also takes away the fields that it does not give, at the cost of a request

    @classmethod
    def one(
        cls, measurement: str, tags: Mapping[str, str], time: int, fields: Mapping[str, Value]
    ) -> "Points":
        """A single point."""
        return cls(measurement, tags, [time], {key: [value] for key, value in fields.items()})

    def known(self, field: str) -> Iterator[tuple[int, Value]]:
        """A field's values as they are stored: every number a float, and no NaN or infinity."""
        for time, value in zip(self.times, self.fields[field], strict=True):
            if isinstance(value, str):
                yield int(time), value
            elif math.isfinite(value):
                yield int(time), float(value)


class Query(NamedTuple):
    """A request for one field of every series that has these tags, for start <= time < end."""

    measurement: str
    field: str
    tags: Mapping[str, str]
    start: int | None
    end: int
    only: Literal["first", "last"] | None = None  # of each series
    database: str | None = None
    retention_policy: str | None = None


class Database(Protocol):
    """What iesd needs of a time-series database. A request that fails raises a DatabaseError."""

    is_new: bool  # its database on a server did not exist until this process made it

    @property
    def description(self) -> str:
        """Names the database in messages."""

    def write(self, points: Sequence[Points]) -> None:
        """Upserts points: one with the same measurement, tags and time replaces the fields that it gives."""

    def erase(self, measurement: str, tags: Mapping[str, str], start: int, end: int) -> None:
        """Removes the points of every series that has these tags, for start <= time < end."""

    def read(self, queries: Sequence[Query]) -> list[list[Rows]]:
        """Answers the queries in one request: for each, the rows of every series that it matches."""

    def close(self) -> None: ...
