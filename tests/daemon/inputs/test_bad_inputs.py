"""What a cycle makes of inputs that are late, stale or impossible."""

import pytest

from tests.daemon.rig import HOUR, T0, codes, on_influx


def test_good_inputs_need_no_repair_and_the_future_is_not_seen(rig):
    rig.report(T0 + 60, "battery", soc=0.9)
    outcome = rig.run(T0)
    assert (outcome.status, outcome.warnings) == ("ok", [])
    assert outcome.window.state.devices["battery"].soc == 0.5


def test_a_short_gap_is_interpolated_and_flagged(make_rig):
    rig = make_rig()
    rig.ready()
    rig.series(T0, price=[0.2] * 6, power=[200] * 6, heat=[100, 110, float("nan"), float("nan"), 140, 150])
    outcome = rig.run(T0)
    assert outcome.window.series["heat"].tolist() == [100, 110, 120, 130, 140, 150]
    assert "forecast_interpolated: heat" in rig.stored("cycle", "warnings")[T0]
    assert (rig.stored("cycle", "status"), rig.stored("cycle", "repairs")) == ({T0: "degraded"}, {T0: 1})


def test_a_long_gap_and_a_missing_tail_come_from_the_same_hours_of_earlier_days(make_rig):
    rig = make_rig()
    rig.ready()
    rig.series(
        T0 - 48 * HOUR, "actual", price=[hour / 100 for hour in range(24)] * 2, heat=[100] * 24 + [200] * 24
    )
    rig.series(T0, price=[0.5, 0.5], power=[200] * 6, heat=[1, *[float("nan")] * 4, 1])
    outcome = rig.run(T0)
    assert outcome.window.series["price"] == pytest.approx([0.5, 0.5, 0.02, 0.03, 0.04, 0.05])
    assert outcome.window.series["heat"].tolist() == [1, 150, 150, 150, 150, 1]
    assert (outcome.decision.source, codes(outcome)) == ("optimal", {"forecast_filled"})


def test_with_no_forecast_at_all_nothing_is_made_up(make_rig):
    rig = make_rig()
    rig.ready()
    outcome = rig.run(T0)
    assert (outcome.decision.source, codes(outcome)) == ("safe_rule", {"forecast_missing"})
    assert rig.stored("setpoint", "heat_kw", device="boiler") == {}  # zero would turn the heating off
    assert rig.stored("setpoint", "source", device="boiler") == {T0: "safe_rule"}
    assert rig.stored("setpoint", "charge_kw", device="battery") == {T0: 0}


def test_a_negative_load_is_refused_by_name_and_a_true_zero_stays(rig):
    rig.series(T0 + HOUR, heat=[-20, 150, 0])
    outcome = rig.run(T0)
    assert outcome.window.series["heat"].tolist() == [150, 150, 150, 0, 150, 150]
    assert "reading_refused: forecast heat is -20 at 2024-03-12T01:00:00Z" in outcome.warnings


def test_pvs_small_negative_night_reading_is_zero(make_rig):
    rig = make_rig('devices.pv={ type = "renewable", available_kw = { series = "pv" } }')
    rig.steady()
    rig.ready()
    rig.series(T0, pv=[-0.4] * 6)
    outcome = rig.run(T0)
    assert (outcome.warnings, outcome.decision.step["pv"]["output_kw"]) == ([], 0)


@pytest.mark.parametrize(
    ("reading", "shown"), [(57, "57"), (-0.5, "-0.5"), ("n/a", "not a number"), (1e300, "1e+300")]
)
def test_an_impossible_soc_gives_way_to_the_plans_prediction(rig, reading, shown):
    planned = rig.run(T0).decision.step["battery"]["soc"]
    rig.report(T0 + HOUR, "battery", soc=reading)
    outcome = rig.run(T0 + HOUR)
    assert outcome.window.state.devices["battery"].soc == planned
    assert f"reading_refused: battery.soc is {shown} at 2024-03-12T01:00:00Z" in outcome.warnings
    assert "state_predicted" in codes(outcome)


