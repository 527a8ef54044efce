"""Series and time-of-use bands, on the site's clock."""

import time

import pytest

from tests.ies_model.tiny import case, grid, near, solve

NIGHT = {"night": {"price": 1, "hours": ["22:00-06:00"]}, "day": {"price": 2, "hours": ["06:00-22:00"]}}


def prices(bands, **settings):
    tiny = case({"grid": grid({"bands": bands})}, **settings)
    return tiny.window.values(tiny.site.devices["grid"].price).tolist()


def test_a_series_is_scaled_and_then_offset():
    tiny = case({"grid": grid({"series": "spot", "scale": 0.001, "offset": 0.05})}, {"electricity": 100})
    assert tiny._replace(forecast=tiny.forecast.assign(spot=200)).plan().cost.total == near(25)


def test_a_span_crosses_midnight_and_excludes_its_end():
    assert prices(NIGHT, start="2024-01-15T21:00Z", hours=10) == [2, *[1] * 8, 2]


def test_a_step_that_straddles_two_bands_gets_their_mean():
    bands = {"low": {"price": 1, "hours": ["00:00-00:15"]}, "high": {"price": 5, "hours": ["00:15-24:00"]}}
    assert prices(bands) == [4]


def test_bands_follow_the_local_weekday():
    week = {"price": 2, "weekdays": ["mon", "tue", "wed", "thu", "fri"]}
    bands = {"week": week, "weekend": {"price": 1, "weekdays": ["sat", "sun"]}}
    assert prices(bands, start="2024-01-19T23:00+08:00", timezone="Asia/Shanghai", hours=2) == [2, 1]


def test_bands_follow_the_local_month():
    bands = {"winter": {"price": 2, "months": [12, 1]}, "rest": {"price": 1, "months": list(range(2, 12))}}
    assert prices(bands, start="2024-01-31T23:00-05:00", timezone="America/New_York", hours=2) == [2, 1]


@pytest.mark.parametrize(
    ("midnight", "expected"),
    [
        ("2024-03-31T00:00+01:00", [1] * 5 + [2] * 16 + [1] * 3),
        ("2024-10-27T00:00+02:00", [1] * 7 + [2] * 16 + [1] * 1),
    ],
)
def test_across_a_clock_change_the_horizon_is_24_elapsed_hours_on_local_tariffs(midnight, expected):
    settings = {"start": midnight, "timezone": "Europe/Berlin", "hours": 24}
    plan = solve({"grid": grid({"bands": NIGHT})}, {"electricity": 1}, **settings)
    assert plan.accounts.cost["energy"] == near(expected)


@pytest.fixture(params=["America/Los_Angeles", "Pacific/Kiritimati"])
def foreign_host(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", request.param)
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(("zone", "offset"), [("Asia/Kolkata", "+05:30"), ("Asia/Kathmandu", "+05:45")])
def test_steps_line_up_with_local_tariff_hours_whatever_the_hosts_zone(foreign_host, zone, offset):
    settings = {"start": f"2024-01-15T05:00{offset}", "timezone": zone, "hours": 2}
    tiny = case({"grid": grid({"bands": NIGHT})}, {"electricity": 1}, **settings)
    plan = tiny.plan()
    assert plan.accounts.cost["energy"] == near([1, 2])
    assert tiny.site.step_start(plan.times[0] + 3599) == plan.times[0]
