"""A site's feeds: which are due, which stands in for which, and how each last went."""

import structlog

from daemon.feeds.client import Client
from daemon.feeds.fetch import Fetched, fetch
from daemon.feeds.provider import Span
from daemon.settings import Settings
from daemon.stores.base import FOREVER, Points, Query, Store, StoreError, Value

log = structlog.get_logger(__name__)
FIRST_BACK_OFF_S = 60  # it doubles with each failure, up to the feed's own interval
RECORD = "feed"


def chains(settings: Settings) -> list[list[str]]:
    """The feeds of each series, in the order in which they are tried."""
    found: dict[tuple[str, str], list[str]] = {}
    for name, feed in settings.feeds.items():
        found.setdefault((feed.series, feed.measurement), []).append(name)
    return list(found.values())


def fetch_chain(
    settings: Settings, chain: list[str], store: Store, client: Client, now: int, history: Span | None = None
) -> list[Fetched]:
    """Until one reply is whole. The present's results are recorded in the store, for `iesd check`."""
    results: list[Fetched] = []
    for name in chain:
        results.append(fetch(settings, name, store, client, now, history, stands_in=bool(results)))
        if not results[-1].trouble:
            break
    if not history:
        try:
            store.write([_record(settings, own) for own in results])
        except StoreError as error:
            log.warning("a fetch was not recorded", site=settings.name, reason=str(error))
    return results


def _record(settings: Settings, own: Fetched) -> Points:
    fields: dict[str, Value] = {
        "ok": float(not own.trouble),
        "stored": float(own.stored),
        "until": float(own.until or 0),
        "trouble": own.trouble,
        "note": own.note,
    }
    return Points.one(RECORD, {"site": settings.name, "feed": own.feed}, own.at, fields)


def recorded(settings: Settings, store: Store, now: int = FOREVER) -> dict[str, Fetched]:
    """The last fetch of each feed up to a time. One that has not had to stand in since is left out."""
    found = {}
    for name in settings.feeds:
        tags = {"site": settings.name, "feed": name}
        queries = [Query(RECORD, key, tags, None, now + 1, "last") for key in Fetched._fields[2:]]
        if all(answers := store.read(queries)):
            (at, stored), (_, until), (_, trouble), (_, note) = (series[0][0] for series in answers)
            found[name] = Fetched(name, at, int(stored), int(until) or None, trouble, note)
    firsts = {name: found.get(chain[0]) for chain in chains(settings) for name in chain}
    return {name: own for name, own in found.items() if (first := firsts[name]) is None or own.at >= first.at}


class Schedule:
    """One series' feeds in a service."""

    def __init__(self, settings: Settings, chain: list[str], client: Client) -> None:
        self._settings, self._chain, self._client = settings, chain, client
        self._every_s = 60 * settings.feeds[chain[0]].every_minutes
        self._due_at, self._back_off_s = 0.0, 0.0
        self.last: list[Fetched] = []

    def is_due(self, now: int) -> bool:
        return not 0 < self._due_at - now <= self._every_s  # which also holds after the clock is set back

    def run(self, store: Store, now: int) -> None:
        self.last = fetch_chain(self._settings, self._chain, store, self._client, now)
        for own in self.last:
            if own.trouble:
                log.warning("feed failed", site=self._settings.name, feed=own.feed, reason=own.trouble)
            else:
                log.info("feed fetched", site=self._settings.name, feed=own.feed, values=own.stored)
        if self.last[-1].trouble:
            self._back_off_s = min(2 * self._back_off_s or FIRST_BACK_OFF_S, self._every_s)
            self._due_at = now + self._back_off_s
        else:  # on the client's beat, which keeps the sites of a fleet together
            self._back_off_s = 0
            self._due_at = now + self._every_s - (now - int(self._client.started_at)) % self._every_s
