"""Sums, curves, dates and holidays, and the keys that take them."""

from dataclasses import replace

import numpy as np
import pytest

from ies_model import InputError, Planner, Site
from ies_model.operation import rule_based_step
from tests.ies_model.tiny import (
    boiler,
    case,
    chp,
    converter,
    gas,
    grid,
    heat_pump,
    near,
    solve,
    steps,
    storage,
    supply,
)

WORKDAYS = ["mon", "tue", "wed", "thu", "fri"]
FIRST_HOUR = {
    "bands": {"red": {"price": 3, "hours": ["00:00-01:00"]}, "green": {"price": 0, "hours": ["01:00-24:00"]}}
}
NEW_TARIFF = {"dated": [{"from": "2023-01-01", "value": 1}, {"from": "2024-01-16", "value": [2, 0.5]}]}


def prices(price, **settings):
    return solve({"grid": grid(price)}, {"electricity": 1}, **settings).accounts.cost["energy"]


def test_a_battery_follows_the_sum_and_not_the_spot_price_alone():
    devices = {"grid": grid([steps(1, 2), FIRST_HOUR, 0.5]), "battery": storage()}
    plan = solve(devices, {"electricity": 100}, state={"battery": {"soc": 1}})
    assert plan.devices["grid"]["import_kw"] == near([0, 100])
    assert plan.cost.total == near(250)


def test_a_curve_is_straight_between_its_points_flat_beyond_and_comes_before_scale_and_offset():
    tiny = case(
        {"grid": grid({"series": "x", "curve": [[0, 1], [10, 3]], "scale": 2, "offset": 1})},
        {"electricity": 1},
        hours=3,
    )
    plan = tiny._replace(forecast=tiny.forecast.assign(x=[-5, 5, 50])).plan()
    assert plan.accounts.cost["energy"] == near([3, 5, 7])


def test_a_dated_value_begins_at_local_midnight():
    assert prices(NEW_TARIFF, start="2024-01-15T23:00+09:00", timezone="Asia/Tokyo", hours=2) == near(
        [1, 2.5]
    )


def test_a_time_before_the_first_date_is_refused_and_in_a_running_cycle_warned_of():
    early = case({"grid": grid(NEW_TARIFF)}, {"electricity": 1}, start="2022-06-01T00:00Z")
    with pytest.raises(InputError, match=r"devices.grid.price begins on 2023-01-01.*without `from`"):
        early.plan()
    plan = Planner(early.site).plan_window(early.site.window(1654041600, 1, {}, early.state))
    assert (plan.cost.total, plan.warnings[0].partition(":")[0]) == (near(1), "undated")


@pytest.mark.parametrize(("holidays", "expected"), [("DE", [2, 2]), ("DE-HE", [2, 1])])
def test_holiday_bands_replace_the_others_on_the_regions_holidays(holidays, expected):
    bands = {
        "work": {"price": 2, "weekdays": WORKDAYS},
        "rest": {"price": 1, "weekdays": ["sat", "sun", "holiday"]},
    }
    eve = {"start": "2024-05-29T23:00+02:00", "timezone": "Europe/Berlin", "hours": 2}  # of Corpus Christi
    assert prices({"bands": bands}, holidays=holidays, **eve) == near(expected)


def test_bands_that_list_no_holiday_keep_their_weekday():
    bands = {"work": {"price": 2, "weekdays": WORKDAYS}, "rest": {"price": 1, "weekdays": ["sat", "sun"]}}
    assert prices({"bands": bands}, holidays="DE", start="2024-01-01T12:00Z") == near([2])


def test_a_heat_pump_gives_what_the_cold_allows_and_the_boiler_the_rest():
    pump = heat_pump(heat_max_kw={"series": "t", "curve": [[-15, 240], [7, 400]]})
    tiny = case(
        {"grid": grid(0.1), "gas": gas(), "pump": pump, "boiler": boiler(heat_max_kw=800)},
        {"heat": 400},
        hours=2,
    )
    tiny = tiny._replace(forecast=tiny.forecast.assign(t=[-15, 20]))
    assert tiny.plan().devices["boiler"]["heat_kw"] == near([160, 0])
    assert rule_based_step(tiny.site, tiny.window)["boiler"]["heat_kw"] == near(160)


def test_a_unit_rests_where_its_rating_falls_below_its_minimum_load_even_within_its_minimum_run():
    pump = heat_pump(heat_max_kw=steps(100, 20), heat_min_kw=30, min_up_hours=5)
    devices = {"grid": grid(0.1), "gas": gas(), "pump": pump, "boiler": boiler()}
    plan = solve(devices, {"heat": 100}, state={"pump": {"on": True, "hours_in_state": 0}})
    assert (plan.devices["pump"]["heat_kw"], plan.warnings) == (near([100, 0]), [])


