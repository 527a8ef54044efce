"""The state that a cycle starts from, when the plant lags, glitches or does not follow."""

import math

import pytest

from tests.daemon.rig import HOUR, T0, codes, failing

MINUTE = 60
RUNNING = {"on": 1, "power_kw": 100, "heat_kw": 100, "fuel_kw": 250}
RESTING = dict.fromkeys(RUNNING, 0)


def state(outcome, name):
    return outcome.window.state.devices[name]


def warned(outcome, code):
    """The outcome's warnings with this code, as one text."""
    return " ".join(warning for warning in outcome.warnings if warning.startswith(code))


def log(rig, device, start, end, every=5 * MINUTE, **fields):
    """Report the same readings at a fixed interval."""
    for time in range(start, end + 1, every):
        rig.report(time, device, **fields)


def run(rig, time):
    """Run a cycle, with an SoC reading that agrees with a battery at rest."""
    rig.report(time, "battery", soc=0.5)
    return rig.run(time)


@pytest.fixture
def chp_rig(rig):
    """A rig whose battery is out of the way, and where power is dear enough for the CHP."""
    rig.restart("devices.battery.charge_max_kw=0", "devices.battery.discharge_max_kw=0")
    return rig


# --- State of charge


@pytest.mark.parametrize("metered", [False, True])
@pytest.mark.parametrize(("step_minutes", "age_minutes"), [(60, 15), (15, 15), (30, 5), (60, 25)])
def test_a_battery_that_follows_stays_within_its_soc_limits_despite_old_readings(
    make_rig, step_minutes, age_minutes, metered
):
    sizes = [f"devices.battery.{key}" for key in ("charge_max_kw=100", "discharge_max_kw=100", "soc_max=0.9")]
    rig = make_rig(f"horizon.step_minutes={step_minutes}", *sizes)
    rig.steady()
    rig.series(T0, price=[0.9, 0.8, 0.7, 0.01, 0.02, 0.03, 0.9, 0.8, 0.7])
    rig.ready(T0 - age_minutes * MINUTE, soc=0.9)
    soc, socs, unsent = 0.9, [], []
    for start in range(T0, T0 + 6 * HOUR, step_minutes * MINUTE):
        for time, fields in unsent:
            if time <= start - age_minutes * MINUTE:
                rig.report(time, "battery", **fields)
        outcome = rig.run(start)
        assert state(outcome, "battery").soc == pytest.approx(soc)
        assert "battery" not in warned(outcome, ("reading", "not_following"))
        commanded = outcome.decision.step["battery"]
        for time in range(start, start + step_minutes * MINUTE, 5 * MINUTE):
            unsent.append((time, (commanded if metered else {}) | {"soc": soc}))
            soc += (0.9 * commanded["charge_kw"] - commanded["discharge_kw"]) / 12 / 200
        socs.append(soc)
    assert (min(socs), max(socs)) == pytest.approx((0.1, 0.9))


def test_the_meters_move_the_soc_on_where_they_differ_from_the_setpoint(rig):
    rig.run(T0)
    rig.report(T0 + 30 * MINUTE, "battery", soc=0.5)
    log(rig, "battery", T0 + 30 * MINUTE, T0 + HOUR, charge_kw=0, discharge_kw=4)
    assert state(rig.run(T0 + HOUR), "battery").soc == pytest.approx(0.49)


@pytest.mark.parametrize(
    ("jump", "meters"), [(0.95, {}), (0, {}), (0.6, {"charge_kw": 0, "discharge_kw": 0})]
)
def test_an_soc_that_jumps_is_suspect_until_live_readings_bear_it_out(rig, jump, meters):
    log(rig, "battery", T0 - HOUR, T0 - 5 * MINUTE, soc=0.5, **meters)
    rig.report(T0, "battery", soc=jump, **meters)
    outcome = rig.run(T0)
    assert state(outcome, "battery").soc == 0.5
    assert f"battery.soc jumped to {jump:g}" in warned(outcome, "reading_doubted")
    for minutes in (1, 2):
        rig.report(T0 + minutes * MINUTE, "battery", soc=jump + minutes / 1000, **meters)
    assert state(rig.run(T0 + 2 * MINUTE), "battery").soc == pytest.approx(jump + 0.002)


