"""Decides when a site's feeds are fetched, fails over to backup feeds, and records each result."""

import structlog

from daemon.database.base import FOREVER, Database, DatabaseError, Points, Query, Value
from daemon.feeds.client import Client
from daemon.feeds.fetch import Fetched, fetch
from daemon.feeds.provider import Span
from daemon.settings import Settings

log = structlog.get_logger(__name__)
FIRST_BACK_OFF_S = 60  # it doubles with each failure, up to the feed's own interval
MEASUREMENT = "feed"


def chains(settings: Settings) -> list[list[str]]:
    """The failover chain of each series: the names of its feeds, in the order in which they are tried."""
    found: dict[tuple[str, str], list[str]] = {}
    for name, feed in settings.feeds.items():
        found.setdefault((feed.series, feed.measurement), []).append(name)
    return list(found.values())


def fetch_chain(
    settings: Settings,
    chain: list[str],
    database: Database,
    client: Client,
    now: int,
    history: Span | None = None,
) -> list[Fetched]:
    """Try a chain's feeds in order until one reply is complete.

    Unless history is fetched, the results are recorded in the database, for `iesd check`.
    """
    results: list[Fetched] = []
    for name in chain:
        results.append(fetch(settings, name, database, client, now, history, is_backup=bool(results)))
        if not results[-1].trouble:
            break
    if not history:
        try:
            database.write([_record(settings, result) for result in results])
        except DatabaseError as error:
            log.warning("a fetch was not recorded", site=settings.name, reason=str(error))
    return results


def _record(settings: Settings, result: Fetched) -> Points:
    fields: dict[str, Value] = {
        "ok": float(not result.trouble),
        "stored": float(result.stored),
        "until": float(result.until or 0),
        "trouble": result.trouble,
        "note": result.note,
    }
    return Points.one(MEASUREMENT, {"site": settings.name, "feed": result.feed}, result.at, fields)


def recorded(settings: Settings, database: Database, now: int = FOREVER) -> dict[str, Fetched]:
    """The last recorded fetch of each feed up to `now`.

    A backup feed is left out if the first feed of its chain has been fetched since.
    """
    found = {}
    for name in settings.feeds:
        tags = {"site": settings.name, "feed": name}
        queries = [Query(MEASUREMENT, key, tags, None, now + 1, "last") for key in Fetched._fields[2:]]
        if all(answers := database.read(queries)):
            (at, stored), (_, until), (_, trouble), (_, note) = (series[0][0] for series in answers)
            found[name] = Fetched(name, at, int(stored), int(until) or None, trouble, note)
    firsts = {name: found.get(chain[0]) for chain in chains(settings) for name in chain}
    current = {}
    for name, result in found.items():
        first = firsts[name]
        if first is None or result.at >= first.at:
            current[name] = result
    return current


class FeedSchedule:
    """Times the fetches of one series in the service, with exponential back-off after a failure."""

    def __init__(self, settings: Settings, chain: list[str], client: Client) -> None:
        self._settings, self._chain, self._client = settings, chain, client
        self._every_s = 60 * settings.feeds[chain[0]].every_minutes
        self._due_at, self._back_off_s = 0.0, 0.0
        self.last: list[Fetched] = []

    def is_due(self, now: int) -> bool:
        return not 0 < self._due_at - now <= self._every_s  # which also holds after the clock is set back

    def run(self, database: Database, now: int) -> None:
        """Fetch the chain, log the results, and set when it is next due."""
        self.last = fetch_chain(self._settings, self._chain, database, self._client, now)
        for result in self.last:
            if result.trouble:
                log.warning("feed failed", site=self._settings.name, feed=result.feed, reason=result.trouble)
            else:
                log.info("feed fetched", site=self._settings.name, feed=result.feed, values=result.stored)
        if self.last[-1].trouble:
            self._back_off_s = min(2 * self._back_off_s or FIRST_BACK_OFF_S, self._every_s)
            self._due_at = now + self._back_off_s
        else:  # counted from the shared client's start, so that the sites of a fleet fetch together
            self._back_off_s = 0
            self._due_at = now + self._every_s - (now - int(self._client.started_at)) % self._every_s