@pytest.mark.parametrize("soc", [0, 0.04])
def test_an_soc_below_the_floor_is_planned_from_and_brought_back(rig, soc):
    rig.report(T0, "battery", soc=soc)
    outcome = rig.run(T0)
    assert outcome.window.state.devices["battery"].soc == soc
    assert outcome.decision.step["battery"]["soc"] >= 0.1 - 1e-9


def test_a_stale_soc_is_predicted_over_missed_cycles_but_not_for_ever(make_rig):
    rig = make_rig("inputs.prediction_max_age_hours=3")
    rig.steady()
    rig.series(T0, price=[0.01, 0.01, 0.01, 0.9])
    rig.ready()
    planned = rig.run(T0).decision.step["battery"]["soc"]
    # The plant had one setpoint. When that expired, its storage went idle.
    assert rig.run(T0 + 3 * HOUR).window.state.devices["battery"].soc == pytest.approx(planned) != 0.5
    outcome = rig.run(T0 + 4 * HOUR)
    assert (outcome.decision.source, "state_unknown" in codes(outcome)) == ("safe_rule", True)
    assert T0 + 4 * HOUR not in rig.stored("setpoint", "soc", device="battery")


@pytest.mark.parametrize("database", ["sqlite", "influx"])
def test_an_on_off_status_a_week_old_is_the_state_and_an_soc_that_old_is_not(make_rig, request, database):
    rig = make_rig(*on_influx(request.getfixturevalue("influx")) if database == "influx" else [])
    rig.steady()
    rig.report(T0 - 400 * HOUR, "chp", on=0)
    rig.report(T0 - 168 * HOUR, "chp", on=1)
    rig.report(T0 - 168 * HOUR, "battery", soc=0.5)
    outcome = rig.run(T0)
    chp = outcome.window.state.devices["chp"]
    assert (chp.on, chp.hours_in_state, codes(outcome)) == (True, 168, {"state_unknown"})


def test_a_unit_started_an_hour_before_a_restart_keeps_its_minimum_run(rig):
    rig.steady(price=0.001)
    for minutes in range(-120, 1, 10):
        rig.report(T0 + 60 * minutes, "chp", on=minutes >= -60)
    rig.restart()
    assert rig.run(T0).decision.plan.devices["chp"]["on"].tolist() == [1, 1, 0, 0, 0, 0]


def test_integers_and_booleans_written_by_the_site_are_read(make_rig, influx):
    rig = make_rig(*on_influx(influx))
    lines = [
        f"telemetry,site=small,device=battery soc=1i {T0}",
        f"telemetry,site=small,device=chp on=true {T0}",
    ]
    for name, value in (("price", 1), ("power", 100), ("heat", 100)):
        lines += [f"forecast,site=small,series={name} value={value}i {T0 + h * HOUR}" for h in range(6)]
    influx.write(rig.settings.store.database, lines)
    outcome = rig.run(T0)
    assert (outcome.status, outcome.backlog, outcome.window.state.devices["chp"].on) == ("ok", 0, True)
    types = influx.query("SHOW FIELD KEYS FROM setpoint, plan, cycle", rig.settings.store.database)
    assert {row["fieldType"] for row in types} == {"float", "string"}


def test_advisory_mode_plans_without_telemetry_and_issues_nothing(make_rig):
    rig = make_rig("advisory=true")
    rig.steady()
    rig.meter(T0)
    assert "state_unknown" in codes(rig.run(T0))
    assert rig.run(T0 + HOUR).decision.source == "optimal"
    assert len(rig.stored("plan", "on", device="chp")) == 7
    assert (rig.stored("carbon", "emitted_kg"), rig.stored("setpoint", "source")) == ({T0: 90}, {})


def test_a_second_cycle_in_a_step_does_not_undo_a_start_that_it_cannot_see(rig):
    assert rig.run(T0).decision.step["chp"]["on"] == 1
    rig.steady(price=0.001)
    rig.report(T0 + 60, "chp", on=7)
    assert rig.run(T0 + 60).decision.plan.devices["chp"]["on"].tolist() == [1, 1, 1, 0, 0, 0]