@pytest.mark.parametrize(
    ("stuck_at", "prices"),
    [(0.9, [0.9 - 0.02 * h for h in range(20)]), (0.15, [0.01 * h for h in range(20)])],
)
def test_an_soc_that_sticks_while_the_battery_works_gives_way_to_its_meters(rig, stuck_at, prices):
    rig.series(T0, price=prices)
    soc = stuck_at
    for start in range(T0, T0 + 8 * HOUR, HOUR):
        rig.report(start, "battery", soc=stuck_at)
        outcome = rig.run(start)
        assert state(outcome, "battery").soc == pytest.approx(soc)
        commanded = outcome.decision.step["battery"]
        log(
            rig,
            "battery",
            start,
            start + 55 * MINUTE,
            charge_kw=commanded["charge_kw"],
            discharge_kw=commanded["discharge_kw"],
        )
        soc += (0.9 * commanded["charge_kw"] - commanded["discharge_kw"]) / 200
        assert 0.1 - 1e-9 <= soc <= 1 + 1e-9
    assert f"battery.soc has stood at {stuck_at}" in warned(outcome, "reading_doubted")


def test_a_battery_with_no_meters_whose_soc_stands_still_is_not_drained_further(rig):
    rig.series(T0, price=[0.9 - 0.02 * hour for hour in range(20)])
    rig.ready(soc=0.9)
    assert rig.run(T0).decision.step["battery"]["discharge_kw"] == pytest.approx(50)
    rig.report(T0 + HOUR, "battery", soc=0.9)
    outcome = rig.run(T0 + HOUR)
    assert (outcome.decision.step["battery"]["discharge_kw"], list(outcome.plant.not_following)) == (
        0,
        ["battery"],
    )


# --- On/off status


@pytest.mark.parametrize("on_record", [True, False])
@pytest.mark.parametrize("lag_s", [0, 5, 180, 14 * MINUTE])
def test_a_late_start_does_not_lengthen_the_minimum_run(chp_rig, lag_s, on_record):
    chp_rig.series(T0, price=[0.9] + [-0.5] * 12)
    if on_record:
        assert run(chp_rig, T0).decision.plan.devices["chp"]["on"].tolist() == [1, 1, 1, 0, 0, 0]
    chp_rig.report(T0 + lag_s, "chp", on=1)
    assert [run(chp_rig, T0 + hour * HOUR + 2).decision.step["chp"]["on"] for hour in (2, 3)] == [1, 0]


def test_a_late_stop_does_not_lengthen_the_rest_and_a_slow_logger_neither(chp_rig):
    chp_rig.series(T0, price=[-0.5, -0.5] + [0.9] * 12)
    log(chp_rig, "chp", T0 - 5 * HOUR, T0, 20 * MINUTE, on=1)
    assert run(chp_rig, T0).decision.step["chp"]["on"] == 0
    log(chp_rig, "chp", T0 + 20 * MINUTE, T0 + 2 * HOUR, 20 * MINUTE, on=0)
    assert run(chp_rig, T0 + 2 * HOUR).decision.step["chp"]["on"] == 1


def test_a_start_that_came_long_after_its_command_counts_from_when_it_came(chp_rig):
    chp_rig.series(T0, price=[0.9] + [-0.5] * 12)
    run(chp_rig, T0)
    chp_rig.report(T0 + 40 * MINUTE, "chp", on=1)
    assert [run(chp_rig, T0 + hour * HOUR).decision.step["chp"]["on"] for hour in (3, 4)] == [1, 0]


@pytest.mark.parametrize(
    ("was_on", "prices", "commanded"),
    [(0, [0.9] + [-0.5] * 12, [1, 1, 1]), (1, [-0.5, -0.5] + [0.9] * 12, [0, 0])],
)
def test_a_status_older_than_its_command_switches_nothing(chp_rig, was_on, prices, commanded):
    chp_rig.series(T0, price=prices)
    chp_rig.report(T0 - 9 * HOUR, "chp", on=was_on)
    outcomes = [run(chp_rig, T0 + hour * HOUR) for hour in range(len(commanded) + 2)]
    assert list(chp_rig.stored("setpoint", "on", device="chp").values()) == commanded
    assert "chp.on" in warned(outcomes[1], "state_predicted")
    for outcome in outcomes[-2:]:
        assert "chp.on" in warned(outcome, "state_unknown")
        assert (outcome.decision.source, outcome.decision.step["boiler"]["heat_kw"]) == ("optimal", 150)
    chp_rig.report(outcomes[-1].start + 600, "chp", on=commanded[0])
    assert chp_rig.cycle.monitor(outcomes[-1].start + 620) == "chp reports again"


