"""What a period counts holds across cycles and restarts, and in the fallbacks and the backtest's rule."""

from dataclasses import replace

import numpy as np
import pytest

from daemon.forecasting.history import History
from daemon.forecasting.model import Model
from daemon.forecasting.profiles import profile_forecast
from daemon.simulation.carrier_values import CarrierValues
from daemon.simulation.recording import no_progress
from daemon.simulation.rule import merit_orders, run_rule
from ies_model import State
from ies_model.planning.audit import audit
from tests.daemon.rig import HOUR, T0, at, codes, failing
from tests.ies_model import tiny

FREE_CHP = [f"devices.chp.{key}=0" for key in ("start_cost", "min_up_hours", "min_down_hours")]
NO_BATTERY = ["devices.battery.charge_max_kw=0", "devices.battery.discharge_max_kw=0"]
MONTHLY = "devices.chp.bonus={{ per_kwh = 0.08, full_load_hours = {}, settlement = 'month' }}"


def run_with_restarts(rig, start, prices, power=None):
    """Run a cycle for each price, each as a new process. Return what the plant did."""
    series = {"price": prices, "power": power or [200] * len(prices), "heat": [150] * len(prices)}
    rig.series(start, **{name: [*values, *[values[-1]] * 8] for name, values in series.items()})
    plant, done = None, []
    for index in range(len(prices)):
        truth = {name: values[index] for name, values in series.items()}
        ((_, step),) = rig.closed_loop([start + index * HOUR], lambda _, truth=truth: truth, plant)
        plant = rig.plant
        plant.state = State(
            devices={
                name: state.model_copy(update={"starts_today": 0})
                for name, state in plant.state.devices.items()
            }
        )
        done.append(step)
        rig.restart()
    return done


def test_the_ledger_counts_starts_across_restarts(make_rig):
    rig = make_rig(*FREE_CHP, *NO_BATTERY, "horizon.hours=1", "devices.chp.max_starts_per_day=1")
    done = run_with_restarts(rig, at("2024-03-12T20:00+01:00"), [1, -1, 1, 1, 1])
    assert [step["chp"]["on"] for step in done] == [1, 0, 0, 0, 1]


def test_the_ledger_counts_cycles_across_restarts(make_rig):
    rig = make_rig(
        "horizon.hours=1", "devices.battery.max_cycles_per_day=0.3", "devices.battery.soc_final=0.1"
    )
    rig.ready(soc=1)
    rig.steady()
    given_kw = []
    for time, soc in ((T0, 1), (T0 + HOUR, 0.75)):
        rig.report(time, "battery", soc=soc)
        given_kw.append(rig.run(time).decision.step["battery"]["discharge_kw"])
        rig.restart()
    assert given_kw == pytest.approx([50, 10])


def test_the_ledger_pays_a_bonus_up_to_its_budget_and_counts_what_is_used(make_rig):
    rig = make_rig(*NO_BATTERY, "horizon.hours=1", MONTHLY.format(1.5))
    run_with_restarts(rig, at("2024-02-29T21:00+01:00"), [1] * 5)
    assert list(rig.stored("cost", "bonus").values()) == pytest.approx([-8, -4, 0, -8])
    assert list(rig.stored("metered", "bonus_hours", device="chp").values()) == pytest.approx(
        [1, 1.5, 1.5, 1]
    )


def test_the_ledger_bills_a_ratchet_once_and_keeps_each_charges_peak(make_rig):
    charges = "{ all = { price_per_kw = 10, ratchet.share = 0.5 }, "
    charges += "late = { price_per_kw = 1, hours = ['01:00-02:00'] } }"
    rig = make_rig(
        *NO_BATTERY, "horizon.hours=1", "devices.chp.in_service=0", f"devices.grid.demand_charges={charges}"
    )
    run_with_restarts(rig, at("2024-01-31T23:00+01:00"), [0.1] * 5, power=[800, 100, 200, 450, 0])
    assert list(rig.stored("cost", "demand_charge").values()) == pytest.approx([8000, 4000, 200, 500])


def with_history(rig, days, price):
    """Run a cycle after so many days of history.

    Each day has 4 hours in which the CHP pays without its bonus of 0.08, and 20 in which it needs half.
    """
    start, hours = T0 - days * 24 * HOUR - HOUR, days * 24
    day = [1] * 4 + [0.03] * 20
    rig.series(start, "actual", price=day * days, power=[200] * hours, heat=[150] * hours)
    rig.steady(price=price)
    rig.ready()
    return rig.run(T0)


