"""The holds that an operator has set with `iesd hold`: a file in the site's state folder."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager

from pydantic import TypeAdapter, ValidationError

from daemon.settings import Settings
from ies_model.devices.device import Hold
from ies_model.errors import InputError
from ies_model.events import Code, Event

FILE = "holds.json"
Holds = dict[str, Hold]  # by device
FORMAT = TypeAdapter(Holds)


def read_holds(settings: Settings) -> Holds:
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
def changing_holds(settings: Settings) -> Iterator[Holds]:
    """The service sees the old file or the new one, also after a power cut."""
    settings.folder.mkdir(parents=True, exist_ok=True)
    folder, new = os.open(settings.folder, os.O_RDONLY), settings.folder / f"{FILE}.new"
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)
        yield (holds := read_holds(settings))
        with new.open("wb") as file:
            os.fchmod(file.fileno(), 0o644)  # the service may be another user
            file.write(FORMAT.dump_json(holds, by_alias=True, indent=1))
            file.flush()
            os.fsync(file.fileno())
        new.replace(settings.folder / FILE)
        os.fsync(folder)
    finally:
        os.close(folder)


def obstacle(settings: Settings, name: str, hold: Hold) -> str:
    """Why the site cannot take this hold, if it cannot."""
    if name not in settings.devices:
        return f"{name} is no device of {settings.name}; use one of {', '.join(settings.devices)}"
    if hold.on and not settings.devices[name].switches:
        return f"{name} has no on/off status, so it cannot be held on; give it a minimum load"
    return ""


def with_holds(settings: Settings, holds: Holds) -> Settings:
    """As if the site file had them too."""
    held = {
        name: settings.devices[name].model_copy(update={"holds": [*settings.devices[name].holds, hold]})
        for name, hold in holds.items()
        if not obstacle(settings, name, hold)
    }
    if not held:
        return settings
    given = {key: getattr(settings, key) for key in (*settings.model_fields_set, "state_dir")}
    return Settings.model_validate(given | {"devices": settings.devices | held})


class HeldSettings:
    """Follows the file for a service. While it cannot be read, the last holds stand."""

    def __init__(self) -> None:
        self._holds: Holds = {}
        self._given: Settings | None = None
        self._held: Settings | None = None
        self.warnings: list[Event] = []

    def have_changed(self, settings: Settings) -> bool:
        try:
            return read_holds(settings) != self._holds
        except InputError:
            return False  # the next cycle says so

    def of(self, settings: Settings) -> Settings:
        """The same object for as long as nothing has changed."""
        try:
            holds, self.warnings = read_holds(settings), []
        except InputError as error:
            holds, self.warnings = self._holds, [Event(Code.HOLD_IGNORED, f"{error}")]
        for name, hold in holds.items():
            if hold.until.timestamp() > time.time() and (why := obstacle(settings, name, hold)):
                self.warnings.append(Event(Code.HOLD_IGNORED, f"{why}"))
        if self._held is None or settings is not self._given or holds != self._holds:
            self._holds, self._given, self._held = holds, settings, with_holds(settings, holds)
        return self._held
