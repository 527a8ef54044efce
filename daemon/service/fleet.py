"""The sites of one service. Each has its own store, journal and thread, so none waits for another."""

import ssl
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

import structlog

from daemon.control.cycle import Cycle
from daemon.control.outcome import Outcome
from daemon.links.mqtt import Publisher, check_installed
from daemon.logs import redacted
from daemon.settings import ServiceSettings, Settings
from daemon.settings.site_file import Overrides, load_settings
from daemon.solving.choice import open_workers
from daemon.solving.job import Solve
from daemon.solving.workers import Workers
from daemon.stores import open_store
from daemon.stores.journal import Journal
from ies_model.core.calendar import iso
from ies_model.errors import InputError

log = structlog.get_logger(__name__)


class Runner:
    """Runs one site's cycles, one at a time."""

    def __init__(self, settings: Settings, solve: Solve) -> None:
        self.settings, self._solve = settings, solve
        self.last: Outcome | None = None
        self.last_planned: Outcome | None = None  # the last one that has a plan
        self.started_at = time.time()
        self.completed_at: float | None = None
        self.on_cycle: Callable[[Settings, Outcome | None], None] = lambda *_: None
        self._busy, self._connections = threading.Lock(), ExitStack()
        self._journal = Journal(settings.folder)
        try:
            self._cycle = self._connect(settings)
        except BaseException:
            self._journal.close()
            raise

    def _connect(self, settings: Settings) -> Cycle:
        self._connections.close()
        store = self._connections.enter_context(closing(open_store(settings)))
        cycle = Cycle(settings, store, self._journal, self._solve)
        if settings.mqtt:
            cycle.publish = self._connections.enter_context(
                closing(Publisher(settings.name, settings.mqtt))
            ).publish
        return cycle

    def run_cycle(self, now: int) -> Outcome | None:
        """None if the cycle failed, which is logged."""
        with self._busy:
            settings = self.settings
            try:
                if self._cycle.settings is not settings:
                    self._cycle = self._connect(settings)
                outcome = self.last = self._cycle.run(now)
                self.last_planned = outcome if outcome.decision.plan else self.last_planned
                self.completed_at = time.time()
            except Exception:
                log.exception("cycle failed", site=settings.name, cycle=iso(settings.step_start(now)))
                outcome = None
            self.on_cycle(settings, outcome)
            return outcome

    def deliver_backlog(self) -> None:
        """Between cycles, so that a setpoint reaches a store that has come back while it is still valid."""
        if self.last and self.last.backlog and self._busy.acquire(blocking=False):
            try:
                warnings = self._cycle.outbox.drain()
                self.last.backlog, self.last.set_aside = (
                    self._cycle.outbox.backlog,
                    self._cycle.outbox.set_aside,
                )
                if not self.last.backlog:
                    log.info("backlog delivered", site=self.settings.name, warnings=warnings)
            finally:
                self._busy.release()

    def is_healthy(self) -> bool:
        return time.time() - (self.completed_at or self.started_at) <= 2 * self.settings.horizon.step_s

    def close(self) -> None:
        if self._busy.acquire(blocking=False):  # a cycle that is stuck keeps its files until the process ends
            self._connections.close()
            self._journal.close()


def _check_certificates(path: Path, settings: Settings) -> None:
    """Before the settings are taken on, since no cycle could connect with them."""
    for key, table in (("store", settings.store), ("mqtt", settings.mqtt)):
        if table and table.ca_file:
            try:
                ssl.create_default_context(cafile=table.ca_file)
            except OSError:
                raise InputError(f"{path}: {key}.ca_file: no certificate can be read; give PEM") from None


class Fleet:
    def __init__(
        self,
        paths: Sequence[Path],
        overrides: Overrides,
        workers: Callable[[ServiceSettings], Workers] = open_workers,
    ) -> None:
        """A site that cannot be used is left out, unless none can."""
        self._paths, self._overrides = list(dict.fromkeys(paths)), overrides
        self.runners: dict[Path, Runner] = {}
        self.refused: dict[Path, str] = {}
        self._load()
        if not self.runners:
            raise InputError("\n".join(self.refused.values()))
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

    def reload(self) -> list[Runner]:
        """Reads the files again. Returns the sites that are new or have changed."""
        changed = self._load()
        self._log_refused()
        return changed

    def _load(self) -> list[Runner]:
        changed, refused = [], {}
        for path in self._paths:
            try:
                if self._apply(path, load_settings(path, self._overrides)):
                    changed.append(self.runners[path])
            except InputError as error:
                refused[path] = str(error)
            except Exception as error:  # whatever is wrong with one file, the other sites go on
                refused[path] = redacted(f"{path}: cannot be used: {type(error).__name__}: {error}")
        self.refused = refused
        return changed

    def _apply(self, path: Path, settings: Settings) -> bool:
        if settings.mqtt:
            check_installed()
        _check_certificates(path, settings)
        if runner := self.runners.get(path):
            if settings.folder != runner.settings.folder or settings.service != runner.settings.service:
                raise InputError(f"{path}: a change of name, state_dir or [service] needs a restart")
            if settings.model_dump() == runner.settings.model_dump():
                return False
            runner.settings = settings
            return True
        for other, runner in self.runners.items():
            if runner.settings.name == settings.name:
                raise InputError(
                    f"{path}: name: {other} is called {settings.name} too; give each site its own name"
                )
        self.runners = self.runners | {path: Runner(settings, lambda job: self.workers.solve(job))}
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
