"""Every step gets a safe setpoint, whatever the solver does."""

import dataclasses
import gc
import tracemalloc

import pytest

from daemon.solving.job import solve_here
from ies_model import Planner
from tests.daemon.rig import HOUR, T0, failing


@pytest.fixture
def planned(rig):
    """After one good cycle: the CHP has started, and the battery charges before a dear hour."""
    rig.series(T0, price=[0.15, 0.14, 0.9, 0.9, 0.5, 0.5])
    rig.plan = rig.run(T0).decision.plan
    assert rig.plan.devices["battery"]["charge_kw"][1] == pytest.approx(50)
    rig.report(T0, "chp", on=1)
    rig.report(T0 + HOUR, "battery", soc=rig.plan.devices["battery"]["soc"][0])
    rig.solve = failing
    return rig


def test_a_setpoint_says_where_it_came_from_and_when_it_expires(rig):
    rig.run(T0 + 90)
    for device in ("grid", "chp", "battery", "load_heat"):
        assert rig.stored("setpoint", "source", device=device) == {T0: "optimal"}
        assert rig.stored("setpoint", "valid_until", device=device) == {T0: T0 + HOUR}


def test_a_solution_at_the_time_limit_is_used_and_named(rig):
    rig.solve = lambda job: dataclasses.replace(solve_here(job), status="time_limit", gap=0.02)
    outcome = rig.run(T0)
    assert (outcome.status, rig.stored("setpoint", "source", device="chp")) == (
        "degraded",
        {T0: "time_limit"},
    )
    assert "2.00%" in rig.stored("cycle", "reason")[T0]


def test_a_real_time_out_with_no_solution_gives_the_rule_based_fallback_and_not_zeros(rig):
    rig.restart("solver.time_limit_s=1e-9")
    outcome = rig.run(T0)
    assert (outcome.decision.source, outcome.decision.step["boiler"]["heat_kw"]) == ("safe_rule", 150)
    assert "time limit" in outcome.decision.reason


def test_the_last_plan_is_followed_while_it_fits_and_shows_its_age(planned):
    planned.restart()
    outcome = planned.run(T0 + HOUR)
    assert outcome.decision.source == "last_plan"
    assert planned.stored("setpoint", "charge_kw", device="battery")[T0 + HOUR] == pytest.approx(50)
    assert planned.stored("setpoint", "valid_until", device="battery") == {
        T0: T0 + HOUR,
        T0 + HOUR: T0 + 2 * HOUR,
    }
    assert planned.stored("cycle", "plan_age_s") == {T0: 0, T0 + HOUR: HOUR}
    assert set(planned.stored("plan", "planned_at", device="chp").values()) == {T0}


@pytest.mark.parametrize(
    ("device", "reading"), [("battery", {"soc": 0.15}), ("chp", {"on": 0}), ("chp", {"in_service": 0})]
)
def test_a_plan_that_no_longer_fits_the_plant_gives_way_to_the_rule_based_fallback(planned, device, reading):
    planned.report(T0 + HOUR, device, **reading)
    decision = planned.run(T0 + HOUR).decision
    assert decision.source == "safe_rule"
    assert f"{device} no longer fits" in decision.reason
    assert decision.step["battery"]["charge_kw"] == decision.step["battery"]["discharge_kw"] == 0
    assert decision.step["chp"]["heat_kw"] + decision.step["boiler"]["heat_kw"] == pytest.approx(150)
    assert decision.step["chp"]["on"] == (device == "battery")


def test_a_plan_is_not_followed_past_its_end(planned):
    planned.report(T0 + 6 * HOUR, "battery", soc=0.5)
    assert "does not cover this step" in planned.run(T0 + 6 * HOUR).decision.reason


def test_the_rule_based_fallback_stops_an_unneeded_chp_only_after_its_minimum_run(rig):
    rig.solve = failing
    rig.steady(heat=0)
    rig.report(T0 - 2 * HOUR, "chp", on=1)
    assert [rig.run(T0 + hour * HOUR).decision.step["chp"]["on"] for hour in (0, 1)] == [1, 0]


def test_any_fault_of_the_solver_costs_one_optimum_and_the_next_plan_is_a_fresh_ones(planned):
    planned.solve = lambda job: 1 / 0
    assert "ZeroDivisionError" in planned.run(T0 + HOUR).decision.reason
    planned.solve = solve_here
    outcome = planned.run(T0 + HOUR + 60)
    assert outcome.decision.plan.to_dict() == Planner(planned.settings).plan_window(outcome.window).to_dict()


def test_days_of_failed_solves_pile_nothing_up(planned):
    planned.restart("replay_days=1", "inputs.late_meter_days=1")
    planned.steady(hours=100)

    def fail_for(hours):
        for hour in hours:
            planned.meter(T0 + hour * HOUR, every=HOUR)
            planned.run(T0 + hour * HOUR)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    fail_for(range(1, 30))
    tracemalloc.start()
    try:
        warm, later = fail_for(range(30, 35)), fail_for(range(35, 60))
    finally:
        tracemalloc.stop()
    assert later - warm < 50_000  # one retained cycle would be more
    assert len(planned.journal.between("replay", 0, 2**32)) == 25


def test_a_journal_that_cannot_be_written_still_lets_the_setpoint_out(rig):
    rig.journal.connection.execute("PRAGMA query_only = ON")
    with pytest.raises(Exception, match="readonly"):
        rig.run(T0)
    assert rig.stored("setpoint", "source", device="boiler") == {T0: "optimal"}
