"""Reserves in the running service, on the virtual clock. The works' battery keeps 40 kW each way."""

import pytest

from daemon.control.gate import Room, SocState, checked_powers
from daemon.simulation.stress.run import play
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


LOST_AT_S = 30
LOST = fault("meter_field_missing", "battery.activation_kw", start_s=LOST_AT_S, end_s=400)


def test_an_activation_whose_report_is_lost_is_neither_cancelled_nor_blamed_and_the_loss_is_announced():
    peak = "devices.grid.demand_charge={price_per_kw=0.001, settlement='month', expected_peak_kw=100}"
    activation = fault("activation", "battery", -1, start_s=LOST_AT_S + 1)
    with staged([LOST, activation], *RESERVE, *NARROW, peak) as stage:
        imports_kw = stage.run_to(390)
        assert imports_kw[35:] == pytest.approx([imports_kw[25] + 40] * 355, abs=2)
        assert stage.events() == {("activation_unknown", "battery")}
        stage.run_to(450)
        assert not stage.events()


def test_the_checker_finds_a_lost_activation_that_is_not_announced(monkeypatch):
    monkeypatch.setattr("daemon.inputs.activation.ActivationReports.is_lost", lambda *_: False)
    monkeypatch.setattr("daemon.control.balancing.meter.ExchangeMeter.events", lambda *_: [])
    assert broken_rules(scenario(*RESERVE, minutes=6), [LOST]) == {"S7"}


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


GENSET = (
    "devices.diesel={type='supply', carrier='diesel', import_max_kw=900, price=0.06}",
    "devices.genset={type='genset', power_max_kw=300, power_min_kw=10, efficiency=0.4}",
    "devices.battery.maintenance_per_kwh=0.2",
    "links.plc.write.genset.on={address=12, type='float32', absent=-1}",
    "links.plc.write.genset.power_kw={address=14, type='float32', absent=-1}",
    "links.plc.read.genset.on={address=45}",
    "links.plc.read.genset.power_kw={address=46, type='float32'}",
    "links.plc.read.grid.in_service={address=44}",
    "supervision.lag_minutes=2",
)
LOAD_METER = "links.plc.read.load_electricity.demand_kw={address=48, type='float32'}"
SMALL_BATTERY = "devices.battery.discharge_max_kw=10"
NO_START = [fault("failed_start", "genset", start_s=10), fault("outage", "grid", start_s=30)]


@pytest.mark.parametrize("keys", [(), (SMALL_BATTERY,)], ids=["battery stands in", "load is unmet"])
def test_a_genset_that_fails_to_start_in_an_outage_is_named(keys):
    with staged(NO_START, *GENSET, *keys) as stage:
        stage.run_to(240)
        assert {subject for code, subject in stage.events() if code == "not_following"} == {"genset"}
        assert stage.setpoint("genset", "on") == 1


def test_unmet_load_that_an_islands_meters_show_is_an_alarm_before_any_lag_is_over():
    with staged(NO_START, *GENSET, SMALL_BATTERY, LOAD_METER, "supervision.lag_minutes=10") as stage:
        stage.run_to(150)
        assert stage.events() == {("tripped", "grid"), ("shortfall", "load_electricity")}


def test_an_island_whose_load_is_unmet_above_its_forecast_is_planned_again():
    faults = [fault("outage", "grid", start_s=10), fault("load_step", "electricity", 3, start_s=60)]
    with staged(faults, *GENSET, SMALL_BATTERY, LOAD_METER) as stage:
        stage.run_to(180)
        assert stage.service.last.trigger.startswith("the electricity load is +")


def test_the_checker_finds_a_failed_genset_that_is_excused(monkeypatch):
    monkeypatch.setattr("daemon.inputs.excuses._is_missed_on_an_island", lambda _: False)
    monkeypatch.setattr("daemon.inputs.setpoint_tracking.stand_in_kw", lambda *_: 0)
    (violation,) = play(scenario(*GENSET, minutes=14), NO_START).violations
    assert "no alarm says that genset fails to start" in str(violation)
