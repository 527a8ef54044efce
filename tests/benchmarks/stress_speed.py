"""How much faster than real time `iesd stress` is on one core: python -m tests.benchmarks.stress_speed"""

import logging
from time import process_time

from daemon import logs
from daemon.settings.site_file import Overrides, example, load_settings
from daemon.simulation.stress.faults import draw_faults
from daemon.simulation.stress.run import play
from daemon.simulation.stress.scenario import Scenario
from tests.support import ROOT

RUNS, HOURS = 3, 4
SITES = {
    "two batteries that iesd balances, on two links": (ROOT / "tests/cases/two-batteries.toml", []),
    "campus, balanced by iesd through the database": (
        example("campus.toml"),
        ["devices.battery.regulation=iesd"],
    ),
    "campus, balanced by the plant": (example("campus.toml"), []),
}

if __name__ == "__main__":
    logs.configure(logging.CRITICAL)
    for name, (path, assignments) in SITES.items():
        settings, started = load_settings(path, Overrides(assignments)), process_time()
        for seed in range(RUNS):
            scenario = Scenario.of(settings, seed, HOURS)
            play(scenario, draw_faults(scenario.site, seed, scenario.start, scenario.end))
        print(f"{name}: {RUNS * HOURS * 3600 / (process_time() - started):,.0f} times real time")