@pytest.mark.parametrize(("budget_hours", "on"), [(50, 0), (700, 1)])
def test_a_scarce_budget_is_kept_for_the_better_hours_that_history_promises(make_rig, budget_hours, on):
    rig = make_rig(*FREE_CHP, *NO_BATTERY, "carbon.price_per_t=0", MONTHLY.format(budget_hours))
    outcome = with_history(rig, 1, price=0.03)
    assert (outcome.decision.step["chp"]["on"], "bonus_history" in codes(outcome)) == (on, False)
    outlook = outcome.window.of("chp").device_state.bonus_outlook
    days_left = (at("2024-04-01T00:00+02:00") - T0 - 6 * HOUR) / HOUR / 24
    scales = np.minimum(2 ** (np.sqrt(days_left / 31) * np.array([-1.28, -0.52, 0, 0.52, 1.28])), 1)
    assert (outlook[-1].per_kwh, outlook[-1].full_load_hours) == pytest.approx(
        (0.08, 4 * days_left * scales[0])
    )
    gain = sum(use.per_kwh * use.full_load_hours for use in outlook)
    assert gain == pytest.approx((4 * 0.08 + 20 * 0.035) * days_left * scales.mean())
    jobs, solve = [], rig.solve
    rig.restart()
    rig.solve = lambda job: jobs.append(job) or solve(job)
    assert rig.run(T0).window.of("chp").device_state.bonus_outlook == outlook
    assert len(jobs) == 1  # the journal kept the trials


def test_a_yearly_budget_is_valued_by_last_years_seasons(make_rig):
    rig = make_rig(
        *FREE_CHP, *NO_BATTERY, "carbon.price_per_t=0", MONTHLY.format(500).replace("month", "year")
    )
    rig.series(at("2023-12-01T00:00Z"), "actual", price=[1] * 96, power=[200] * 96, heat=[150] * 96)
    with_history(rig, 1, price=0.03)
    for minute in range(1, 8):  # a cycle looks at seven days
        outlook = rig.run(T0 + 60 * minute).window.of("chp").device_state.bonus_outlook
    other_days = (at("2025-01-01T00:00+01:00") - T0 - 6 * HOUR) / HOUR / 24 - 8
    assert outlook[-1].full_load_hours == pytest.approx(8 * 24 + other_days * 4 * 2**-1.28)


def test_without_history_the_budget_still_has_a_value_and_a_warning(make_rig):
    outcome = with_history(make_rig(*FREE_CHP, "carbon.price_per_t=0", MONTHLY.format(50)), 0, price=0.03)
    assert (outcome.decision.step["chp"]["on"], "bonus_history" in codes(outcome)) == (0, True)


def test_the_last_plan_is_dropped_when_it_would_break_a_new_limit(rig):
    assert rig.run(T0).decision.step["chp"]["power_kw"] == pytest.approx(100)
    rig.restart("limits.order={ sum = { 'chp.power_kw' = 1 }, max_kw = 70 }")
    rig.solve = failing
    rig.report(T0 + 1, "chp", on=1)
    rig.report(T0 + HOUR, "battery", soc=rig.stored("plan", "soc", device="battery")[T0])
    decision = rig.run(T0 + HOUR).decision
    assert (decision.source, decision.step["chp"]["power_kw"]) == ("safe_rule", pytest.approx(70, abs=1e-3))


def test_the_rule_based_fallback_of_a_cycle_sees_a_later_floor(make_rig):
    floor = (
        "{ full = { value = 0.8, hours = ['02:00-03:00'] }, free = { value = 0, hours = ['03:00-02:00'] } }"
    )
    rig = make_rig(f"devices.battery.soc_min={{ bands = {floor} }}")
    rig.steady()
    rig.ready()
    rig.solve = failing
    assert rig.run(T0).decision.step["battery"]["charge_kw"] == pytest.approx(15 / 0.9, abs=1e-3)


def test_the_backtests_rule_keeps_starts_cycles_limits_and_a_moving_floor():
    devices = {
        "grid": tiny.grid(export_max_kw=500),
        "gas": tiny.gas(),
        "chp": tiny.chp((50, 50, 125), (100, 100, 250), max_starts_per_day=1),
        "boiler": tiny.boiler(),
        "battery": tiny.storage(soc_min=tiny.steps(0, 0, 0, 0.9), charge_max_kw=60, max_cycles_per_day=0.1),
    }
    limits = {"line": {"sum": {"grid.export_kw": 1}, "max_kw": 10}}
    case = tiny.case(devices, {"electricity": 20, "heat": tiny.steps(100, 0, 100, 100)}, limits=limits)
    order = merit_orders(case.site, CarrierValues(case.site, case.window))[0]
    fields = run_rule(case.site, case.window, order, no_progress)
    assert audit(case.site, fields, case.window) == []
    assert fields["chp"]["power_kw"] == pytest.approx([90, 0, 0, 0], abs=1e-3)
    assert fields["battery"]["soc"] == pytest.approx([0.6, 0.5, 0.5, 0.9], abs=1e-5)


@pytest.mark.parametrize(
    "forecast", [profile_forecast, lambda recent: Model(recent).forecast(recent)], ids=["profile", "model"]
)
def test_the_forecaster_takes_a_holiday_for_a_sunday(forecast):
    site = tiny.case({"grid": tiny.grid()}).site
    span = site.window(at("2024-04-04T00:00Z"), 28 * 24, {}, State())  # to 1 May
    _, weekday, minute = span.local()
    values = 100.0 + 200 * ((weekday < 5) & (minute >= 480) & (minute < 1020))
    values[-24:] = np.nan
    noon = [forecast(History(replace(span, holidays=country), values, {}))[-12] for country in (None, "DE")]
    assert noon == pytest.approx([300, 100], abs=15)
