"""Real-time balancing: against a meter that is late, stale or jumpy."""

import numpy as np
import pytest

from daemon.control.balancing import BalancingController
from daemon.inputs.observation import Observation
from daemon.inputs.sources import Readings
from tests.daemon.rig import HOUR, T0, codes, failing

CEILING_KW = 220
PEAK = "devices.grid.demand_charge={ price_per_kw = 50, expected_peak_kw = 220, interval_minutes = 15 }"
RESTING = ["devices.chp.in_service=0", "devices.battery.maintenance_per_kwh=1"]


@pytest.fixture
def balanced_by_service(rig):
    """A load of 200 kW under the ceiling, and a battery that is planned to rest."""
    rig.restart(PEAK, *RESTING, "devices.battery.regulation=iesd")
    return rig


def play(rig, load_kw, seconds, late_s=5, stamps_truly=False, meter_ends=None):
    """Balance a load through a late meter. Return each second's import, and the setpoints issued."""
    outcome = rig.run(T0)
    imports_kw, issued = [], []

    def read(now):
        shown = np.arange(max(min(now - T0 - late_s, meter_ends or HOUR), 0))
        times = T0 + shown + (0 if stamps_truly else late_s)
        return Observation(
            now, {("grid", "import_kw"): Readings(times[-40:], np.array(imports_kw)[shown][-40:])}
        )

    controller = BalancingController(
        rig.settings, read, lambda points: issued.extend((second, point.fields) for point in points)
    )
    for second in range(seconds):
        if second % 2 == 0:
            controller.balance(outcome, T0 + second)
        setpoint = issued[-1][1] if issued else {"charge_kw": [0], "discharge_kw": [0]}
        imports_kw.append(load_kw(second) + setpoint["charge_kw"][0] - setpoint["discharge_kw"][0])
    return np.array(imports_kw), issued


@pytest.mark.parametrize("stamps_truly", [True, False])
@pytest.mark.parametrize("late_s", [0, 5])
def test_it_holds_the_intervals_mean_against_load_steps_without_hunting(
    balanced_by_service, late_s, stamps_truly
):
    imports_kw, issued = play(
        balanced_by_service, lambda second: 260 if second // 120 % 2 else 215, 1800, late_s, stamps_truly
    )
    means_kw = imports_kw.reshape(2, -1).mean(axis=1)
    assert (means_kw <= CEILING_KW + 0.5).all()
    assert (means_kw >= CEILING_KW - 4).all()  # it spends no more than it must
    discharge_kw = np.array([fields["discharge_kw"][0] - fields["charge_kw"][0] for _, fields in issued])
    assert discharge_kw.min() == 0
    changes = np.diff(discharge_kw)[np.abs(np.diff(discharge_kw)) > 10]
    assert len(changes) <= 15  # one for each load step


def test_noise_within_the_dead_band_issues_nothing_new(balanced_by_service):
    noise = np.random.default_rng(0).uniform(-0.1, 0.1, 300)
    balanced_by_service.restart("supervision.dead_band_share=0.1")
    _, issued = play(balanced_by_service, lambda second: 250 + noise[second], 300)
    assert len({fields["discharge_kw"][0] for _, fields in issued}) == 1


def test_a_departure_lapses_unless_renewed_and_a_stale_meter_brings_the_plan_back(balanced_by_service):
    _, issued = play(balanced_by_service, lambda _: 250, 300, meter_ends=100)
    assert all(fields["valid_until"][0] <= T0 + second + 60 for second, fields in issued[:-1])
    assert max(np.diff([second for second, _ in issued])) < 60
    second, last = issued[-1]
    assert (100 < second < 150, last["discharge_kw"], last["valid_until"]) == (True, [0], [T0 + HOUR])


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
