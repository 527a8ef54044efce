"""Three engines at quarter-hours for 36 hours: iesd, plain HiGHS and PyPSA on the same re-plans.

python tests/benchmarks/engines.py [--day 20] [--replans 2] [--peer-python PYTHON] [--before CHECKOUT]
"""

import argparse
import json
import logging
import os
import subprocess
import sys
import tempfile
import time
import tomllib
import warnings
from importlib import import_module
from pathlib import Path

import pandas as pd
from speed import REFERENCE, ROOT, with_signals

GAP, LIMIT_S, SETTLING_STEPS = 1e-4, 30, 24
TARGETS = [("quick", "plain HiGHS", 0.1), ("exact", "before", 0.5)]
MAX_EXCESS = 0.002


def plant():
    """The Offenbach plant for 2.5 times its loads, with a second identical engine and a larger one."""
    site = tomllib.loads((ROOT / "tests/cases/offenbach.toml").read_text())
    devices, engine = site["devices"], site["devices"]["chp"]
    site["horizon"] = {"hours": 36, "step_minutes": 15}
    del site["carbon"]["ladder"]
    points = [{flow: 1.6 * kw for flow, kw in point.items()} for point in engine["points"]]
    devices |= {"chp_2": engine, "chp_3": engine | {"points": points, "start_cost": 16, "min_up_hours": 4}}
    devices["grid"] |= {"import_max_kw": 3000, "export_max_kw": 1500}
    devices["gas"]["import_max_kw"] = 6000
    devices["boiler"]["heat_max_kw"] = 2500
    devices["heat_tank"] |= {"capacity_kwh": 3000, "charge_max_kw": 900, "discharge_max_kw": 900}
    for load in site["loads"].values():
        load["demand_kw"]["scale"] = 2.5
    return site


def quarter_hours():
    """The Offenbach year, interpolated to quarter-hours. Prices hold for their hour."""
    hours = pd.read_csv(REFERENCE / "data/offenbach-2023.csv", index_col=0, parse_dates=True).asfreq("15min")
    return hours.interpolate().assign(electricity_price=hours["electricity_price"].ffill())


def planner_for(**solver):
    from ies_model import Planner, Site

    site = Site.model_validate(plant() | {"solver": {"mip_gap": GAP, "time_limit_s": LIMIT_S} | solver})
    return site, Planner(site)


def replans(day, count):
    """The time and the state of each re-plan to measure, `count` for each month.

    The plant first follows a plan for six hours, and then each re-plan.
    """
    from ies_model import State
    from ies_model.operation import state_after, step_of
    from ies_model.planning.forecast import forecast_window

    site, planner = planner_for(effort="quick")
    year = quarter_hours()
    found = []
    for month in range(1, 13):
        now = pd.Timestamp(2023, month, day, 7 * month % 24, tz="UTC")
        state = State()
        for steps in (SETTLING_STEPS + month % 4, *[1] * (count - 1)):
            window = forecast_window(site, year[now:], state)
            plan = planner.plan_window(window)
            for index in range(steps):
                state = state_after(site, step_of(plan.fields, index), window.step(index, state))
            now += pd.Timedelta(minutes=15 * steps)
            found.append((now.isoformat(), state.model_dump(exclude_defaults=True)))
    return found


def iesd(**solver):
    from ies_model import State

    planner = planner_for(**solver)[1]
    return lambda series, state: lambda: planner.plan(series, State.model_validate(state)).cost.total


def plain_highs():
    """The model that iesd builds, with HiGHS's default options. Only the solve is timed."""
    from ies_model import State
    from ies_model.planning.forecast import forecast_window

    site, planner = planner_for()

    def prepared(series, state):
        planner.search(forecast_window(site, series, State.model_validate(state)), 0)
        highs = planner.model.to_highspy()
        highs.changeObjectiveOffset(planner._problem.fixed_cost)
        for option in {"mip_rel_gap": GAP, "time_limit": float(LIMIT_S), "output_flag": False}.items():
            highs.setOptionValue(*option)

        def solve():
            highs.run()
            return highs.getObjectiveValue()

        return solve

    return prepared


def pypsa():
    from peer_models import plan_with_pypsa

    import_module("pypsa")  # before the clock starts
    site = plant()
    return lambda series, state: (
        lambda: plan_with_pypsa(site, with_signals(site, series[:144]), state["devices"], LIMIT_S)
    )


# Each makes a function of the series and the state. That returns the solve to time, which gives the cost.
CONTENDERS = {
    "quick": lambda: iesd(effort="quick"),
    "exact": iesd,
    "before": iesd,
    "plain HiGHS": plain_highs,
    "PyPSA": pypsa,
}


def measure(name, cases):
    """One contender's cost, wall time and CPU time for each case."""
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    prepared = CONTENDERS[name]()
    year = quarter_hours()
    rows = []
    for start, state in cases:
        solve = prepared(year[pd.Timestamp(start) :], state)
        wall, cpu = time.perf_counter(), time.process_time()
        cost = solve()
        rows.append({"cost": cost, "s": time.perf_counter() - wall, "cpu_s": time.process_time() - cpu})
        print(name, start, *(f"{key} {value:.2f}" for key, value in rows[-1].items()), file=sys.stderr)
    return pd.DataFrame(rows)


def measure_in_subprocess(name, cases, python, checkout):
    with tempfile.NamedTemporaryFile("w+") as file:
        Path(file.name).write_text(json.dumps(cases))
        variables = os.environ | {"PYTHONPATH": str(checkout)}
        command = [python, __file__, "--one", name, file.name]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=variables)
        return pd.read_csv(file.name)


def compare(arguments):
    """Print each contender's figures, and return whether the targets are met."""
    cases = replans(arguments.day, arguments.replans)
    places = dict.fromkeys(("quick", "exact", "plain HiGHS"), (sys.executable, ROOT))
    if arguments.before:
        places["before"] = (sys.executable, arguments.before)
    if arguments.peer_python:
        places["PyPSA"] = (arguments.peer_python, ROOT)
    results = {name: measure_in_subprocess(name, cases, *place) for name, place in places.items()}
    best = pd.concat([rows["cost"] for rows in results.values()], axis=1).min(axis=1)
    excess = {name: (rows["cost"] / best - 1).max() for name, rows in results.items()}
    print(f"{'':12} {'mean s':>7} {'CPU s':>7} {'slowest s':>10} {'most above the best':>20}")
    for name, rows in results.items():
        times = f"{rows.s.mean():7.2f} {rows.cpu_s.mean():7.2f} {rows.s.max():10.2f}"
        print(f"{name:12} {times} {excess[name]:20.3%}")
    is_met = excess["quick"] <= MAX_EXCESS
    for ours, other, max_ratio in TARGETS:
        if other in results:
            ratios = results[ours].mean() / results[other].mean()
            print(f"{ours} / {other} = {ratios.s:.3f}, by CPU time {ratios.cpu_s:.3f}, target {max_ratio}")
            is_met &= ratios.s <= max_ratio
    return is_met


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--day", type=int, default=20, choices=range(1, 29), help="of each month")
    parser.add_argument("--replans", type=int, default=2, help="successive quarter-hours on each day")
    parser.add_argument("--peer-python", help="an interpreter that has PyPSA")
    parser.add_argument("--before", type=Path, help="a checkout of an earlier iesd")
    parser.add_argument("--one", nargs=2, metavar=("NAME", "FILE"), help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        name, file = arguments.one
        measure(name, json.loads(Path(file).read_text())).to_csv(file, index=False)
    else:
        sys.exit(not compare(arguments))
