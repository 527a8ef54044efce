"""Times iesd, PyPSA and oemof.solph on the same plant and days, a process each. Run `make speed`."""

import argparse
import json
import logging
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import tomllib
import warnings
from functools import partial
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).parent.parent.parent
REFERENCE = Path(os.environ.get("REFERENCE_DIR", ROOT.parent / "shared"))
DAYS = pd.date_range("2023-01-24", periods=9, freq="40D", tz="UTC")  # evenly spread over the year
ROUNDS = 3
# A contender, another, and the greatest ratio of their times.
TARGETS = [
    ("iesd re-plan", "oemof.solph", 0.8),
    ("iesd first plan", "PyPSA", 0.5),
    ("park, 24 steps", "iesd re-plan", 5),
    ("park, 96 steps", "iesd re-plan", 25),
]


def offenbach():
    """The site and its days, with a flat carbon price and a fixed-ratio CHP, as all three tools allow."""
    site = tomllib.loads((ROOT / "tests/cases/offenbach.toml").read_text())
    del site["carbon"]["ladder"]
    site["devices"]["chp"]["points"][0] = {"power_kw": 95, "heat_kw": 155, "fuel_kw": 280}
    year = pd.read_csv(REFERENCE / "data/offenbach-2023.csv", index_col=0, parse_dates=True)
    return site, [year[day:].iloc[:24] for day in DAYS]


def park(step_minutes):
    """The paper's whole park, on nine horizons that start at different hours of its day."""
    site = tomllib.loads((ROOT / "config/park.toml").read_text())
    site["horizon"]["step_minutes"] = step_minutes
    day = pd.read_csv(ROOT / "tests/cases/park-day.csv", index_col=0, parse_dates=True)
    days = (
        pd.concat([day.shift(offset, freq="D") for offset in range(3)]).asfreq(f"{step_minutes}min").ffill()
    )
    return site, [days[day.index[0] + pd.Timedelta(hours=3 * start) :] for start in range(9)]


def iesd_planner(settings, keep):
    """A function from a day to its cost. With `keep`, it reuses one planner, as the service does."""
    from ies_model import Planner, Site

    site = Site.model_validate(settings | {"solver": {"mip_gap": 1e-4, "marginal_costs": False}})
    kept = Planner(site)
    return lambda day: (kept if keep else Planner(site)).plan(day).cost.total


def with_signals(site, day):
    """The series, and a column for each signal that the peers' models read."""
    grid = site["devices"]["grid"]
    day = day.tz_localize(None)
    signals = {
        "import_price": grid["price"],
        "export_price": grid["export_price"],
        "grid_kg_per_kwh": grid["emission_kg_per_kwh"],
        "cop": site["devices"]["heat_pump"]["cop"],
        "electric_load": site["loads"]["electricity"]["demand_kw"],
        "heat_load": site["loads"]["heat"]["demand_kw"],
    }
    scaled = {
        column: day[signal["series"]] * signal.get("scale", 1) + signal.get("offset", 0)
        for column, signal in signals.items()
    }
    return day.assign(**scaled)


def peer_planner(site, name):
    import peer_models

    return lambda day: getattr(peer_models, f"plan_with_{name}")(site, with_signals(site, day))


CONTENDERS = {
    "iesd re-plan": (offenbach, partial(iesd_planner, keep=True)),
    "iesd first plan": (offenbach, partial(iesd_planner, keep=False)),
    "oemof.solph": (offenbach, partial(peer_planner, name="solph")),
    "PyPSA": (offenbach, partial(peer_planner, name="pypsa")),
    "park, 24 steps": (partial(park, 60), partial(iesd_planner, keep=True)),
    "park, 96 steps": (partial(park, 15), partial(iesd_planner, keep=True)),
}


def measure(name):
    """One contender's median CPU time and cost for each day, and its peak memory."""
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    inputs, planner = CONTENDERS[name]
    site, days = inputs()
    plan = planner(site)
    plan(days[-1])  # finishes the imports
    seconds, costs = [[] for _ in days], [0.0] * len(days)
    for _ in range(ROUNDS):
        for index, day in enumerate(days):
            start = time.process_time()
            costs[index] = plan(day)
            seconds[index].append(time.process_time() - start)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return {"seconds": [statistics.median(times) for times in seconds], "costs": costs, "peak_mb": peak_mb}


def compare(peer_python):
    """Print each contender's figures, and return whether the targets are met."""
    results = {}
    print(f"{'':16} {'median s':>9} {'slowest s':>10} {'peak MB':>8}  cost of each day")
    for name in CONTENDERS:
        python = peer_python if name in ("oemof.solph", "PyPSA") else sys.executable
        with tempfile.NamedTemporaryFile() as out:
            subprocess.run([python, __file__, "--one", name, out.name], check=True, stdout=subprocess.DEVNULL)
            result = json.load(out)
        results[name] = statistics.median(result["seconds"])
        costs = " ".join(f"{cost:8.2f}" for cost in result["costs"])
        print(
            f"{name:16} {results[name]:9.4f} {max(result['seconds']):10.4f} {result['peak_mb']:8.0f}  {costs}"
        )
    ratios = [(ours, other, results[ours] / results[other], max_ratio) for ours, other, max_ratio in TARGETS]
    for ours, other, ratio, max_ratio in ratios:
        print(
            f"{ours} / {other} = {ratio:.2f}, target {max_ratio}: {'met' if ratio <= max_ratio else 'MISSED'}"
        )
    return all(ratio <= max_ratio for *_, ratio, max_ratio in ratios)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--peer-python", default=sys.executable, help="an interpreter that has PyPSA and solph"
    )
    parser.add_argument("--one", nargs=2, metavar=("NAME", "FILE"), help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        Path(arguments.one[1]).write_text(json.dumps(measure(arguments.one[0])))
    else:
        sys.exit(not compare(arguments.peer_python))
