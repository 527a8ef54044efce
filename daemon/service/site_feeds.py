"""One site's feeds in a service. They have jobs and connections of their own, so no cycle waits."""

import time
from contextlib import closing

from daemon.database import open_database
from daemon.feeds.client import Client
from daemon.feeds.fetch import Fetched
from daemon.feeds.schedule import FeedSchedule, chains
from daemon.settings import Settings


class SiteFeeds:
    """The schedules of a site's feeds, one for each chain of a feed and its stand-ins."""

    def __init__(self, settings: Settings, client: Client) -> None:
        self._settings = settings
        self.schedules = {chain[0]: FeedSchedule(settings, chain, client) for chain in chains(settings)}

    def fetch_if_due(self, first_feed: str) -> None:
        schedule, now = self.schedules[first_feed], int(time.time())
        if schedule.is_due(now):
            with closing(open_database(self._settings)) as database:
                schedule.run(database, now)

    @property
    def last(self) -> list[Fetched]:
        """The latest result of each feed that was tried."""
        return [fetched for schedule in self.schedules.values() for fetched in schedule.last]
