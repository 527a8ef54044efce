"""Works out a site's saving to date once a day, in a process of its own, so that no cycle waits for it."""

import multiprocessing
import os
import sys
import threading
import time
from contextlib import closing, suppress
from multiprocessing.process import BaseProcess

import structlog

from daemon import logs
from daemon.database import open_database
from daemon.settings import Settings
from ies_model.core.calendar import HOUR_S, period

log = structlog.get_logger(__name__)
RETRY_S = HOUR_S
LONGEST_RUN_S = HOUR_S  # it stores each month when that is done, so the next run goes on from there
LOWEST_PRIORITY = 19
_ONE_AT_A_TIME = threading.Lock()  # in a fleet, since each process needs memory


class DailySaving:
    """Starts one site's process when it is due, and reaps it. `poll` never waits."""

    def __init__(self) -> None:
        self._process: BaseProcess | None = None
        self._started = 0.0  # on the monotonic clock, as is the next
        self._retry_at = 0.0
        self._running_for: tuple[int, str] | None = None  # the local day, and the rule
        self._done_for: tuple[int, str] | None = None

    def poll(self, settings: Settings, last_cycle: int | None) -> None:
        """`last_cycle` is the start of the last step that this service decided, and so booked up to."""
        if self._process:
            self._reap(self._process, settings.name)
            return
        if last_cycle is None or time.monotonic() < self._retry_at:
            return
        due = period(last_cycle, "day", settings.zone)[0], settings.baseline_rule
        is_wanted = settings.baseline_rule != "none" and not settings.advisory
        if is_wanted and due != self._done_for and _ONE_AT_A_TIME.acquire(blocking=False):
            self._running_for, self._started = due, time.monotonic()
            self._start(settings)

    def _start(self, settings: Settings) -> None:
        process = multiprocessing.get_context("spawn").Process(
            target=store_saving, args=[settings], daemon=True
        )
        try:
            process.start()
        except BaseException:
            self._retry_at = time.monotonic() + RETRY_S
            _ONE_AT_A_TIME.release()
            raise
        self._process = process
        with suppress(OSError):  # it has ended already
            os.setpriority(os.PRIO_PROCESS, process.pid or 0, LOWEST_PRIORITY)

    def _reap(self, process: BaseProcess, site: str) -> None:
        if process.is_alive():
            if time.monotonic() > self._started + LONGEST_RUN_S:
                process.kill()
            return
        if process.exitcode == 0:
            self._done_for = self._running_for
        else:
            log.warning("the saving was not worked out; it is tried again in an hour", site=site)
            self._retry_at = time.monotonic() + RETRY_S
        self.close()

    def close(self) -> None:
        """End the process, if there is one."""
        if process := self._process:
            self._process = None
            process.kill()
            process.join()
            _ONE_AT_A_TIME.release()


def store_saving(settings: Settings) -> None:
    """The work of the process, on a connection of its own."""
    # Here, since the service itself has no use for the simulation and its libraries.
    from daemon.ledger.commands.stored_ledger import StoredLedger
    from daemon.simulation.saving_to_date import update_saving

    logs.hide(settings.secrets)
    logs.configure(site=settings.name)
    try:
        with closing(open_database(settings, create=False)) as database:
            update_saving(StoredLedger(settings, database))
    except Exception:
        log.exception("the saving could not be worked out")
        sys.exit(1)
