"""What history says of the peak-shaving ceiling, the reserve and the charge target."""

import numpy as np
import pytest

from daemon.forecasting.charge_target import SupplyTerms, charge_target_kwh
from daemon.forecasting.peak_shaving import (
    CeilingOptimiser,
    PooledStorage,
    RestOfDay,
    needed_kwh,
    peaks_under,
)
from tests.daemon.rig import HOUR, T0

STORAGE = PooledStorage(100, 100, 100, 1)
DAY = np.array([[100.0, 100, 300, 300, 100, 100]])
ALWAYS = np.ones(DAY.shape, dtype=bool)


def test_too_low_a_ceiling_empties_the_storage_before_the_spike_ends():
    assert peaks_under(DAY, ALWAYS, np.array([200.0, 250, 280, 400]), STORAGE, 1).tolist() == [
        [300, 250, 280, 400]
    ]


def test_hours_that_are_not_billed_set_no_peak():
    is_billed = np.array([[True, True, False, True, True, True]])
    assert peaks_under(DAY, is_billed, np.array([200.0]), STORAGE, 1).tolist() == [[200]]


def test_the_energy_that_a_ceiling_needs_counts_what_can_be_charged_before():
    assert needed_kwh(DAY, ALWAYS, 260, STORAGE._replace(charge_kw=30), 1).tolist() == [[50, 80, 40, 0, 0, 0]]


@pytest.fixture
def optimiser():
    """An optimiser for four weeks, each with one day that is 100 kW heavier."""
    days = np.tile(DAY, (28, 1)) + 100 * (np.arange(28) % 7 == 0)[:, None] * (DAY > 100)
    return CeilingOptimiser(days, np.ones(days.shape, dtype=bool), np.ones(28), STORAGE, 1)


def test_the_ceiling_is_what_the_days_left_will_reach_anyway(optimiser):
    assert optimiser.best_kw(25, 0) == pytest.approx(350, abs=3)
    assert optimiser.best_kw(1, 0) == pytest.approx(250, abs=3)
    assert optimiser.best_kw(25, 380) == 380


def test_a_light_last_day_lowers_the_ceiling(optimiser):
    assert optimiser.best_kw(1, 0, RestOfDay(DAY - 50, ALWAYS, 100)) == pytest.approx(200, abs=3)


@pytest.mark.parametrize(("dull_days", "target_kwh"), [(3, 20), (7, 80)])
def test_it_buys_for_the_dull_day_only_if_that_is_likely_enough_to_pay(dull_days, target_kwh):
    """Power costs 1 now and 2 later."""
    scenarios = np.array([[20, 60, -100]] * dull_days + [[20, -100, -100]] * (10 - dull_days), dtype=float)
    terms = SupplyTerms(np.full(3, 2.0), np.zeros(3), np.full(3, 500.0), np.zeros(3), 0)
    assert charge_target_kwh(scenarios, terms, STORAGE, 1, 1) == target_kwh


@pytest.mark.parametrize("forecast", ["builtin", "provided"])
def test_a_cycle_keeps_the_battery_for_a_spike_that_no_forecast_shows(make_rig, forecast):
    keys = ["devices.chp.in_service=0", "devices.grid.demand_charge.price_per_kw=50", "horizon.hours=12"]
    rig = make_rig(*keys, f"series.power.forecast={forecast}", "devices.battery.regulation=plant")
    power = np.full((28, 24), 200.0)
    power[np.arange(28), np.random.default_rng(0).integers(3, 9, 28)] = 300
    rig.series(T0 - 28 * 24 * HOUR, "actual", power=power.ravel().tolist())
    rig.steady()
    rig.series(T0, price=[0.3] * 10 + [0.1] * 9)
    rig.ready()
    outcome = rig.run(T0)
    battery = outcome.decision.step["battery"]
    assert battery["peak_max_kw"] == pytest.approx(250, abs=3)
    assert outcome.decision.plan.devices["battery"]["soc"][:7].min() >= 0.1 + 47 / 200


@pytest.mark.parametrize("regulation", ["plant", "fixed"])
@pytest.mark.parametrize(("days", "most_kw"), [(28, 255), (0, 200 + 600 / 12)])
def test_a_cycle_does_not_charge_up_to_a_peak_that_is_only_forecast(make_rig, regulation, days, most_kw):
    keys = ["devices.chp.in_service=0", "devices.grid.demand_charge.price_per_kw=50", "horizon.hours=12"]
    rig = make_rig(*keys, f"devices.battery.regulation={regulation}")
    if days:
        rig.series(T0 - days * 24 * HOUR, "actual", power=([200.0] * 23 + [300.0]) * days)
    rig.steady()
    rig.series(T0, price=[0.1] + [0.3] * 18, power=[200.0] * 5 + [800.0] + [200.0] * 13)
    rig.ready()
    step = rig.run(T0).decision.step
    assert step["battery"]["charge_kw"] > 40
    assert step["grid"]["import_kw"] <= most_kw + 1e-6
