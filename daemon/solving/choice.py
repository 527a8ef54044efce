"""Opens the workers that the settings ask for."""

from daemon.settings import ServiceSettings
from daemon.solving.local import LocalWorkers
from daemon.solving.workers import Workers


def open_workers(settings: ServiceSettings) -> Workers:
    if settings.dask_address:
        from daemon.solving.cluster import DaskWorkers  # an optional extra

        return DaskWorkers(settings.dask_address)
    return LocalWorkers(settings.workers)
