"""Virtual time: a discrete-event loop whose jobs are coroutines.

A job is ordinary blocking code, run in a greenlet. When it waits for a link, the database or a lock, the next
job that is due runs. Only one runs at a time, in an order that depends on nothing but the times.
"""

import heapq
from collections import deque
from collections.abc import Callable
from itertools import count
from typing import Any

from greenlet import getcurrent, greenlet


class VirtualTime:
    """The true time of a simulation, in epoch seconds."""

    def __init__(self, start: float) -> None:
        self.now = float(start)
        self._due: list[tuple[float, int, Any]] = []  # a heap of times and jobs
        self._order = count()
        self._loop = getcurrent()

    def start(self, work: Callable[[], None]) -> Any:
        """Start a job. Returns it, so that it can be `kill`ed."""
        job = greenlet(work, self._loop)
        self.wake(job)
        return job

    def wake(self, job: Any, after_s: float = 0) -> None:
        heapq.heappush(self._due, (self.now + after_s, next(self._order), job))

    def sleep(self, seconds: float) -> None:
        """Within a job: let this much time pass."""
        self.wake(getcurrent(), seconds)
        self.wait()

    def wait(self) -> None:
        """Within a job: stop until it is woken."""
        getcurrent().parent.switch()

    def run_until(self, end: float) -> None:
        """Run the jobs that are due before `end`."""
        while self._due and self._due[0][0] < end:
            self.now, _, job = heapq.heappop(self._due)
            if not job.dead:
                job.switch()
        self.now = end

    def kill(self, job: Any) -> None:
        """End a job where it waits. An open transaction is rolled back, as after a crash."""
        while not job.dead:
            job.throw()


class VirtualTask:
    """Work in the background, which other jobs can wait for."""

    def __init__(self, time: VirtualTime, work: Callable[[], None]) -> None:
        self._running = VirtualLock(time)
        self._running.acquire()

        def run() -> None:
            try:
                work()
            finally:
                self._running.release()

        self.job = time.start(run)

    def join(self) -> None:
        with self._running:
            pass

    def is_alive(self) -> bool:
        return not self.job.dead


class VirtualLock:
    """A lock whose waiters wait in virtual time."""

    def __init__(self, time: VirtualTime) -> None:
        self._time, self._is_held = time, False
        self._waiting: deque[Any] = deque()

    def acquire(self, blocking: bool = True) -> bool:
        while self._is_held and blocking:
            self._waiting.append(getcurrent())
            self._time.wait()
        was_free, self._is_held = not self._is_held, True
        return was_free

    def release(self) -> None:
        self._is_held = False
        while self._waiting:
            self._time.wake(self._waiting.popleft())

    def __enter__(self) -> bool:
        return self.acquire()

    def __exit__(self, *_: object) -> None:
        self.release()
