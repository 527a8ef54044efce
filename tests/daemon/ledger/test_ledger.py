"""Booking in whole cycles. The small site emits 0.5 kg for each kWh of grid power and 0.2 kg for gas."""

import pytest
import time_machine

from tests.daemon.rig import HOUR, T0, at, codes


def run_hours(rig, hours, start=T0):
    for hour in hours:
        rig.report(start + hour * HOUR, "battery", soc=0.5)
        outcome = rig.run(start + hour * HOUR)
    return outcome


def column(rig, measurement, field):
    return list(rig.stored(measurement, field).values())


def test_a_step_is_booked_from_the_meters_once_it_has_ended(rig):
    rig.meter(T0, grid=100, gas=200)
    rig.report(T0 + 600, "chp", on=1)
    rig.run(T0)
    rig.run(T0 + HOUR - 1)
    assert rig.stored("carbon", "emitted_kg") == {}
    outcome = run_hours(rig, [1])
    assert (rig.stored("carbon", "emitted_kg"), column(rig, "carbon", "basis")) == ({T0: 90}, ["metered"])
    parts = [column(rig, "cost", part)[0] for part in ("energy", "start_stop", "carbon", "total")]
    assert parts == pytest.approx([30, 2, 9, 41])
    assert outcome.window.state.carbon.model_dump() == {"position_kg": 90, "rate_kg_per_hour": 90}


def test_repeated_cycles_restarts_and_a_cycle_for_the_past_book_nothing_twice(rig):
    for hour in range(3):
        rig.meter(T0 + hour * HOUR)
    run_hours(rig, [0, 1, 1, 2])
    rig.restart()
    assert run_hours(rig, [2, 3, 1]).window.state.carbon.position_kg == 90
    assert run_hours(rig, [3]).window.state.carbon.position_kg == 270
    assert column(rig, "carbon", "position_kg") == [90, 180, 270]


def test_without_meters_the_setpoints_stand_in(rig):
    issued = rig.run(T0).decision.step
    outcome = run_hours(rig, [1])
    expected_kg = 0.5 * issued["grid"]["import_kw"] + 0.2 * issued["gas"]["import_kw"]
    assert (column(rig, "carbon", "emitted_kg"), column(rig, "carbon", "basis")) == (
        [expected_kg],
        ["estimated"],
    )
    assert column(rig, "cost", "start_stop") == [2]
    assert codes(outcome) == {"ledger_estimated", "state_predicted"}  # the CHP never confirmed its start


def test_an_impossible_meter_reading_is_not_booked(rig):
    rig.meter(T0)
    rig.report(T0 + 900, "grid", import_kw=65535)
    outcome = run_hours(rig, [0, 1])
    assert column(rig, "carbon", "emitted_kg") == [90]
    assert "reading_refused: telemetry.grid.import_kw is 65535 at 2024-03-12T00:15:00Z" in outcome.warnings


def test_late_meter_data_corrects_its_step_and_the_positions_and_tiers_after_it(rig):
    for hour in range(1, 8):
        rig.meter(T0 + hour * HOUR)
    run_hours(rig, range(8))
    assert column(rig, "carbon", "basis") == ["estimated"] + ["metered"] * 6
    rig.meter(T0, grid=1000, gas=2000)
    assert run_hours(rig, [8]).window.state.carbon.position_kg == 900 + 7 * 90
    assert column(rig, "carbon", "basis") == ["metered"] * 8
    assert column(rig, "carbon", "position_kg") == [900 + 90 * hour for hour in range(8)]
    assert column(rig, "carbon", "tier")[:4] == [0, 0, 1, 1]
    assert column(rig, "carbon", "cost")[:4] == pytest.approx([90, 9, 1 + 80 * 0.15, 90 * 0.15])


def test_a_correction_does_not_reprice_other_steps_under_a_changed_tariff(rig):
    for hour in (1, 2, 3):
        rig.meter(T0 + hour * HOUR)
    run_hours(rig, range(4))
    rig.restart("devices.gas.price=1")
    rig.meter(T0)
    rig.meter(T0 + 4 * HOUR)
    run_hours(rig, [3, 4, 5])
    assert column(rig, "cost", "energy") == pytest.approx([30, 30, 30, 220, 220])


