"""Workers of an existing Dask cluster. They need the same version of iesd installed."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, wait
from typing import Any

from daemon.solving.job import solve_here
from daemon.solving.workers import R, W, Workers
from ies_model.errors import InputError

try:
    from distributed import Client, KilledWorker
except ImportError:
    raise InputError("service.dask_address needs the dask extra; install iesd with [dask]") from None

CONNECT_S = 5
RECONNECT_AFTER_S = 30  # or each site in turn would wait for a scheduler that is down


class DaskWorkers(Workers[W, R]):
    """Runs jobs on a Dask cluster. It connects when it is first used, and again after a failure."""

    def __init__(self, address: str, task: Callable[[Any], Any] = solve_here) -> None:
        super().__init__(task)
        self._address = address
        self._lock = threading.Lock()
        self._client: Client | None = None
        self._next_try = 0.0

    def _connected(self) -> Client:
        with self._lock:
            if self._client is None or self._client.status != "running":
                if time.monotonic() < self._next_try:
                    raise BrokenExecutor(f"no Dask scheduler answers at {self._address}")
                self._disconnect()
                try:
                    self._client = Client(self._address, timeout=CONNECT_S, set_as_default=False)
                except OSError:
                    self._next_try = time.monotonic() + RECONNECT_AFTER_S
                    raise BrokenExecutor(f"no Dask scheduler answers at {self._address}") from None
            return self._client

    def _attempt(self, job: W) -> R:
        """Submit a job, and wait for it until its deadline.

        Dask itself moves a task whose worker is lost, and gives up on one that keeps killing workers.
        """
        future = self._connected().get_executor(pure=False).submit(_run, self._task, _Opaque(job))
        deadline = time.monotonic() + job.deadline_s
        while not future.done() and not self._closed and time.monotonic() < deadline:
            wait([future], min(1, job.deadline_s))
        try:
            result: R = future.result(0)
        except (KilledWorker, CancelledError, ConnectionError) as error:
            raise BrokenExecutor(f"Dask lost the solve ({type(error).__name__})") from None
        finally:
            future.cancel()
        return result

    def _disconnect(self) -> None:
        client, self._client = self._client, None
        if client:
            client.close()

    def close(self) -> None:
        super().close()
        with self._lock:
            self._disconnect()


class _Opaque:
    """Hides a job from Dask, which would search its tuples and lists for tasks, value by value."""

    def __init__(self, job: Any) -> None:
        self.job = job


def _run(task: Callable[[Any], R], wrapped: _Opaque) -> R:
    return task(wrapped.job)
