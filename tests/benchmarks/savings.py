"""What iesd captures on fortnights of the Offenbach data, with no carbon ladder.

python -m tests.benchmarks.savings [--forecast perfect] [--plant lagging] [--held-out] [--set KEY=VALUE]
"""

import argparse
import logging
import sys
import time
from dataclasses import replace

import pandas as pd

from daemon import logs
from daemon.settings.site_file import Overrides, load_settings
from daemon.simulation.backtest import run_backtest
from daemon.simulation.flaws import PLANTS
from daemon.simulation.foresight import for_backtest
from daemon.simulation.recording import recording_of
from ies_model.core.calendar import DAY_S
from tests.support import REFERENCE, ROOT

FORTNIGHTS = ["2023-02-06", "2023-04-17", "2023-07-24", "2023-11-06"]
HELD_OUT = ["2023-06-19", "2023-10-16"]
DATA = REFERENCE / "data/offenbach-2023.csv"


def line(label, rule, iesd, hindsight, filling):
    captured, against_filling = ((own - iesd) / (own - hindsight) for own in (rule, filling))
    costs = f"{rule:9,.1f} {iesd:9,.1f} {hindsight:9,.1f}"
    return f"{label:10} {costs} {captured:9.2%} {filling:12,.1f} {against_filling:9.2%}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--forecast", choices=["perfect", "builtin"], default="builtin")
    parser.add_argument("--plant", choices=PLANTS, default="ideal")
    parser.add_argument("--held-out", action="store_true", help="two other fortnights")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="overrides the site")
    arguments = parser.parse_args()
    if not DATA.exists():
        sys.exit(f"third-party data {DATA.name} is absent; set REFERENCE_DIR to its folder")
    logs.configure(logging.ERROR)
    data = pd.read_csv(DATA, index_col=0, parse_dates=True)
    site = load_settings(ROOT / "tests/cases/offenbach.toml", Overrides(arguments.set))
    site = site.model_copy(update={"carbon": site.carbon.model_copy(update={"ladder": None})})
    settings, costs = for_backtest(site, arguments.forecast, list(data)), []
    print("from            rule      iesd hindsight  captured filling rule  captured")
    for day in HELD_OUT if arguments.held_out else FORTNIGHTS:
        start, started_s = int(pd.Timestamp(day, tz="UTC").timestamp()), time.process_time()
        flaws = PLANTS[arguments.plant] and replace(PLANTS[arguments.plant], seed=len(costs))
        result = run_backtest(settings, recording_of(settings, data, start, start + 14 * DAY_S), flaws=flaws)
        costs.append([own.cost for own in (*result.controllers.values(), result.filling_rule)])
        kind = "optimum" if result.hindsight_is_optimum else "bound"
        unmet = f"{sum(result.iesd.unmet_kwh.values()):.1f} kWh unmet, {result.loop.replans} re-plans"
        print(
            line(day, *costs[-1]),
            f" {kind}, {unmet}, {time.process_time() - started_s:.0f} s of CPU",
            flush=True,
        )
    print(line("together", *map(sum, zip(*costs, strict=True))))


if __name__ == "__main__":
    main()
