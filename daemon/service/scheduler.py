"""Runs a fleet's cycles at start-up and at each step boundary, until it is told to stop."""

import os
import signal
import socket
import threading
import time
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import Any

import structlog
from apscheduler.events import EVENT_JOB_ERROR, EVENT_JOB_MAX_INSTANCES, EVENT_JOB_MISSED
from apscheduler.executors.pool import ThreadPoolExecutor
from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.cron import CronTrigger

from daemon.control.regulator import steered
from daemon.service.fleet import Fleet
from daemon.service.metrics import Metrics
from daemon.service.runner import CLOCK_SLACK_S, Moment, Runner
from daemon.service.web import serving

log = structlog.get_logger(__name__)
TICK_S = 0.25
BACKLOG_RETRY_S = 30
STOP_GRACE_S = 10  # for running cycles; then their solves are ended
FALLBACK_GRACE_S = 5  # for those cycles to write their fallback
MOST_THREADS = 10_000  # started only as they are needed


class Service:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet, self._metrics = fleet, Metrics(fleet)
        self._stopping = self._reloading = False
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
        add(
            runner.deliver_backlog,
            "interval",
            seconds=BACKLOG_RETRY_S,
            id=f"backlog {settings.name}",
            executor="between",
        )
        every_s = settings.supervision.look_every_s
        add(runner.look, "interval", seconds=every_s, id=f"look {settings.name}", executor="between")
        if steered(settings):
            every_s = settings.supervision.regulate_every_s
            add(
                runner.regulate,
                "interval",
                seconds=every_s,
                id=f"regulate {settings.name}",
                executor="between",
            )

    def _cycles(self, runner: Runner) -> None:
        """Goes round again if a boundary or a reload came while the cycle ran."""
        done = None
        while not self._stopping and done != (
            due := (runner.settings.step_start(time.time()), id(runner.settings))
        ):
            runner.run_cycle(int(time.time()))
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
