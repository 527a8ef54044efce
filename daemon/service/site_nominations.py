"""The service's daily nominations. They have a job and a connection of their own, so no cycle waits."""

from datetime import datetime, timedelta

import structlog

from daemon.control.nomination import Day, Nomination, nominated_series, plan_the_day
from daemon.database.base import Database, DatabaseError, Query
from daemon.logs import redacted
from daemon.settings import Settings
from daemon.solving.job import Solve
from ies_model.core.signals import Series
from ies_model.errors import PlanningError
from ies_model.events import Code, Event

log = structlog.get_logger(__name__)
RETRY_S = 300


class SiteNominations:
    """Stores tomorrow's nomination for each commitment whose time has come, unless the database has one.

    So a restart neither skips a day nor changes a schedule that has gone to the marketer.
    """

    def __init__(self) -> None:
        self.warnings: list[Event] = []
        self._done: set[tuple[str, int]] = set()  # each series, with the start of a day that it has
        self._failed_at = 0

    def due(self, settings: Settings, now: int) -> list[tuple[str, Series]]:
        """Each supply and series that may still need tomorrow's nomination."""
        clock, day = f"{datetime.fromtimestamp(now, settings.zone):%H:%M}", _tomorrow(settings, now)
        self._done = {(name, start) for name, start in self._done if start == day.start}
        if 0 <= now - self._failed_at < RETRY_S:
            return []
        return [
            (position.device, series)
            for position in settings.commitments
            if (at := position.commitment.nominate_at) and clock >= at
            if (series := position.commitment.followed_series)
            and (series.series, day.start) not in self._done
        ]

    def nominate(self, settings: Settings, database: Database, solve: Solve, now: int) -> None:
        """Make and store what is due. A failure is a warning, and is tried again."""
        day, plan = _tomorrow(settings, now), None
        try:
            for supply, series in self.due(settings, now):
                tags = {"site": settings.name, "series": series.series}
                if not any(database.read([Query("forecast", "value", tags, day.start, day.end)])[0]):
                    plan = plan or plan_the_day(
                        settings, database, solve, now, day, nominated_series(settings)
                    )
                    Nomination.of(plan, supply, day).store(settings, database, series, day)
                    log.info("nominated", site=settings.name, series=series.series)
                self._done.add((series.series, day.start))
            self.warnings = []
        except (PlanningError, DatabaseError) as error:
            self._failed_at = now
            self.warnings = [Event(Code.NOMINATION_FAILED, redacted(f"tomorrow has no nomination: {error}"))]


def _tomorrow(settings: Settings, now: int) -> Day:
    return Day.of(datetime.fromtimestamp(now, settings.zone).date() + timedelta(days=1), settings)
