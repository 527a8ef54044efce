"""What valuing a bonus's budget gains on months of the Offenbach data, against first come, first served.

python -m tests.benchmarks.bonus [--forecast perfect] [MONTH ...]
"""

import argparse
import logging
import sys
from unittest.mock import patch

import numpy as np
import pandas as pd

from daemon import logs
from daemon.inputs.bonus_budget import BudgetOutlook
from daemon.settings.site_file import Overrides, load_settings
from daemon.simulation.carrier_values import CarrierValues
from daemon.simulation.closed_loop import run_closed_loop
from daemon.simulation.known_ahead import for_backtest
from daemon.simulation.perfect_foresight import run_perfect_foresight
from daemon.simulation.recording import no_progress, recording_of
from daemon.simulation.score import score
from ies_model.core.calendar import period
from ies_model.operation import as_fields
from tests.support import REFERENCE, ROOT

DATA = REFERENCE / "data/offenbach-2023.csv"

BONUS = 'devices.chp.bonus={ per_kwh = 0.08, full_load_hours = 250, settlement = "month" }'


def compare(settings, recording):
    """A table row: the costs without and with the budget's value, and against perfect foresight."""
    window = recording.window(settings)
    carrier_values = CarrierValues(settings, window)

    def rolling():
        steps = run_closed_loop(settings, recording, no_progress).steps
        return score(settings, as_fields(steps), window, carrier_values)

    iesd = rolling()
    with patch.object(BudgetOutlook, "added", lambda _, state, *others: state):
        first_come = rolling()
    best = run_perfect_foresight(settings, window, carrier_values, iesd.fields)
    found = best.score.cost - np.sum(best.score.cost_parts.get("unproven", 0))
    shares = [
        (first_come.cost - iesd.cost) / (first_come.cost - target) for target in (found, best.score.cost)
    ]
    rolled = f"{first_come.cost:10,.1f} {iesd.cost:9,.1f}"
    return f"{rolled} {found:10,.1f} {shares[0]:8.1%} {best.score.cost:9,.1f} {shares[1]:8.1%}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--forecast", choices=["perfect", "builtin"], default="builtin")
    parser.add_argument("months", nargs="*", default=["2023-03", "2023-10"], metavar="MONTH")
    arguments = parser.parse_args()
    if not DATA.exists():
        sys.exit(f"third-party data {DATA.name} is absent; set REFERENCE_DIR to its folder")
    logs.configure(logging.ERROR)
    data = pd.read_csv(DATA, index_col=0, parse_dates=True)
    site = load_settings(ROOT / "tests/cases/offenbach.toml", Overrides([BONUS]))
    settings = for_backtest(site, arguments.forecast, list(data))
    print("month   first come      iesd  hindsight captured     bound captured")
    for month in arguments.months:
        start, end = period(pd.Timestamp(f"{month}-15", tz="UTC").timestamp(), "month", site.zone)
        print(month, compare(settings, recording_of(settings, data, start, end)), flush=True)


if __name__ == "__main__":
    main()
