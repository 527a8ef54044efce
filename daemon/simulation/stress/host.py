"""A simulated machine that runs the service: it drives the real `SiteController`, as the scheduler does."""

import math
import threading
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Any

from daemon.control.site_controller import PeriodicJob, SiteController
from daemon.database.base import Database
from daemon.links.base import Broker, Bus
from daemon.links.notification import Notification
from daemon.links.ports import Ports
from daemon.runtime import Lock, Runtime
from daemon.settings import MqttSettings, Settings
from daemon.settings.links import BusSettings
from daemon.simulation.stress.virtual_time import VirtualLock, VirtualTask, VirtualTime
from daemon.simulation.stress.wiring import (
    Connection,
    SimulatedBroker,
    SimulatedBus,
    SimulatedDatabase,
    Wiring,
)
from daemon.solving.job import Job, Solve, solve_here
from ies_model.plan import Plan

SOLVE_S = 1.5  # of virtual time, however long the solver really takes
MakeController = Callable[[Settings, Solve, Ports], SiteController]


class HostRuntime(Runtime):
    """A host's clocks. Its wall clock may be off."""

    def __init__(self, host: str, time: VirtualTime) -> None:
        self._time, self.offset_s = time, 0.0
        self._names = (f"{host} {number}" for number in count())
        self.jobs: list[Any] = []

    def now(self) -> float:
        return self._time.now + self.offset_s

    def monotonic(self) -> float:
        return self._time.now

    def sleep(self, seconds: float) -> None:
        self._time.sleep(seconds)

    def lock(self) -> Lock:
        return VirtualLock(self._time)

    def start(self, work: Callable[[], None]) -> VirtualTask:
        task = VirtualTask(self._time, work)
        self.jobs = [job for job in self.jobs if not job.dead] + [task.job]
        return task

    def unique_name(self) -> str:
        return next(self._names)


class SimulatedPorts(Ports):
    """One process's ways to the simulated world. None opens a socket."""

    def __init__(self, connection: Connection, runtime: Runtime) -> None:
        self.connection, self.runtime = connection, runtime

    def database(self, settings: Settings) -> Database:
        return SimulatedDatabase(self.connection)

    def bus(self, name: str, link: BusSettings[Any]) -> Bus:
        return SimulatedBus(self.connection, name, link)

    def publisher(self, name: str, site: str, broker: MqttSettings) -> Broker:
        return SimulatedBroker(self.connection, name)

    def notify(self, url: str, message: Notification) -> None:
        self.connection.wiring.inboxes.deliver(url, message)

    def ping(self, url: str) -> None:
        self.connection.wiring.inboxes.pings.append(self.runtime.monotonic())


class Host:
    """Starts, reloads and kills the service. Its state folder outlasts the process."""

    def __init__(self, name: str, settings: Settings, wiring: Wiring, make: MakeController) -> None:
        self.name, self.settings, self._wiring, self._make = name, settings, wiring, make
        self._time = wiring.time
        self.runtime = HostRuntime(name, wiring.time)
        self.controller: SiteController | None = None
        self.errors: list[str] = []  # that a job did not catch
        self._ports: SimulatedPorts | None = None
        self._schedule_number = 0  # the jobs of an earlier schedule end
        self._running: set[str] = set()

    def start(self) -> None:
        self._ports = SimulatedPorts(Connection(self._wiring, self.name), self.runtime)
        self.controller = self._make(self.settings, self._solve, self._ports)
        self._schedule()

    def kill(self) -> None:
        """As SIGKILL does: nothing more is sent, and what is not committed is lost."""
        if self.controller and self._ports:
            self._ports.connection.is_open = False
            for job in self.runtime.jobs:
                self._time.kill(job)
            self.controller.close()
        self.controller, self._running = None, set()

    def reload(self, settings: Settings) -> None:
        self.settings = settings
        if self.controller:
            self.controller.update_settings(settings)
            self._schedule()

    def set_clock(self, offset_s: float) -> None:
        """After a step either way a cycle is due at once, as in the service."""
        if offset_s != self.runtime.offset_s:
            self.runtime.offset_s = offset_s
            if self.controller:
                self._schedule()

    def _solve(self, job: Job) -> Plan:
        # Under this thread's name, so that the runs in one worker's threads share no planner.
        plan = solve_here(job._replace(name=f"{job.name} {threading.get_ident()}"))
        self._time.sleep(SOLVE_S)
        return plan

    def _schedule(self) -> None:
        assert self.controller
        self._schedule_number += 1
        loops = [partial(self._cycles, self.controller, self._schedule_number)]
        loops += [
            partial(self._repeat, job, self._schedule_number) for job in self.controller.periodic_jobs()
        ]
        for loop in loops:
            self.runtime.start(loop)

    def _cycles(self, controller: SiteController, schedule_number: int) -> None:
        while schedule_number == self._schedule_number:
            self._run("cycle", partial(controller.run_due_cycles, lambda: False))
            settings, now = controller.settings, self.runtime.now()
            self._time.sleep(settings.step_start(now) + settings.horizon.step_s - now + 0.01)

    def _repeat(self, job: PeriodicJob, schedule_number: int) -> None:
        first = self._time.now
        while True:
            runs = math.floor((self._time.now - first) / job.every_s + 1e-6) + 1
            self._time.sleep(first + runs * job.every_s - self._time.now)
            if schedule_number != self._schedule_number:
                return
            self._run(job.name, job.work)

    def _run(self, name: str, work: Callable[[], None]) -> None:
        """As in the service, a job is skipped while its last run goes on, and an error does not end it."""
        if name in self._running:
            return
        self._running.add(name)
        try:
            work()
        except Exception as error:
            self.errors.append(f"the job {name} failed: {error!r}")
        finally:
            self._running.discard(name)
