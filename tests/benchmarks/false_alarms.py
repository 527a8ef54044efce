"""Warnings of wrong units on valid, measured data: python -m tests.benchmarks.false_alarms"""

from collections import Counter
from time import process_time

import numpy as np
import pandas as pd

from daemon.inputs.plausibility.checks import plausibility_warnings
from daemon.inputs.plausibility.screening import screened
from daemon.settings.site_file import example, load_settings
from ies_model.planning.forecast import seconds
from ies_model.state import State
from tests.support import REFERENCE

EVERY_HOURS = 5  # so that horizons begin at every time of day
SITES = [
    (REFERENCE / "cases/offenbach.toml", "offenbach-2023"),
    (example("campus.toml"), "offenbach-2023"),
    (example("trigeneration.toml"), "offenbach-2023"),
    (REFERENCE / "sites/three-engines.toml", "offenbach-2023"),
    (REFERENCE / "sites/steel.toml", "steel-2018"),
    (REFERENCE / "sites/ucsd.toml", "ucsd-2019"),
    (REFERENCE / "sites/solarhome.toml", "solarhome-2011"),
]


def judge(site, data):
    """Run the plausibility checks on many horizons of a site's data, and print what they warn of."""
    settings = load_settings(site)
    frame = pd.read_csv(data, index_col=0, parse_dates=True)
    frame = frame.resample(f"{settings.horizon.step_minutes}min").ffill()
    times = seconds(frame.index)
    series = {name: frame[name].to_numpy() for name in settings.series}
    steps_per_hour = 3600 // settings.horizon.step_s
    ahead = settings.horizon.steps
    past = 24 * steps_per_hour * settings.inputs.history_days

    def window(first, steps):
        sliced = {name: values[first : first + steps] for name, values in series.items()}
        return settings.window(int(times[first]), steps, sliced, State())

    warnings = plausibility_warnings(settings, window(0, len(times)), {})
    cycle_s = []
    for now in range(past, len(times) - ahead, EVERY_HOURS * steps_per_hour):
        warnings += plausibility_warnings(settings, window(now, ahead), {})
        span = window(now - past, past + ahead)
        read = {}
        for name, values in span.series.items():
            read[f"forecast.{name}"] = values
            read[f"actual.{name}"] = np.where(span.times < times[now], values, np.nan)
        began = process_time()
        screened(settings, span, read, int(times[now]), warnings)
        cycle_s.append(process_time() - began)
    cycle_ms = 1000 * np.mean(cycle_s)
    print(f"{site.stem:15}{len(cycle_s):5} horizons, {len(warnings)} warnings, {cycle_ms:.1f} ms a cycle")
    for warning, count in Counter(warnings).most_common(4):
        print(f"  {count} × {warning}")


if __name__ == "__main__":
    for site, data in SITES:
        judge(site, REFERENCE / f"data/{data}.csv")
