"""Operator overrides, which keep a device on or off for a span of time, or the plant under local control.

`operator_actions` writes them to a file in the site's state folder, and the service reads them from there.
`shared_overrides` keeps that file in step with the database.

A file that is missing or damaged is no operator's decision, so a copy takes its place.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pydantic import BaseModel, TypeAdapter, ValidationError

from daemon.control.state_files import locked, replace_file
from daemon.runtime import Runtime
from daemon.settings import Settings
from ies_model.devices.device import Hold
from ies_model.errors import InputError
from ies_model.events import Code, Event

FILE = "holds.json"
SPARE_FILE = "holds.spare.json"  # a copy, saved with it
AGREED_FILE = "holds.shared.json"  # what this host and the database last agreed on
DAMAGED_FILE = "holds.damaged.json"
WARNS_OF_RESTORING_S = 900
# An override's key is its device's name, with `SCHEDULED` and its start if it was set ahead of time.
# Names are in lower case, so these capitals clash with none.
SCHEDULED = " FROM "
WHOLE_PLANT = "LOCAL CONTROL"  # the key of the hand-over, which lasts until it is released
OperatorOverrides = dict[str, Hold]
FORMAT = TypeAdapter(OperatorOverrides)


class OverrideChange(BaseModel):
    """The last time that a device's override was set or released."""

    at: int  # later than every change before it, whatever the clocks say
    hold: Hold | None = None


Changes = dict[str, OverrideChange]  # by the override's key
CHANGES_FORMAT = TypeAdapter(Changes)


def device_of(key: str) -> str:
    return key.partition(SCHEDULED)[0]


def device_overrides(overrides: OperatorOverrides) -> list[tuple[str, Hold]]:
    """Each override of a device, after the device's name."""
    return [(device_of(key), override) for key, override in overrides.items() if key != WHOLE_PLANT]


def _read_file(path: Path) -> OperatorOverrides | None:
    """None if it is missing or damaged. One that cannot be opened may be intact, so that is an error."""
    try:
        return FORMAT.validate_json(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValidationError):
        return None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None


def read_agreed_changes(settings: Settings) -> Changes:
    """If that record is lost, this host's overrides count as new, and the database's come back."""
    try:
        return CHANGES_FORMAT.validate_json((settings.folder / AGREED_FILE).read_bytes())
    except (OSError, ValidationError):
        return {}


def _best_copy(settings: Settings, remembered: OperatorOverrides) -> OperatorOverrides:
    if (spare := _read_file(settings.folder / SPARE_FILE)) is not None:
        return spare
    agreed = read_agreed_changes(settings)
    return remembered or {key: change.hold for key, change in agreed.items() if change.hold}


def read_operator_overrides(settings: Settings) -> OperatorOverrides:
    """The overrides in the site's file or else in a copy, including those that have expired."""
    overrides = _read_file(settings.folder / FILE)
    return _best_copy(settings, {}) if overrides is None else overrides


def _save(settings: Settings, overrides: OperatorOverrides) -> None:
    for file in (FILE, SPARE_FILE):
        replace_file(settings.folder / file, FORMAT.dump_json(overrides, by_alias=True, indent=1))


@contextmanager
def editing_operator_overrides(settings: Settings) -> Iterator[OperatorOverrides]:
    """Yield the overrides to be changed in place, under a lock, and then save them."""
    with locked(settings.folder):
        overrides = read_operator_overrides(settings)
        yield overrides
        _save(settings, overrides)


def restore_operator_overrides(settings: Settings, now: float, remembered: OperatorOverrides) -> str:
    """Replace a missing or damaged file with a copy. Return a warning if it did, and else "".

    `remembered` is what the caller last read, for when the spare copy is lost too.
    """
    path = settings.folder / FILE
    if _read_file(path) is not None or not (path.exists() or _best_copy(settings, remembered)):
        return ""
    with locked(settings.folder):
        if _read_file(path) is not None:  # another process was quicker
            return ""
        overrides, is_damaged = _best_copy(settings, remembered), path.exists()
        if is_damaged:
            replace_file(settings.folder / DAMAGED_FILE, path.read_bytes())
        _save(settings, overrides)
    count = sum(override.until.timestamp() > now for override in overrides.values())
    restored = f"{count} override{'' if count == 1 else 's'} came back from a copy"
    if is_damaged:
        return f"{path} was damaged, and is kept as {DAMAGED_FILE}; {restored}; check with `iesd hold SITE`"
    advice = "to release one, run `iesd hold SITE DEVICE release` or `iesd hold SITE --local-control off`"
    return f"{path} was missing; {restored}; {advice}" if count else ""