@pytest.mark.parametrize("reading", [None, 7, "n/a"])
def test_a_unit_of_unknown_status_gets_no_command(make_rig, reading):
    rig = make_rig()
    rig.steady(heat=90)
    if reading:
        rig.report(T0, "chp", on=reading)
    step = run(rig, T0).decision.step
    assert (all(map(math.isnan, step["chp"].values())), step["boiler"]["heat_kw"]) == (True, 90)
    assert (rig.stored("setpoint", "on", device="chp"), rig.stored("setpoint", "source", device="chp")) == (
        {},
        {T0: "safe_rule"},
    )


def test_a_power_meter_shows_a_status_that_is_not_logged(make_rig):
    rig = make_rig()
    rig.steady(price=-0.5)
    log(rig, "chp", T0 - 2 * HOUR, T0 - 65 * MINUTE, power_kw=0)
    log(rig, "chp", T0 - HOUR, T0, power_kw=80)
    assert run(rig, T0).decision.plan.devices["chp"]["on"].tolist() == [1, 1, 0, 0, 0, 0]


@pytest.mark.parametrize("meters", [{"power_kw": 100}, {"power_kw": 100, "fuel_kw": 250}])
@pytest.mark.parametrize("glitch_minutes", [0, 30])
def test_one_off_beside_a_running_meter_is_no_stop(chp_rig, meters, glitch_minutes):
    log(chp_rig, "chp", T0 - 5 * HOUR, T0, on=1, **meters)
    chp_rig.report(T0 - glitch_minutes * MINUTE, "chp", on=0)
    outcome = run(chp_rig, T0)
    assert (state(outcome, "chp").on, state(outcome, "chp").hours_in_state >= 3) == (True, True)
    assert ("chp.on" in warned(outcome, "reading_doubted")) == (glitch_minutes == 0)


@pytest.mark.parametrize("bad", [-1, 65535, "bad"])
@pytest.mark.parametrize("hours_bad", [0, 5])
def test_a_trip_outlasts_the_bad_values_after_it(rig, bad, hours_bad):
    rig.report(T0 - 6 * HOUR, "chp", in_service=0)
    log(rig, "chp", T0 - hours_bad * HOUR, T0, in_service=bad)
    outcome = rig.run(T0)
    assert (outcome.decision.step["chp"]["on"], codes(outcome)) == (0, {"tripped", "reading_refused"})


# --- Setpoint tracking


