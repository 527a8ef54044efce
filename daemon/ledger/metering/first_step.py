"""Finds the step at which a new ledger begins."""

from daemon.database.base import Database
from daemon.inputs import sources
from daemon.inputs.meter_means import on_boundaries
from daemon.ledger.metering.interval_means import NEARLY_WHOLE
from daemon.ledger.metering.meter import RHYTHM_S
from daemon.settings import Settings
from ies_model.core.calendar import period


def earliest_period_start(settings: Settings, now: int) -> int:
    """A period's position counts from its start."""
    return min(period(now, settlement, settings.zone)[0] for settlement in settings.settlements)


def first_metered_step(settings: Settings, database: Database, earliest: int, now: int) -> int:
    """As far back as the supplies' meters go; without any, the step that holds `now`."""
    step_s, this_step = settings.horizon.step_s, settings.step_start(now)
    requests = {
        name: sources.Request(
            sources.telemetry_source(settings, name, "import_kw"), earliest, this_step, "first"
        )
        for name in settings.connections
    }
    openings = {
        name: sources.Request(requests[name].source, first, min(first + RHYTHM_S, now + 1))
        for name, readings in sources.read(database, requests).items()
        for first in readings.times[:1].tolist()
    }
    starts = [this_step]
    for name, readings in sources.read(database, openings).items():
        times = on_boundaries(readings.times, this_step, step_s)
        # A meter that began late in a step did not measure that step, unless it reports once a step.
        once = (
            len(times) > 1
            and times[1] - times[0] >= NEARLY_WHOLE * step_s
            and not openings[name].source.counter
        )
        starts += [settings.step_start(first + (0 if once else step_s // 2 - 1)) for first in times[:1]]
    return min(starts)
