"""Runs a fleet's cycles at start-up and at each step boundary, until it is told to stop."""

import gc
import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any
from urllib.parse import quote

import structlog
from apscheduler.events import EVENT_JOB_ERROR, EVENT_JOB_MAX_INSTANCES, EVENT_JOB_MISSED
from apscheduler.executors.pool import ThreadPoolExecutor
from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.cron import CronTrigger

from daemon.control.balancing import balanced_by_service
from daemon.service.fleet import Fleet
from daemon.service.metrics import Metrics
from daemon.service.runner import CLOCK_SLACK_S, Moment, Runner
from daemon.service.web import serving

log = structlog.get_logger(__name__)
TICK_S = 0.25
BACKLOG_RETRY_S = 30
HOLDS_EVERY_S = 5
READINGS_EVERY_S = 4  # how often polled readings go to the store
FEEDS_EVERY_S = 10  # how often it looks whether one is due
STOP_GRACE_S = 10  # for running cycles; then their solves are ended
FALLBACK_GRACE_S = 5  # for those cycles to write their fallback
MOST_THREADS = 10_000  # started only as they are needed
OBJECTS_BETWEEN_COLLECTIONS = 50_000  # a fleet's cycle makes many that are soon freed anyway


class Service:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet, self._metrics = fleet, Metrics(fleet)
        self._stopping = self._reloading = False
        self._between: dict[str, list[Any]] = {}  # each site's jobs other than its cycles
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
            _log_trouble, EVENT_JOB_ERROR | EVENT_JOB_MISSED | EVENT_JOB_MAX_INSTANCES
        )

    def run(self) -> None:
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
        """One job serves start-up and the boundaries, so the two never overlap."""
        settings, runner.on_cycle = runner.settings, self._metrics.count
        minute = settings.step_start(time.time()) % settings.horizon.step_s // 60
        # In UTC: a local trigger fires twice or not at all when the clocks change.
        trigger = CronTrigger(
            minute=f"{minute}-59/{settings.horizon.step_minutes}"
            if settings.horizon.step_minutes < 60
            else minute,
            timezone=UTC,
        )
        add = partial(self._scheduler.add_job, replace_existing=True, name=settings.name)
        add(self._cycles, trigger, [runner], id=f"cycle {settings.name}", next_run_time=datetime.now(UTC))
        for job in self._between.pop(settings.name, []):
            job.remove()
        self._between[settings.name] = [
            add(
                self._alone(f"{kind} {settings.name}", work),
                "interval",
                seconds=every_s,
                id=f"{kind} {settings.name}",
                executor="between",
                max_instances=2,
                next_run_time=datetime.now(UTC)
                + timedelta(seconds=0 if kind.startswith("feed") else every_s),
            )
            for kind, every_s, work in _between_cycles(runner)
        ]

    def _alone(self, job: str, work: Callable[[], None]) -> Callable[[], None]:
        """Skips a turn while the last still runs, as while a link is down. APScheduler would log each."""
        running = self._running.setdefault(job, threading.Lock())

        def turn() -> None:
            if running.acquire(blocking=False):
                try:
                    work()
                finally:
                    running.release()

        return turn

    def _cycles(self, runner: Runner) -> None:
        """Goes round again if a boundary or a reload came while the cycle ran."""
        done = None
        while not self._stopping and done != (
            due := (runner.settings.step_start(time.time()), id(runner.settings))
        ):
            self._fleet.run_cycle(runner, int(time.time()))
            done = due

    def _supervise(self) -> None:
        last = Moment.now()
        while not self._stopping:
            last, before = Moment.now(), last
            if last.wall - before.wall < last.steady - before.steady - CLOCK_SLACK_S:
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
        self._stopping = True
        notify("STOPPING=1")
        shutdown = threading.Thread(target=self._scheduler.shutdown, daemon=True)
        shutdown.start()
        shutdown.join(STOP_GRACE_S)
        self._fleet.workers.close()
        shutdown.join(FALLBACK_GRACE_S)
        log.info("service stopped")
        if shutdown.is_alive():  # a cycle waits on its store; what it has recorded is in the journal
            os._exit(0)


def _between_cycles(runner: Runner) -> Iterator[tuple[str, float, Callable[[], None]]]:
    """A site's other jobs: a name without spaces, the interval, and the work."""
    settings = runner.settings
    yield "backlog", BACKLOG_RETRY_S, runner.deliver_backlog
    yield "look", settings.supervision.look_every_s, runner.monitor
    yield "holds", HOLDS_EVERY_S, runner.heed_holds
    if balanced_by_service(settings):
        yield "regulate", settings.supervision.regulate_every_s, runner.regulate
    if settings.buses:
        yield "readings", READINGS_EVERY_S, runner.recorder.deliver
    for name, link in settings.buses.items():
        yield f"link.{quote(name)}", link.every_s, partial(runner.serve_link, name)
    for name in runner.feeding.schedules:
        yield f"feed.{quote(name)}", FEEDS_EVERY_S, partial(runner.feeding.fetch_if_due, name)


def _log_trouble(event: Any) -> None:
    kind, _, site = event.job_id.partition(" ")
    if event.code == EVENT_JOB_ERROR:
        log.error("job failed", job=kind, site=site, reason=repr(event.exception))
    elif kind == "cycle":
        log.warning("a cycle is due while the last one still runs", site=site)


def notify(message: str) -> None:
    """Tells systemd, if it is listening."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            channel.sendto(message.encode(), "\0" + address[1:] if address.startswith("@") else address)