@pytest.mark.parametrize("shows", [RESTING, {"on": 0}, {"power_kw": 0}])
def test_a_failed_start_is_planned_around_with_growing_pauses_and_is_still_wanted(chp_rig, shows):
    chp_rig.steady(price=0.9)
    pauses_end = []
    for start in range(T0, T0 + 9 * HOUR, HOUR):
        outcome = run(chp_rig, start)
        assert outcome.decision.step["chp"]["on"] == 1
        assert ("chp" in warned(outcome, "not_following")) == (start > T0)
        assert outcome.decision.step["boiler"]["heat_kw"] == pytest.approx(150 if start > T0 else 50)
        pauses_end += [(fault.until - T0) // HOUR for fault in [outcome.plant.beliefs["chp"].fault] if fault]
        log(chp_rig, "chp", start + 5 * MINUTE, start + HOUR, **shows)
    assert sorted(set(pauses_end)) == [2, 4, 8, 16]
    assert chp_rig.stored("cycle", "not_following")[T0 + HOUR] == 1


@pytest.mark.parametrize(("boiler_share", "is_blamed"), [(1, True), (0.5, False)])
def test_a_kalina_unit_is_blamed_only_if_it_had_its_waste_heat(chp_rig, boiler_share, is_blamed):
    kalina = "devices.kalina={ type = 'kalina', efficiency = 0.25, power_max_kw = 100 }"
    boiler = "devices.boiler.efficiency=0.5", "devices.boiler.waste_heat_recovery=1"
    chp_rig.restart(kalina, *boiler, "devices.chp.in_service=0")
    chp_rig.steady(price=0.2)
    step = run(chp_rig, T0).decision.step
    assert step["kalina"]["power_kw"] == pytest.approx(0.25 * step["boiler"]["heat_kw"])
    log(chp_rig, "boiler", T0, T0 + HOUR, heat_kw=boiler_share * step["boiler"]["heat_kw"])
    log(chp_rig, "kalina", T0, T0 + HOUR, power_kw=0.5 * step["kalina"]["power_kw"])
    assert ("kalina" in run(chp_rig, T0 + HOUR).plant.not_following) == is_blamed


def test_a_unit_that_starts_after_all_is_counted_on_again_at_once(chp_rig):
    chp_rig.steady(price=0.9)
    run(chp_rig, T0)
    log(chp_rig, "chp", T0, T0 + HOUR, **RESTING)
    assert run(chp_rig, T0 + HOUR).plant.not_following
    log(chp_rig, "chp", T0 + HOUR + 60, T0 + HOUR + 300, every=60, **RUNNING)
    assert chp_rig.cycle.monitor(T0 + HOUR + 300) == "chp takes commands again"


def test_a_battery_that_takes_less_than_asked_is_capped_and_can_still_discharge(rig):
    rig.restart(
        "devices.chp.in_service=0", "devices.battery.charge_efficiency=1", "devices.battery.soc_final=0.1"
    )
    rig.series(T0, price=[0.01, 0.9] + [0.2] * 9)
    rig.report(T0, "battery", soc=0.1)
    assert rig.run(T0).decision.step["battery"]["charge_kw"] == pytest.approx(50)
    for minute in range(0, 61, 5):
        rig.report(
            T0 + 60 * minute, "battery", soc=0.1 + 35 * minute / 60 / 200, charge_kw=35, discharge_kw=0
        )
    outcome = rig.run(T0 + HOUR)
    assert state(outcome, "battery").capped.flows_kw == {"charge_kw": 35}
    assert outcome.decision.step["battery"]["discharge_kw"] == pytest.approx(35)


@pytest.mark.parametrize(("firing_minutes", "resting_minutes"), [(25, 5), (35, 20)])
def test_a_burner_that_cycles_is_judged_by_its_mean(chp_rig, firing_minutes, resting_minutes):
    chp_rig.steady(price=-0.5, heat=150)
    run(chp_rig, T0)
    period = firing_minutes + resting_minutes
    for minute in range(61):
        is_resting = (60 - minute) % period < resting_minutes
        chp_rig.report(T0 + 60 * minute, "boiler", heat_kw=0 if is_resting else 150 * period / firing_minutes)
    assert run(chp_rig, T0 + HOUR).plant.not_following == {}


@pytest.mark.parametrize(("gas_kw", "code"), [(300, "reading_doubted"), (0, "not_following")])
def test_the_gas_meter_tells_a_dead_heat_meter_from_a_dead_boiler_and_neither_is_stopped(
    chp_rig, gas_kw, code
):
    chp_rig.restart("devices.chp.in_service=0")
    chp_rig.steady(heat=300)
    run(chp_rig, T0)
    log(chp_rig, "boiler", T0, T0 + HOUR, heat_kw=0)
    log(chp_rig, "gas", T0, T0 + HOUR, import_kw=gas_kw)
    outcome = run(chp_rig, T0 + HOUR)
    assert codes(outcome) & {"reading_doubted", "not_following"} == {code}
    assert outcome.decision.step["boiler"]["heat_kw"] == pytest.approx(300)


def test_a_unit_that_reports_is_never_in_doubt_while_it_has_yet_to_follow(chp_rig):
    chp_rig.restart("devices.chp.min_up_hours=0", "devices.chp.min_down_hours=0")
    chp_rig.steady(price=0.9)
    assert run(chp_rig, T0).decision.step["chp"]["on"] == 1
    log(chp_rig, "chp", T0, T0 + 120, every=10, on=0)
    chp_rig.steady(price=-0.5)
    outcome = run(chp_rig, T0 + 120)
    assert (outcome.decision.step["chp"]["on"], warned(outcome, "state_unknown")) == (0, "")


def test_an_soc_that_is_recalibrated_at_rest_is_believed_once_it_persists(chp_rig):
    log(chp_rig, "battery", T0 - HOUR, T0, soc=0.9, charge_kw=0, discharge_kw=0)
    chp_rig.run(T0)
    log(chp_rig, "battery", T0 + 5 * MINUTE, T0 + HOUR, soc=0.3, charge_kw=0, discharge_kw=0)
    assert [state(chp_rig.run(T0 + 60 * minute), "battery").soc for minute in (10, 20)] == [0.9, 0.3]


@pytest.mark.parametrize(
    ("power_kw", "setting", "follows"),
    [
        (70, "tolerance_share=0.1", False),
        (93, "tolerance_share=0.1", True),
        (93, "tolerance_share=0.05", False),
        (70, "devices.chp.tolerance_kw=40", True),
    ],
)
def test_a_derated_unit_is_taken_at_its_output_by_the_sites_tolerance(chp_rig, power_kw, setting, follows):
    chp_rig.restart(f"supervision.{setting}")
    run(chp_rig, T0)
    log(chp_rig, "chp", T0, T0 + HOUR, on=1, power_kw=power_kw, heat_kw=power_kw)
    outcome = run(chp_rig, T0 + HOUR)
    expected_kw = 100 if follows else power_kw
    assert outcome.decision.plan.devices["chp"]["power_kw"][:2] == pytest.approx([expected_kw, 100], abs=1e-3)
    assert outcome.decision.step["boiler"]["heat_kw"] == pytest.approx(150 - expected_kw, abs=1e-3)
    assert ("not_following" in codes(outcome)) != follows


@pytest.mark.parametrize(("price", "shows"), [(0.9, RESTING), (-0.5, {"on": 1, "power_kw": 60})])
def test_a_unit_in_manual_is_taken_as_it_is_until_it_is_handed_back(chp_rig, price, shows):
    chp_rig.steady(price=price)
    log(chp_rig, "chp", T0 - 4 * HOUR, T0, manual=1, **shows)
    outcome = run(chp_rig, T0)
    assert outcome.decision.plan.devices["chp"]["power_kw"] == pytest.approx(
        [shows["power_kw"]] * 6, abs=1e-3
    )
    assert warned(outcome, "not_following") == "not_following: chp is in manual"
    chp_rig.report(T0 + 600, "chp", manual=0, **shows)
    assert chp_rig.cycle.monitor(T0 + 610) == "chp takes commands again"
    assert run(chp_rig, T0 + 610).decision.step["chp"]["on"] != shows["on"]


def test_a_battery_that_ignores_its_setpoint_is_planned_at_rest(rig):
    rig.series(T0, price=[0.9, 0.8, 0.7, 0.1, 0.1, 0.1, 0.1])
    assert rig.run(T0).decision.step["battery"]["discharge_kw"] == pytest.approx(50)
    log(rig, "battery", T0, T0 + HOUR, soc=0.5, charge_kw=0, discharge_kw=0)
    outcome = rig.run(T0 + HOUR)
    assert (outcome.decision.step["battery"]["discharge_kw"], list(outcome.plant.not_following)) == (
        0,
        ["battery"],
    )


def test_a_dead_meter_is_outvoted_and_stops_nothing(chp_rig):
    run(chp_rig, T0)
    log(chp_rig, "chp", T0, T0 + HOUR, **RUNNING | {"power_kw": 0})
    outcome = run(chp_rig, T0 + HOUR)
    assert (outcome.decision.step["chp"]["power_kw"], outcome.plant.not_following) == (100, {})
    assert "chp.power_kw" in warned(outcome, "reading_doubted")


def test_a_status_and_its_only_meter_at_odds_leave_the_unit_to_the_plant(chp_rig):
    run(chp_rig, T0)
    log(chp_rig, "chp", T0, T0 + HOUR, on=1, power_kw=0)
    step = run(chp_rig, T0 + HOUR).decision.step
    assert (math.isnan(step["chp"]["on"]), step["boiler"]["heat_kw"]) == (True, 150)


@pytest.mark.parametrize(
    ("boiler_kw", "load_kw", "follows"), [(0, 0, True), (400, 400, True), (0, 300, False), (0, None, False)]
)
def test_a_boiler_may_follow_the_load_but_not_leave_it_unmet(chp_rig, boiler_kw, load_kw, follows):
    chp_rig.steady(price=-0.5, heat=300)
    run(chp_rig, T0)
    log(chp_rig, "boiler", T0, T0 + HOUR, heat_kw=boiler_kw)
    if load_kw is not None:
        log(chp_rig, "load_heat", T0, T0 + HOUR, demand_kw=load_kw)
    outcome = run(chp_rig, T0 + HOUR)
    assert (list(outcome.plant.not_following), outcome.decision.step["chp"]["on"]) == (
        ([], 0) if follows else (["boiler"], 1)
    )


def test_the_fallbacks_take_a_device_as_it_is_too(chp_rig):
    run(chp_rig, T0)
    log(chp_rig, "chp", T0, T0 + HOUR, on=1, power_kw=60)
    chp_rig.solve = failing
    decision = run(chp_rig, T0 + HOUR).decision
    assert (decision.source, decision.step["boiler"]["heat_kw"]) == ("safe_rule", pytest.approx(90, abs=1e-3))


def test_what_release_1_kept_of_its_last_decision_still_stands_in(rig):
    outcome = rig.run(T0)
    kept = rig.journal.recall("last_plan") | {"read_at": {"battery.soc": T0, "chp.on": T0}}
    with rig.journal.transaction():
        rig.journal.remember("last_decision", kept)
        rig.journal.remember("plant", None)
    rig.restart()
    later = rig.run(T0 + HOUR)
    assert state(later, "battery").soc == pytest.approx(outcome.decision.step["battery"]["soc"])
    assert (state(later, "chp").on, state(later, "chp").hours_in_state) == (True, 1)
