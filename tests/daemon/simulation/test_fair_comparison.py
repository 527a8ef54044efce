"""What keeps a backtest from flattering: other rules, finer data, and prices that come out late."""

import json

import numpy as np
import pandas as pd
import pytest

from daemon.simulation.backtest import run_backtest
from daemon.simulation.closed_loop import run_closed_loop
from daemon.simulation.recording import no_progress, with_detail
from daemon.simulation.reports.backtest_headline import headline
from tests.daemon.rig import HOUR, T0
from tests.daemon.simulation.test_backtest import backtest, frame, prepared  # noqa: F401

pytestmark = pytest.mark.slow
BATTERY_ALONE = ["devices.chp.in_service=0", "carbon.price_per_t=0", "devices.battery.charge_efficiency=1"]
WITH_BALANCING = [
    "devices.chp.in_service=0",
    "devices.battery.regulation=plant",
    "devices.grid.demand_charge.price_per_kw=5",
]


def test_a_timer_and_peak_shaving_are_tuned_on_the_days_before_the_span_alone():
    power = np.where(np.arange(24 * 9) % 24 == 12, 300.0, 200)
    data = frame(days_before=8, power=power, heat=100)
    changed = data.copy()
    changed.iloc[-24:, :2] = [0.2, 500]
    keys = [*BATTERY_ALONE, "devices.grid.demand_charge.price_per_kw=50", "horizon.hours=2"]
    one, other = (run_backtest(*prepared(version, "perfect", *keys)) for version in (data, changed))
    assert {name: baseline.settings for name, baseline in one.baselines.items()} == {
        name: baseline.settings for name, baseline in other.baselines.items()
    }
    assert one.baselines["peak_guard"].score.peak_import_kw["grid"] == pytest.approx(250, abs=2)
    assert one.to_dict()["baselines"]["timer"]["cost"] < one.rule.cost
    assert one.to_dict()["cheapest_rule"]["cost"] == min(run.cost for run in one.rules.values())


def test_the_headline_says_when_a_timer_beats_iesd():
    data = frame(days_before=8, power=200, heat=100)
    result = run_backtest(*prepared(data, "perfect", *BATTERY_ALONE, "horizon.hours=1"))
    assert headline(result).startswith("iesd loses: it costs")
    assert "more than the timer" in headline(result)
    assert result.baselines["timer"].score.cycles["battery"] == pytest.approx(0.9)


@pytest.mark.parametrize(("interval", "peak_kw"), [("", 225), (", interval_minutes = 15", 300)])
def test_the_plant_and_the_bill_run_at_the_datas_interval(backtest, interval, peak_kw):  # noqa: F811
    times = pd.to_datetime(T0 + 900 * np.arange(96), unit="s", utc=True).rename("time")
    data = pd.DataFrame({"price": 0.2, "power": np.tile([200, 300, 200, 200], 24), "heat": 100}, times)
    keys = [
        *BATTERY_ALONE,
        "devices.battery.in_service=0",
        f"devices.grid.demand_charge={{ price_per_kw = 2{interval} }}",
    ]
    _, out, _ = backtest(
        data, "--json", "--forecast=perfect", "--to=2024-03-12T04:00Z", *(f"--set={key}" for key in keys)
    )
    result = json.loads(out)
    assert result["interval_minutes"] == 15
    for name in ("rule", "iesd"):
        assert result["controllers"][name]["cost_parts"]["demand_charge"] == pytest.approx(2 * peak_kw)
        assert result["controllers"][name]["running_hours"] == {"chp": 0, "boiler": 4}


def test_a_price_is_known_only_once_it_is_published():
    data = frame(days_before=2, days=2)
    changed = data.copy()
    changed.iloc[48 + 23 :, 0] = 9  # from the next local midnight on
    keys = ["series.price.published_at=13:00", "horizon.hours=24", *BATTERY_ALONE]
    one, other = (
        run_closed_loop(*prepared(version, "perfect", *keys, hours=24), no_progress)
        for version in (data, changed)
    )
    assert one.setpoints[:12] == other.setpoints[:12]  # 13:00 in Berlin
    assert one.setpoints[12:23] != other.setpoints[12:23]
    assert one.warnings["forecast_filled"] == 12


def test_balancing_and_what_is_learnt_for_it_see_no_future_either():
    hourly = frame(days_before=20, days=2)
    fine = hourly.resample("30min").ffill()
    fine["power"] += np.random.default_rng(1).normal(0, 20, len(fine))
    changed = fine.copy()
    cut = pd.Timestamp(T0 + 25.5 * HOUR, unit="s", tz="UTC")  # past a midnight, in mid-step
    changed.loc[cut:, "power"] *= 1.5
    runs = []
    for data in (fine, changed):
        settings, recording = prepared(data.resample("h").mean(), "builtin", *WITH_BALANCING, hours=28)
        runs.append(run_closed_loop(settings, with_detail(settings, recording, data), no_progress))
    one, other = runs
    assert "peak_max_kw" in one.setpoints[0]["battery"]
    assert (one.setpoints[:26], one.steps[:51]) == (other.setpoints[:26], other.steps[:51])
    assert (one.setpoints[26] != other.setpoints[26], one.steps[51] != other.steps[51]) == (True, True)
