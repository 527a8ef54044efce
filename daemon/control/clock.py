"""Cycles for another time than the clock's, and what a clock that was ahead leaves behind."""

import time

from daemon.database.base import FOREVER, Database, Query
from daemon.ledger.archive.points import MEASUREMENTS
from daemon.settings import Settings
from ies_model.core.calendar import iso
from ies_model.events import Code, Event

SLACK_S = 60
PLANS = ("plan", "plan_balance", "plan_level", "plan_price", "marginal_cost")
MOST_VOIDED = 400  # cycles. More than that is a site's history, and it is this clock that is behind


def is_on_clock(settings: Settings, now: int) -> bool:
    clock = time.time()
    return settings.step_start(now) == settings.step_start(clock) or abs(now - clock) <= SLACK_S


def is_live(settings: Settings, database: Database) -> bool:
    """Whether a service has run this site within the last two steps."""
    clock = int(time.time())
    query = Query(
        "cycle", "on_clock", {"site": settings.name}, clock - 3 * settings.horizon.step_s, clock + SLACK_S
    )
    return any(value for rows in database.read([query])[0] for _, value in rows)


def void_future(settings: Settings, database: Database, now: int) -> list[Event]:
    """Erases what cycles wrote for steps that have not come. Returns warnings."""
    start, tags = settings.step_start(now), {"site": settings.name}
    later = start + settings.horizon.step_s
    queries = [
        Query("cycle", "ran_at", tags, later, FOREVER),
        Query("carbon", "metered", tags, start, FOREVER),
    ]
    cycles, booked = ([row for rows in series for row in rows] for series in database.read(queries))
    if not cycles:
        return []
    said = f"{len(cycles)} cycles are stamped up to {iso(cycles[-1][0])}"
    if len(cycles) > MOST_VOIDED:
        return [Event(Code.CLOCK_AHEAD, f"{said}; check this host's clock")]
    # A step that meters saw did happen, whichever clock is right.
    ledger = () if any(is_metered for _, is_metered in booked) else MEASUREMENTS
    for measurement in ledger:
        database.erase(measurement, tags, start, FOREVER)
    for measurement in ("setpoint", *PLANS, "cycle"):  # `cycle` last, so that a crash here is made up for
        database.erase(measurement, tags, later, FOREVER)
    return [Event(Code.CLOCK_AHEAD, f"{said}; their setpoints and plans are void")]
