"""A cycle's time with a week and with a year in the database: python -m tests.benchmarks.history"""

import logging
import statistics
import sys
import tempfile
from pathlib import Path
from time import perf_counter

from daemon import logs
from daemon.database.base import Points
from daemon.settings.site_file import example
from daemon.simulation.generated import GeneratedWorld
from tests.daemon.rig import HOUR, T0, Rig, on_influx
from tests.servers import Influx

WEEK_HOURS, YEAR_HOURS, CYCLES = 7 * 24, 365 * 24, 48


def with_history(folder, hours, database_settings):
    """A rig and its world, with one real cycle's inputs and results repeated over the past hours."""
    rig = Rig(folder, *database_settings, "advisory=false", site=example("campus.toml"))
    world = GeneratedWorld(rig.settings, rig.database, T0)
    write = rig.database.write
    written = []

    def write_and_keep(points):
        written.extend(points)
        return write(points)

    rig.cycle.ledger.start_at(T0)
    rig.database.write = write_and_keep
    for now in (T0, T0 + HOUR):
        world.publish_forecasts(now)
        world.run_step(now, rig.run(now).decision.step)
    rig.database.write = write
    for points in written:
        if points.times[0] != T0:
            continue
        every = 900 if points.measurement == "telemetry" else HOUR
        times = range(T0 - hours * HOUR, T0, every)
        write(
            [
                Points(
                    *points[:2],
                    times,
                    {field: values[:1] * len(times) for field, values in points.fields.items()},
                )
            ]
        )
    return rig, world


def compare(folder, name, database_settings):
    """Whether a year's history slows a cycle by at most 20%. The two take turns, to see the same machine."""
    runs = [
        with_history(folder / f"{name}{hours}", hours, database_settings(hours))
        for hours in (WEEK_HOURS, YEAR_HOURS)
    ]
    seconds, without_solve = ([], []), ([], [])
    for now in range(T0 + 2 * HOUR, T0 + (2 + CYCLES) * HOUR, HOUR):
        for index, (rig, world) in enumerate(runs):
            world.publish_forecasts(now)
            started = perf_counter()
            outcome = rig.run(now)
            seconds[index].append(perf_counter() - started)
            without_solve[index].append(seconds[index][-1] - outcome.seconds["solve"])
            world.run_step(now, outcome.decision.step)
    for what, times in (("cycle", seconds), ("less the solve", without_solve)):
        week, year = map(statistics.median, times)
        print(f"{name}, {what}: {week:.3f} s with a week, {year:.3f} s with a year, {year / week - 1:+.0%}")
    return statistics.median(seconds[1]) <= 1.2 * statistics.median(seconds[0])


if __name__ == "__main__":
    logs.configure(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder, Influx(Path(folder)) as server:
        passed = [
            compare(Path(folder), "SQLite", lambda _: []),
            compare(Path(folder), "InfluxDB", lambda _: on_influx(server)),
        ]
    sys.exit(not all(passed))
