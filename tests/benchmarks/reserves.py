"""Sells 100 kW of aFRR each way on Offenbach's four fortnights, and checks the reserve and its income.

Run it with: python -m tests.benchmarks.reserves

It needs offenbach-2023.csv and markets-2023.csv under $REFERENCE_DIR/data.
"""

import logging
import sys
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pandas as pd

from daemon import logs
from daemon.ledger.booking.pricing import Pricing
from daemon.settings.site_file import Overrides, load_settings
from daemon.simulation.carrier_values import CarrierValues
from daemon.simulation.closed_loop import run_closed_loop
from daemon.simulation.known_ahead import for_backtest
from daemon.simulation.recording import no_progress, recording_of
from daemon.simulation.score import score
from ies_model.operation import as_fields
from tests.benchmarks.savings import SITES
from tests.support import REFERENCE, ROOT

KW = 100
PUBLISHED = "series.electricity_price.published_at=13:00"
RESERVE = (
    f"reserves.afrr={{ carrier = 'electricity', devices = ['battery'], up_kw = {KW}, down_kw = {KW}, "
    "price_up_per_kw_hour = { series = 'afrr_up', scale = 0.001 }, "
    "price_down_per_kw_hour = { series = 'afrr_down', scale = 0.001 } }"
)
# The reserve needs an SoC of at least 0.33, so the site's 0.3 would miss it in the first hour.
START_SOC = "devices.battery.soc_final=0.4"


@contextmanager
def booked_entries():
    """Collects the ledger's latest entry for each step."""
    entries, price = {}, Pricing.entry

    def noted(*arguments):
        entry = price(*arguments)
        entries[entry.start] = entry
        return entry

    with patch.object(Pricing, "entry", noted):
        yield entries


def run(data, day, days, *assignments):
    settings = load_settings(ROOT / "tests/cases/offenbach.toml", Overrides([PUBLISHED, *assignments]))
    settings = settings.model_copy(update={"carbon": settings.carbon.model_copy(update={"ladder": None})})
    settings = for_backtest(settings, "builtin", list(data))
    start = int(pd.Timestamp(day, tz="UTC").timestamp())
    recording = recording_of(settings, data, start, start + days * 86400)
    window = recording.window(settings)
    loop = run_closed_loop(settings, recording, no_progress)
    return score(settings, as_fields(loop.steps), window, CarrierValues(settings, window)), window


def is_held(fields):
    """In each step, by the site file's figures and none of iesd's code."""
    battery, grid = fields["battery"], fields["grid"]
    stored_kwh = 450 * np.append(0.4, battery["soc"])
    has_energy = (stored_kwh >= 45 + KW / 0.95 - 1e-3) & (stored_kwh <= 405 - KW * 0.95 + 1e-3)
    has_power = np.maximum(battery["charge_kw"], battery["discharge_kw"]) <= 200 - KW + 1e-3
    has_room = (grid["import_kw"] <= 1200 - KW + 1e-3) & (grid["export_kw"] <= 500 - KW + 1e-3)
    return has_energy[:-1] & has_energy[1:] & has_power & has_room


def main():
    paths = [REFERENCE / "data" / name for name in ("offenbach-2023.csv", "markets-2023.csv")]
    if not all(path.exists() for path in paths):
        sys.exit("third-party data is absent; set REFERENCE_DIR to its folder")
    logs.configure(logging.ERROR)
    data = pd.concat([pd.read_csv(path, index_col=0, parse_dates=True) for path in paths], axis=1)
    rows = []
    for day, days in SITES["offenbach"].spans["main"]:
        with booked_entries() as entries:
            sold, window = run(data, day, days, START_SOC, RESERVE)
        by_hand = KW * (window.series["afrr_up"] + window.series["afrr_down"]) / 1000
        row = {
            "steps": window.steps,
            "held": is_held(sold.fields).sum(),
            "by_hand": by_hand.sum(),
            "scored": -sold.cost_parts["reserves"].sum(),
            # No cycle follows the last step, so the ledger lacks it.
            "ledger_less_hand": -sum(entry.cost["reserves"] for entry in entries.values())
            - by_hand[:-1].sum(),
            "cost": sold.cost,
            "cost_without": run(data, day, days)[0].cost,
        }
        rows.append(pd.Series(row, name=day))
        print(day, rows[-1].round(2).to_dict(), flush=True)
    print("together", sum(rows).round(2).to_dict())


if __name__ == "__main__":
    main()
