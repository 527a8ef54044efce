"""Events: the warnings of a plan or a cycle, and the one table of their codes.

The logs, the metrics, the page and the manual's table (`make docs`) all come from here.
A code's name is public.
"""

from enum import Enum, IntEnum
from typing import NamedTuple, Self


class Priority(IntEnum):
    """How soon a person should act."""

    NOTE = 0  # routine; nothing to do unless it lasts
    LOW = 1  # within days
    HIGH = 2  # the same day
    CRITICAL = 3  # at once


class Kind(NamedTuple):
    """A row of the table of codes: how urgent an event is, what it means and what to do."""

    priority: Priority
    meaning: str
    action: str
    manual: str = ""  # the page of the manual that says more


NOTE, LOW, HIGH, CRITICAL = Priority
CHECK_SENSOR = "Mend the sensor or its mapping; `iesd check` shows which."
DELIVER_READINGS = "Deliver the readings within `inputs.late_meter_days`."
CHECK_FORECAST = "Check the forecast's source if it lasts."
RESTORE_DATABASE = "Bring the database back."
REPORT = "Report it, with the log."


class Code(Enum):
    """Every kind of event. Its printed and stored form is its name in lower case."""

    # --- The plant
    SHORTFALL = Kind(CRITICAL, "A load cannot be met.", "Check limits, outages and operator overrides.")
    LIMIT_BROKEN = Kind(
        CRITICAL,
        "No plan can keep a limit across devices.",
        "Check its range against the ratings and outages.",
    )
    LIMIT_EXCEEDED = Kind(
        CRITICAL,
        "A supply's meter has shown more than its import or export limit for a minute.",
        "Reduce the load, or check the meter.",
        "safety.md#when-a-load-surprises",
    )
    RESERVE_SHORT = Kind(
        HIGH,
        "A reserve cannot be kept. It earns nothing in those steps.",
        "Check outages, overrides and the state of charge, and tell the aggregator if it is sold.",
        "reserves.md#when-it-cannot-be-kept",
    )
    TRIPPED = Kind(HIGH, "A device reports `in_service = 0`.", "Have it report 1 once it is repaired.")
    NOT_FOLLOWING = Kind(
        HIGH,
        "A device is in manual, or does not follow its setpoint. Plans count only on what it gives.",
        "Look at the device.",
        "inputs.md#following",
    )
    SURPLUS = Kind(HIGH, "A carrier has nowhere to go.", "Check minimum loads, export limits and overrides.")
    RELEASED = Kind(
        HIGH,
        "No plan could keep a storage device's lowest SoC, or keep a unit running.",
        "Check the fuel supply and the import limits.",
    )
    HOLD_MISSED = Kind(
        HIGH,
        "An operator override has not reached its device, or the unit cannot run.",
        "Check its link, outages and minimum times.",
    )
    HOLD_IGNORED = Kind(
        HIGH,
        "An operator override names a device that is gone, or `holds.json` is damaged.",
        "Set it again.",
        "dashboards.md#holding-a-device",
    )
    OUTSIDE_BAND = Kind(
        LOW,
        "A storage device is outside its SoC limits, and is being brought back.",
        "Check its SoC sensor if it lasts.",
    )

    # --- Links to the plant
    LINK_DOWN = Kind(
        CRITICAL, "A link to the plant does not answer.", "Check the PLC and the network.", "links.md#writing"
    )
    LINK_REFUSED = Kind(
        HIGH,
        "A point cannot be read, or cannot take its value.",
        "Check its address, type and scale.",
        "links.md#writing",
    )
    MQTT_DOWN = Kind(
        HIGH, "The MQTT broker has not taken the setpoints. They wait.", "Bring the broker back."
    )

    STANDBY = Kind(
        LOW,
        "Another service runs this site. This one takes over when it stops.",
        "If this is no standby on purpose, stop one of the two.",
        "operations.md#a-second-service",
    )

    # --- Readings
    STATE_UNKNOWN = Kind(
        HIGH,
        "A state is unknown. The rule-based fallback applies, or the unit gets no command.",
        CHECK_SENSOR,
    )
    METER_SUSPECT = Kind(
        HIGH,
        "The grid meter is silent, or does not show a battery's moves. Batteries keep their planned power.",
        "Check the meter's direction, scale and delay, and that the battery follows.",
        "regulation.md#checking-the-meter",
    )
    METER_LATE = Kind(
        LOW,
        "The grid meter shows a battery's moves later than expected, so balancing is slower.",
        "Raise `supervision.meter_delay_s`.",
        "regulation.md#checking-the-meter",
    )
    READING_REFUSED = Kind(LOW, "A reading is impossible. It was not used.", CHECK_SENSOR)
    READING_DOUBTED = Kind(LOW, "A reading contradicts the others. It was not used.", CHECK_SENSOR)
    READING_ABOVE_LIMIT = Kind(
        LOW,
        "A supply's meter stayed above its import or export limit. The step is booked as `estimated`.",
        "If the reading is wrong, correct it and rebook.",
        "ledger.md#rebooking",
    )
    IMPLAUSIBLE = Kind(
        HIGH,
        "A key or series is likely in the wrong unit, or a carrier is misspelt. "
        "A jump, or a value beyond a stated bound, was not used.",
        "Correct the key or its scale.",
        "plausibility.md",
    )
    SOURCE_AMBIGUOUS = Kind(
        HIGH, "A source matches several meters. It was not used.", "Add tags that pick one."
    )
    SOURCE_REFUSED = Kind(
        HIGH, "A source names a database that is missing. It was not used.", "Correct the mapping."
    )
    STATE_PREDICTED = Kind(LOW, "A state has no recent reading, so the setpoints stand in.", CHECK_SENSOR)
    RAMP_UNCHECKED = Kind(
        LOW, "A unit's load has no reading, so the first step has no ramp limit.", CHECK_SENSOR
    )
    CLOCK_AHEAD = Kind(
        HIGH,
        "A logger's clock is ahead, or this host's was.",
        "Check the clock and its time zone.",
        "operations.md#the-clock",
    )

    # --- Forecasts
    FORECAST_MISSING = Kind(
        HIGH, "A series has no forecast and no history, so there is no new plan.", "Deliver the forecast."
    )
    NOMINATION_FAILED = Kind(
        HIGH,
        "The service could not plan or store the next day's nomination. It tries again every five minutes.",
        "Mend the cause that it names, before the marketer closes.",
        "commitments.md#each-day",
    )
    FEED_FAILED = Kind(
        LOW,
        "From `iesd check`: a feed failed, was short or is overdue.",
        "Check its address and token.",
        "feeds.md#when-a-fetch-fails",
    )
    FORECAST_STALE = Kind(
        LOW,
        "A built-in forecast has no recent measured values.",
        "Check the series' meter.",
        "forecasts.md#in-the-live-service",
    )
    FORECAST_REGRESSOR = Kind(
        LOW,
        "A built-in forecast lacks a regressor, such as the temperature.",
        "Check that series' source.",
        "forecasts.md#in-the-live-service",
    )
    FORECAST_HISTORY = Kind(
        LOW,
        "The history for a built-in forecast could not be read.",
        "Raise `store.timeout_s` if nothing else fails.",
    )
    FORECAST_SHORT_HISTORY = Kind(
        NOTE,
        "A built-in forecast has less than 14 days of history.",
        "Wait, or load history with `iesd ingest`.",
        "forecasts.md#in-the-live-service",
    )
    FORECAST_PARTIAL = Kind(
        NOTE, "A forecast covers only part of a step.", CHECK_FORECAST, "inputs.md#forecasts"
    )
    FORECAST_INTERPOLATED = Kind(
        NOTE, "A short hole in a forecast was interpolated.", CHECK_FORECAST, "inputs.md#forecasts"
    )
    FORECAST_FILLED = Kind(
        NOTE,
        "A long hole was filled from earlier days. That is usual at the tail of day-ahead prices.",
        CHECK_FORECAST,
        "inputs.md#forecasts",
    )
    FORECAST_EXTENDED = Kind(
        NOTE,
        "A forecast's tail was made from its history. That is usual for day-ahead prices.",
        CHECK_FORECAST,
        "inputs.md#forecasts",
    )
    BONUS_HISTORY = Kind(
        NOTE,
        "A bonus's budget has no recent day to be valued by, or its history could not be used.",
        "Wait, or load history with `iesd ingest`.",
        "contracts.md#a-bonus",
    )

    # --- The site file
    STORE_EMPTY = Kind(
        HIGH,
        "The database holds nothing of this site, or was only just created.",
        "Check `store.database` and `name`.",
    )
    MISSED_END = Kind(LOW, "A storage device cannot reach `soc_final`.", "Lower it, or lengthen the horizon.")
    UNREPAID = Kind(
        LOW, "Shifted load cannot be repaid in its window. The debt carries on.", "Raise `shift.max_kw`."
    )
    OFF_CURVE = Kind(
        LOW,
        "A CHP's `points` look like a data sheet's curve, and the plan mixes them for less fuel.",
        "Call them `part_load`.",
    )
    NOT_CONVEX = Kind(
        HIGH,
        "A commitment's prices would pay for being above and below it at once. Plans raise the one above.",
        "Correct the prices.",
        "commitments.md#prices",
    )
    UNDATED = Kind(
        LOW, "A dated signal begins later, so its first value stands in.", "Add a first entry without `from`."
    )

    # --- The ledger
    LEDGER_GAP = Kind(LOW, "Nothing is known of a step, so nothing is booked.", DELIVER_READINGS)
    LEDGER_INCOMPLETE = Kind(LOW, "A step was booked with an input as zero.", DELIVER_READINGS)
    LEDGER_ESTIMATED = Kind(
        LOW, "A step was booked from setpoints, or from readings that were not whole.", DELIVER_READINGS
    )
    LEDGER_UNKNOWN = Kind(
        HIGH, "The ledger has not been read yet, so positions count from zero.", RESTORE_DATABASE
    )
    LEDGER_BEHIND = Kind(
        LOW,
        "The ledger is catching up, or waits for the database to take its points.",
        "Check the database if it lasts.",
        "operations.md#size-limits",
    )
    LEDGER_REBUILT = Kind(
        NOTE,
        "The positions were read from the database, as after `iesd rebook` or a standby's turn.",
        "If it recurs otherwise, keep `state_dir` on a lasting disk.",
    )
    DATABASE_WENT_BACK = Kind(
        HIGH,
        "The database has lost ledger entries, as after a restore. They were sent again.",
        "Close again any period that was sealed since the backup.",
        "ledger.md#after-a-restore",
    )

    # --- The database and the disk
    STORE_UNREADABLE = Kind(
        HIGH, "The database cannot be read. The cycle went on from the last inputs.", RESTORE_DATABASE
    )
    STORE_UNWRITABLE = Kind(HIGH, "The database cannot be written. Results wait.", RESTORE_DATABASE)
    BATCH_SET_ASIDE = Kind(
        HIGH,
        "The database refuses points, as with a type conflict. "
        "Each cycle tries again, unless they are older than its retention.",
        "Mend the cause that it names.",
        "operations.md#size-limits",
    )
    OUTBOX_FULL = Kind(
        HIGH,
        "The oldest waiting setpoints, plans and cycle records were dropped. The ledger loses nothing.",
        RESTORE_DATABASE,
        "operations.md#size-limits",
    )
    STATE_UNWRITABLE = Kind(
        HIGH,
        "The disk was full or failing, so the service runs from memory.",
        "Free the disk, and restart the service.",
    )
    STATE_DAMAGED = Kind(
        HIGH,
        "The journal was damaged, and was moved aside.",
        "Check the disk.",
        "operations.md#the-state-folder",
    )

    # --- Faults of iesd
    READ_FAILED = Kind(
        HIGH,
        "An unexpected error. The cycle went on without that input. "
        "Without the ledger, positions count from zero.",
        REPORT,
    )
    FORECAST_FAILED = Kind(HIGH, "An unexpected error in a built-in forecast.", REPORT)

    def __str__(self) -> str:
        return self.name.lower()

    @property
    def priority(self) -> Priority:
        return self.value.priority


