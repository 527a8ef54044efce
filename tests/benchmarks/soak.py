"""2,000 cycles on a real InfluxDB, with a seeded fault in every tenth: python -m tests.benchmarks.soak"""

import logging
import math
import os
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import psutil

from daemon import logs
from daemon.settings.site_file import example
from daemon.simulation.generated import GeneratedWorld
from daemon.solving.job import solve_here
from daemon.solving.local import LocalWorkers
from tests.daemon.rig import HOUR, T0, Rig, on_influx
from tests.servers import Influx

CYCLES, WARM_UP = 2000, 400  # by then the replay log and the ledger's week are full
SOLVER_FAULTS = ["solver raises", "solver crashes", "solver hangs"]
FAULTS = [*SOLVER_FAULTS, "store down", "impossible level", "impossible forecast", "restart", "time limit"]


def faulty_solve(job):
    if job.name == "solver raises":
        raise MemoryError
    if job.name == "solver crashes":
        os.kill(os.getpid(), signal.SIGKILL)
    if job.name == "solver hangs":
        time.sleep(HOUR)
    return solve_here(job)


def cycle_with(fault, now, rig, server, workers):
    def solve(job):
        if fault == "time limit":
            job = job._replace(site_json=job.site_json.replace('"time_limit_s":30.0', '"time_limit_s":1e-9'))
        return workers.solve(job._replace(name=fault, deadline_s=1) if fault in SOLVER_FAULTS else job)

    rig.solve = solve
    if fault == "impossible level":
        rig.report(now, "battery", soc=57)
    elif fault == "impossible forecast":
        rig.series(now + HOUR, heat_load=[-1] * 6)
    elif fault == "restart":
        rig.restart()
    elif fault == "store down":
        server.stop()
    outcome = rig.run(now)
    if fault == "store down":
        server.start()
    return outcome


def is_valid(site, setpoints, window):
    """Whole, and within what the plant can do from its true state. A store may be fuller than was thought."""
    for name, device in site.devices.items():
        own, able = setpoints[name], device.follow(setpoints[name], window.of(name))
        if not all(map(math.isfinite, own.values())):
            return False
        if "soc" in own:
            flows_kw = sorted([own["charge_kw"], own["discharge_kw"]])
            if not (abs(flows_kw[0]) < 1e-3 and flows_kw[1] <= device.rating_kw + 1e-3):
                return False
        elif any(abs(able[field] - own[field]) > 1e-3 for field in device.commanded_fields):
            return False
    return True


def memory_mb():
    own = psutil.Process()
    workers = [child for child in own.children() if child.name() != "influxd"]
    return own.memory_info().rss / 2**20, sum(child.memory_info().rss for child in workers) / 2**20


def soak(folder, server, workers):
    rig = Rig(folder / "state", *on_influx(server), "advisory=false", site=example("campus.toml"))
    feed = Rig(folder / "feed", *rig.assignments[1:], site=rig.site)
    world, numbers = GeneratedWorld(rig.settings, feed.store, T0), random.Random(2000)
    sources, valid, memory = Counter(), 0, []
    for index in range(CYCLES):
        now, fault = T0 + index * HOUR, numbers.choice(FAULTS) if index % 10 == 4 else None
        world.publish_forecasts(now)
        outcome = cycle_with(fault, now, rig, server, workers)
        sources[outcome.decision.source] += 1
        truth = {name: values[0] for name, values in outcome.window.series.items()}
        valid += is_valid(rig.settings, outcome.decision.step, world.plant.window(now, truth))
        world.run_step(now, outcome.decision.step)
        if index % 10 == 3:
            memory.append(memory_mb())
    stored = rig.stored("setpoint", "valid_until", device="chp")
    booked = Counter(rig.stored("carbon", "basis").values())
    print(
        f"{valid} valid setpoints of {CYCLES}, {len(stored)} in the store: {dict(sources)}; "
        f"booked {dict(booked)}"
    )
    warm, last = (
        [sum(part) / 10 for part in zip(*samples, strict=True)]
        for samples in (memory[WARM_UP // 10 :][:10], memory[-10:])
    )
    for name, before, after in zip(["service", "worker"], warm, last, strict=True):
        print(f"{name}: {before:.1f} MB after warm-up, {after:.1f} MB at the end, {after / before - 1:+.1%}")
    on_time = stored == {T0 + index * HOUR: T0 + (index + 1) * HOUR for index in range(CYCLES)}
    return valid == CYCLES and on_time and sum(last) < 1.05 * sum(warm)


if __name__ == "__main__":
    logs.configure(logging.CRITICAL)
    with (
        tempfile.TemporaryDirectory() as folder,
        Influx(Path(folder)) as server,
        LocalWorkers(1, faulty_solve) as workers,
    ):
        passed = soak(Path(folder), server, workers)
    sys.exit(not passed)
