"""Opens the workers that the settings ask for."""

from collections.abc import Callable
from typing import Any

from daemon.settings import ServiceSettings
from daemon.solving.job import solve_here
from daemon.solving.local import LocalWorkers
from daemon.solving.workers import Workers


def open_workers(settings: ServiceSettings, task: Callable[[Any], Any] = solve_here) -> Workers[Any, Any]:
    if settings.dask_address:
        from daemon.solving.cluster import DaskWorkers  # an optional extra

        return DaskWorkers(settings.dask_address, task)
    return LocalWorkers(settings.workers, task)
