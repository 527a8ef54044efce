"""Workers on this machine.

Each is an executor with one process, because a shared pool can neither kill one hung task nor
survive one crash. A site queues for the worker that has its model, since building it again takes longer
than several solves. A solve that takes long gives up its slot, so other sites do not wait for it.
"""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, wait
from contextlib import contextmanager, nullcontext, suppress
from importlib import import_module
from typing import Any

from daemon.solving.job import solve_here
from daemon.solving.workers import R, W, Workers

PATIENCE_S = 5  # a solve that takes longer gives up its slot
START_S = 120  # the longest wait for a new worker


def _initialise_worker() -> None:
    """Make a new worker ignore signals and end with its parent, which alone decides when it stops."""

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()


def usable_cores() -> int:
    """How many cores this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _load_solver() -> None:
    import_module("ies_model.planner")


class _Worker:
    """One process that runs jobs."""

    def __init__(self) -> None:
        # Spawned, not forked: a fork would copy the service's credentials, locks and threads.
        self.executor = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _initialise_worker)
        self.pid = self.executor.submit(os.getpid).result(START_S)
        self.queue = threading.Lock()  # of the sites whose model it has

    def kill(self) -> None:
        for process in multiprocessing.active_children():
            if process.pid == self.pid:
                process.kill()
        self.executor.shutdown(cancel_futures=True)


class LocalWorkers(Workers[W, R]):
    """A pool of worker processes, by default one for each core."""

    def __init__(self, count: int | None = None, task: Callable[[Any], Any] = solve_here) -> None:
        super().__init__(task)
        self.count: int = count or usable_cores()
        self._slots = threading.Semaphore(self.count)
        self._lock = threading.Lock()
        self._idle: list[_Worker] = []
        self._all: set[_Worker] = set()
        self._homes: dict[str, _Worker] = {}  # where each site was last solved
        self._slow: set[str] = set()  # sites whose last solve took long: they take no slot at all

    def _attempt(self, job: W) -> R:
        """Run a job on a worker. The worker is reused if it answers, and killed if it hangs or breaks."""
        worker = None
        try:
            with self._slot(job.name):
                worker, future = self._submit(job)
                patience_s = min(PATIENCE_S, job.deadline_s)
                is_quick = bool(wait([future], patience_s).done)
                if is_quick and not isinstance(future.exception(), BrokenExecutor):
                    self._slow.discard(job.name)
                    self._give_back(worker)  # before the slot is free, or the next site would start a worker
                    worker = None
                    return future.result()
            self._slow.add(job.name)
            if not isinstance(future.exception(job.deadline_s - patience_s), BrokenExecutor):
                self._give_back(worker)
                worker = None
            return future.result()
        finally:
            if worker:
                self._end(worker)

    @contextmanager
    def _slot(self, site: str) -> Iterator[None]:
        """Wait for the worker that has the site's model, and for one of the `count` slots."""
        if site in self._slow:
            yield
            return
        home = self._homes.get(site)
        with home.queue if home else nullcontext(), self._slots:
            yield

    def _submit(self, job: W) -> tuple[_Worker, Future[R]]:
        """Hand a job to a worker. Those that died while idle are passed over, and do not use up the retry."""
        for _ in range(self.count + 1):
            worker = self._take(job.name)
            try:
                return worker, worker.executor.submit(self._task, job)
            except RuntimeError:  # it is broken, or shut down
                self._end(worker)
        raise BrokenExecutor("no worker stays alive")

    def _take(self, site: str) -> _Worker:
        """The site's last worker if it is idle, else the idle one with the fewest sites, else a new one."""
        with self._lock:
            home = self._homes.get(site)
            worker = home if home in self._idle else min(self._idle, key=self._site_count, default=None)
            if worker:
                self._idle.remove(worker)
        if worker is None and not self._closed:
            worker = _Worker()
            with self._lock:
                self._all.add(worker)
            with suppress(BrokenExecutor, RuntimeError):  # shown by the job that follows
                wait([worker.executor.submit(_load_solver)], START_S)
        if worker is None or self._closed:
            if worker:
                self._end(worker)
            raise BrokenExecutor("the service is stopping")
        with self._lock:
            self._homes[site] = worker
        return worker

    def _site_count(self, worker: _Worker) -> int:
        return sum(home is worker for home in self._homes.values())

    def _give_back(self, worker: _Worker) -> None:
        """Mark a worker as idle. Of more than `count` idle ones, end those with the fewest sites."""
        with self._lock:
            self._idle.append(worker)
            self._idle.sort(key=self._site_count, reverse=True)
            spare, self._idle = self._idle[self.count :], self._idle[: self.count]
        for extra in spare:
            self._end(extra)

    def _end(self, worker: _Worker) -> None:
        with self._lock:
            was_running = worker in self._all
            self._all.discard(worker)
        if was_running:
            worker.kill()

    def close(self) -> None:
        super().close()
        for worker in list(self._all):
            self._end(worker)
