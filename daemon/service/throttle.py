"""Lets a fleet's cycles start a few at a time.

Python runs one thread at once, and a hundred that all want to run lose much time in context switches.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

AT_ONCE = 3
CHECK_S = 0.05
MOST_CHECKS = 20  # then a cycle starts anyway, since those before it may compute for long
IDLE_SHARE = 0.2  # of a core; below this, the running cycles count as waiting


class CycleThrottle:
    """A soft limit on the cycles that run at once.

    More may start while those that have started only wait, for a solve or for a database that hangs.
    """

    def __init__(self) -> None:
        self._queue, self._ended = threading.Lock(), threading.Condition()
        self._running = 0

    @contextmanager
    def slot(self) -> Iterator[None]:
        """Wait until a cycle may start, and count it as running within the block."""
        with self._queue, self._ended:
            for _ in range(MOST_CHECKS):
                before_s = time.process_time()
                has_room = self._ended.wait_for(lambda: self._running < AT_ONCE, CHECK_S)
                if has_room or time.process_time() - before_s < IDLE_SHARE * CHECK_S:
                    break
            self._running += 1
        try:
            yield
        finally:
            with self._ended:
                self._running -= 1
                self._ended.notify()
