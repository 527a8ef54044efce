"""Many different sites in one real service on one real InfluxDB.

python -m tests.benchmarks.fleet [SITES] [--regulation fixed]
"""

import argparse
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import psutil

from daemon.database import open_database
from daemon.settings.site_file import example, load_settings
from daemon.simulation.generated import GeneratedWorld
from tests.daemon.rig import HOUR, T0
from tests.daemon.running import service
from tests.servers import Influx

TEMPLATES = ["park", "campus", "trigeneration"]
ZONES = ["Europe/Berlin", "America/Chicago", "Asia/Shanghai", "Australia/Brisbane", "Europe/Lisbon", "UTC"]
CYCLES, WARM_FROM, TARGET_S = 7, 2, 60


def site_file(folder, number, url, regulation):
    """Write a site file. No two share a model: each has its own zone, tank, boiler and carbon price."""
    numbers = random.Random(number)
    file = folder / f"site{number}.toml"
    template = example(TEMPLATES[number % 3] + ".toml")
    has_battery = "[devices.battery]" in template.read_text()
    battery = f'devices.battery.regulation = "{regulation}"' if has_battery else ""
    file.write_text(f"""
        extends = "{template}"
        name = "site{number}"
        timezone = "{numbers.choice(ZONES)}"
        advisory = false
        state_dir = "state"
        store.url = "{url}"
        devices.heat_tank.capacity_kwh = {numbers.randint(400, 3000)}
        devices.boiler.heat_max_kw = {numbers.randint(1200, 1800)}
        carbon.price_per_t = {numbers.randint(40, 220)}
        {battery}
    """)
    return file


def run(folder, server, count, regulation):
    """Print the time and memory of each cycle, and return whether the warm ones meet the target."""
    files = [site_file(folder, number, server.url, regulation) for number in range(count)]
    worlds = {site.name: GeneratedWorld(site, open_database(site), T0) for site in map(load_settings, files)}
    for world in worlds.values():
        world.publish_forecasts(T0)
    seconds = []
    with service(folder, T0, *files) as running:
        for index in range(CYCLES):
            now = T0 + index * HOUR
            started = time.perf_counter()
            running.set_clock(now)
            statement = f"SELECT source FROM setpoint WHERE time = {now}s AND device = 'load_heat'"
            while len(sources := server.query(statement, "iesd")) < count:
                assert time.perf_counter() - started < 900, running.log.read_text()[-2000:]
                time.sleep(0.25)
            seconds.append(time.perf_counter() - started)
            running.wait("cycle complete", count * (index + 1))
            main = psutil.Process(running.process.pid)
            memory = [round(process.memory_info().rss / 2**20) for process in (main, *main.children())]
            used = dict(Counter(row["source"] for row in sources))
            print(
                f"cycle {index + 1}: last setpoint after {seconds[-1]:.1f} s, {used}, MB by process {memory}",
                flush=True,
            )
            setpoints = server.query(f"SELECT * FROM setpoint WHERE time = {now}s", "iesd")
            for name, world in worlds.items():
                site_setpoints = {
                    row["device"]: {
                        key: value for key, value in row.items() if isinstance(value, int | float)
                    }
                    for row in setpoints
                    if row["site"] == name
                }
                world.run_step(now, site_setpoints)
                world.publish_forecasts(now + HOUR)
        assert running.request("/?site=site0")[0] == 200
        total_mb = sum(process.memory_info().rss for process in (main, *main.children())) / 2**20
    print(f"{total_mb:.0f} MB in all after serving the status page, {total_mb / count:.1f} MB a site")
    print(f"slowest warm cycle {max(seconds[WARM_FROM:]):.1f} s, target {TARGET_S} s")
    return max(seconds[WARM_FROM:]) <= TARGET_S


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sites", type=int, nargs="?", default=100)
    parser.add_argument("--regulation", choices=["plant", "fixed"], default="plant", help="of the batteries")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, Influx(Path(folder)) as server:
        passed = run(Path(folder), server, arguments.sites, arguments.regulation)
    sys.exit(not passed)
