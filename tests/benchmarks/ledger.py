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

STEP_S, STEPS, REAL_STEPS, MOST_S = 900, 365 * 96, 4, 10


def with_a_year(folder, store):
    """The entries of a few real cycles of the campus template, repeated over the past."""
    rig = Rig(
        folder,
        *store,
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
    real, points = rig.cycle.ledger.journal_copy.since(0), []
    for index in range(REAL_STEPS - STEPS, 0):
        entry, start = real[index % REAL_STEPS], T0 + index * STEP_S
        evidence = entry.evidence.model_copy(update={"start": start, "end": start + STEP_S})
        points.append(entry_point(rig.settings.name, entry.model_copy(update={"evidence": evidence})))
    for first in range(0, len(points), 1000):
        rig.database.write(points[first : first + 1000])
    return rig


def cpu_s():
    return sum(getrusage(RUSAGE_CHILDREN)[:2])


def is_fast(folder, name, store):
    rig, slowest_s = with_a_year(folder / name, store), 0
    for flags, lines in (("--by step", STEPS + 1), ("--by step --json", 1), ("--by month", 14)):
        started, used = perf_counter(), cpu_s()
        done = iesd("ledger", rig.site, *flags.split(), *rig.flags)
        seconds = perf_counter() - started
        assert (done.returncode, done.stdout.count("\n")) == (0, lines), done.stderr
        print(f"{name}, {flags}: {seconds:.1f} s, {cpu_s() - used:.1f} s of CPU")
        slowest_s = max(slowest_s, seconds)
    return slowest_s < MOST_S


if __name__ == "__main__":
    logs.configure(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder, Influx(Path(folder)) as server:
        passed = [is_fast(Path(folder), "SQLite", []), is_fast(Path(folder), "InfluxDB", on_influx(server))]
    sys.exit(not all(passed))
