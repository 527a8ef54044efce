"""One site in the real service: its controller on real links and the system's clock, and its feeds."""

from collections.abc import Iterator
from contextlib import closing
from functools import partial
from urllib.parse import quote

from daemon.control.clock import is_live
from daemon.control.nomination import nominated_series
from daemon.control.site_controller import PeriodicJob, SiteController
from daemon.database.base import DatabaseError
from daemon.feeds.client import Client
from daemon.links.ports import Ports
from daemon.service.daily_saving import DailySaving
from daemon.service.site_feeds import SiteFeeds
from daemon.service.site_nominations import SiteNominations
from daemon.settings import Settings
from daemon.solving.job import Solve
from ies_model.events import Code, Event

FEEDS_EVERY_S = 10  # how often it checks whether a feed is due
NOMINATIONS_EVERY_S = 20  # likewise
SAVING_EVERY_S = 30  # likewise


class Runner(SiteController):
    """A `SiteController` that is connected to the real world."""

    def __init__(
        self, settings: Settings, solve: Solve, *, reaches_plant: bool = True, client: Client | None = None
    ) -> None:
        self._client = client or Client()
        self.feeds = SiteFeeds(settings, self._client)
        self._nominations = SiteNominations()
        self._daily_saving = DailySaving()
        super().__init__(settings, solve, Ports(), reaches_plant=reaches_plant)

    def update_settings(self, settings: Settings) -> None:
        super().update_settings(settings)
        self.feeds = SiteFeeds(settings, self._client)

    def periodic_jobs(self) -> Iterator[PeriodicJob]:
        yield from super().periodic_jobs()
        if nominated_series(self.settings):
            yield PeriodicJob("nominate", NOMINATIONS_EVERY_S, self.nominate_if_due)
        for name in self.feeds.schedules:
            fetch = partial(self.feeds.fetch_if_due, name)
            yield PeriodicJob(f"feed.{quote(name)}", FEEDS_EVERY_S, fetch, starts_at_once=True)
        yield PeriodicJob("saving", SAVING_EVERY_S, self._poll_saving)

    def _poll_saving(self) -> None:
        last = self.last
        is_booked = last and not last.backlog and not self.stands_by
        self._daily_saving.poll(self.settings, last.start if last and is_booked else None)

    def close(self) -> None:
        self._daily_saving.close()
        super().close()

    def nominate_if_due(self) -> None:
        """Only the service that runs the site nominates for it."""
        settings, now = self.effective_settings, int(self._runtime.now())
        if self.last and self._nominations.due(settings, now):
            with closing(self._ports.database(settings)) as database:
                self._nominations.nominate(settings, database, self.solve, now)

    def events(self) -> list[Event]:
        failed = [fetched for fetched in self.feeds.last if fetched.trouble]
        feeds = [
            Event(Code.FEED_FAILED, f"{fetched.feed}: {fetched.trouble}", fetched.feed) for fetched in failed
        ]
        return [*super().events(), *feeds, *self._nominations.warnings]

    def rehearse_if_live(self) -> bool:
        """If a service is running this site, make the next cycles a dry run. Return whether one is.

        A cycle for another time must change nothing that the live service wrote.
        """
        try:
            if not is_live(self.settings, self._connections.cycle.database, self._runtime):
                return False
        except DatabaseError:
            return False  # the cycle reports it
        self._connections.rehearse()
        return True
