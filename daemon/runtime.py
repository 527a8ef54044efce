"""What the control logic needs from whoever runs it: the time, and locks.

The service gives it the system's. The simulator gives it a virtual clock, so that hours pass in seconds.
"""

import threading
import time
from typing import Any, Protocol


class Lock(Protocol):
    """The part of `threading.Lock` that iesd uses."""

    def acquire(self, blocking: bool = ...) -> bool: ...

    def release(self) -> None: ...

    def __enter__(self) -> bool: ...

    def __exit__(self, kind: Any, error: Any, trace: Any, /) -> None: ...


class Runtime:
    """The system's clocks and locks."""

    def now(self) -> float:
        """The wall clock, in epoch seconds. It may jump either way."""
        return time.time()

    def monotonic(self) -> float:
        """Seconds on a clock that never jumps. Only differences mean anything."""
        return time.monotonic()

    def lock(self) -> Lock:
        return threading.Lock()


SYSTEM = Runtime()
