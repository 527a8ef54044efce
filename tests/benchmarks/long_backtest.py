"""Times three months of Offenbach with `--jobs 2`, beside a release that runs them uncut.

Run it on two idle cores with: python -m tests.benchmarks.long_backtest FOLDER [--uncut]

FOLDER is a checkout of the release. It takes three to six minutes, and `--uncut` adds two to four.
"""

import argparse
import json
import os
import sys
import time
from pathlib import Path

from tests.benchmarks.against_release import run
from tests.support import REFERENCE, ROOT

DATA = REFERENCE / "data" / "offenbach-2023.csv"
BACKTEST = ["backtest", ROOT / "tests/cases/offenbach.toml", "--from=2023-02-01", "--to=2023-05-01", "--json"]


def children_cpu_s():
    times = os.times()
    return times.children_user + times.children_system


def timed(label, checkout, *options):
    """Runs the backtest and prints its figures. Returns its wall time and iesd's cost."""
    started, cpu_before_s = time.perf_counter(), children_cpu_s()
    result = json.loads(run(checkout, "-m", "daemon", *BACKTEST, "--data", DATA.resolve(), *options))
    wall_s, cpu_s = time.perf_counter() - started, children_cpu_s() - cpu_before_s
    cost = result["controllers"]["iesd"]["cost"]
    print(f"{label}: {wall_s:.0f} s, {cpu_s:.0f} s of CPU, {cpu_s / wall_s:.2f} cores busy, {cost:,.2f} EUR")
    return wall_s, cost


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path)
    parser.add_argument("--uncut", action="store_true", help="also run this code uncut, to compare the costs")
    arguments = parser.parse_args()
    if not DATA.exists():
        sys.exit(f"third-party data {DATA.name} is absent; set REFERENCE_DIR to its folder")
    release_s, _ = timed("the release", arguments.release.resolve())
    pieces_s, pieces_cost = timed("in pieces", ROOT, "--jobs=2")
    print(f"The pieces take {pieces_s / release_s:.2f} of the release's time")
    if arguments.uncut:
        _, uncut_cost = timed("uncut", ROOT)
        print(f"The pieces cost {pieces_cost / uncut_cost - 1:+.4%} against the uncut run")


if __name__ == "__main__":
    main()
