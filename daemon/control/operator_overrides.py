"""Operator overrides, which keep a device on or off for a span of time, or the plant under local control.

`operator_actions` writes them to a file in the site's state folder, and the service reads them from there.
`shared_overrides` keeps that file in step with the database.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pydantic import TypeAdapter, ValidationError

from daemon.control.state_files import locked, replace_file
from daemon.runtime import Runtime
from daemon.settings import Settings
from ies_model.devices.device import Hold
from ies_model.errors import InputError
from ies_model.events import Code, Event

FILE = "holds.json"
SPARE_FILE = "holds.spare.json"  # a copy, for a service that starts while the first is damaged
# An override's key is its device's name, with `SCHEDULED` and its start if it was set ahead of time.
# Names are in lower case, so these capitals clash with none.
SCHEDULED = " FROM "
WHOLE_PLANT = "LOCAL CONTROL"  # the key of the hand-over, which lasts until it is released
OperatorOverrides = dict[str, Hold]
FORMAT = TypeAdapter(OperatorOverrides)


def device_of(key: str) -> str:
    return key.partition(SCHEDULED)[0]


def device_overrides(overrides: OperatorOverrides) -> list[tuple[str, Hold]]:
    """Each override of a device, after the device's name."""
    return [(device_of(key), override) for key, override in overrides.items() if key != WHOLE_PLANT]


def read_operator_overrides(settings: Settings, file: str = FILE) -> OperatorOverrides:
    """The overrides in the site's file, including those that have expired."""
    path = settings.folder / file
    try:
        return FORMAT.validate_json(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except (OSError, ValidationError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is damaged"
        raise InputError(
            f"{path} cannot be read: {cause}; mend it, or delete it and set the holds again"
        ) from None


@contextmanager
def editing_operator_overrides(settings: Settings) -> Iterator[OperatorOverrides]:
    """Yield the overrides to be changed in place, under a lock, and then save them."""
    with locked(settings.folder):
        overrides = read_operator_overrides(settings)
        yield overrides
        for file in (FILE, SPARE_FILE):
            replace_file(settings.folder / file, FORMAT.dump_json(overrides, by_alias=True, indent=1))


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
        self.warnings: list[Event] = []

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

    def _read(self, settings: Settings, file: str = FILE) -> OperatorOverrides:
        overrides = self._last_read = read_operator_overrides(settings, file)
        if WHOLE_PLANT not in overrides:
            self._hand_over_seen_at = None
        elif self._hand_over_seen_at is None:
            self._hand_over_seen_at = self._runtime.monotonic()
        return overrides

    def have_changed(self, settings: Settings) -> bool:
        """Whether the file has changed since the last call of `effective_settings`."""
        try:
            return self._read(settings) != self._overrides
        except InputError:
            return False  # the next cycle reports it

    def effective_settings(self, settings: Settings) -> Settings:
        """The settings with the file's overrides. It is the same object for as long as neither changes."""
        try:
            overrides = self._read(settings)
            self.warnings = []
        except InputError as error:
            overrides = self._overrides
            if self._base is None:  # it has just started, so it knows of none yet
                with suppress(InputError):
                    overrides = self._read(settings, SPARE_FILE)
            self.warnings = [Event(Code.HOLD_IGNORED, str(error))]
        for name, override in device_overrides(overrides):
            if override.until.timestamp() > self._runtime.now() and (
                why := refusal_reason(settings, name, override)
            ):
                self.warnings.append(Event(Code.HOLD_IGNORED, why))
        hand_over = overrides.get(WHOLE_PLANT)
        if settings is not self._base or (WHOLE_PLANT in self._overrides) != bool(hand_over):
            self._base, self._effective = settings, None
            self.link_settings = _changed(settings, advisory=True) if hand_over else settings
        self.handed_over_at = hand_over.start.timestamp() if hand_over else None
        if self._effective is None or overrides != self._overrides:
            self._overrides = overrides
            self._effective = with_operator_overrides(self.link_settings, overrides)
        return self._effective
