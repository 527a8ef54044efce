"""The sites of one service. Each has its own database, journal and thread, so none waits for another."""

import ssl
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

import structlog

from daemon.database import check_server_version
from daemon.database.base import UnsupportedServerError
from daemon.database.sqlite_file import DiskError
from daemon.feeds.client import Client
from daemon.links.notification import check_addresses
from daemon.links.site import brokers, check_installed
from daemon.logs import redacted
from daemon.service.accounts import check_hashing_is_installed
from daemon.service.runner import Runner
from daemon.service.throttle import CycleThrottle
from daemon.settings import ServiceSettings, Settings
from daemon.settings.site_file import Overrides, load_settings
from daemon.solving.choice import open_workers
from daemon.solving.job import Job
from daemon.solving.workers import Workers
from ies_model.errors import InputError
from ies_model.plan import Plan

log = structlog.get_logger(__name__)


def _check_certificates(path: Path, settings: Settings) -> None:
    """Refuse a CA file that cannot be read, since no cycle could connect with it."""
    files = {"store": settings.store.ca_file} | {
        key: broker.ca_file for key, broker in brokers(settings).items()
    }
    for key, ca_file in files.items():
        if ca_file:
            try:
                ssl.create_default_context(cafile=ca_file)
            except OSError:
                raise InputError(f"{path}: {key}.ca_file: no certificate can be read; give PEM") from None


class Fleet:
    """A `Runner` for each site file, and the solver workers that they share."""

    def __init__(
        self,
        paths: Sequence[Path],
        overrides: Overrides,
        workers: Callable[[ServiceSettings], Workers[Job, Plan]] = open_workers,
        reaches_plant: Callable[[Settings], bool] = lambda _: True,
    ) -> None:
        """Load the site files. One that cannot be used is left out, unless none can be used."""
        self._paths, self._overrides = list(dict.fromkeys(paths)), overrides
        self._reaches_plant = reaches_plant
        self._client = Client()
        self._throttle = CycleThrottle()
        self._disk_error: DiskError | None = None
        self.runners: dict[Path, Runner] = {}
        self.refused: dict[Path, str] = {}  # why each unusable file was refused
        self._load()
        if not self.runners:
            raise self._disk_error or InputError("\n".join(self.refused.values()))
        self._log_refused()
        stated = [
            runner.settings.service
            for runner in self.runners.values()
            if runner.settings.service.model_fields_set
        ]
        self.service = stated[0] if stated else ServiceSettings()
        if any(other != self.service for other in stated):
            log.warning("the sites' [service] tables differ; the first is used")
        self.workers = workers(self.service)

    def admitted(self) -> AbstractContextManager[None]:
        """Waits for a turn to run a cycle, and holds it."""
        return self._throttle.slot()

    def reload(self) -> list[Runner]:
        """Read the site files again. Return the runners of the sites that are new or have changed."""
        changed = self._load()
        self._log_refused()
        return changed

    def _load(self) -> list[Runner]:
        changed, refused = [], {}
        accepted_urls: set[str | None] = set()
        for path in self._paths:
            try:
                settings = load_settings(path, self._overrides)
                check_installed(settings)
                check_addresses(settings.notify)
                if settings.operators:
                    check_hashing_is_installed()
                _check_certificates(path, settings)
                if settings.store.url not in accepted_urls:  # once, since a dead server is slow to fail
                    check_server_version(settings.store)
                    accepted_urls.add(settings.store.url)
                if self._apply(path, settings):
                    changed.append(self.runners[path])
            except DiskError as error:  # no fault of the file, so a restart may help
                refused[path], self._disk_error = str(error), error
            except UnsupportedServerError as error:
                refused[path] = f"{path}: store.url: {error}"
            except InputError as error:
                refused[path] = str(error)
            except Exception as error:  # whatever is wrong with one file, the other sites go on
                refused[path] = redacted(f"{path}: cannot be used: {type(error).__name__}: {error}")
        self.refused = refused
        return changed

    def _apply(self, path: Path, settings: Settings) -> bool:
        """Start a runner for a new site, or give an existing one new settings. Return whether it did."""
        if runner := self.runners.get(path):
            if settings.folder != runner.settings.folder or settings.service != runner.settings.service:
                raise InputError(f"{path}: a change of name, state_dir or [service] needs a restart")
            if settings.model_dump() == runner.settings.model_dump():
                return False
            runner.update_settings(settings)
            return True
        for other, runner in self.runners.items():
            if runner.settings.name == settings.name:
                raise InputError(
                    f"{path}: name: {other} is called {settings.name} too; give each site its own name"
                )
        runner = Runner(
            settings,
            lambda job: self.workers.solve(job),
            reaches_plant=self._reaches_plant(settings),
            client=self._client,
        )
        self.runners = self.runners | {path: runner}
        return True

    def _log_refused(self) -> None:
        for path, reason in self.refused.items():
            if runner := self.runners.get(path):
                log.error(
                    "site file refused; keeping the old settings", site=runner.settings.name, reason=reason
                )
            else:
                log.error("site file refused; the site is left out", site=path.stem, reason=reason)

    def close(self) -> None:
        self.workers.close()
        for runner in self.runners.values():
            runner.close()
