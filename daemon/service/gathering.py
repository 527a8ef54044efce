"""Gathers what the pages show. It reads on a connection of its own, so no cycle waits for a visitor."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import replace
from datetime import datetime
from weakref import WeakKeyDictionary

from daemon.control.history import read_history
from daemon.database import open_without_patience
from daemon.database.base import FOREVER, DatabaseError
from daemon.inputs.observation import observe
from daemon.links.base import Setpoint
from daemon.report.fleet_page import FleetSite
from daemon.report.measured import Measured, read_measured
from daemon.report.past import booked_total, day_span
from daemon.report.site_view import SiteState, SiteView
from daemon.service.runner import Runner
from ies_model.core.calendar import DAY_S

HISTORY_S = 7 * DAY_S
MOST_READERS = 32  # of a fleet's databases at once
# The past changes only with a cycle or a step, so it is read once for each.
CacheKey = tuple[float | None, int]
_measured_cache: WeakKeyDictionary[Runner, tuple[CacheKey, Measured]] = WeakKeyDictionary()
_cost_cache: WeakKeyDictionary[Runner, tuple[CacheKey, float | None]] = WeakKeyDictionary()


def site_state(runner: Runner, now: int) -> SiteState:
    return SiteState(
        runner.effective_settings,
        now,
        runner.last,
        runner.alarm_events(),
        runner.alarms.standing(),
        runner.stands_by,
        runner.is_handed_over,
    )


def site_view(runner: Runner, now: int) -> SiteView:
    """What the page shows now. If the database is down, it still has what the links have polled."""
    state = site_state(runner, now)
    settings = state.settings
    measured: Measured | str
    try:
        with closing(open_without_patience(settings, create=False)) as database:
            start = settings.step_start(now)
            cache_key = runner.completed_at, start
            if runner not in _measured_cache or _measured_cache[runner][0] != cache_key:
                _measured_cache[runner] = cache_key, read_measured(settings, database, start)
            _, measured = _measured_cache[runner]
            observation = observe(settings, runner.image.over(database), now)
            history = read_history(settings, database, now - HISTORY_S, FOREVER)
    except DatabaseError as error:
        measured = str(error)
        observation = observe(settings, runner.image.over(None), now)
        history = read_history(settings, None, now - HISTORY_S, FOREVER)
    return SiteView(
        state,
        runner.last_planned,
        {name: Setpoint.of(points).fields for name, points in runner.valid_setpoints().items()},
        observation,
        measured,
        history,
        runner.feeds.last,
        {name: link.troubles for name, link in runner.links.by_name.items()},
    )


def fleet_sites(runners: list[Runner], now: int) -> list[FleetSite]:
    """What the index shows. The readings are those of each site's last monitoring pass."""
    with ThreadPoolExecutor(MOST_READERS) as readers:
        costs = list(readers.map(lambda runner: _cost_today(runner, now), runners))
    return [
        FleetSite(site_state(runner, now), replace(runner.observation, now=now), cost)
        for runner, cost in zip(runners, costs, strict=True)
    ]


def _cost_today(runner: Runner, now: int) -> float | None:
    settings = runner.settings
    cache_key = runner.completed_at, settings.step_start(now)
    if runner not in _cost_cache or _cost_cache[runner][0] != cache_key:
        today, cost = day_span(datetime.fromtimestamp(now, settings.zone).date(), settings), None
        with suppress(DatabaseError), closing(open_without_patience(settings, create=False)) as database:
            cost = booked_total(settings, database, "cost", "total", today)
        _cost_cache[runner] = cache_key, cost
    return _cost_cache[runner][1]
