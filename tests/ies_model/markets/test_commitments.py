"""Commitments, solved by hand."""

from math import nan

import pytest
from pydantic import ValidationError

from ies_model import InputError, Planner
from tests.ies_model.tiny import case, grid, near, renewable, solve, steps, storage

LOAD = {"electricity": 100}


def committed(price=1, **commitments):
    return {"grid": grid(price, commitments=commitments), "battery": storage()}


@pytest.mark.parametrize(("fee", "import_kw", "cost"), [(3, [100, 100], 0), (1, [200, 0], 200)])
def test_a_schedule_is_followed_only_where_deviating_costs_more_than_it_saves(fee, import_kw, cost):
    plan = solve(committed(steps(1, 5), day={"kw": 100, "above_per_kwh": fee, "below_per_kwh": fee}), LOAD)
    assert plan.devices["grid"]["import_kw"] == near(import_kw)
    assert plan.cost.commitments == near(cost)


def test_an_event_pays_for_a_reduction_and_a_step_without_kw_has_no_commitment():
    event = {"kw": steps(nan, 120), "above_per_kwh": 4, "below_per_kwh": -4}
    plan = solve(committed(steps(2, 1), event=event), LOAD)
    assert plan.devices["grid"]["import_kw"] == near([200, 0])
    assert plan.accounts.cost["commitments"] == near([0, -480])


def test_commitments_are_soft_add_up_and_count_exports():
    commitments = {"a": {"kw": -80, "above_per_kwh": 1e4}, "b": {"kw": 0, "below_per_kwh": 2}}
    plan = solve({"grid": grid(export_max_kw=500, commitments=commitments), "pv": renewable(150)}, LOAD)
    assert plan.loads["electricity"]["shortfall_kw"] == near([0])
    assert plan.cost.commitments == near(30 * 1e4 + 50 * 2)


def test_prices_that_are_not_convex_are_refused_with_the_reason():
    with pytest.raises(ValidationError, match="not convex: it would pay to be above and below"):
        case(committed(event={"kw": 100, "below_per_kwh": -4}), LOAD)
    with pytest.raises(InputError, match=r"commitments.event: .* negative at 2024-01-15T01:00.*not convex"):
        solve(committed(event={"kw": 100, "below_per_kwh": steps(0, -4)}), LOAD)


def test_the_service_plans_on_with_an_alarm_when_a_series_brings_such_prices():
    event = case(committed(event={"kw": 100, "below_per_kwh": steps(0, -4)}), LOAD)
    series = {name: values.to_numpy() for name, values in event.forecast.items()}
    window = event.site.window(0, 2, series, event.state)
    assert Planner(event.site).plan_window(window).warnings[0].startswith("not_convex")


def test_a_balancing_battery_holds_the_schedule_at_the_meter():
    devices = committed(steps(1, 1), day={"kw": steps(100, nan), "above_per_kwh": 3, "below_per_kwh": 3})
    devices["battery"] = storage(regulation="plant", soc_final=0.5)
    limits = solve(devices, LOAD).edges["battery"]
    assert (limits["exchange_min_kw"], limits["exchange_max_kw"]) == near((100, 100))
