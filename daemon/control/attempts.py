"""Error containment for a cycle: a part that fails gives a default and a warning, and the cycle goes on."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import structlog

from daemon.database.base import DatabaseError, QueryError, RejectedError
from daemon.logs import redacted
from daemon.runtime import Runtime
from ies_model.events import Code, Event

log = structlog.get_logger(__name__)
T = TypeVar("T")


class Attempts:
    """Runs the parts of one cycle, and collects their warnings and timings."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self.warnings: list[Event] = []
        self.seconds: dict[str, float] = {}
        self.database_is_down = False

    def with_database(self, work: Callable[[], T], default: T) -> T:
        """Run a part that needs the database. Once that is down, skip it, to spare the cycle another wait."""
        return default if self.database_is_down else self.run(work, default)

    def run(self, work: Callable[[], T], default: T) -> T:
        """Return the result of `work`. If it raises, add a warning and return `default`."""
        try:
            return work()
        except DatabaseError as error:
            self.database_is_down = not isinstance(error, QueryError | RejectedError)
            self.warnings.append(Event(Code.STORE_UNREADABLE, f"going on from the last inputs: {error}"))
        except Exception as error:
            log.exception("read failed")
            self.warnings.append(Event(Code.READ_FAILED, redacted(f"{type(error).__name__}: {error}")))
        return default

    @contextmanager
    def timed(self, part: str) -> Iterator[None]:
        """Add the time that the block takes to `seconds[part]`."""
        started = self._runtime.monotonic()
        yield
        self.seconds[part] = self.seconds.get(part, 0) + self._runtime.monotonic() - started
