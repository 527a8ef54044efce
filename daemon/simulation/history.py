"""Backfills a simulated site's past: runs the real cycle over the steps that the database still lacks."""

import time
from collections.abc import Callable
from contextlib import closing

import structlog

from daemon.control.cycle import Cycle
from daemon.database.base import FOREVER, Database, DatabaseError, Points, Query
from daemon.database.journal import Journal
from daemon.inputs.estimator import Memory, estimate_at
from daemon.inputs.observation import observe
from daemon.settings import Settings, Source
from daemon.simulation.generated import GeneratedWorld
from daemon.solving.job import solve_here
from ies_model.core.calendar import DAY_S, iso
from ies_model.errors import InputError
from ies_model.state import State

log = structlog.get_logger(__name__)


def mark(settings: Settings, until: int) -> Points:
    """A point which says that the site's data is simulated, and how far it goes."""
    return Points.one("simulation", {"site": settings.name}, settings.step_start(until), {"until": until})


def simulated_until(settings: Settings, database: Database) -> int | None:
    """The time up to which the site has been simulated, or None if it is new.

    Raises `InputError` if real data would be mixed with simulated data.
    """
    sources = [
        source for series in settings.series_settings.values() for source in (series.forecast, series.actual)
    ]
    if settings.telemetry or any(isinstance(source, Source) for source in sources):
        raise InputError("a simulated plant cannot feed mapped meters; remove the site file's mappings")
    if marks := _last_rows(settings, database, [("simulation", "until")]):
        return int(marks[0][1])
    measured = {("telemetry", field) for device in settings.devices.values() for field in device.fields}
    if _last_rows(settings, database, [("forecast", "value"), ("actual", "value"), *measured]):
        raise InputError(
            f"{database.description} holds data of {settings.name} that `iesd simulate` did not write; "
            "give the simulated site a name of its own, with --set name=NAME"
        )
    return None


def _last_rows(
    settings: Settings, database: Database, fields: list[tuple[str, str]]
) -> list[tuple[int, float]]:
    """The last time and value of each of the site's series with one of these measurements and fields."""
    queries = [Query(*field, {"site": settings.name}, None, FOREVER, "last") for field in fields]
    return [rows[-1] for series in database.read(queries) for rows in series]


def reported_state(settings: Settings, database: Database, at: int) -> State:
    """The plant's state as the database shows it.

    The last SoC reading replaces the estimate, since a simulated one is exact and up to date.
    """
    observation = observe(settings, database, at)
    devices = estimate_at(settings, observation, Memory()).devices
    for name, device_state in devices.items():
        if device_state.soc is not None:
            devices[name] = device_state.model_copy(
                update={"soc": float(observation.of(name, "soc").values[-1])}
            )
    return State(devices=devices)


def fill_history(
    settings: Settings, database: Database, days: int, stopping: Callable[[], bool]
) -> tuple[int, State]:
    """Run the steps that neither the plant nor a daemon has run, at most `days` back.

    Returns the time from which the plant goes on, and its state then.
    """
    until = simulated_until(settings, database)
    now = int(time.time())
    step_s = settings.horizon.step_s
    state = None if until is None else reported_state(settings, database, until)
    this_step = settings.step_start(now)
    last_cycle_ends = [start + step_s for start, _ in _last_rows(settings, database, [("cycle", "ran_at")])]
    start = max(this_step - days * DAY_S, settings.step_start((until or 0) + step_s - 1), *last_cycle_ends)
    if start >= this_step:
        if until is None and days:
            log.warning("no history is filled in, since a daemon has run this site; start the plant first")
        return max(this_step, until or 0), state or State()

    log.info("filling in history", since=iso(start))
    database.write([mark(settings, start)])
    world = GeneratedWorld(settings, database, start, state)
    # The journal is in memory: the daemon has its own, and reads this ledger back from the database.
    with closing(Journal(None)) as journal:
        cycle = Cycle(settings, database, journal, solve_here)
        if until is None:
            cycle.ledger.start_at(start)
        while not stopping():
            world.publish_forecasts(start)
            outcome = cycle.run(start)
            if outcome.backlog:
                raise DatabaseError(outcome.warnings[-1])
            if start + step_s > time.time():
                break
            world.run_step(start, {} if settings.advisory else outcome.decision.step)
            start += step_s
            database.write([mark(settings, start)])
    return start, world.plant.state
