"""Runs long simulations side by side, each whole on one worker."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed

from daemon.settings import ServiceSettings
from daemon.simulation.recording import Progress
from daemon.solving.choice import open_workers
from daemon.solving.workers import R, W, Workers
from ies_model.errors import PlanningError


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
