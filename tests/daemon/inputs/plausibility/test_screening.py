"""In a cycle, values in another unit become gaps."""

import json

import numpy as np
import pytest

from tests.daemon.rig import HOUR, SMALL, T0

WAVE = np.sin((np.arange(24) - 6) * np.pi / 12)
USUAL = {
    "price": 0.2 + 0.1 * WAVE,
    "power": 200 + 50 * WAVE,
    "heat": 150 - 50 * WAVE,
    "pv": 100 * np.maximum(WAVE, 0).round(3),
}
PV = 'devices.pv={type = "renewable", available_kw = {series = "pv"}}'
THREE_DAYS_AGO = T0 - 72 * HOUR


@pytest.fixture
def run(make_rig):
    """A cycle of a day's horizon, after three usual days. Each keyword gives a factor for the four days."""

    def run(*assignments, actual=None, **factors):
        rig = run.rig = make_rig(PV, "horizon.hours=24", *assignments)
        rig.ready()
        rig.series(
            THREE_DAYS_AGO,
            **{name: (np.tile(day, 4) * factors.get(name, 1)).tolist() for name, day in USUAL.items()},
        )
        for name, factor in (actual or {}).items():
            rig.series(THREE_DAYS_AGO, "actual", **{name: (np.tile(USUAL[name], 3) * factor).tolist()})
        outcome = rig.run(T0)
        return outcome.window.series, [w for w in outcome.warnings if w.startswith("implausible")]

    return run


def between(first, last, factor):
    """The factor for these hours of the horizon."""
    hours = np.arange(-72, 24)
    return np.where((hours >= first) & (hours < last), factor, 1)


@pytest.mark.parametrize(
    ("name", "factor"),
    [
        *((name, between(0, 24, factor)) for name in USUAL for factor in (1000, 0.001)),
        ("power", between(5, 8, 1000)),
        ("power", between(20, 24, 0.001)),
        ("price", between(23, 24, 1000)),
        ("pv", between(-24, 24, 1000)),
    ],
)
def test_a_feed_that_jumps_is_not_planned_on(run, name, factor):
    series, (warning,) = run(**{name: factor})
    assert series[name] == pytest.approx(USUAL[name], rel=0.1, abs=1e-6)
    assert warning.startswith(f"implausible: series.{name} (for ")
    assert warning.endswith("those values are not used")


def test_a_feed_that_was_put_right_is_accepted(run):
    series, (warning,) = run(power=between(-72, 0, 1000) * 1.1)
    assert series["power"] == pytest.approx(1.1 * USUAL["power"])
    assert warning.endswith("the earlier values are not used")


def test_a_feed_that_was_put_right_a_step_ago_raises_no_more_warning(run):
    assert run(power=between(-5, -1, 1000))[1] == []


@pytest.mark.parametrize(
    ("name", "factor"),
    [
        ("price", between(17, 19, 100)),
        ("price", between(10, 24, 0.001)),
        ("heat", between(-72, 0, 0.01)),
        ("pv", between(0, 24, 0.01)),
    ],
    ids=["a price spike", "hours of free power", "the heating season begins", "snow"],
)
def test_what_can_truly_happen_is_planned_on(run, name, factor):
    series, warnings = run(**{name: factor})
    assert (series[name], warnings) == (pytest.approx(USUAL[name] * factor[72:]), [])


@pytest.mark.parametrize(
    ("bound", "name", "factor", "hint"),
    [
        ("series.power.max=400", "power", 3, "beyond its max of 400"),
        ("series.power.min=100", "power", 0.2, "beyond its min of 100"),
        ("devices.pv.rated_kw=120", "pv", 3, "devices.pv.available_kw is above its rated_kw"),
    ],
)
def test_a_value_outside_what_is_stated_is_a_gap(run, bound, name, factor, hint):
    series, (warning,) = run(bound, **{name: between(12, 13, factor)})
    assert series[name] == pytest.approx(USUAL[name], rel=0.05, abs=1e-6)
    assert hint in warning


def test_a_forecast_is_compared_with_what_was_measured(run):
    _, (warning,) = run(actual={"power": 0.25})
    assert "forecast at 4 times its actual: likely the actual is in kWh per quarter-hour" in warning


def test_check_warns(run, cli):
    run("devices.gas.price=5", power=between(0, 24, 1000))
    code, out, _ = cli("check", SMALL, "--at", "2024-03-12T00:00Z", *run.rig.flags)
    assert code == 0
    assert "implausible: devices.gas.price" in out
    assert "implausible: series.power" in out


@pytest.mark.slow
def test_backtest_warns(cli, tmp_path):
    rows = (f"2024-03-12T{hour:02}:00Z,200,200,150" for hour in range(24))
    (tmp_path / "day.csv").write_text("\n".join(["time,price,power,heat", *rows]))
    code, out, _ = cli("backtest", SMALL, "--data", tmp_path / "day.csv", "--json", "--forecast", "perfect")
    assert code == 0
    assert json.loads(out.splitlines()[-1])["warnings"][0].startswith(
        "implausible: devices.grid.price is about 200 EUR/kWh"
    )


def test_two_hourly_values_before_quarter_hours_hold_for_their_hours(make_rig):
    rig = make_rig("horizon.step_minutes=15", "horizon.hours=3")
    rig.series(T0, price=[0.3, 0.4])
    rig.series(T0 + 2 * HOUR, every=900, price=[0.1] * 8)
    assert rig.run(T0).window.series["price"].tolist() == [0.3] * 4 + [0.4] * 4 + [0.1] * 4
