"""What a cycle makes of real-time balancing. The loop itself is tested in simulation/stress."""

import pytest

from tests.daemon.rig import HOUR, T0, codes, failing

CEILING_KW = 220
PEAK = "devices.grid.demand_charge={ price_per_kw = 50, expected_peak_kw = 220, interval_minutes = 15 }"
RESTING = ["devices.chp.in_service=0", "devices.battery.maintenance_per_kwh=1"]


@pytest.fixture
def balanced_by_service(rig):
    """A load of 200 kW under the ceiling, and a battery that is planned to rest."""
    rig.restart(PEAK, *RESTING, "devices.battery.regulation=iesd")
    return rig


def test_a_fallback_still_shaves_the_peak(balanced_by_service):
    balanced_by_service.solve = failing
    step = balanced_by_service.run(T0).decision.step["battery"]
    assert (step["discharge_kw"], step["peak_max_kw"], step["peak_soc_min"]) == (0, CEILING_KW, 0.1)


@pytest.mark.parametrize(("import_kw", "follows"), [(CEILING_KW, True), (150, False)])
def test_storage_may_leave_its_planned_power_only_for_an_exchange_limit(rig, import_kw, follows):
    rig.restart(PEAK, *RESTING, "devices.battery.regulation=plant")
    rig.run(T0)
    for minute in range(0, 61, 5):
        rig.report(T0 + 60 * minute, "battery", charge_kw=0, discharge_kw=30, soc=0.5 - minute / 400)
        rig.report(T0 + 60 * minute, "grid", import_kw=import_kw)
    assert ("not_following" not in codes(rig.run(T0 + HOUR))) == follows
