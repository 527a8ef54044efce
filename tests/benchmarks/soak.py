"""2,000 cycles on a real InfluxDB and the imperfect plant, with a further seeded fault in every tenth.

python -m tests.benchmarks.soak
"""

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
from daemon.simulation.closed_loop import play_step
from daemon.simulation.faults import PLANTS
from daemon.simulation.generated import ForecastService, true_values
from daemon.simulation.ticking import TickingPlant
from daemon.solving.job import solve_here
from daemon.solving.local import LocalWorkers
from tests.daemon.rig import HOUR, T0, Rig, codes, on_influx
from tests.servers import Influx

CYCLES, WARM_UP = 2000, 400  # by then the replay log and the ledger's week are full
LOOK_S = 1200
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


def is_valid(site, outcome):
    """Whole but for units left alone, and within what the plant can do from the state that was estimated."""
    window = outcome.window.step(0, outcome.window.state)
    for name, device in site.devices.items():
        own = outcome.decision.step[name]
        if name in outcome.plant.left_alone and all(map(math.isnan, own.values())):
            continue
        unknown = ["soc"] if f"{name}.soc" in outcome.plant.unknown else []
        able = device.follow(own, window.of(name))
        if not all(math.isfinite(value) for field, value in own.items() if field not in unknown):
            return False
        if any(abs(able[field] - own[field]) > 1e-3 for field in device.commanded_fields):
            return False
    return True


def cuts_a_minimum_time(site, outcome, truth):
    """By more than the lag, of a unit that is in order."""
    for name, device in site.devices.items():
        true, told = truth.devices.get(name), outcome.decision.step[name].get("on")
        if (
            true
            and true.in_service
            and not true.stuck
            and told == (not true.on)
            and true.hours_in_state is not None
        ):
            minimum = device.min_up_hours if true.on else device.min_down_hours
            if true.hours_in_state < minimum - 0.25 and outcome.window.of(name).device_state.on == true.on:
                return True
    return False


def memory_mb():
    own = psutil.Process()
    workers = [child for child in own.children() if child.name() != "influxd"]
    return own.memory_info().rss / 2**20, sum(child.memory_info().rss for child in workers) / 2**20


def soak(folder, server, workers):
    rig = Rig(folder / "state", *on_influx(server), "advisory=false", site=example("campus.toml"))
    feed = Rig(folder / "feed", *rig.assignments[1:], site=rig.site)
    site, numbers = rig.settings, random.Random(2000)
    plant, forecasts = TickingPlant(site, PLANTS["imperfect"], T0), ForecastService(site, T0)
    sources, warned, valid, replans, memory = Counter(), Counter(), 0, 0, []
    feed.database.write(plant.first_report())
    for index in range(CYCLES):
        now, fault = T0 + index * HOUR, numbers.choice(FAULTS) if index % 10 == 4 else None
        feed.database.write(forecasts.news(now))
        first = cycle_with(fault, now, rig, server, workers)
        rig.solve, is_sound = workers.solve, not cuts_a_minimum_time(site, first, plant.state)
        truth = true_values(site, now)
        outcomes, _ = play_step(rig.cycle, plant, first, lambda _, truth=truth: truth, LOOK_S)
        feed.series(now, "actual", **{name: [value] for name, value in truth.items()})
        sources[first.decision.source] += 1
        warned.update({code for outcome in outcomes for code in codes(outcome)})
        valid += is_sound and all(is_valid(site, outcome) for outcome in outcomes)
        replans += len(outcomes) - 1
        if index % 10 == 3:
            memory.append(memory_mb())
    stored = rig.stored("setpoint", "valid_until", device="chp")
    booked = Counter(rig.stored("carbon", "basis").values())
    print(
        f"{valid} valid setpoints of {CYCLES}, {len(stored)} in the store: {dict(sources)}; "
        f"booked {dict(booked)}; {replans} plans in mid-step; steps by warning {dict(warned)}"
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
