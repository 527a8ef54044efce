"""The forecasts themselves, on series whose rule is known."""

import subprocess
import sys
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from daemon.forecasting.history import History
from daemon.forecasting.model import Model
from daemon.forecasting.profiles import profile_forecast
from ies_model.core.window import Window
from ies_model.state import State
from tests.daemon.rig import at

MONDAY = at("2024-01-01T00:00Z")
DAYS = 30


def history(values, step_s=3600, **regressors):
    times = MONDAY + step_s * np.arange(len(values))
    return History(
        Window(times, step_s, ZoneInfo("UTC"), {}, State(), 1), np.array(values, float), regressors
    )


def next_day(truth, step_s=3600, **regressors):
    """Learn from all but the last day, and forecast that."""
    day = 86400 // step_s
    model = Model(
        history(truth[:-day], step_s, **{name: values[:-day] for name, values in regressors.items()})
    )
    return model.forecast(history([*truth[:-day], *[np.nan] * day], step_s, **regressors))[-day:]


def office(days, steps_per_hour=1):
    """A load of 100 kW that rises to 300 kW in office hours."""
    hours = np.arange(days * 24 * steps_per_hour) // steps_per_hour
    return 100.0 + 200 * ((hours % 24 >= 8) & (hours % 24 < 17) & (hours // 24 % 7 < 5))


def wandering(steps, keeps, seed=1):
    """An AR(1) process, in which each value keeps this share of the one before."""
    values = np.random.default_rng(seed).normal(size=steps)
    for step in range(1, steps):
        values[step] += keeps * values[step - 1]
    return values


@pytest.mark.parametrize(("days", "steps_per_hour"), [(27, 1), (29, 1), (29, 4)])
def test_a_saturday_and_a_monday_differ_from_the_day_before(days, steps_per_hour):
    truth = office(days, steps_per_hour)
    forecast = next_day(truth, 3600 // steps_per_hour)
    assert forecast == pytest.approx(truth[-len(forecast) :], abs=10)


def test_a_regressor_foretells_a_cold_day():
    temperature = 8 + wandering(DAYS * 24, 0.95)
    temperature[-24:] = temperature.min() - 1
    heat = 400 - 15 * temperature
    assert np.abs(next_day(heat, temperature=temperature) - heat[-24:]).mean() < 15
    assert np.abs(next_day(heat) - heat[-24:]).mean() > 50


@pytest.mark.parametrize(("keeps", "least", "most"), [(0.9, 60, 110), (0, -15, 15)])
def test_the_latest_error_carries_on_as_far_as_errors_have_lasted(keeps, least, most):
    truth = 300 + 10 * wandering(DAYS * 24, keeps)
    model = Model(history(truth[:-48]))
    recent = np.append(truth[:-24], [np.nan] * 24)
    usual = model.forecast(history(recent))[-24:]
    recent[-25] += 100
    rise = model.forecast(history(recent))[-24:] - usual
    assert least < rise[0] < most
    assert abs(rise[-2]) < 30


def test_a_late_shift_does_not_multiply_the_next_day():
    """Each day is busier or quieter as a whole, so the correction learns to carry a ratio on."""
    truth = (office(DAYS) - 95) * np.exp(0.3 * wandering(DAYS * 24, 0.95) / 3)
    recent = np.append(truth[:-24], [np.nan] * 24)
    recent[-28:-24] = 200  # where 5 kW is usual
    assert Model(history(truth[:-48])).forecast(history(recent))[-24:].max() <= truth[:-24].max()
    assert profile_forecast(history(recent))[-24:].max() <= 1.1 * truth[:-24].max()


def test_pv_is_zero_at_night_and_never_negative():
    sun = np.maximum(np.sin((np.arange(DAYS * 24) % 24 - 6) * np.pi / 12), 0).round(6)
    pv = 300 * sun * np.repeat(np.random.default_rng(2).uniform(0.1, 1, DAYS), 24)
    forecast = next_day(pv)
    assert (forecast[sun[-24:] == 0] == 0).all()
    assert forecast.min() == 0
    assert forecast[12] > 50


def test_gaps_and_an_empty_regressor_do_no_harm():
    truth = office(29)
    with_gaps = np.where(np.random.default_rng(3).random(len(truth)) < 0.2, np.nan, truth)
    assert next_day(with_gaps, sensor=np.full(len(truth), np.nan)) == pytest.approx(truth[-24:], abs=15)


@pytest.mark.parametrize("value", [0, 80, -5])
def test_a_constant_stays(value):
    assert next_day(np.full(20 * 24, value)) == pytest.approx([value] * 24, abs=1e-6)


def test_the_profile_adds_the_latest_error_which_halves_in_three_hours():
    values = np.append(office(2), [np.nan] * 24)
    values[47] += 40
    forecast = profile_forecast(history(values))[48:]
    assert forecast[2] == pytest.approx(120)
    assert forecast[11] == pytest.approx(302.5)


def test_the_profile_of_a_single_value_is_that_value():
    assert profile_forecast(history([70, np.nan, np.nan])).tolist() == [70, 70, 70]


def test_the_service_loads_scikit_learn_only_to_learn_and_never_pandas():
    script = """
import sys, zoneinfo, numpy as np, daemon.control.cycle
from daemon.forecasting.model import History, Model, Window
print("sklearn" in sys.modules)
steps = np.arange(400)
Model(History(Window(3600 * steps, 3600, zoneinfo.ZoneInfo("UTC"), {}, None, 1), np.sin(steps), {}))
print("sklearn" in sys.modules, "pandas" in sys.modules)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout.split() == ["False", "True", "False"], run.stderr
