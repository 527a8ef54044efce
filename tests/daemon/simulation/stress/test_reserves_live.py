"""Reserves in the running service, on the virtual clock. The works' battery keeps 40 kW each way."""

import pytest

from daemon.control.gate import Room, SocState, checked_powers
from ies_model.planning.held_back import FreeRange
from tests.daemon.simulation.stress.scenes import broken_rules, fault, scenario, staged

RESERVE = (
    "reserves.r={carrier='electricity', devices=['battery'], up_kw=40, down_kw=40, price_up_per_kw_hour=1}",
    "links.plc.read.battery.activation_kw={address=40, type='float32'}",
    "supervision.lag_minutes=2",
)
NARROW = ("devices.battery.discharge_max_kw=60", "devices.battery.charge_max_kw=60")
OVERLOAD = [fault("overload", "electricity", 1.6, start_s=30)]


def test_an_activation_is_neither_cancelled_nor_blamed():
    # Without it the import is at its peak, which balancing would otherwise defend.
    peak = "devices.grid.demand_charge={price_per_kw=0.001, settlement='month', expected_peak_kw=100}"
    with staged([fault("activation", "battery", -1, start_s=60)], *RESERVE, *NARROW, peak) as stage:
        imports_kw = stage.run_to(480)
        assert imports_kw[-1] == pytest.approx(imports_kw[50] + 40, abs=2)
        assert not stage.events()


def test_balancing_leaves_the_reserves_power_until_a_plan_gives_it_up_for_the_load():
    with staged(OVERLOAD, *RESERVE, *NARROW) as stage:
        stage.run_to(70)
        assert stage.net_kw() == pytest.approx(20)
        stage.run_to(300)
        assert stage.net_kw() > 35
        assert ("reserve_short", "r") in stage.events()


def test_the_gate_cuts_a_power_back_to_what_the_reserves_leave():
    assert checked_powers({"battery": 90}, Room(), {"battery": SocState(0.5, 0, 1, (-20, 60))}) == {
        "battery": 60
    }


def test_the_checker_finds_a_controller_that_eats_into_a_reserve(monkeypatch):
    scene = scenario(*RESERVE, *NARROW, minutes=6)
    surprise = [fault("load_step", "electricity", 0.6, start_s=30)]
    for module in ("ies_model.planning.exchange_limits", "daemon.control.command_path"):
        monkeypatch.setattr(f"{module}.free_ranges", lambda *_: {"battery": FreeRange()})
    assert broken_rules(scene, surprise) == {"S2"}


def test_a_battery_carries_an_outage_and_only_the_grid_is_named():
    island = (
        "reserves.island={carrier='electricity', devices=['battery'], covers=['grid']}",
        "links.plc.read.grid.in_service={address=44}",
        "supervision.lag_minutes=2",
    )
    assert not broken_rules(scenario(*island, minutes=12), [fault("outage", "grid", start_s=60, end_s=420)])
