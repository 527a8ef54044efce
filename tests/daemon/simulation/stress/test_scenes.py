"""What the whole service does between cycles, on the virtual clock."""

from statistics import mean

from pytest import approx

from tests.daemon.rig import T0
from tests.daemon.simulation.stress.scenes import fault, staged

PEAK = "devices.grid.demand_charge={ price_per_kw = 50, expected_peak_kw = 120, interval_minutes = 15 }"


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
