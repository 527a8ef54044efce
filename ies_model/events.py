"""Events: the warnings of a plan or a cycle, and the one table of their codes.

The alarms, the logs, the metrics, the page and docs/warnings.md (`make docs`) all come from here.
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
CHECK_SENSOR = "Find the sensor with `iesd check`, and fix it."
DELIVER_READINGS = "Load the missing readings within `inputs.late_meter_days`."
CHECK_FORECAST = "Check the forecast's source."
RESTORE_DATABASE = "Check the database server and the network."
REPORT = "Report the bug, with the log."


class Code(Enum):
    """Every kind of event. Its printed and stored form is its name in lower case."""

    # --- The plant
    SHORTFALL = Kind(
        CRITICAL,
        "The plant cannot meet a load.",
        "Check import limits, outages and operator overrides.",
        title="{} cannot be met",
        response="iesd serves as much of it as the plant can, whatever that costs.",
    )
    LIMIT_BROKEN = Kind(
        CRITICAL,
        "No plan can keep one of the site file's `[limits]`.",
        "Check its range against the ratings and outages.",
        title="The limit {} cannot be kept",
        response="iesd keeps as close to it as it can.",
    )
    LIMIT_EXCEEDED = Kind(
        CRITICAL,
        "A supply has been past its import or export limit for a minute.",
        "Reduce the load, or check the meter.",
        "safety.md#when-a-load-surprises",
        title="{} is past its limit",
        response="iesd cuts back the storage that adds to it, and plans with the measured load.",
    )
    TRIPPED = Kind(
        HIGH,
        "A device reports that it is out of service.",
        "Find the fault at the device, and reset it.",
        title="{} has tripped",
        response="iesd plans without it until it reports that it is in service.",
    )
    RESERVE_SHORT = Kind(
        HIGH,
        "The devices lack the power or energy for a reserve.",
        "Check outages, overrides and the state of charge. If the reserve is sold, tell the aggregator.",
        "reserves.md#when-it-cannot-be-kept",
        title="The reserve of {} cannot be kept",
        response="iesd serves the loads first, and keeps what it can of the reserve.",
    )
    NOT_FOLLOWING = Kind(
        HIGH,
        "A device is in manual mode, or does not follow its setpoint.",
        "Inspect the device, its mode switch and its meter.",
        "inputs.md#setpoint-tracking",
        title="{} does not follow its setpoint",
        response="iesd counts only on what it gives, and tries it again later.",
    )
    SURPLUS = Kind(
        HIGH,
        "The plant must make more heat or power than it can use.",
        "Check minimum loads, export limits and overrides.",
        title="{} is oversupplied",
        response="iesd turns down all that it can.",
    )
    RELEASED = Kind(
        HIGH,
        "No plan can keep a storage device above `soc_min`, or keep a unit running that must run.",
        "Check the fuel supply and the import limits.",
        title="A device's limit cannot be kept",
        response="iesd plans without that limit.",
    )
    HOLD_MISSED = Kind(
        HIGH,
        "An operator override has not reached its device, or the unit cannot run.",
        "Check the unit's link, outages and minimum times.",
        title="The override of {} is not in force",
        response="iesd keeps trying.",
    )
    HAND_OVER_MISSED = Kind(
        CRITICAL,
        "The plant is handed to local control, but a link's points are not released.",
        "Check the link and its `absent` codes, or clear the commands at the device.",
        "dashboards.md#overriding-a-device",
        title="The hand-over to local control is not complete",
        response="iesd keeps trying.",
    )
    HOLD_IGNORED = Kind(
        HIGH,
        "An operator override names a device that was removed, or `holds.json` was damaged or deleted.",
        "Check the overrides with `iesd hold`.",
        "dashboards.md#overriding-a-device",
        title="An override may be lost",
        response="iesd keeps to the overrides that it knows.",
    )
    OUTSIDE_BAND = Kind(
        LOW,
        "A state of charge is outside its limits, and is being brought back.",
        "If it lasts, check the sensor.",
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
        "A link cannot read or write one of its points.",
        "Check the point's address, type and scale.",
        "links.md#writing",
        title="A link's point is refused",
        response="iesd goes on with the other points.",
    )
    MQTT_DOWN = Kind(
        HIGH,
        "The MQTT broker does not accept the setpoints.",
        "Check the broker and its access rules.",
        title="The MQTT broker is down",
        response="iesd sends the newest setpoints when it is back.",
    )

    STANDBY = Kind(
        LOW,
        "Another service commands this site, so this one waits.",
        "Unless you want a standby, stop one of the two.",
        "operations.md#a-second-service",
    )

    # --- Readings
    STATE_UNKNOWN = Kind(
        HIGH,
        "A state of charge or a unit's on/off status is unknown.",
        CHECK_SENSOR,
        title="The state of {} is unknown",
        response="iesd leaves it to local control, or uses the rule-based fallback.",
    )
    METER_SUSPECT = Kind(
        HIGH,
        "The grid meter is silent, or does not show changes of battery power. Balancing has stopped.",
        "Check the meter's direction, scale and delay, and that the battery responds.",
        "regulation.md#checking-the-meter",
        title="The meter of {} is suspect",
        response="iesd stops balancing, and keeps batteries at their planned power.",
    )
    ACTIVATION_UNKNOWN = Kind(
        HIGH,
        "A device has stopped reporting `activation_kw`.",
        "Check the aggregator's signal.",
        "reserves.md#activation",
        title="The activation of {} is unknown",
        response="iesd stops balancing, so as not to work against an activation.",
    )
    METER_LATE = Kind(
        LOW,
        "The grid meter responds late, so balancing is slower.",
        "Raise `supervision.meter_delay_s`.",
        "regulation.md#checking-the-meter",
    )
    READING_REFUSED = Kind(LOW, "An impossible reading was ignored.", CHECK_SENSOR)
    READING_DOUBTED = Kind(LOW, "A reading that contradicts the others was ignored.", CHECK_SENSOR)
    READING_ABOVE_LIMIT = Kind(
        LOW,
        "A supply's meter read past its limit, so the step is booked as `estimated`.",
        "If the reading is wrong, correct it and run `iesd rebook`.",
        "ledger.md#rebooking",
    )
    IMPLAUSIBLE = Kind(
        HIGH,
        "A key or series seems to be in the wrong unit, or a carrier is misspelt.",
        "Correct the key, or the series' `scale`.",
        "files.md#wrong-units",
        title="{} is implausible",
        response="iesd leaves out a jump or a value beyond a bound, and plans with the rest.",
    )
    SOURCE_AMBIGUOUS = Kind(
        HIGH,
        "An input's mapping matches several meters in the database, so it is ignored.",
        "Add tags that pick one.",
        title="{} matches several meters",
        response="iesd does not use it.",
    )
    SOURCE_REFUSED = Kind(
        HIGH,
        "An input is mapped to a database that does not exist.",
        "Correct the mapping.",
        title="{} cannot be read",
        response="iesd does not use it.",
    )
    STATE_PREDICTED = Kind(
        LOW, "A state has no recent reading, so it is predicted from the setpoints.", CHECK_SENSOR
    )
    RAMP_UNCHECKED = Kind(
        LOW, "A unit's output is unknown, so its next setpoint has no ramp limit.", CHECK_SENSOR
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
        "Check its feed, or load the forecast with `iesd ingest`.",
        title="{} has no forecast",
        response="iesd follows the last good plan, or else the rule-based fallback.",
    )
    NOMINATION_FAILED = Kind(
        HIGH,
        "The next day's schedule for the marketer could not be made or saved.",
        "Fix the named cause before the marketer's deadline.",
        "commitments.md#each-day",
        title="The nomination has failed",
        response="iesd tries again every five minutes.",
    )
    FEED_FAILED = Kind(
        LOW,
        "A feed's download failed, was incomplete or is overdue.",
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
        "A built-in forecast lacks an input, such as the temperature.",
        "Check that series' source.",
        "forecasts.md#in-the-live-service",
    )
    FORECAST_HISTORY = Kind(
        LOW,
        "The history for a built-in forecast could not be read.",
        "If the database works otherwise, raise `store.timeout_s`.",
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
        NOTE, "A short gap in a forecast was interpolated.", CHECK_FORECAST, "inputs.md#forecasts"
    )
    FORECAST_FILLED = Kind(
        NOTE,
        "A long gap in a forecast was filled from earlier days. That is usual for day-ahead prices.",
        CHECK_FORECAST,
        "inputs.md#forecasts",
    )
    FORECAST_EXTENDED = Kind(
        NOTE,
        "A forecast ends early, so iesd extended it. That is usual for day-ahead prices.",
        CHECK_FORECAST,
        "inputs.md#forecasts",
    )
    BONUS_HISTORY = Kind(
        NOTE,
        "There is too little history to value a bonus's remaining hours.",
        "Wait, or load history with `iesd ingest`.",
        "contracts.md#a-bonus",
    )

    # --- The site file
    STORE_EMPTY = Kind(
        HIGH,
        "The database has no data for this site.",
        "Check `store.database` and `name`.",
        title="The database is empty",
        response="iesd goes on with what it has.",
    )
    MISSED_END = Kind(LOW, "A storage device cannot reach `soc_final`.", "Lower it, or lengthen the horizon.")
    UNREPAID = Kind(LOW, "Shifted load cannot be made up in time, and stays owed.", "Raise `shift.max_kw`.")
    OFF_CURVE = Kind(
        LOW,
        "A CHP's `points` look like a part-load curve, so the plan understates its fuel.",
        "Rename the key to `part_load`.",
    )
    NOT_CONVEX = Kind(
        HIGH,
        "A commitment's prices would pay for importing too much and too little at once.",
        "Correct the prices.",
        "commitments.md#prices",
        title="A commitment's prices contradict each other",
        response="iesd plans with a higher price for importing too much.",
    )
    UNDATED = Kind(
        LOW,
        "A list of dated values starts in the future, so its first value is used.",
        "Add a first entry without `from`.",
    )
    HOLIDAYS_ENDED = Kind(LOW, "`iesd check` found that the list of `holidays` has run out.", "Extend it.")

    # --- The ledger
    LEDGER_GAP = Kind(LOW, "A step has no data, so the ledger books nothing.", DELIVER_READINGS)
    LEDGER_INCOMPLETE = Kind(LOW, "A step was booked with a missing input counted as zero.", DELIVER_READINGS)
    LEDGER_ESTIMATED = Kind(LOW, "A step was booked from setpoints or incomplete readings.", DELIVER_READINGS)
    LEDGER_UNKNOWN = Kind(
        HIGH,
        "The ledger could not be read, so peaks and carbon totals count from zero.",
        RESTORE_DATABASE,
        title="The ledger has not been read",
        response="iesd plans as if nothing had been booked.",
    )
    LEDGER_BEHIND = Kind(
        LOW,
        "The ledger is catching up, or waits for the database.",
        "If it lasts, check the database.",
        "operations.md#size-limits",
    )
    LEDGER_REBUILT = Kind(
        NOTE,
        "The ledger's totals were read back from the database, as after `iesd rebook` or a takeover.",
        "Keep `state_dir` on a persistent disk.",
    )
    DATABASE_WENT_BACK = Kind(
        HIGH,
        "The database lost ledger entries, as after a restore. iesd sent them again.",
        "Repeat any `iesd close` that was run since the backup.",
        "ledger.md#after-a-restore",
        title="The database has lost entries",
        response="iesd has sent them again.",
    )

    # --- The database and the disk
    STORE_UNREADABLE = Kind(
        HIGH,
        "The database cannot be read, so plans use the last inputs.",
        RESTORE_DATABASE,
        title="The database cannot be read",
        response="iesd goes on from the last inputs and the links' polls.",
    )
    STORE_UNWRITABLE = Kind(
        HIGH,
        "The database cannot be written, so results wait on disk.",
        RESTORE_DATABASE,
        title="The database cannot be written",
        response="iesd keeps its results, and sends them when it is back.",
    )
    BATCH_SET_ASIDE = Kind(
        HIGH,
        "The database refuses some data, as when a field's type has changed.",
        "Fix the named cause.",
        "operations.md#size-limits",
        title="The database refuses points",
        response="iesd keeps those that it may still take, and tries again.",
    )
    OUTBOX_FULL = Kind(
        HIGH,
        "Too many results wait for the database, so the oldest were dropped. The ledger loses nothing.",
        RESTORE_DATABASE,
        "operations.md#size-limits",
        title="The outbox is full",
        response="iesd drops the oldest results, but nothing of the ledger.",
    )
    STATE_UNWRITABLE = Kind(
        HIGH,
        "The disk is full or failing, so the service runs from memory.",
        "Free some space, and restart the service.",
        title="The disk cannot be written",
        response="iesd runs from memory.",
    )
    STATE_DAMAGED = Kind(
        HIGH,
        "The service's local journal file was damaged, so it began a new one.",
        "Check the disk.",
        "operations.md#the-state-folder",
        title="The journal was damaged",
        response="iesd has started a new one.",
    )

    # --- Faults of iesd
    NO_CYCLE = Kind(
        CRITICAL,
        "The last cycle failed, or is five minutes overdue.",
        "Read the service's log, and restart the service.",
        title="Cycles do not complete",
        response="iesd tries again at each step. A plant without valid setpoints goes to local control.",
    )
    FALLBACK = Kind(
        HIGH,
        "The last cycle made no plan, so the setpoints come from a fallback.",
        "Fix the named cause.",
        "operations.md#status-and-source",
        title="There is no new plan",
        response="iesd follows the last good plan, or else the rule-based fallback.",
    )
    NOTIFY_FAILED = Kind(
        HIGH,
        "An address in `notify.urls` does not accept messages.",
        "Try it with `iesd check --notify`.",
        "alarms.md#notifications",
        title="Notifications do not arrive",
        response="iesd keeps the messages for a day, and tries again every minute.",
    )
    READ_FAILED = Kind(
        HIGH,
        "An unexpected error left the cycle without an input or the ledger's totals.",
        REPORT,
        title="An input could not be read",
        response="iesd goes on without it.",
    )
    FORECAST_FAILED = Kind(
        HIGH,
        "An unexpected error stopped a built-in forecast.",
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
