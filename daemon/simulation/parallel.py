"""Runs long simulations side by side, each whole on one worker."""

import gc
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed

import structlog

from daemon import logs
from daemon.settings import ServiceSettings, Settings
from daemon.simulation.recording import Progress
from daemon.solving.choice import open_workers
from daemon.solving.workers import R, W, Workers
from ies_model.errors import PlanningError

CYCLE_S = 60  # allowed for a cycle besides its solve, on a busy machine
OBJECTS_BETWEEN_COLLECTIONS = 50_000  # a cycle makes many that are soon freed anyway


def longest_run_s(settings: Settings, steps: int) -> float:
    """How long a worker may take over so many steps, if every solve runs to its time limit."""
    solves = 1 + settings.supervision.replans_per_hour
    return steps * solves * (settings.solver.time_limit_s + CYCLE_S)


def prepare_worker() -> None:
    """Set up a new worker for a long simulation. It would otherwise print each cycle to standard output."""
    if not structlog.is_configured():
        logs.configure(logging.ERROR)
        gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)


def run_all(
    task: Callable[[W], R], jobs: list[W], service: ServiceSettings, progress: Progress, doing: str
) -> list[R]:
    """The task's result for each job, in their order. It runs on the local pool, or on Dask."""
    workers: Workers[W, R] = open_workers(service, task)

    def run(job: W) -> R:
        try:
            return workers.solve(job)
        except PlanningError as error:
            raise PlanningError(f"{job.name}: {error}") from None

    # The workers close first, so that an error or an interrupt does not wait for the other jobs.
    with ThreadPoolExecutor(workers.count or len(jobs)) as threads, workers:
        futures = [threads.submit(run, job) for job in jobs]
        finished = as_completed(futures)
        for _ in progress(range(len(jobs)), doing):
            next(finished).result()
    return [future.result() for future in futures]
