"""A cycle's warnings and timings, and the rule that a failed part costs its result and not the cycle."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import structlog

from daemon.database.base import DatabaseError, QueryError, RejectedError
from daemon.logs import redacted
from ies_model.events import Code, Event

log = structlog.get_logger(__name__)
T = TypeVar("T")


class Attempts:
    def __init__(self) -> None:
        self.warnings: list[Event] = []
        self.seconds: dict[str, float] = {}
        self.database_is_down = False

    def stored(self, read: Callable[[], T], otherwise: T) -> T:
        """A part that needs the store. Once that is down, the others are spared the same wait."""
        return otherwise if self.database_is_down else self.local(read, otherwise)

    def local(self, work: Callable[[], T], otherwise: T) -> T:
        try:
            return work()
        except DatabaseError as error:
            self.database_is_down = not isinstance(error, QueryError | RejectedError)
            self.warnings.append(Event(Code.STORE_UNREADABLE, f"going on from the last inputs: {error}"))
        except Exception as error:
            log.exception("read failed")
            self.warnings.append(Event(Code.READ_FAILED, redacted(f"{type(error).__name__}: {error}")))
        return otherwise

    @contextmanager
    def timed(self, part: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.seconds[part] = self.seconds.get(part, 0) + time.perf_counter() - started
