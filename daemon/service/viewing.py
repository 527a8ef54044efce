"""Gathers what a site's page shows. It reads on a connection of its own, so no cycle waits for a visitor."""

from contextlib import closing
from weakref import WeakKeyDictionary

from daemon.database import open_database
from daemon.database.base import DatabaseError
from daemon.database.sqlite import SqliteDatabase
from daemon.inputs.observation import observe
from daemon.links.bus import Setpoint
from daemon.links.recorder import PolledFirst
from daemon.report.measured import Measured, read_measured
from daemon.report.status import SiteView
from daemon.service.runner import Runner

LONGEST_WAIT_S = 5  # for each request: the page is needed most when the store hangs
# The past changes only with a cycle or a step, so it is read once for each.
_kept: WeakKeyDictionary[Runner, tuple[tuple[float | None, int], Measured]] = WeakKeyDictionary()


def site_view(runner: Runner, now: int) -> SiteView:
    settings = runner.held_settings
    patience = {"retries": 0, "timeout_s": min(settings.store.timeout_s, LONGEST_WAIT_S)}
    impatient = settings.model_copy(update={"store": settings.store.model_copy(update=patience)})
    measured: Measured | str
    try:
        with closing(open_database(impatient, create=False)) as database:
            occasion = runner.completed_at, settings.step_start(now)
            if runner not in _kept or _kept[runner][0] != occasion:
                _kept[runner] = occasion, read_measured(settings, database, occasion[1])
            measured, observation = _kept[runner][1], observe(settings, database, now)
    except DatabaseError as error:
        with closing(PolledFirst(runner.recorder, SqliteDatabase(None))) as polled:
            measured, observation = str(error), observe(settings, polled, now)
    return SiteView(
        settings,
        runner.last,
        runner.last_planned,
        {name: Setpoint.of(own).fields for name, own in runner.valid_setpoints().items()},
        observation,
        measured,
        runner.feeding.last,
        {name: link.troubles for name, link in runner.links.each.items()},
    )
