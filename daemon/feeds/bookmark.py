"""Remembers in the database how far a fetch of history came, so that the same command can resume it."""

from hashlib import sha256

from daemon.database.base import FOREVER, Database, Points, Query, Value
from daemon.feeds.provider import Span
from daemon.settings import Settings

MEASUREMENT = "feed_history"


class Bookmark:
    """The progress of one feed's history. It counts only for the same start and the same feed settings."""

    def __init__(self, settings: Settings, name: str, database: Database, history: Span) -> None:
        self._database, self.history = database, history
        self._tags = {"site": settings.name, "feed": name}
        keys = settings.feeds[name].model_dump_json(exclude={"token", "timeout_s", "every_minutes"})
        # The end is left out, since by default it is the present.
        self._request = sha256(f"{history.start} {keys}".encode()).hexdigest()[:16]

    def remaining(self) -> Span:
        """The part of the history that an interrupted fetch has left, or else all of it."""
        queries = [Query(MEASUREMENT, key, self._tags, None, FOREVER, "last") for key in ("request", "until")]
        if all(answers := self._database.read(queries)):
            request, until = (series[0][0][1] for series in answers)
            if request == self._request and self.history.start < until < self.history.end:
                return Span(int(until), self.history.end)
        return self.history

    def move(self, until: int, now: int) -> None:
        """Record that all up to `until` is fetched. At the history's end, that clears the bookmark."""
        fields: dict[str, Value] = {
            "request": self._request,
            "until": float(until if until < self.history.end else 0),
        }
        self._database.write([Points.one(MEASUREMENT, self._tags, now, fields)])
