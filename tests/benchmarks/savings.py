"""What iesd saves on four real sites' data, with no carbon ladder. Each span is a backtest of its own.

python -m tests.benchmarks.savings SITE [--spans NAME] [--forecast perfect] [--plant lagging] [--set K=V]
"""

import argparse
import logging
import sys
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from daemon import logs
from daemon.settings.site_file import Overrides, load_settings
from daemon.simulation.backtest import run_backtest
from daemon.simulation.faults import PLANTS
from daemon.simulation.known_ahead import for_backtest
from daemon.simulation.recording import recording_of
from tests.support import REFERENCE, ROOT


class RealSite(NamedTuple):
    """A site's file of measured data, and the spans of it to backtest."""

    data: str
    timezone: str  # of the days below
    spans: dict[str, list[tuple[str, int]]]  # by name: first days, and lengths in days


def fortnights(*days):
    return [(day, 14) for day in days]


def months(*names):
    return [(f"{name}-01", pd.Period(name).days_in_month) for name in names]


SITES = {
    "offenbach": RealSite(
        "offenbach-2023.csv",
        "UTC",
        {
            "main": fortnights("2023-02-06", "2023-04-17", "2023-07-24", "2023-11-06"),
            "held-out": fortnights("2023-06-19", "2023-10-16"),
        },
    ),
    "steel": RealSite(
        "steel-2018.csv",
        "Asia/Seoul",
        {"main": fortnights("2018-03-05"), "months": months("2018-03", "2018-04", "2018-05", "2018-06")},
    ),
    "ucsd": RealSite(
        "ucsd-2019.csv",
        "America/Los_Angeles",
        {"main": fortnights("2019-06-03"), "months": months("2019-06", "2019-07")},
    ),
    "solarhome": RealSite("solarhome-2011.csv", "UTC", {"main": [("2011-11-29", 30)]}),
}


def figures(result):
    """Each controller's cost, with iesd's unmet load and re-plans."""
    costs = {name: run.cost for name, run in (result.rules | result.controllers).items()}
    return costs | {"unmet_kwh": sum(result.iesd.unmet_kwh.values()), "replans": result.loop.replans}


def line(label, row):
    captured = (row["rule"] - row["iesd"]) / (row["rule"] - row["hindsight"])
    return f"{label:10}  " + "  ".join(f"{name} {row[name]:,.2f}" for name in row.index) + f"  {captured:.1%}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("site", choices=SITES)
    parser.add_argument("--spans", choices=["main", "held-out", "months"], default="main")
    parser.add_argument("--forecast", choices=["perfect", "builtin"], default="builtin")
    parser.add_argument("--plant", choices=PLANTS, default="ideal")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="overrides the site")
    arguments = parser.parse_args()
    site = SITES[arguments.site]
    faults = PLANTS[arguments.plant]
    if arguments.spans not in site.spans:
        sys.exit(f"{arguments.site} has the spans {', '.join(site.spans)}")
    if not (path := REFERENCE / "data" / site.data).exists():
        sys.exit(f"third-party data {path.name} is absent; set REFERENCE_DIR to its folder")
    logs.configure(logging.ERROR)
    data = pd.read_csv(path, index_col=0, parse_dates=True)
    settings = load_settings(ROOT / f"tests/cases/{arguments.site}.toml", Overrides(arguments.set))
    settings = settings.model_copy(update={"carbon": settings.carbon.model_copy(update={"ladder": None})})
    settings = for_backtest(settings, arguments.forecast, list(data))
    rows = []
    for seed, (day, days) in enumerate(site.spans[arguments.spans]):
        first = pd.Timestamp(day, tz=site.timezone)
        start, end = (int(time.timestamp()) for time in (first, first + pd.DateOffset(days=days)))
        recording = recording_of(settings, data, start, end)
        result = run_backtest(settings, recording, faults=faults and replace(faults, seed=seed))
        rows.append(pd.Series(figures(result)))
        print(
            line(day, rows[-1]),
            "of an optimum" if result.perfect_foresight_is_optimum else "of a bound",
            flush=True,
        )
    print(line("together", sum(rows)))


if __name__ == "__main__":
    main()
