"""Faults around the solve that must not cost a step its setpoint, or make it a wrong one."""

import pytest

from daemon.inputs.observation import Observation
from daemon.service.fleet import Fleet
from daemon.settings.site_file import Overrides
from tests.daemon.rig import HOUR, SMALL, T0, codes, failing

PV = 'devices.pv={ type = "renewable", available_kw = { series = "pv" } }'


def test_a_second_cycle_in_a_step_copes_with_a_started_unit_whose_load_is_unknown(rig):
    rig.restart("devices.chp.ramp_kw_per_hour=20")
    rig.report(T0 - 1790, "chp", power_kw=0)
    assert rig.run(T0).decision.step["chp"]["on"] == 1
    outcome = rig.run(T0 + 60)
    assert (outcome.decision.source, "ramp_unchecked" in codes(outcome)) == ("optimal", True)


def test_a_position_beyond_all_reason_does_not_stop_the_setpoints(rig):
    rig.restart('devices.grid.emission_kg_per_kwh={ series = "factor" }')
    rig.series(T0, factor=[0.5] * 9)
    rig.series(T0, "actual", factor=[1e11])
    rig.meter(T0)
    rig.run(T0)
    outcome = rig.run(T0 + HOUR)
    assert (outcome.decision.source, "read_failed" in codes(outcome)) == ("optimal", True)


@pytest.mark.parametrize("key", ["last_plan", "last_decision", "plant"])
def test_a_record_that_cannot_be_read_is_done_without(rig, key):
    with rig.journal.transaction():
        rig.journal.remember(key, {"start": "noon"})
    assert rig.run(T0).decision.source == "optimal"


@pytest.mark.parametrize("part", ["inputs.forecasts.Forecasts.for_horizon", "inputs.estimator.track_soc"])
def test_an_unexpected_error_still_gives_the_rule_based_fallback(rig, monkeypatch, part):
    rig.run(T0)
    rig.solve = failing
    rig.ready(T0 + HOUR)
    rig.report(T0 + HOUR, "chp", on=0)
    monkeypatch.setattr(f"daemon.{part}", lambda *_: 1 / 0)
    rig.run(T0 + HOUR)
    assert rig.stored("setpoint", "source", device="battery")[T0 + HOUR] == "safe_rule"


def test_an_error_in_keeping_records_still_lets_the_setpoint_out(rig, monkeypatch):
    monkeypatch.setattr("daemon.control.cycle.plan_points", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        rig.run(T0)
    assert rig.stored("setpoint", "source", device="boiler") == {T0: "optimal"}


@pytest.mark.parametrize(("change", "source"), [("clouds", "last_plan"), ("trip", "safe_rule")])
def test_a_fallback_balances_when_a_renewable_gives_less_than_planned(rig, change, source):
    rig.restart(PV)
    rig.series(T0, pv=[80] * 9)
    rig.run(T0)
    rig.report(T0, "chp", on=1)
    if change == "trip":
        rig.report(T0 + HOUR, "pv", in_service=0)
    else:
        rig.series(T0, pv=[30] * 9)
    rig.solve = failing
    decision = rig.run(T0 + HOUR).decision
    step = decision.step
    made_kw = step["grid"]["import_kw"] + step["pv"]["output_kw"] + step["chp"]["power_kw"]
    assert made_kw + step["battery"]["discharge_kw"] - step["battery"]["charge_kw"] == pytest.approx(200)
    assert decision.source == source


def test_a_new_device_does_not_make_a_running_or_tripped_one_forgotten(rig, monkeypatch):
    rig.report(T0, "battery", in_service=0)
    assert rig.run(T0).decision.step["chp"]["on"] == 1
    rig.restart('devices.cooler={ type = "dump", carrier = "heat", input_max_kw = 50 }')
    monkeypatch.setattr(
        "daemon.control.cycle.observe", lambda _settings, _database, now, **_: Observation(now)
    )
    outcome = rig.run(T0 + HOUR)
    assert (outcome.decision.step["chp"]["on"], "tripped" in codes(outcome)) == (1, True)


def test_advice_that_nobody_followed_is_not_taken_for_the_plants_state(make_rig):
    rig = make_rig("advisory=true")
    rig.run(T0)
    rig.restart("advisory=false")
    rig.steady()
    rig.report(T0 + HOUR, "battery", soc=0.5)
    assert "state_unknown" in codes(rig.run(T0 + HOUR))


def test_a_site_file_that_fails_in_any_way_spares_the_service(tmp_path):
    good, bad, not_pem = tmp_path / "good.toml", tmp_path / "bad.toml", tmp_path / "ca.pem"
    not_pem.write_text("not a certificate")
    broker = 'mqtt = { host = "127.0.0.1", ca_file = "ca.pem" }'
    good.write_text(f'extends = "{SMALL}"')
    bad.write_text(f'extends = "{SMALL}"\nname = "bad"\n{broker}')
    fleet = Fleet([good, bad], Overrides([f"state_dir={tmp_path}"]))
    try:
        assert (list(fleet.runners), list(fleet.refused)) == ([good], [bad])
        for mistake in (broker, 'state_dir = "~no-such-user/state"'):
            good.write_text(f'extends = "{SMALL}"\n{mistake}')
            assert (fleet.reload(), good in fleet.refused) == ([], True)
        assert fleet.runners[good].run_cycle(T0).decision.source == "safe_rule"
    finally:
        fleet.close()
