"""The test rig: a site's real cycle, database and journal, with shorthand for what the plant writes."""

import subprocess
import sys
from datetime import datetime
from pathlib import Path

from daemon.control.cycle import Cycle
from daemon.database import open_database
from daemon.database.base import Points, Query
from daemon.database.journal import Journal
from daemon.settings.site_file import Overrides, load_settings
from daemon.simulation.plant.true_plant import Plant
from daemon.simulation.plant.whole_steps import actuals, first_report, run_and_report
from daemon.solving.job import solve_here
from ies_model.errors import PlanningError
from tests.support import PATIENCE_S

SMALL = Path(__file__).parent / "small.toml"
HOUR = 3600


def at(text):
    """An ISO 8601 time in epoch seconds."""
    return int(datetime.fromisoformat(text).timestamp())


T0 = at("2024-03-12T00:00Z")


def iesd(*arguments, **options):
    """Run the `iesd` command in a process of its own."""
    command = [sys.executable, "-m", "daemon", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=3 * PATIENCE_S, **options)


def on_influx(server):
    """The `--set` assignments that put a site in a new database on this server."""
    keys = server.store_settings | {"database": server.new_database(), "retries": 0}
    return [f"store.{key}={value}" for key, value in keys.items()]


def failing(job):
    """A solver that finds no solution."""
    raise PlanningError("the time limit passed with no solution")


def codes(outcome):
    """The codes of an outcome's warnings."""
    return {warning.partition(":")[0] for warning in outcome.warnings}


class Rig:
    """A site under test. `run(now)` runs a real cycle, and `solve` may be replaced by another solver.

    `assignments` are `KEY=VALUE`, as for `--set`.
    """

    def __init__(self, folder, *assignments, site=SMALL):
        self.site = site
        self.assignments = [f"state_dir={folder}", *assignments]
        self.solve = solve_here
        self.journal = None
        self.restart()

    def restart(self, *assignments):
        """Open everything anew, as a restarted service does, with these further assignments."""
        if self.journal:
            self.close()
        self.assignments += assignments
        self.settings = load_settings(self.site, Overrides(self.assignments))
        self.database = open_database(self.settings)
        self.journal = Journal(self.settings.folder)
        self.cycle = Cycle(self.settings, self.database, self.journal, lambda job: self.solve(job))
        self.run = self.cycle.run

    def close(self):
        self.database.close()
        self.journal.close()

    @property
    def flags(self):
        """The rig's assignments as command-line flags."""
        return [part for assignment in self.assignments for part in ("--set", assignment)]

    def series(self, start, kind="forecast", every=HOUR, **columns):
        """Write each keyword's values as a series, one for each `every` seconds from `start`."""
        for name, values in columns.items():
            times = [start + every * index for index in range(len(values))]
            self.database.write(
                [Points(kind, {"site": self.settings.name, "series": name}, times, {"value": values})]
            )

    def steady(self, start=T0, hours=48, price=0.2, power=200, heat=150):
        """Write constant forecasts for the small site's three series."""
        self.series(start, price=[price] * hours, power=[power] * hours, heat=[heat] * hours)

    def report(self, time, device, **fields):
        """Write one telemetry reading of a device."""
        self.database.write(
            [Points.one("telemetry", {"site": self.settings.name, "device": device}, time, fields)]
        )

    def ready(self, time=T0, soc=0.5):
        """Report enough to plan from: a fresh state of charge, and a CHP that has been off for a week."""
        self.report(time, "battery", soc=soc)
        self.report(T0 - 168 * HOUR, "chp", on=0)

    def meter(self, start, grid=100, gas=200, every=900):
        """Report the grid and gas meters, in kW, throughout the step that begins at `start`."""
        for time in range(start, start + self.settings.horizon.step_s, every):
            self.report(time, "grid", import_kw=grid)
            self.report(time, "gas", import_kw=gas)

    def stored(self, measurement, field, **tags):
        """A field's values by time."""
        query = Query(measurement, field, {"site": self.settings.name, **tags}, None, 2**32)
        return {time: value for rows in self.database.read([query])[0] for time, value in rows}

    def closed_loop(self, times, truth, plant=None):
        """Yields each cycle's outcome and the simulated plant's step. `truth(time)` gives the series."""
        if plant is None:
            plant = Plant(self.settings, times[0])
            self.database.write(list(first_report(plant)))
        self.plant = plant
        for time in times:
            outcome = self.run(time)
            plant.time = time
            step, readings = run_and_report(plant, outcome.decision.step, truth(time))
            self.database.write([*readings, *actuals(self.settings, time, truth(time))])
            yield outcome, step