def test_a_reading_that_arrives_just_after_the_boundary_is_counted(rig):
    rig.meter(T0, every=600)
    run_hours(rig, [0, 1])
    rig.report(T0 + 3000, "grid", import_kw=700)
    run_hours(rig, [2])
    assert column(rig, "carbon", "emitted_kg")[0] == 140


def test_a_measured_price_beats_its_forecast_even_when_it_comes_late(rig):
    for hour in range(5):
        rig.meter(T0 + hour * HOUR)
    run_hours(rig, range(5))
    rig.series(T0, "actual", price=[1.0])
    run_hours(rig, [5])
    assert column(rig, "cost", "energy")[:2] == pytest.approx([110, 30])


def test_downtime_is_booked_from_the_meters_and_silence_is_a_gap(rig):
    rig.steady(hours=80)
    for hour in (*range(30), *range(32, 60)):
        rig.meter(T0 + hour * HOUR, every=HOUR)
    outcome = run_hours(rig, [0, 60])
    assert len(column(rig, "carbon", "basis")) == 58
    assert outcome.window.state.carbon.model_dump() == {"position_kg": 58 * 90, "rate_kg_per_hour": 90}
    assert "ledger_gap: nothing is known of 2 steps from 2024-03-13T06:00:00Z" in outcome.warnings[0]
    assert column(rig, "ledger", "basis")[29:33] == ["metered", "gap", "gap", "metered"]
    rig.meter(T0 + 30 * HOUR)
    run_hours(rig, [60])
    assert column(rig, "carbon", "position_kg")[-1] == 59 * 90


def test_a_meter_that_nothing_can_stand_in_for_is_named(rig):
    rig.report(T0 + HOUR, "grid", import_kw=100)
    outcome = run_hours(rig, [0, 2])
    assert column(rig, "carbon", "basis")[1] == "estimated"
    assert any(
        line.startswith("ledger_incomplete") and line.endswith("gas.import_kw") for line in outcome.warnings
    )


def test_a_first_cycle_counts_the_period_from_its_start(make_rig):
    rig, month = make_rig(), at("2024-03-01T00:00+01:00")
    rig.steady(month - 3 * HOUR)
    rig.report(month - 9 * HOUR, "chp", on=0)
    for hour in range(-3, 4):
        rig.meter(month + hour * HOUR)
    assert run_hours(rig, [4], month).window.state.carbon.position_kg == 4 * 90


def test_with_the_local_state_deleted_the_position_comes_back_from_the_database(rig):
    rig.meter(T0)
    run_hours(rig, [0, 1, 2])
    last_step = rig.run(T0 + 2 * HOUR).decision.step
    before = column(rig, "carbon", "position_kg")
    rig.journal.close()
    for file in rig.settings.folder.glob("state.sqlite*"):
        file.unlink()
    rig.restart()
    outcome = run_hours(rig, [3])
    last_kg = 0.5 * last_step["grid"]["import_kw"] + 0.2 * last_step["gas"]["import_kw"]
    assert outcome.window.state.carbon.position_kg == pytest.approx(before[-1] + last_kg)
    assert "ledger_rebuilt" in codes(outcome)
    rig.meter(T0 + HOUR)
    rig.meter(T0 + 2 * HOUR)
    run_hours(rig, [3])
    assert column(rig, "carbon", "position_kg") == [90, 180, 270]


@pytest.mark.parametrize(("day", "hours"), [("2024-03-31T00:00+01:00", 23), ("2024-10-27T00:00+02:00", 25)])
def test_a_day_on_which_the_clocks_change_settles_once_despite_a_restart(make_rig, day, hours):
    rig, start = make_rig("carbon.settlement=day", "carbon.allowance.kg_per_period=1150"), at(day)
    rig.steady(start)
    rig.report(start - 9 * HOUR, "chp", on=0)
    for hour in range(hours + 1):
        rig.meter(start + hour * HOUR, every=HOUR)
    run_hours(rig, [0, 1, 2], start)
    rig.restart()
    run_hours(rig, [2, 3, hours + 1], start)
    positions = column(rig, "carbon", "position_kg")
    assert len(positions) == hours + 1
    assert positions[-2:] == pytest.approx([90 * hours - 1150, 90 - 1150 / 24])


def test_a_change_of_step_leaves_no_time_out_and_counts_none_twice(make_rig):
    rig = make_rig("horizon.step_minutes=15")
    rig.steady()
    rig.ready()
    for quarter in range(8):
        rig.meter(T0 + quarter * 900, every=300)
    for time in (T0, T0 + 900):
        rig.run(time)
    rig.restart("horizon.step_minutes=60")
    run_hours(rig, [2])
    assert rig.stored("carbon", "emitted_kg") == {T0: 22.5, T0 + 900: 67.5, T0 + HOUR: 90}


