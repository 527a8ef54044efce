"""Readings that come late, irregularly or not at all. The grid emits 0.5 kg a kWh, and gas 0.2."""

import pytest

from daemon.database.base import Points
from tests.daemon.ledger.test_ledger import column, run_hours
from tests.daemon.rig import HOUR, T0, at, failing

COUNTER = 'telemetry.grid.import_kw={ measurement = "meters", counter = true }'


@pytest.fixture
def site(make_rig):
    """No gas is bought, and nothing is solved: only the grid's meter counts."""

    def make(*assignments, start=T0, hours=24):
        rig = make_rig(*assignments)
        rig.solve = failing
        rig.steady(start, hours)
        rig.ready()
        times = range(start, start + hours * HOUR, 900)
        tags = {"site": "small", "device": "gas"}
        rig.database.write([Points("telemetry", tags, times, {"import_kw": [0] * len(times)})])
        return rig

    return make


def grid(rig, readings):
    for time, kw in readings.items():
        rig.report(T0 + time, "grid", import_kw=kw)


def count(rig, totals):
    rig.database.write(
        [Points("meters", {}, [T0 + time for time in totals], {"value": list(totals.values())})]
    )


def test_the_rest_of_a_step_counts_though_it_comes_hours_late(site):
    rig = site()
    grid(rig, {time: 100 for time in range(0, 6 * HOUR, 900) if time not in (5400, 6300)})
    run_hours(rig, range(6))
    grid(rig, {5400: 500, 6300: 500})
    run_hours(rig, [6])
    assert column(rig, "carbon", "emitted_kg") == [50, 150, 50, 50, 50, 50]


def test_a_backlog_also_corrects_the_steps_in_which_the_silence_began_and_ended(site):
    rig, silent = site(), range(3540, 2 * HOUR + 60, 60)
    grid(rig, {time: 100 for time in range(0, 7 * HOUR, 60) if time not in silent})
    run_hours(rig, range(7))
    grid(rig, dict.fromkeys(silent, 700))
    run_hours(rig, [7])
    assert column(rig, "carbon", "emitted_kg")[:4] == pytest.approx([55, 350, 55, 50])


def test_a_start_that_comes_with_a_backlog_is_charged(site):
    rig = site()
    grid(rig, {hour * HOUR: 100 for hour in range(1, 6)})
    run_hours(rig, range(6))
    grid(rig, {0: 100})
    rig.report(T0 + 600, "chp", on=1)
    run_hours(rig, [6])
    assert column(rig, "cost", "start_stop") == [2, 0, 0, 0, 0, 0]


def test_one_cycle_corrects_any_number_of_scattered_steps(site):
    rig = site()
    rig.series(T0, "actual", price=[0.2] * 24, power=[200] * 24, heat=[150] * 24)
    grid(rig, {hour * HOUR: 100 for hour in range(24) if hour % 4 != 1})
    run_hours(rig, [0, 24])
    grid(rig, {hour * HOUR: 100 for hour in range(1, 24, 4)})
    run_hours(rig, [24])
    assert column(rig, "carbon", "emitted_kg") == [50] * 24


@pytest.mark.parametrize("interval_s", [900, HOUR])
def test_stamps_that_fall_on_either_side_of_the_boundary_open_their_step(site, interval_s):
    rig, off_s = site(), [1, -2, 2, -1, -3, 3, -1, 2]
    grid(
        rig,
        {time + off_s[time // HOUR]: 100 + 100 * (time // HOUR) for time in range(0, 8 * HOUR, interval_s)},
    )
    run_hours(rig, range(8))
    assert column(rig, "carbon", "emitted_kg") == pytest.approx([50 * hour for hour in range(1, 8)])
    assert set(column(rig, "carbon", "basis")) == {"metered"}


def test_an_hourly_meter_and_an_hourly_price_serve_quarter_hours(site):
    rig = site("horizon.step_minutes=15")
    grid(rig, {hour * HOUR: 80 * (hour + 1) for hour in range(5)})
    for time in range(T0, T0 + 4 * HOUR + 1, 900):
        rig.run(time)
    assert column(rig, "carbon", "emitted_kg") == [kg for kg in (10, 20, 30, 40) for _ in range(4)]
    assert set(column(rig, "carbon", "basis")) == {"metered"}


def test_a_new_ledger_keeps_a_first_step_that_is_stamped_at_its_end(make_rig):
    rig, month = make_rig(), at("2024-03-01T00:00+01:00")
    rig.steady(month)
    for hour in range(3):
        rig.meter(month + hour * HOUR + 3599, every=HOUR)
    assert run_hours(rig, [3], month).window.state.carbon.position_kg == 3 * 90


def test_a_counter_that_shows_zero_for_hours_loses_no_energy(site):
    rig = site(COUNTER, "inputs.late_meter_days=1", hours=48)
    count(rig, {hour * HOUR: 0 if 3 <= hour < 15 else 300 + 100 * hour for hour in range(48)})
    run_hours(rig, range(42))
    assert column(rig, "carbon", "emitted_kg") == pytest.approx([50] * 41)


def test_a_counter_that_counts_up_from_a_reset_past_its_old_total_loses_no_energy(site):
    rig = site(COUNTER)
    count(rig, dict(zip(range(0, 6 * HOUR, HOUR), [0, 200, 400, 50, 150, 450], strict=True)))
    run_hours(rig, [0, 5])
    assert column(rig, "carbon", "emitted_kg") == [100, 100, 25, 50, 150]


def test_a_correction_keeps_what_a_supply_emitted_before_it_left_the_site_file(make_rig):
    rig = make_rig(
        'devices.old={ type = "supply", carrier = "gas", import_max_kw = 99, price = 1, '
        "emission_kg_per_kwh = 1 }"
    )
    rig.steady()
    for hour in range(3):
        rig.meter(T0 + hour * HOUR)
        rig.report(T0 + hour * HOUR, "old", import_kw=10)
    run_hours(rig, [0, 3])
    rig.assignments.pop()
    rig.restart()
    rig.series(T0, "actual", heat=[150] * 3)
    run_hours(rig, [3])
    assert column(rig, "carbon", "emitted_kg") == [100] * 3


def test_a_new_supply_does_not_make_earlier_steps_estimated(rig):
    for hour in range(3):
        rig.meter(T0 + hour * HOUR)
    run_hours(rig, [0, 3])
    rig.restart('devices.new={ type = "supply", carrier = "gas", import_max_kw = 99, price = 1 }')
    rig.series(T0, "actual", heat=[150])
    run_hours(rig, [3])
    assert column(rig, "carbon", "basis")[1:] == ["metered"] * 2
