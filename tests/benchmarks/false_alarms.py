"""Warnings of wrong units on sound, measured data: python -m tests.benchmarks.false_alarms"""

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
    settings, frame = load_settings(site), pd.read_csv(data, index_col=0, parse_dates=True)
    frame = frame.resample(f"{settings.horizon.step_minutes}min").ffill()
    times, series = seconds(frame.index), {name: frame[name].to_numpy() for name in settings.series}
    hour, ahead = 3600 // settings.horizon.step_s, settings.horizon.steps
    past = 24 * hour * settings.inputs.history_days

    def window(first, steps):
        own = {name: values[first : first + steps] for name, values in series.items()}
        return settings.window(int(times[first]), steps, own, State())

    said, cycle_s = plausibility_warnings(settings, window(0, len(times)), {}), []
    for now in range(past, len(times) - ahead, EVERY_HOURS * hour):
        said += plausibility_warnings(settings, window(now, ahead), {})
        span, read = window(now - past, past + ahead), {}
        for name, values in span.series.items():
            read[f"forecast.{name}"] = values
            read[f"actual.{name}"] = np.where(span.times < times[now], values, np.nan)
        began = process_time()
        screened(settings, span, read, int(times[now]), said)
        cycle_s.append(process_time() - began)
    cycle_ms = 1000 * np.mean(cycle_s)
    print(f"{site.stem:15}{len(cycle_s):5} horizons, {len(said)} warnings, {cycle_ms:.1f} ms a cycle")
    for warning, count in Counter(said).most_common(4):
        print(f"  {count} × {warning}")


if __name__ == "__main__":
    for site, data in SITES:
        judge(site, REFERENCE / f"data/{data}.csv")
