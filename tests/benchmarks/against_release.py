"""Times a re-plan and `iesd --help` beside a release, in turns.

Run it with: python -m tests.benchmarks.against_release FOLDER

FOLDER is a checkout of the release. Both sides use only the public surface, and must give the same costs.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.support import ROOT

TEMPLATES = ("campus", "park", "german-chp", "american-tou")
ROUNDS, HELP_ROUNDS = 3, 9
REPLANS = """
import json, sys, time, tomllib
import pandas as pd
from ies_model import Planner, Site
result = {}
for path in sys.argv[1:]:
    with open(path + ".toml", "rb") as file:
        keys = {key: value for key, value in tomllib.load(file).items() if key in Site.model_fields}
    site = Site.model_validate(keys)
    planner, series = Planner(site), pd.read_csv(path + ".csv", index_col=0, parse_dates=True)
    series = series.resample(f"{site.horizon.step_minutes}min").ffill()
    planner.plan(series)
    costs, least_s = {}, {}
    for step in [*range(1, 21)] * 4:  # the least time of each plan, since noise only adds
        started = time.process_time()
        costs[step] = planner.plan(series.iloc[step:]).cost.total
        least_s[step] = min(least_s.get(step, 1e9), time.process_time() - started)
    result[path.rpartition("/")[2]] = [sum(least_s.values()) / len(costs), round(sum(costs.values()), 6)]
print(json.dumps(result))
"""


def run(checkout, *arguments):
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=checkout, env=environment, check=True, capture_output=True).stdout


def help_s(checkout):
    started = time.perf_counter()
    run(checkout, "-m", "daemon", "--help")
    return time.perf_counter() - started


def main(release, folder):
    sites = [folder / name for name in TEMPLATES]
    for site in sites:
        run(
            release,
            "-m",
            "daemon",
            "init",
            f"{site}.toml",
            "--template",
            site.name,
            "--sample",
            f"{site}.csv",
        )
    rounds = [
        [json.loads(run(side, "-c", REPLANS, *sites)) for side in (release, ROOT)] for _ in range(ROUNDS)
    ]
    for name in TEMPLATES:
        (before_s, before_cost), (now_s, now_cost) = (
            min(pair[side][name] for pair in rounds) for side in (0, 1)
        )
        costs = "the same costs" if before_cost == now_cost else f"costs {before_cost} and {now_cost}"
        print(f"re-plan, {name}: {now_s:.4f} s of CPU, {now_s / before_s:.2f} of the release's; {costs}")
    pairs = [(help_s(release), help_s(ROOT)) for _ in range(HELP_ROUNDS)]
    before_s, now_s = map(min, zip(*pairs, strict=True))
    print(f"iesd --help: {now_s:.3f} s, {now_s / before_s:.2f} of the release's")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]).resolve(), Path(scratch))