# The events that a cycle's `repairs` counts: an input was filled in, left out or stood in for.
REPAIRS = frozenset(
    {
        Code.FORECAST_MISSING,
        Code.FORECAST_STALE,
        Code.FORECAST_REGRESSOR,
        Code.FORECAST_HISTORY,
        Code.FORECAST_SHORT_HISTORY,
        Code.FORECAST_PARTIAL,
        Code.FORECAST_INTERPOLATED,
        Code.FORECAST_FILLED,
        Code.FORECAST_EXTENDED,
        Code.FORECAST_FAILED,
        Code.SOURCE_AMBIGUOUS,
        Code.SOURCE_REFUSED,
        Code.READING_REFUSED,
        Code.READING_DOUBTED,
        Code.READING_ABOVE_LIMIT,
        Code.RAMP_UNCHECKED,
        Code.STATE_UNKNOWN,
        Code.STATE_PREDICTED,
        Code.STATE_UNWRITABLE,
    }
)


class Event(str):
    """One occurrence of a code. As a string it is `code: detail`, which is how it is printed and stored."""

    code: Code
    detail: str
    subject: str  # the device, field, series or link that it is about, if any

    def __new__(cls, code: Code, detail: str, subject: str = "") -> Self:
        event = super().__new__(cls, f"{code}: {detail}")
        event.code, event.detail, event.subject = code, detail, subject
        return event

    def __getnewargs__(self) -> tuple[Code, str, str]:  # type: ignore[override]
        """Lets it be pickled, as a plan's events are on their way from a worker."""
        return self.code, self.detail, self.subject
