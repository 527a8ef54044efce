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
from daemon.simulation.plant.imperfect import ImperfectRun
from daemon.simulation.plant.whole_steps import first_report
from daemon.solving.job import solve_here
from daemon.solving.local import LocalWorkers
from tests.daemon.rig import HOUR, T0, Rig, codes, on_influx
from tests.servers import Influx

CYCLES, WARM_UP = 2000, 400  # by then the replay log and the ledger's week are full
MONITOR_EVERY_S = 1200
SOLVER_FAULTS = ["solver raises", "solver crashes", "solver hangs"]
FAULTS = [*SOLVER_FAULTS, "database down", "impossible soc", "impossible forecast", "restart", "time limit"]


def faulty_solve(job):
    """Solve in a worker, unless the job is named after a solver fault to inject."""
    if job.name == "solver raises":
        raise MemoryError
    if job.name == "solver crashes":
        os.kill(os.getpid(), signal.SIGKILL)
    if job.name == "solver hangs":
        time.sleep(HOUR)
    return solve_here(job)


def cycle_with(fault, now, rig, server, workers):
    """Run one cycle with a fault injected, or with none."""

    def solve(job):
        if fault == "time limit":
            job = job._replace(site_json=job.site_json.replace('"time_limit_s":30.0', '"time_limit_s":1e-9'))
        return workers.solve(job._replace(name=fault, deadline_s=1) if fault in SOLVER_FAULTS else job)

    rig.solve = solve
    if fault == "impossible soc":
        rig.report(now, "battery", soc=57)
    elif fault == "impossible forecast":
        rig.series(now + HOUR, heat_load=[-1] * 6)
    elif fault == "restart":
        rig.restart()
    elif fault == "database down":
        server.stop()
    outcome = rig.run(now)
    if fault == "database down":
        server.start()
    return outcome


def is_valid(site, outcome):
    """Whether the setpoints are complete, and feasible from the estimated state.

    A unit that is left to local control needs none.
    """
    window = outcome.window.step(0, outcome.window.state)
    for name, device in site.devices.items():
        setpoint = outcome.decision.step[name]
        if name in outcome.plant.left_alone and all(map(math.isnan, setpoint.values())):
            continue
        unknown = ["soc"] if f"{name}.soc" in outcome.plant.unknown else []
        able = device.follow(setpoint, window.of(name))
        if not all(math.isfinite(value) for field, value in setpoint.items() if field not in unknown):
            return False
        if any(abs(able[field] - setpoint[field]) > 1e-3 for field in device.commanded_fields):
            return False
    return True


def cuts_a_minimum_time(site, outcome, truth):
    """Whether a healthy unit is switched before its minimum up or down time, by more than the lag."""
    for name, device in site.devices.items():
        state = truth.devices.get(name)
        commanded_on = outcome.decision.step[name].get("on")
        if (
            state
            and state.in_service
            and not state.stuck
            and commanded_on == (not state.on)
            and state.hours_in_state is not None
        ):
            minimum = device.min_up_hours if state.on else device.min_down_hours
            if state.hours_in_state < minimum - 0.25 and outcome.window.of(name).device_state.on == state.on:
                return True
    return False


def memory_mb():
    """The resident memory of this process, and that of its workers."""
    process = psutil.Process()
    workers = [child for child in process.children() if child.name() != "influxd"]
    return process.memory_info().rss / 2**20, sum(child.memory_info().rss for child in workers) / 2**20


def soak(folder, server, workers):
    """Run the soak test. Return whether all setpoints were valid and stored, and memory grew under 5%."""
    rig = Rig(folder / "state", *on_influx(server), "advisory=false", site=example("campus.toml"))
    feed = Rig(folder / "feed", *rig.assignments[1:], site=rig.site)
    site = rig.settings
    numbers = random.Random(2000)
    run = ImperfectRun(site, PLANTS["imperfect"], T0)
    forecasts = ForecastService(site, T0)
    sources, warned = Counter(), Counter()
    valid = replans = 0
    memory = []
    feed.database.write(list(first_report(run.plant)))
    for index in range(CYCLES):
        now = T0 + index * HOUR
        fault = numbers.choice(FAULTS) if index % 10 == 4 else None
        feed.database.write(forecasts.news(now))
        first = cycle_with(fault, now, rig, server, workers)
        rig.solve = workers.solve
        keeps_minimum_times = not cuts_a_minimum_time(site, first, run.plant.state)
        truth = true_values(site, now)
        outcomes, _ = play_step(rig.cycle, run, first, lambda _, truth=truth: truth, MONITOR_EVERY_S)
        feed.series(now, "actual", **{name: [value] for name, value in truth.items()})
        sources[first.decision.source] += 1
        warned.update({code for outcome in outcomes for code in codes(outcome)})
        valid += keeps_minimum_times and all(is_valid(site, outcome) for outcome in outcomes)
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
