"""What the control logic needs from whoever runs it: the time, locks, and work in the background.

The service gives it the system's. The simulator gives it a virtual clock, so that hours pass in seconds.
"""

import threading
import time
import uuid
from collections.abc import Callable
from typing import Any, Protocol


class Lock(Protocol):
    """The part of `threading.Lock` that iesd uses."""

    def acquire(self, blocking: bool = ...) -> bool: ...

    def release(self) -> None: ...

    def __enter__(self) -> bool: ...

    def __exit__(self, kind: Any, error: Any, trace: Any, /) -> None: ...


class BackgroundTask(Protocol):
    """Work that was started in the background."""

    def join(self) -> None:
        """Wait until it is done."""

    def is_alive(self) -> bool: ...


class Runtime:
    """The system's clocks, locks and threads."""

    def now(self) -> float:
        """The wall clock, in epoch seconds. It may jump either way."""
        return time.time()

    def monotonic(self) -> float:
        """Seconds on a clock that never jumps. Only differences mean anything."""
        return time.monotonic()

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    def lock(self) -> Lock:
        return threading.Lock()

    def start(self, work: Callable[[], None]) -> BackgroundTask:
        thread = threading.Thread(target=work, daemon=True)
        thread.start()
        return thread

    def unique_name(self) -> str:
        return uuid.uuid4().hex[:12]


SYSTEM = Runtime()
