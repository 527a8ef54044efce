"""Step means of series, power meters and energy counters."""

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose

from daemon.inputs.averaging import counter_held, series_held
from daemon.inputs.meter_means import meter_means


def series(minutes, values, edges):
    """Each step's mean and its known share. Times are in minutes."""
    times = np.round(60 * np.array(minutes)).astype(int)
    return series_held(times, np.array(values, float), 60 * (edges[1] - edges[0])).means(60 * np.array(edges))


def test_quarter_hours_are_averaged_into_hours():
    assert_allclose(series(range(0, 120, 15), [1, 2, 3, 6, 0, 0, 0, 4], [0, 60, 120]), [[3, 1], [1, 1]])


def test_an_hourly_value_holds_for_its_own_hour_and_no_longer():
    assert_allclose(series([0, 60], [1, 2], range(0, 150, 15))[0], [1, 1, 1, 1, 2, 2, 2, 2, nan])


def test_stamps_a_few_seconds_off_stay_in_their_step():
    assert_allclose(series([-0.05, 60.1, 119.9], [1, 2, 3], [0, 60, 120, 180]), [[1, 2, 3], [1, 1, 1]])


def test_missing_rows_stay_gaps_even_around_a_lone_value():
    means, _ = series([0, 60, 120, 180, 300, 420], [1, 1, 1, 1, 5, 7], range(0, 540, 60))
    assert_allclose(means, [1, 1, 1, 1, nan, 5, nan, 7])


def test_a_series_may_change_its_interval():
    means, covered = series([0, 15, 30, 45, 60, 120, 180, 240], [1, 1, 1, 1, 2, 3, 4, 5], range(0, 360, 60))
    assert_allclose([means, covered], [[1, 2, 3, 4, 5], [1] * 5])


def test_a_daily_price_holds_for_a_day():
    assert_allclose(series([0, 1440], [1, 2], [1380, 1440, 1500])[0], [1, 2])


@pytest.mark.parametrize(
    ("readings", "mean", "whole"),
    [
        ({5: 100, 25: 200, 45: 600}, 300, True),
        ({-1: 900, 59: 100}, 100, True),
        ({0: 100, 45: 400}, 175, True),
        ({-10: 600, 10: 0, 20: 0, 50: 60}, 110, True),
        (dict.fromkeys(range(-30, 10), 100), 100, False),
        ({-5: 100, 60: 100}, nan, False),
    ],
    ids=["evenly sampled", "one a step", "uneven", "carried into the step", "falls silent", "none"],
)
def test_a_meters_mean_over_an_hour(readings, mean, whole):
    means, complete = meter_means(
        60 * np.array(list(readings)), np.array(list(readings.values()), float), np.array([0, 3600])
    )
    assert_allclose(means, [mean])
    assert complete[0] == whole


@pytest.mark.parametrize(
    ("totals", "power"),
    [
        ([1000, 1010, 1030, 1060], [10, 20, 30]),
        ([1000, 1010, 4, 14], [10, 4, 10]),
        ([1000, 1010, 0, 1030], [10, 10, 10]),
        ([1000, 1000, 999.9, 1010], [0, 5, 5]),
        ([1000, 1010, 400, 410], [10, nan, 10]),
        ([1000, nan, nan, 1030], [10, 10, 10]),
        ([10, 20, 5, 12, 22], [10, 5, 7, 10]),
        ([1000, 1010, 4, 14, 1040], [10, 10, 10, 10]),
        ([1000, 1010, 4, 14, 0, 34], [10, 4, 10, 10, 10]),
    ],
    ids=[
        "plain",
        "reset",
        "a passing zero",
        "rounding",
        "new meter",
        "gap",
        "reset and caught up",
        "counts from zero for a while",
        "a passing zero after a reset",
    ],
)
def test_a_counter_gives_power(totals, power):
    edges = 3600 * np.arange(len(totals))
    assert_allclose(counter_held(edges, np.array(totals, float)).means(edges)[0], power)
