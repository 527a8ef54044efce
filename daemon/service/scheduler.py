"""The service's main loop. It runs each site's cycles at start-up and at each step boundary."""

import gc
import os
import signal
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

import structlog
from apscheduler.events import EVENT_JOB_ERROR, EVENT_JOB_MAX_INSTANCES, EVENT_JOB_MISSED
from apscheduler.executors.pool import ThreadPoolExecutor
from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.cron import CronTrigger

from daemon.control.clock import CLOCK_SLACK_S, ClockReading
from daemon.runtime import SYSTEM
from daemon.service.fleet import Fleet
from daemon.service.metrics import Metrics
from daemon.service.runner import Runner
from daemon.service.web import serving

log = structlog.get_logger(__name__)
TICK_S = 0.25
STOP_GRACE_S = 10  # for running cycles; then their solves are ended
FALLBACK_GRACE_S = 5  # for those cycles to write their fallback
MOST_THREADS = 10_000  # started only as they are needed
OBJECTS_BETWEEN_COLLECTIONS = 50_000  # a fleet's cycle makes many that are soon freed anyway


class Service:
    """Schedules a fleet's jobs with APScheduler, serves HTTP, and answers signals and systemd's watchdog."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._metrics = Metrics(fleet)
        self._stopping = self._reloading = False
        self._other_jobs: dict[str, list[Any]] = {}  # each site's jobs other than its cycles
        self._running: dict[str, threading.Lock] = {}
        self._scheduler = BackgroundScheduler(
            timezone=UTC,
            executors={
                "default": ThreadPoolExecutor(MOST_THREADS),
                "between": ThreadPoolExecutor(MOST_THREADS),
            },
            job_defaults={"misfire_grace_time": None},  # however late, a cycle takes its step from the clock
        )
        self._scheduler.add_listener(
            _log_job_problem, EVENT_JOB_ERROR | EVENT_JOB_MISSED | EVENT_JOB_MAX_INSTANCES
        )

    def run(self) -> None:
        """Run until SIGTERM or SIGINT. SIGHUP reloads the site files."""
        # Handlers only set a flag: anything that takes a lock could deadlock the main thread.
        signal.signal(signal.SIGTERM, lambda *_: setattr(self, "_stopping", True))
        signal.signal(signal.SIGINT, lambda *_: setattr(self, "_stopping", True))
        signal.signal(signal.SIGHUP, lambda *_: setattr(self, "_reloading", True))
        gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
        with serving(self._fleet, self._metrics):
            log.info("service started", sites=len(self._fleet.runners))
            for runner in self._fleet.runners.values():
                self._schedule(runner)
            self._scheduler.start()
            notify("READY=1")
            try:
                self._supervise()
            finally:
                self._stop()

    def _schedule(self, runner: Runner) -> None:
        """Add or replace a site's jobs. One job runs the first cycle and all later ones, so none overlap."""
        settings = runner.settings
        runner.on_cycle = self._metrics.count
        minute = settings.step_start(time.time()) % settings.horizon.step_s // 60
        step_minutes = settings.horizon.step_minutes
        minutes = f"{minute}-59/{step_minutes}" if step_minutes < 60 else minute
        # In UTC: a local trigger fires twice or not at all when the clocks change.
        trigger = CronTrigger(minute=minutes, timezone=UTC)
        add = partial(self._scheduler.add_job, replace_existing=True, name=settings.name)
        add(
            runner.run_due_cycles,
            trigger,
            [lambda: self._stopping, self._fleet.admitted],
            id=f"cycle {settings.name}",
            next_run_time=datetime.now(UTC),
        )
        for job in self._other_jobs.pop(settings.name, []):
            job.remove()
        self._other_jobs[settings.name] = [
            add(
                self._without_overlap(f"{job.name} {settings.name}", job.work),
                "interval",
                seconds=job.every_s,
                id=f"{job.name} {settings.name}",
                executor="between",
                max_instances=2,
                next_run_time=datetime.now(UTC) + timedelta(seconds=0 if job.starts_at_once else job.every_s),
            )
            for job in runner.periodic_jobs()
        ]

    def _without_overlap(self, job: str, work: Callable[[], None]) -> Callable[[], None]:
        """Wrap `work` so that a run is skipped while the last one goes on, as when a link is down.

        APScheduler can do that too, but it would log each one.
        """
        running = self._running.setdefault(job, threading.Lock())

        def run_if_idle() -> None:
            if running.acquire(blocking=False):
                try:
                    work()
                finally:
                    running.release()

        return run_if_idle

    def _supervise(self) -> None:
        """Until the stop, watch for jumps of the clock, reload on request and feed systemd's watchdog."""
        last = ClockReading.now(SYSTEM)
        while not self._stopping:
            last, before = ClockReading.now(SYSTEM), last
            if last.wall - before.wall < last.monotonic - before.monotonic - CLOCK_SLACK_S:
                # Each job waits for a time of the old clock, which may now be hours away.
                log.warning("the clock was set back", seconds=round(before.wall - last.wall))
                for runner in self._fleet.runners.values():
                    self._schedule(runner)
            if self._reloading:
                self._reloading = False
                changed = self._fleet.reload()
                log.info("site files reloaded", changed=[runner.settings.name for runner in changed])
                for runner in changed:
                    self._schedule(runner)
            # A restart helps only if every site is stuck, and would interrupt those that are not.
            if any(runner.is_healthy() for runner in self._fleet.runners.values()):
                notify("WATCHDOG=1")
            self._scheduler.wakeup()  # or it would sleep through a jump of the clock
            time.sleep(TICK_S)

    def _stop(self) -> None:
        """Give running cycles time to finish, then end their solves so that they write a fallback."""
        self._stopping = True
        notify("STOPPING=1")
        shutdown = threading.Thread(target=self._scheduler.shutdown, daemon=True)
        shutdown.start()
        shutdown.join(STOP_GRACE_S)
        self._fleet.workers.close()
        shutdown.join(FALLBACK_GRACE_S)
        for task in [task for runner in self._fleet.runners.values() for task in runner.links.relinquish()]:
            task.join()  # here, since a cycle that is stuck would keep its links open
        log.info("service stopped")
        if shutdown.is_alive():  # a cycle waits on its database; what it has recorded is in the journal
            os._exit(0)


def _log_job_problem(event: Any) -> None:
    kind, _, site = event.job_id.partition(" ")
    if event.code == EVENT_JOB_ERROR:
        log.error("job failed", job=kind, site=site, reason=repr(event.exception))
    elif kind == "cycle":
        log.warning("a cycle is due while the last one still runs", site=site)


def notify(message: str) -> None:
    """Send a state to systemd by the sd_notify protocol, if it is listening."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            channel.sendto(message.encode(), "\0" + address[1:] if address.startswith("@") else address)
