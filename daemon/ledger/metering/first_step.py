"""Finds the step at which a new ledger begins."""

from daemon.database.base import Database
from daemon.inputs import sources
from daemon.inputs.meter_means import on_boundaries
from daemon.ledger.metering.interval_means import NEARLY_WHOLE
from daemon.ledger.metering.meter import CONTEXT_S
from daemon.settings import Settings
from ies_model.core.calendar import period


def earliest_period_start(settings: Settings, now: int) -> int:
    """The earliest start of the present settlement periods, from which their positions count."""
    return min(period(now, settlement, settings.zone)[0] for settlement in settings.settlements)


def first_metered_step(settings: Settings, database: Database, earliest: int, now: int) -> int:
    """The start of the first step from `earliest` that a supply's meter measured, else of the present one."""
    step_s = settings.horizon.step_s
    this_step = settings.step_start(now)
    requests = {
        name: sources.Request(
            sources.telemetry_source(settings, name, "import_kw"), earliest, this_step, "first"
        )
        for name in settings.connections
    }
    openings = {}  # each meter's first hours, which show its sampling interval
    for name, readings in sources.read(database, requests).items():
        if len(readings.times):
            first = readings.times[0].item()
            openings[name] = sources.Request(requests[name].source, first, min(first + CONTEXT_S, now + 1))
    starts = [this_step]
    for name, readings in sources.read(database, openings).items():
        times = on_boundaries(readings.times, this_step, step_s)
        # A meter that began late in a step did not measure that step, unless it reports once a step.
        once_a_step = (
            len(times) > 1
            and times[1] - times[0] >= NEARLY_WHOLE * step_s
            and not openings[name].source.counter
        )
        if len(times):
            starts.append(settings.step_start(times[0] if once_a_step else times[0] + step_s // 2 - 1))
    return min(starts)
