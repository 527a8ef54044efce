"""CPU time and memory at ten times the steps and the devices: python -m tests.benchmarks.growth"""

import multiprocessing
import resource
import statistics
from concurrent.futures import ProcessPoolExecutor
from time import process_time

import pandas as pd

from ies_model import Planner, Site
from tests.benchmarks.speed import DAYS, REFERENCE, offenbach


def enlarged(hours, copies):
    """The Offenbach site with copies of each device, each a little larger, and loads that grow with them."""
    settings, _ = offenbach()
    settings["horizon"]["hours"] = hours
    sizes = [1 + copy / 50 for copy in range(copies)]

    def scaled(table, size):
        if isinstance(table, list):
            return [scaled(item, size) for item in table]
        rated = ("_max_kw", "capacity_kwh", "power_kw", "heat_kw", "fuel_kw")
        result = dict(table)
        for key, value in table.items():
            if key == "points":
                result[key] = scaled(value, size)
            elif key.endswith(rated):
                result[key] = value * size
        return result

    devices = settings["devices"].items()
    settings["devices"] = {
        f"{name}{copy}": scaled(device, size) for name, device in devices for copy, size in enumerate(sizes)
    }
    for load in settings["loads"].values():
        load["demand_kw"]["scale"] = sum(sizes)
    return Site.model_validate(settings | {"solver": {"marginal_costs": False}})


def measure(hours, copies):
    site = enlarged(hours, copies)
    year = pd.read_csv(REFERENCE / "data/offenbach-2023.csv", index_col=0, parse_dates=True)
    started = process_time()
    planner = Planner(site)
    build_s = process_time() - started
    seconds, plans = [], []
    for day in DAYS:
        started = process_time()
        plans.append(planner.plan(year[day:].iloc[:hours]))
        seconds.append(process_time() - started)
    stopped = [plan.gap for plan in plans if plan.status == "time_limit"]
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return (
        f"{hours} steps, {len(site.devices)} devices: build {build_s:.2f} s, re-plan median "
        f"{statistics.median(seconds):.3f} s, slowest {max(seconds):.2f} s, peak {peak_mb:.0f} MB, "
        f"{len(stopped)} at the time limit with a gap of up to {max(stopped, default=0):.2%}"
    )


if __name__ == "__main__":
    for size in [(24, 1), (240, 1), (24, 10)]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            print(process.submit(measure, *size).result(), flush=True)
