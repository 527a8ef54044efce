"""One site in the real service: its controller on real links and the system's clock, and its feeds."""

from collections.abc import Iterator
from functools import partial
from urllib.parse import quote

from daemon.control.site_controller import PeriodicJob, SiteController
from daemon.feeds.client import Client
from daemon.links.ports import Ports
from daemon.service.site_feeds import SiteFeeds
from daemon.settings import Settings
from daemon.solving.job import Solve

FEEDS_EVERY_S = 10  # how often it checks whether a feed is due


class Runner(SiteController):
    """A `SiteController` that is connected to the real world."""

    def __init__(
        self, settings: Settings, solve: Solve, *, reaches_plant: bool = True, client: Client | None = None
    ) -> None:
        self._client = client or Client()
        self.feeds = SiteFeeds(settings, self._client)
        super().__init__(settings, solve, Ports(), reaches_plant=reaches_plant)

    def update_settings(self, settings: Settings) -> None:
        super().update_settings(settings)
        self.feeds = SiteFeeds(settings, self._client)

    def periodic_jobs(self) -> Iterator[PeriodicJob]:
        yield from super().periodic_jobs()
        for name in self.feeds.schedules:
            fetch = partial(self.feeds.fetch_if_due, name)
            yield PeriodicJob(f"feed.{quote(name)}", FEEDS_EVERY_S, fetch, starts_at_once=True)
