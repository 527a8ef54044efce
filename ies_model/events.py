"""Events: the warnings of a plan or a cycle, and the one table of their codes.

The alarms, the logs, the metrics, the page and the manual's table (`make docs`) all come from here.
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
    title: str = ""  # of its alarm, with {} for the part that it names; by default the code's words
    response: str = "iesd goes on controlling the plant."  # what iesd does about it


NOTE, LOW, HIGH, CRITICAL = Priority
CHECK_SENSOR = "Mend the sensor or its mapping; `iesd check` shows which."
DELIVER_READINGS = "Deliver the readings within `inputs.late_meter_days`."
CHECK_FORECAST = "Check the forecast's source if it lasts."
RESTORE_DATABASE = "Bring the database back."
REPORT = "Report it, with the log."


class Code(Enum):
    """Every kind of event. Its printed and stored form is its name in lower case."""

    # --- The plant
    SHORTFALL = Kind(
        CRITICAL,
        "A load cannot be met.",
        "Check limits, outages and operator overrides.",
        title="{} cannot be met",
        response="iesd serves as much of it as the plant can, whatever that costs.",
    )
    LIMIT_BROKEN = Kind(
        CRITICAL,
        "No plan can keep a limit across devices.",
        "Check its range against the ratings and outages.",
        title="The limit {} cannot be kept",
        response="iesd keeps as close to it as it can.",
    )
    LIMIT_EXCEEDED = Kind(
        CRITICAL,
        "A supply's meter has shown more than its import or export limit for a minute.",
        "Reduce the load, or check the meter.",
        "safety.md#when-a-load-surprises",
        title="{} is past its limit",
        response="iesd cuts back the storage that adds to it, and plans with the measured load.",
    )
    TRIPPED = Kind(
        HIGH,
        "A device reports `in_service = 0`.",
        "Find the fault at the device, and reset it.",
        title="{} has tripped",
        response="iesd plans without it until it reports that it is in service.",
    )
    RESERVE_SHORT = Kind(
        HIGH,
        "A reserve cannot be kept. It earns nothing in those steps.",
        "Check outages, overrides and the state of charge, and tell the aggregator if it is sold.",
        "reserves.md#when-it-cannot-be-kept",
        title="The reserve of {} cannot be kept",
        response="iesd serves the loads first, and keeps what it can of the reserve.",
    )
    NOT_FOLLOWING = Kind(
        HIGH,
        "A device is in manual, or does not follow its setpoint. Plans count only on what it gives.",
        "Look at the device.",
        "inputs.md#following",
        title="{} does not follow its setpoint",
        response="iesd counts only on what it gives, and tries it again later.",
    )
    SURPLUS = Kind(
        HIGH,
        "A carrier has nowhere to go.",
        "Check minimum loads, export limits and overrides.",
        title="{} is oversupplied",
        response="iesd turns down all that it can.",
    )
    RELEASED = Kind(
        HIGH,
        "No plan could keep a storage device's lowest SoC, or keep a unit running.",
        "Check the fuel supply and the import limits.",
        title="A device's limit cannot be kept",
        response="iesd plans without that limit.",
    )
    HOLD_MISSED = Kind(
        HIGH,
        "An operator override has not reached its device, or the unit cannot run.",
        "Check its link, outages and minimum times.",
        title="The override of {} is not in force",
        response="iesd keeps trying.",
    )
    HOLD_IGNORED = Kind(
        HIGH,
        "An operator override names a device that is gone, or `holds.json` is damaged.",
        "Set it again.",
        "dashboards.md#holding-a-device",
        title="An override is ignored",
        response="iesd keeps to the other overrides that it knows.",
    )
    OUTSIDE_BAND = Kind(
        LOW,
        "A storage device is outside its SoC limits, and is being brought back.",
        "Check its SoC sensor if it lasts.",
    )

    # --- Links to the plant
    LINK_DOWN = Kind(
        CRITICAL,
        "A link to the plant does not answer.",
        "Check the PLC and the network.",
        "links.md#writing",
        title="Link {} is down",
        response="iesd keeps trying. Devices that get no setpoints go to local control.",
    )
    LINK_REFUSED = Kind(
        HIGH,
        "A point cannot be read, or cannot take its value.",
        "Check its address, type and scale.",
        "links.md#writing",
        title="A link's point is refused",
        response="iesd goes on with the other points.",
    )
    MQTT_DOWN = Kind(
        HIGH,
        "The MQTT broker has not taken the setpoints. They wait.",
        "Bring the broker back.",
        title="The MQTT broker is down",
        response="iesd sends the newest setpoints when it is back.",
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
        title="The state of {} is unknown",
        response="iesd leaves it to local control, or uses the rule-based fallback.",
    )
    METER_SUSPECT = Kind(
        HIGH,
        "The grid meter is silent, or does not show a battery's moves. Batteries keep their planned power.",
        "Check the meter's direction, scale and delay, and that the battery follows.",
        "regulation.md#checking-the-meter",
        title="The meter of {} is suspect",
        response="iesd stops balancing, and keeps batteries at their planned power.",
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
        title="{} is implausible",
        response="iesd leaves out a jump or a value beyond a bound, and plans with the rest.",
    )
    SOURCE_AMBIGUOUS = Kind(
        HIGH,
        "A source matches several meters. It was not used.",
        "Add tags that pick one.",
        title="{} matches several meters",
        response="iesd does not use it.",
    )
    SOURCE_REFUSED = Kind(
        HIGH,
        "A source names a database that is missing. It was not used.",
        "Correct the mapping.",
        title="{} cannot be read",
        response="iesd does not use it.",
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
        title="A clock is ahead",
        response="iesd ignores what is stamped in the future.",
    )

    # --- Forecasts
    FORECAST_MISSING = Kind(
        HIGH,
        "A series has no forecast and no history, so there is no new plan.",
        "Deliver the forecast.",
        title="{} has no forecast",
        response="iesd follows the last good plan, or else the rule-based fallback.",
    )
    NOMINATION_FAILED = Kind(
        HIGH,
        "The service could not plan or store the next day's nomination. It tries again every five minutes.",
        "Mend the cause that it names, before the marketer closes.",
        "commitments.md#each-day",
        title="The nomination has failed",
        response="iesd tries again every five minutes.",
    )
    FEED_FAILED = Kind(
        LOW,
        "A feed failed, was short or is overdue.",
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
        title="The database is empty",
        response="iesd goes on with what it has.",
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
        title="A commitment's prices contradict each other",
        response="iesd plans with the price above it raised.",
    )
    UNDATED = Kind(
        LOW, "A dated signal begins later, so its first value stands in.", "Add a first entry without `from`."
    )
    HOLIDAYS_ENDED = Kind(LOW, "`iesd check` found that the list of `holidays` has run out.", "Extend it.")

    # --- The ledger
    LEDGER_GAP = Kind(LOW, "Nothing is known of a step, so nothing is booked.", DELIVER_READINGS)
    LEDGER_INCOMPLETE = Kind(LOW, "A step was booked with an input as zero.", DELIVER_READINGS)
    LEDGER_ESTIMATED = Kind(
        LOW, "A step was booked from setpoints, or from readings that were not whole.", DELIVER_READINGS
    )
    LEDGER_UNKNOWN = Kind(
        HIGH,
        "The ledger has not been read yet, so positions count from zero.",
        RESTORE_DATABASE,
        title="The ledger has not been read",
        response="iesd plans as if nothing had been booked.",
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
        title="The database has lost entries",
        response="iesd has sent them again.",
    )

    # --- The database and the disk
    STORE_UNREADABLE = Kind(
        HIGH,
        "The database cannot be read. The cycle went on from the last inputs.",
        RESTORE_DATABASE,
        title="The database cannot be read",
        response="iesd goes on from the last inputs and the links' polls.",
    )
    STORE_UNWRITABLE = Kind(
        HIGH,
        "The database cannot be written. Results wait.",
        RESTORE_DATABASE,
        title="The database cannot be written",
        response="iesd keeps its results, and sends them when it is back.",
    )
    BATCH_SET_ASIDE = Kind(
        HIGH,
        "The database refuses points, as with a type conflict. "
        "Each cycle tries again, unless they are older than its retention.",
        "Mend the cause that it names.",
        "operations.md#size-limits",
        title="The database refuses points",
        response="iesd keeps those that it may still take, and tries again.",
    )
    OUTBOX_FULL = Kind(
        HIGH,
        "The oldest waiting setpoints, plans and cycle records were dropped. The ledger loses nothing.",
        RESTORE_DATABASE,
        "operations.md#size-limits",
        title="The outbox is full",
        response="iesd drops the oldest results, but nothing of the ledger.",
    )
    STATE_UNWRITABLE = Kind(
        HIGH,
        "The disk was full or failing, so the service runs from memory.",
        "Free the disk, and restart the service.",
        title="The disk cannot be written",
        response="iesd runs from memory.",
    )
    STATE_DAMAGED = Kind(
        HIGH,
        "The journal was damaged, and was moved aside.",
        "Check the disk.",
        "operations.md#the-state-folder",
        title="The journal was damaged",
        response="iesd has started a new one.",
    )

    # --- Faults of iesd
    NO_CYCLE = Kind(
        CRITICAL,
        "An alarm only: the last cycle failed, or is five minutes overdue.",
        "Read the service's log, and restart the service.",
        title="Cycles do not complete",
        response="iesd tries again at each step. A plant without valid setpoints goes to local control.",
    )
    FALLBACK = Kind(
        HIGH,
        "An alarm only: the last cycle made no plan.",
        "Mend the cause that it names.",
        "#status-and-source",
        title="There is no new plan",
        response="iesd follows the last good plan, or else the rule-based fallback.",
    )
    NOTIFY_FAILED = Kind(
        HIGH,
        "An alarm only: an address in `notify.urls` takes no messages.",
        "Try it with `iesd check --notify`.",
        "alarms.md#notifications",
        title="Notifications do not arrive",
        response="iesd keeps the messages for a day, and tries again every minute.",
    )
    READ_FAILED = Kind(
        HIGH,
        "An unexpected error. The cycle went on without that input. "
        "Without the ledger, positions count from zero.",
        REPORT,
        title="An input could not be read",
        response="iesd goes on without it.",
    )
    FORECAST_FAILED = Kind(
        HIGH,
        "An unexpected error in a built-in forecast.",
        REPORT,
        title="The forecast of {} failed",
        response="iesd goes on without that forecast.",
    )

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
