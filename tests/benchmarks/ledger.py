"""A year of quarter-hours through `iesd ledger`, in under 10 s: python -m tests.benchmarks.ledger"""

import logging
import sys
import tempfile
from pathlib import Path
from resource import RUSAGE_CHILDREN, getrusage
from time import perf_counter

from daemon import logs
from daemon.ledger.archive.points import entry_point
from daemon.settings.site_file import example
from daemon.simulation.generated import GeneratedWorld
from tests.daemon.rig import T0, Rig, iesd, on_influx
from tests.servers import Influx

STEP_S = 900
STEPS = 365 * 96
REAL_STEPS = 4
TARGET_S = 10


def with_a_year(folder, database_settings):
    """A rig whose ledger has a few real entries of the campus template, repeated over the past year."""
    rig = Rig(
        folder,
        *database_settings,
        "advisory=false",
        "horizon.step_minutes=15",
        "horizon.hours=6",
        site=example("campus.toml"),
    )
    world = GeneratedWorld(rig.settings, rig.database, T0)
    rig.cycle.ledger.start_at(T0)
    for now in range(T0, T0 + (REAL_STEPS + 1) * STEP_S, STEP_S):
        world.publish_forecasts(now)
        world.run_step(now, rig.run(now).decision.step)
    real = rig.cycle.ledger.journal_copy.since(0)
    points = []
    for index in range(REAL_STEPS - STEPS, 0):
        entry = real[index % REAL_STEPS]
        start = T0 + index * STEP_S
        evidence = entry.evidence.model_copy(update={"start": start, "end": start + STEP_S})
        points.append(entry_point(rig.settings.name, entry.model_copy(update={"evidence": evidence})))
    for first in range(0, len(points), 1000):
        rig.database.write(points[first : first + 1000])
    return rig


def cpu_s():
    """The CPU time of all child processes that have ended."""
    return sum(getrusage(RUSAGE_CHILDREN)[:2])


def is_fast(folder, name, database_settings):
    rig = with_a_year(folder / name, database_settings)
    slowest_s = 0
    for flags, lines in (("--by step", STEPS + 1), ("--by step --json", 1), ("--by month", 14)):
        started, used = perf_counter(), cpu_s()
        done = iesd("ledger", rig.site, *flags.split(), *rig.flags)
        seconds = perf_counter() - started
        assert (done.returncode, done.stdout.count("\n")) == (0, lines), done.stderr
        print(f"{name}, {flags}: {seconds:.1f} s, {cpu_s() - used:.1f} s of CPU")
        slowest_s = max(slowest_s, seconds)
    return slowest_s < TARGET_S


if __name__ == "__main__":
    logs.configure(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder, Influx(Path(folder)) as server:
        passed = [is_fast(Path(folder), "SQLite", []), is_fast(Path(folder), "InfluxDB", on_influx(server))]
    sys.exit(not all(passed))
