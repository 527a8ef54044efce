"""Gathers what a site's page shows. It reads on a connection of its own, so no cycle waits for a visitor."""

from contextlib import closing
from weakref import WeakKeyDictionary

from daemon.database import open_database
from daemon.database.base import DatabaseError
from daemon.inputs.observation import observe
from daemon.links.base import Setpoint
from daemon.report.measured import Measured, read_measured
from daemon.report.status import SiteView
from daemon.service.runner import Runner

LONGEST_WAIT_S = 5  # for each request: the page is needed most when the database hangs
# The past changes only with a cycle or a step, so it is read once for each.
_history_cache: WeakKeyDictionary[Runner, tuple[tuple[float | None, int], Measured]] = WeakKeyDictionary()


def site_view(runner: Runner, now: int) -> SiteView:
    """What the page shows now. If the database is down, it still has what the links have polled."""
    settings = runner.effective_settings
    short_wait = {"retries": 0, "timeout_s": min(settings.store.timeout_s, LONGEST_WAIT_S)}
    impatient = settings.model_copy(update={"store": settings.store.model_copy(update=short_wait)})
    measured: Measured | str
    try:
        with closing(open_database(impatient, create=False)) as database:
            start = settings.step_start(now)
            cache_key = runner.completed_at, start
            if runner not in _history_cache or _history_cache[runner][0] != cache_key:
                _history_cache[runner] = cache_key, read_measured(settings, database, start)
            _, measured = _history_cache[runner]
            observation = observe(settings, runner.image.over(database), now)
    except DatabaseError as error:
        measured = str(error)
        observation = observe(settings, runner.image.over(None), now)
    return SiteView(
        settings,
        runner.last,
        runner.last_planned,
        {name: Setpoint.of(points).fields for name, points in runner.valid_setpoints().items()},
        observation,
        measured,
        runner.feeds.last,
        {name: link.troubles for name, link in runner.links.by_name.items()},
    )
