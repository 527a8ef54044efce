"""Tries every kind of request that iesd makes of a database, in a scratch measurement."""

import uuid
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

from daemon.database.base import FOREVER, Database, DatabaseError, Points, Query

MEASUREMENT = "iesd_check"
LONG_SERIES_ROWS = 12_000  # InfluxDB answers in chunks of 10,000


class RequestResult(NamedTuple):
    """How one kind of request fared."""

    request: str
    failure: str  # empty if it worked


class SelfCheck:
    """One run of the requests. Each is judged by reading back what it should have left."""

    def __init__(self, database: Database, now: int) -> None:
        self._database, self._now = database, now
        self._run_id = uuid.uuid4().hex  # so that two checks at once leave each other alone

    def results(self) -> Iterator[RequestResult]:
        """Makes each request in turn. Raises DatabaseError if the database cannot even be read."""
        requests = {
            "write": self._write,
            "overwrite": self._overwrite,
            "first and last value": self._first_and_last,
            "chunked read": self._chunked_read,
            "delete": self._delete,
            "replace": self._replace,
            "clean up": self._clean_up,
        }
        self._expect("never written", "kw", {})
        yield RequestResult("empty read", "")
        for name, request in requests.items():
            try:
                request()
                yield RequestResult(name, "")
            except DatabaseError as error:
                yield RequestResult(name, str(error))

    def _tags(self, series: str) -> dict[str, str]:
        return {"run": self._run_id, "request": series}

    def _put(self, series: str, seconds: range, *, replaces: bool = False, **fields: Any) -> None:
        """Writes the same fields at each of these seconds from now."""
        times = [self._now + second for second in seconds]
        columns = {field: [value] * len(times) for field, value in fields.items()}
        self._database.write([Points(MEASUREMENT, self._tags(series), times, columns, replaces)])

    def _expect(
        self, series: str, field: str, expected: dict[int, Any], only: Literal["first", "last"] | None = None
    ) -> None:
        """Reads a field back, and raises unless it is as `expected`, which is keyed by seconds from now."""
        (answer,) = self._database.read([Query(MEASUREMENT, field, self._tags(series), None, FOREVER, only)])
        found = {time - self._now: value for rows in answer for time, value in rows}
        if len(found) != len(expected):
            raise DatabaseError(
                f"{len(found)} values of {field} were read back, and {len(expected)} should be"
            )
        if found != expected:
            raise DatabaseError(f"other values of {field} were read back than were last written")

    def _write(self) -> None:
        self._put("write", range(1), kw=1.5, text='Wärme, "quoted"')
        self._expect("write", "kw", {0: 1.5})
        self._expect("write", "text", {0: 'Wärme, "quoted"'})

    def _overwrite(self) -> None:
        self._put("overwrite", range(1), kw=1, on=1)
        self._put("overwrite", range(1), kw=2)
        self._expect("overwrite", "kw", {0: 2})
        self._expect("overwrite", "on", {0: 1})

    def _first_and_last(self) -> None:
        self._put("ends", range(3), kw=1)
        self._expect("ends", "kw", {0: 1}, "first")
        self._expect("ends", "kw", {2: 1}, "last")

    def _chunked_read(self) -> None:
        self._put("long", range(LONG_SERIES_ROWS), kw=1)  # in the future, as plans are
        self._expect("long", "kw", dict.fromkeys(range(LONG_SERIES_ROWS), 1))

    def _delete(self) -> None:
        self._put("delete", range(3), kw=1)
        self._database.erase(MEASUREMENT, self._tags("delete"), self._now + 1, self._now + 2)
        self._expect("delete", "kw", {0: 1, 2: 1})

    def _replace(self) -> None:
        self._put("replace", range(1), kw=1, on=1)
        self._put("replace", range(1), kw=2, replaces=True)
        self._expect("replace", "kw", {0: 2})
        self._expect("replace", "on", {})

    def _clean_up(self) -> None:
        tags = {"run": self._run_id}
        everything = [Query(MEASUREMENT, "kw", tags, None, FOREVER, "first")]
        if not self._database.read(everything)[0]:
            return
        advice = f"remove them with DROP MEASUREMENT {MEASUREMENT}"
        try:
            self._database.erase(MEASUREMENT, tags, 0, FOREVER)
        except DatabaseError as error:
            raise DatabaseError(f"{error}; the scratch points are still there, so {advice}") from None
        if self._database.read(everything)[0]:
            raise DatabaseError(f"the scratch points are still there after a deletion; {advice}")