def test_a_rating_that_falls_faster_than_the_ramp_takes_the_load_along():
    devices = {"grid": grid(0.1), "gas": gas(), "boiler": boiler()}
    devices["pump"] = heat_pump(heat_max_kw=steps(100, 20, 100), ramp_kw_per_hour=10)
    plan = solve(devices, {"heat": 100}, state={"pump": {"heat_kw": 100}})
    assert (plan.devices["pump"]["heat_kw"], plan.warnings) == (near([90, 20, 30]), [])


@pytest.mark.parametrize(
    ("device", "field", "expected"),
    [
        (boiler(efficiency=steps(1, 0.1)), "heat_kw", [50, 0]),
        (boiler(maintenance_per_kwh=steps(9, 0)), "heat_kw", [0, 50]),
        (boiler(heat_max_kw=[steps(0, 20), 10]), "heat_kw", [10, 30]),
        (converter("gas", {"heat": 1}, input_max_kw=steps(10, 30)), "input_kw", [10, 30]),
        (
            storage("heat", discharge_max_kw=steps(10, 30), soc_final=0.5, capacity_kwh=1000),
            "discharge_kw",
            [10, 30],
        ),
    ],
)
def test_ratings_and_costs_follow_their_signals(device, field, expected):
    devices = {"gas": gas(), "district": supply("heat", 5), "tested": device}
    plan = solve(devices, {"heat": 50}, state={"tested": {"soc": 1}})
    assert plan.devices["tested"][field] == near(expected)


def test_a_battery_charges_no_faster_than_its_signal():
    devices = {"grid": grid(steps(1, 2, 9)), "battery": storage(charge_max_kw=steps(10, 30, 0))}
    assert solve(devices, {"electricity": 100}).devices["battery"]["charge_kw"] == near([10, 30, 0])


@pytest.mark.parametrize("shape", ["points", "part_load"])
def test_a_derate_scales_every_flow_of_a_chp(shape):
    unit = {"type": "chp", shape: chp((50, 60, 150), (100, 110, 250))["points"], "derate": steps(0.8, 1.1, 0)}
    tiny = case(
        {"grid": grid(9), "gas": gas(), "chp": unit, "boiler": boiler(heat_max_kw=300)},
        {"electricity": 200, "heat": 200},
    )
    flows = tiny.plan().devices["chp"]
    assert [flows[field] for field in ("power_kw", "heat_kw", "fuel_kw")] == [
        near([80, 110, 0]),
        near([88, 121, 0]),
        near([200, 275, 0]),
    ]
    running = tiny.state.model_validate({"devices": {"chp": {"on": True}}})
    step = rule_based_step(tiny.site, replace(tiny.window, state=running))
    assert step["chp"]["heat_kw"] == pytest.approx(88, abs=1e-3)


def test_a_limit_binds_at_its_strictest_through_sums_dates_and_curves():
    dip = {
        "bands": {
            "dip": {"value": 10, "hours": ["00:10-00:20"]},
            "rest": {"value": 90, "hours": ["00:20-00:10"]},
        }
    }
    falling = {"series": "t", "curve": [[0, 9], [30, 0]]}
    tiny = case({"pump": heat_pump(heat_max_kw=[{"dated": [{"value": dip}]}, falling]), "grid": grid()})
    window = tiny.site.window(1705276800, 1, {"t": np.array([0.0])}, tiny.state)
    assert (window.now(tiny.site.devices["pump"].heat_max_kw), tiny.site.strictest("t")) == (19, 1)


def test_a_series_is_refused_that_takes_a_sum_out_of_its_range():
    tiny = case({"grid": grid(), "pump": heat_pump(heat_max_kw=[steps(-10, -31), 30])}, {"heat": 1})
    with pytest.raises(InputError, match=r"is -31 at .*devices.pump.heat_max_kw must be at least -30"):
        tiny.plan()
    with pytest.raises(InputError, match=r"is 90 at .*devices.battery.soc_min must be at most 1"):
        solve({"grid": grid(), "battery": storage(soc_min=steps(90))})


def test_combined_signals_survive_json():
    site = case({"grid": grid([NEW_TARIFF, {"series": "x", "curve": [[0, 0], [1, 2]]}, FIRST_HOUR])}).site
    assert Site.model_validate_json(site.model_dump_json(by_alias=True)).devices == site.devices
