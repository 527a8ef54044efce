"""Guards against cycles that run for another time than the present, and against a clock that was ahead."""

from typing import NamedTuple

from daemon.database.base import FOREVER, Database, Query
from daemon.ledger.archive.points import MEASUREMENTS
from daemon.runtime import SYSTEM, Runtime
from daemon.settings import Settings
from ies_model.core.calendar import iso
from ies_model.events import Code, Event

SLACK_S = 60
CLOCK_SLACK_S = 2
PLANS = ("plan", "plan_balance", "plan_level", "plan_price", "marginal_cost")
MOST_VOIDED = 400  # more future cycles than this are the site's history, and this host's clock is behind


class ClockReading(NamedTuple):
    """One moment, on both the wall clock and the monotonic clock."""

    wall: float
    monotonic: float  # cannot jump

    @classmethod
    def now(cls, runtime: Runtime) -> "ClockReading":
        return cls(runtime.now(), runtime.monotonic())

    def is_within(self, seconds: float, runtime: Runtime) -> bool:
        """Whether at most `seconds` have passed since, by both clocks.

        After the wall clock jumps either way, the last setpoint is not for the present.
        """
        now = ClockReading.now(runtime)
        return now.monotonic - self.monotonic <= seconds and -CLOCK_SLACK_S <= now.wall - self.wall <= seconds


def is_on_clock(settings: Settings, now: int, runtime: Runtime = SYSTEM) -> bool:
    """Whether `now` is the present: in the wall clock's step, or within `SLACK_S` of it."""
    clock = runtime.now()
    return settings.step_start(now) == settings.step_start(clock) or abs(now - clock) <= SLACK_S


def is_live(settings: Settings, database: Database, runtime: Runtime) -> bool:
    """Whether a service has run this site within the last three steps."""
    clock = int(runtime.now())
    query = Query(
        "cycle", "on_clock", {"site": settings.name}, clock - 3 * settings.horizon.step_s, clock + SLACK_S
    )
    return any(value for rows in database.read([query])[0] for _, value in rows)


def void_future(settings: Settings, database: Database, now: int) -> list[Event]:
    """Erase what a clock that was ahead made cycles write for future steps. Return warnings."""
    start, tags = settings.step_start(now), {"site": settings.name}
    next_start = start + settings.horizon.step_s
    queries = [
        Query("cycle", "ran_at", tags, next_start, FOREVER),
        Query("carbon", "metered", tags, start, FOREVER),
    ]
    cycles, booked = ([row for rows in series for row in rows] for series in database.read(queries))
    if not cycles:
        return []
    detail = f"{len(cycles)} cycles are stamped up to {iso(cycles[-1][0])}"
    if len(cycles) > MOST_VOIDED:
        return [Event(Code.CLOCK_AHEAD, f"{detail}; check this host's clock")]
    # A step that meters saw did happen, whichever clock is right.
    if not any(is_metered for _, is_metered in booked):
        for measurement in MEASUREMENTS:
            database.erase(measurement, tags, start, FOREVER)
    for measurement in ("setpoint", *PLANS, "cycle"):  # `cycle` last, so this is redone after a crash
        database.erase(measurement, tags, next_start, FOREVER)
    return [Event(Code.CLOCK_AHEAD, f"{detail}; their setpoints and plans are void")]
