"""A bonus, its rate for exports, and its budget. The CHP's power costs 2 a kWh."""

import pytest

from tests.ies_model.tiny import case, chp, gas, grid, near, renewable, solve, steps

FULL = (100, 0, 200)


def with_budget(prices, per_kwh=1, hours=2, state=None, **settings):
    unit = chp(FULL, bonus={"per_kwh": per_kwh, "full_load_hours": hours, "settlement": "day"})
    return case(
        {"grid": grid(steps(*prices)), "gas": gas(), "chp": unit},
        {"electricity": 100},
        state={"chp": state or {}},
        **settings,
    )


def test_a_bonus_starts_a_chp_only_in_the_steps_that_pay_it():
    devices = {"grid": grid(1.5), "gas": gas(), "chp": chp(bonus={"per_kwh": steps(1, 0)})}
    plan = solve(devices, {"electricity": 100})
    assert (plan.devices["chp"]["power_kw"], plan.accounts.cost["bonus"]) == (near([100, 0]), near([-100, 0]))


def test_a_renewable_is_curtailed_at_a_negative_price_only_if_that_outweighs_its_bonus():
    devices = {
        "grid": grid(export_max_kw=100, export_price=steps(-0.5, -1.5)),
        "pv": renewable(80, bonus={"per_kwh": 1}),
    }
    assert solve(devices).devices["pv"]["output_kw"] == near([80, 0])


@pytest.mark.parametrize(("on_site_rate", "export_rate", "bonus"), [(1, 3, 60 + 120), (3, 1, 180 + 40)])
def test_the_export_rate_is_paid_on_what_leaves_the_site_be_it_higher_or_lower(
    on_site_rate, export_rate, bonus
):
    unit = chp(FULL, bonus={"per_kwh": on_site_rate, "export_per_kwh": export_rate})
    plan = solve({"grid": grid(1.5, export_max_kw=500), "gas": gas(), "chp": unit}, {"electricity": 60})
    assert (plan.devices["grid"]["export_kw"], plan.cost.bonus) == (near([40]), near(-bonus))


def test_a_low_export_rate_keeps_a_chp_from_exporting():
    unit = chp(bonus={"per_kwh": 3, "export_per_kwh": 1})
    plan = solve({"grid": grid(1.5, export_max_kw=500), "gas": gas(), "chp": unit}, {"electricity": 60})
    assert plan.devices["chp"]["power_kw"] == near([60])


def test_an_exported_kwh_is_paid_to_one_device_only():
    first, second = (renewable(50, bonus={"per_kwh": 0, "export_per_kwh": rate}) for rate in (1, 2))
    plan = solve({"grid": grid(9, export_max_kw=500), "first": first, "second": second}, {"electricity": 10})
    assert plan.cost.bonus == near(-(50 * 1 + 40 * 2))


@pytest.mark.parametrize(("used", "on"), [(0, [0, 1, 1]), (1, [0, 0, 1]), (2, [0, 0, 0])])
def test_what_is_left_of_the_budget_goes_to_the_best_hours(used, on):
    plan = with_budget((1.2, 1.4, 1.6), state={"bonus_hours": used}).plan()
    assert (plan.devices["chp"]["on"].tolist(), plan.cost.bonus) == (on, near(-100 * sum(on)))


def test_a_new_period_brings_a_new_budget():
    plan = with_budget((1.6, 1.4, 1.2), hours=1, state={"bonus_hours": 1}, start="2024-01-15T23:00Z").plan()
    assert plan.accounts.cost["bonus"] == near([0, -100, 0])


def test_the_budget_goes_to_the_first_output_so_a_later_rate_is_had_only_by_resting():
    plan = with_budget((2.1, 1.5), per_kwh=steps(0.2, 1), hours=1).plan()
    assert (plan.devices["chp"]["on"].tolist(), plan.cost.total) == ([0, 1], near(310))


def test_output_that_earns_nothing_uses_no_budget():
    plan = with_budget((9, 9, 9), per_kwh=steps(0, 1, 1), hours=1.5).plan()
    assert plan.accounts.cost["bonus"] == near([0, -100, -50])


@pytest.mark.parametrize(
    ("later_hours", "on"), [(9, [0, 0, 1]), (2, [0, 0, 1]), (1, [0, 1, 1]), (0, [1, 1, 1])]
)
def test_the_budget_is_kept_for_later_uses_of_higher_value(later_hours, on):
    outlook = [{"full_load_hours": later_hours, "per_kwh": 0.5}]
    plan = with_budget((1.2, 1.4, 1.6), hours=3, state={"bonus_outlook": outlook}).plan()
    assert plan.devices["chp"]["on"].tolist() == on


def test_nothing_is_kept_beyond_the_periods_end():
    outlook = {"bonus_outlook": [{"full_load_hours": 9, "per_kwh": 0.9}]}
    assert with_budget((1.2, 1.4), state=outlook, start="2024-01-15T22:00Z").plan().cost.bonus == near(-200)