def test_the_peak_and_its_charge_come_from_the_meters_and_start_again_each_month(make_rig):
    rig, start = make_rig("devices.grid.demand_charge.price_per_kw=10"), at("2024-03-31T21:00+02:00")
    rig.steady(start)
    rig.ready(start)
    for hour, kw in enumerate([300, 200, 350, 120]):
        rig.meter(start + hour * HOUR, grid=kw)
    peaks = [run_hours(rig, [hour], start).window.state.devices["grid"].peak_kw for hour in range(5)]
    assert peaks == [0, 300, 300, 0, 120]
    assert column(rig, "cost", "demand_charge") == [3000, 0, 500, 1200]


@pytest.mark.parametrize("shown_by", ["its own meter", "the balance", "the measured baseline"])
def test_certificates_are_owed_on_the_demand_that_was_served(make_rig, shown_by):
    market = (
        "certificates={ price = 100, price_ratio = 0.52, quota_share = 0.5, offset_kg_per_certificate = 100 }"
    )
    rig = make_rig(market)
    rig.steady(power=400)
    rig.ready()
    rig.meter(T0, grid=400)
    if shown_by == "its own meter":
        rig.report(T0, "load_electricity", demand_kw=400)
    elif shown_by == "the balance":
        rig.report(T0, "chp", power_kw=0)
        rig.report(T0, "battery", charge_kw=0, discharge_kw=0)
    else:
        rig.series(T0, "actual", power=[400])
    run_hours(rig, [0, 1])
    assert (column(rig, "certificates", "position"), column(rig, "carbon", "offset_kg")) == ([-0.2], [20])
    # The day's quota is 4.8, so the price rises by 10 for each certificate bought.
    assert column(rig, "certificates", "cost") == pytest.approx([102 * 0.2])
    assert column(rig, "carbon", "basis") == ["metered"]


def test_the_rate_comes_from_the_last_plan_until_a_step_is_booked(rig):
    first = rig.run(T0)
    assert first.window.state.carbon.rate_kg_per_hour == 0
    assert rig.run(T0 + 60).window.state.carbon.rate_kg_per_hour == first.decision.plan.carbon.net_kg / 6


def test_old_entries_leave_the_journal_and_the_rate_is_of_the_last_week(rig):
    rig.steady(T0 + 230 * HOUR)
    for device, kw in [("grid", [1000] * 72 + [100] * 168), ("gas", [200] * 240)]:
        for hour, value in enumerate(kw):
            rig.report(T0 + hour * HOUR, device, import_kw=value)
    outcome = run_hours(rig, [0, 240])
    assert outcome.window.state.carbon.model_dump() == {
        "position_kg": 72 * 540 + 168 * 90,
        "rate_kg_per_hour": 90,
    }
    assert len(rig.cycle.ledger.journal_copy.since(0)) == 8 * 24


def test_a_cycle_on_a_clock_that_was_weeks_ahead_does_not_stop_the_ledger(rig):
    for hour in range(4):
        rig.meter(T0 + hour * HOUR)
    run_hours(rig, [0, 1, 20 * 24])
    with time_machine.travel(T0 + 2 * HOUR):
        assert "ledger_rebuilt" in codes(run_hours(rig, [2]))
        rig.meter(T0 + 4 * HOUR, grid=300)
        assert run_hours(rig, [3, 4, 5]).window.state.carbon.position_kg == 4 * 90 + 190


def test_shifted_load_is_repaid_in_its_window_however_often_later_looks_cheaper(make_rig):
    rig = make_rig(
        'loads.electricity.shift={ max_kw = 40, window = "01:00-07:00" }', "devices.chp.in_service=0"
    )
    rig.steady()
    moved_kw = []
    for hour in range(6):
        rig.series(T0 + hour * HOUR, price=[0.9, 0.1])  # each cycle is told that only its own hour is dear
        rig.ready(T0 + hour * HOUR)
        rig.restart()
        moved_kw.append(rig.run(T0 + hour * HOUR).decision.step["load_electricity"]["demand_kw"] - 200)
    assert moved_kw == pytest.approx([-40, -40, -40, 40, 40, 40])
