"""Operator overrides, which keep a device on or off until a time.

`iesd hold` writes them to a file in the site's state folder, and the service reads them from there.
`shared_overrides` keeps that file in step with the database.
"""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager

from pydantic import TypeAdapter, ValidationError

from daemon.runtime import Runtime
from daemon.settings import Settings
from ies_model.devices.device import Hold
from ies_model.errors import InputError
from ies_model.events import Code, Event

FILE = "holds.json"
OperatorOverrides = dict[str, Hold]  # by device
FORMAT = TypeAdapter(OperatorOverrides)


def read_operator_overrides(settings: Settings) -> OperatorOverrides:
    """The overrides in the site's file, including those that have expired."""
    path = settings.folder / FILE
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
    """Yield the overrides to be changed in place, under a lock, and then save them.

    The file is replaced atomically, so the service sees the old one or the new one, also after a power cut.
    """
    settings.folder.mkdir(parents=True, exist_ok=True)
    new = settings.folder / f"{FILE}.new"
    folder = os.open(settings.folder, os.O_RDONLY)
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)
        overrides = read_operator_overrides(settings)
        yield overrides
        with new.open("wb") as file:
            os.fchmod(file.fileno(), 0o644)  # the service may be another user
            file.write(FORMAT.dump_json(overrides, by_alias=True, indent=1))
            file.flush()
            os.fsync(file.fileno())
        new.replace(settings.folder / FILE)
        os.fsync(folder)
    finally:
        os.close(folder)


def refusal_reason(settings: Settings, name: str, override: Hold) -> str:
    """Why the site cannot take this override, or "" if it can."""
    if name not in settings.devices:
        return f"{name} is no device of {settings.name}; use one of {', '.join(settings.devices)}"
    if override.on and not settings.devices[name].switches:
        return f"{name} has no on/off status, so it cannot be held on; give it a minimum load"
    return ""


def with_operator_overrides(settings: Settings, overrides: OperatorOverrides) -> Settings:
    """The settings with the overrides added, as if the site file had them too."""
    overridden = {
        name: settings.devices[name].model_copy(update={"holds": [*settings.devices[name].holds, override]})
        for name, override in overrides.items()
        if not refusal_reason(settings, name, override)
    }
    if not overridden:
        return settings
    given = {key: getattr(settings, key) for key in (*settings.model_fields_set, "state_dir")}
    return Settings.model_validate(given | {"devices": settings.devices | overridden})


class OperatorOverrideTracker:
    """Keeps a running service in step with the file. While it cannot be read, the last overrides stand."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._overrides: OperatorOverrides = {}
        self._last_read: OperatorOverrides = {}
        self._base: Settings | None = None
        self._effective: Settings | None = None
        self.warnings: list[Event] = []

    def in_force(self) -> dict[str, bool]:
        """Whether each device that an operator holds now is held on, by the file as it was last read."""
        now = self._runtime.now()
        return {
            name: hold.on
            for name, hold in self._last_read.items()
            if hold.start.timestamp() <= now < hold.until.timestamp()
        }

    def have_changed(self, settings: Settings) -> bool:
        """Whether the file has changed since the last call of `effective_settings`."""
        try:
            self._last_read = read_operator_overrides(settings)
            return self._last_read != self._overrides
        except InputError:
            return False  # the next cycle reports it

    def effective_settings(self, settings: Settings) -> Settings:
        """The settings with the file's overrides. It is the same object for as long as neither changes."""
        try:
            overrides = self._last_read = read_operator_overrides(settings)
            self.warnings = []
        except InputError as error:
            overrides = self._overrides
            self.warnings = [Event(Code.HOLD_IGNORED, str(error))]
        for name, override in overrides.items():
            if override.until.timestamp() > self._runtime.now() and (
                why := refusal_reason(settings, name, override)
            ):
                self.warnings.append(Event(Code.HOLD_IGNORED, why))
        if self._effective is None or settings is not self._base or overrides != self._overrides:
            self._overrides, self._base = overrides, settings
            self._effective = with_operator_overrides(settings, overrides)
        return self._effective