def refusal_reason(settings: Settings, name: str, override: Hold) -> str:
    """Why the site cannot take this override, or "" if it can."""
    if name not in settings.devices:
        return f"{name} is no device of {settings.name}; use one of {', '.join(settings.devices)}"
    if override.on and not settings.devices[name].switches:
        return f"{name} has no on/off status, so it cannot be held on; give it a minimum load"
    return ""


def with_operator_overrides(settings: Settings, overrides: OperatorOverrides) -> Settings:
    """The settings with the overrides added, as if the site file had them too."""
    devices = dict(settings.devices)
    usable = [pair for pair in device_overrides(overrides) if not refusal_reason(settings, *pair)]
    for name, override in usable:
        devices[name] = devices[name].model_copy(update={"holds": [*devices[name].holds, override]})
    return _changed(settings, devices=devices) if usable else settings


def _changed(settings: Settings, **changes: object) -> Settings:
    given = {key: getattr(settings, key) for key in (*settings.model_fields_set, "state_dir")}
    return Settings.model_validate(given | changes)


class OperatorOverrideTracker:
    """Keeps a running service in step with the file. While it cannot be read, the last overrides stand."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._overrides: OperatorOverrides = {}
        self._last_read: OperatorOverrides = {}
        self._hand_over_seen_at: float | None = None  # on the monotonic clock
        self._base: Settings | None = None
        self._effective: Settings | None = None
        self.link_settings: Settings  # the site file's, made advisory while the plant is handed over
        self.handed_over_at: float | None = None  # when the plant was handed to local control, if it is
        self._refusals: list[Event] = []  # of overrides that the site cannot take
        self._file_trouble = ""  # why the file cannot be read or restored now
        self._restored, self._restored_at = "", -math.inf  # its warning, and when on the monotonic clock

    @property
    def warnings(self) -> list[Event]:
        is_recent = self._runtime.monotonic() - self._restored_at < WARNS_OF_RESTORING_S
        text = self._file_trouble or (self._restored if is_recent else "")
        return [Event(Code.HOLD_IGNORED, text), *self._refusals] if text else self._refusals

    def in_force(self) -> dict[str, bool]:
        """Whether each device that an operator holds now is held on, by the file as it was last read."""
        now = self._runtime.now()
        return {
            name: hold.on
            for name, hold in device_overrides(self._last_read)
            if hold.start.timestamp() <= now < hold.until.timestamp()
        }

    @property
    def hand_over_known_s(self) -> float | None:
        """How long the file has been seen to hand the plant to local control. None if it does not."""
        seen_at = self._hand_over_seen_at
        return None if seen_at is None else self._runtime.monotonic() - seen_at

    def _read_and_restore(self, settings: Settings) -> OperatorOverrides:
        try:
            if restored := restore_operator_overrides(settings, self._runtime.now(), self._last_read):
                self._restored, self._restored_at = restored, self._runtime.monotonic()
            overrides, self._file_trouble = read_operator_overrides(settings), ""
        except (InputError, OSError) as error:
            overrides, path = self._last_read, settings.folder / FILE
            is_unreadable = isinstance(error, InputError)
            self._file_trouble = str(error) if is_unreadable else f"{path} cannot be restored: {error}"
            with suppress(InputError):  # a service that has just started remembers none
                overrides = overrides or _best_copy(settings, {})
        return overrides

    def _read(self, settings: Settings) -> OperatorOverrides:
        overrides = self._last_read = self._read_and_restore(settings)
        if WHOLE_PLANT not in overrides:
            self._hand_over_seen_at = None
        elif self._hand_over_seen_at is None:
            self._hand_over_seen_at = self._runtime.monotonic()
        return overrides

    def have_changed(self, settings: Settings) -> bool:
        """Whether the file has changed since the last call of `effective_settings`."""
        return self._read(settings) != self._overrides

    def effective_settings(self, settings: Settings) -> Settings:
        """The settings with the file's overrides. It is the same object for as long as neither changes."""
        overrides, now = self._read(settings), self._runtime.now()
        self._refusals = [
            Event(Code.HOLD_IGNORED, why)
            for name, override in device_overrides(overrides)
            if override.until.timestamp() > now and (why := refusal_reason(settings, name, override))
        ]
        hand_over = overrides.get(WHOLE_PLANT)
        if settings is not self._base or (WHOLE_PLANT in self._overrides) != bool(hand_over):
            self._base, self._effective = settings, None
            self.link_settings = _changed(settings, advisory=True) if hand_over else settings
        self.handed_over_at = hand_over.start.timestamp() if hand_over else None
        if self._effective is None or overrides != self._overrides:
            self._overrides = overrides
            self._effective = with_operator_overrides(self.link_settings, overrides)
        return self._effective
