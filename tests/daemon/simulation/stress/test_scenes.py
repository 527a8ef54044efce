"""What the whole service does between cycles, on the virtual clock."""

from statistics import mean

import numpy as np
import pytest
from pytest import approx

from tests.daemon.rig import T0
from tests.daemon.simulation.stress.scenes import fault, staged

PEAK = "devices.grid.demand_charge={ price_per_kw = 50, expected_peak_kw = 120, interval_minutes = 15 }"
SMALL_BATTERY = [
    "devices.battery.charge_max_kw=50",
    "devices.battery.discharge_max_kw=50",
    "devices.grid.import_max_kw=1000",
]


def test_a_trip_in_mid_step_gives_a_new_setpoint_before_the_next_boundary():
    with staged([fault("trip", "boiler", start_s=300)]) as stage:
        stage.run_to(299)
        assert stage.setpoint("chp", "on") == 0
        stage.run_to(330)
        assert (stage.setpoint("chp", "on"), stage.service.last.start) == (1, T0)
        assert stage.service.last.trigger == "boiler has tripped"


def test_the_battery_holds_a_billed_mean_through_a_late_meter():
    faults = [fault("meter_late", "grid", 5, start_s=1), fault("load_step", "electricity", 2)]
    with staged(faults, PEAK, "devices.grid.import_max_kw=2000") as stage:
        assert mean(stage.run_to(900)) == approx(120, abs=2)


@pytest.mark.parametrize("late_s", [0, 5])
def test_it_holds_the_intervals_mean_against_load_steps_without_hunting(late_s):
    steps = [
        fault("load_step", "electricity", 0.45, start_s, start_s + 120) for start_s in range(120, 1800, 240)
    ]
    faults = [
        fault("meter_late", "grid", late_s, start_s=1),
        fault("load_step", "electricity", 0.15, 1),
        *steps,
    ]
    with staged(faults, PEAK, *SMALL_BATTERY) as stage:
        imports_kw = np.array(stage.run_to(1800))
        means_kw = imports_kw.reshape(2, -1).mean(axis=1)
        assert (means_kw <= 120 + 0.5).all()
        assert (means_kw >= 120 - 4).all()  # it spends no more than it must
        assert (np.abs(np.diff(imports_kw)) > 10).sum() <= 2 * 15  # each load step, and one answer to it


def test_noise_within_the_dead_band_issues_nothing_new():
    with staged([fault("load_step", "electricity", 1.5, 5)], "supervision.dead_band_share=0.1") as stage:
        stage.run_to(20)
        assert len(set(stage.run_to(300))) == 1


def test_a_departure_lapses_unless_renewed_and_a_stale_meter_brings_the_plan_back():
    faults = [fault("load_step", "electricity", 0.9, 5), fault("meter_missing", "grid", start_s=100)]
    with staged(faults, "devices.chp.in_service=0") as stage:
        for second in range(20, 130):
            stage.run_to(second)
            assert (
                T0 + second
                < stage.service.valid_setpoints()["battery"].fields["valid_until"][0]
                <= T0 + second + 60
            )
        stage.run_to(150)
        assert stage.service.valid_setpoints()["battery"].fields["valid_until"] == [T0 + 900]
        assert (stage.setpoint("battery", "discharge_kw"), stage.events()) == (
            stage.service.last.decision.step["battery"]["discharge_kw"],
            {("meter_suspect", "grid")},
        )
