"""Reserves and commitments through the real cycle, the ledger and `iesd nominate`."""

import csv
import io
import json
from contextlib import closing

import pytest
import time_machine

from daemon.service.runner import Runner
from daemon.service.site_nominations import RETRY_S, SiteNominations
from daemon.solving.job import solve_here
from tests.daemon.rig import HOUR, T0, at, codes, failing

SITE = """
name = "shop"
timezone = "Europe/Berlin"
horizon.hours = 2
loads.electricity.demand_kw = 100
devices.grid = { type = "supply", carrier = "electricity", import_max_kw = 500, price = { series = "price" } }
[devices.battery]
type = "storage"
carrier = "electricity"
capacity_kwh = 100
charge_max_kw = 100
discharge_max_kw = 100
"""
RESERVE = "reserves.r={carrier='electricity', devices=['battery'], up_kw=40, price_up_per_kw_hour=0.5}"
SCHEDULE = "devices.grid.commitments.day={kw={series='schedule'}, above_per_kwh=1, below_per_kwh=1}"


@pytest.fixture
def shop(make_rig, tmp_path):
    def make(*assignments, start=T0):
        (tmp_path / "shop.toml").write_text(SITE)
        rig = make_rig(*assignments, site=tmp_path / "shop.toml")
        rig.series(start, price=[0.2] * 60)
        rig.report(start, "battery", soc=0.5)
        return rig

    return make


def booked(rig, cli, part):
    rows = json.loads(cli("ledger", rig.site, *rig.flags, "--by", "step", "--json")[1])
    return [row["cost"][part] for row in (rows["rows"] if isinstance(rows, dict) else rows)]


def test_a_reserve_is_booked_unless_a_decision_of_that_step_could_not_keep_it(shop, cli):
    rig = shop(RESERVE)
    list(rig.closed_loop([T0, T0 + HOUR], lambda _: {"price": 0.2}))
    rig.report(T0 + HOUR + 1800, "battery", in_service=0)
    assert "reserve_short" in codes(rig.run(T0 + HOUR + 1830, "battery has tripped"))
    rig.run(T0 + 2 * HOUR)
    assert booked(rig, cli, "reserves") == [-20, 0]
    assert rig.stored("plan_reserve", "up_kw", reserve="r")[T0] == pytest.approx(40)
    assert cli("ledger", rig.site, *rig.flags, "--verify")[0] == 0


def test_a_fallback_restores_a_reserve_and_says_that_it_is_short(shop):
    rig = shop(RESERVE)
    rig.report(T0, "battery", soc=0.1)
    rig.solve = failing
    outcome = rig.run(T0)
    assert outcome.decision.step["battery"]["charge_kw"] == pytest.approx(30, abs=1e-3)
    assert "reserve_short" in codes(outcome)


@pytest.mark.parametrize(("activation_kw", "is_blamed"), [(30, False), (0, True), (-30, True)])
def test_a_unit_above_its_setpoint_is_blamed_unless_an_activation_explains_it(shop, activation_kw, is_blamed):
    rig = shop(
        "devices.diesel={type='supply', carrier='diesel', import_max_kw=900, price=0.01}",
        "devices.genset={type='genset', power_max_kw=80, efficiency=0.4}",
        "reserves.r={carrier='electricity', devices=['genset'], up_kw=40}",
    )
    assert rig.run(T0).decision.step["genset"]["power_kw"] == pytest.approx(40)
    for time in range(T0, T0 + HOUR + 1, 300):
        rig.report(time, "genset", power_kw=70, activation_kw=activation_kw)
    assert ("not_following" in codes(rig.run(T0 + HOUR))) == is_blamed


def test_a_reserves_price_per_megawatt_is_doubted(shop, cli):
    rig = shop(RESERVE, "reserves.r.price_up_per_kw_hour=15")
    assert "it is likely per MW" in cli("check", rig.site, *rig.flags)[1]


@pytest.mark.slow
def test_the_hospital_keeps_its_reserves_under_iesd_and_under_the_rule(cli, tmp_path):
    site, data, page = (tmp_path / name for name in ("site.toml", "data.csv", "plan.html"))
    cli("init", site, "--template", "hospital", "--sample", data)
    short = ("--set", "horizon.hours=3", "--json")
    plan = json.loads(cli("plan", site, "--forecast", data, "--report", page, *short)[1])
    assert (plan["warnings"], "Reserves" in page.read_text()) == ([], True)
    span = ("--from", plan["time"][0], "--to", plan["time"][2], "--forecast", "perfect")
    printed = cli("backtest", site, "--data", data, *span, *short)[1].splitlines()[-1]  # after the logs
    for run in json.loads(printed)["controllers"].values():
        assert (run["cost_parts"]["reserves"], sum(run["unmet_kwh"].values())) == pytest.approx((-6, 0))


def test_a_commitment_is_never_filled_in_and_is_booked_only_where_it_has_a_value(shop, cli):
    rig = shop(SCHEDULE, "devices.battery.discharge_max_kw=0", "devices.battery.charge_max_kw=0")
    for day in range(-3, 1):  # an event at the same hour of each day is no daily value
        rig.series(T0 + 24 * HOUR * day, schedule=[70])
    outcomes = [
        outcome for outcome, _ in rig.closed_loop([T0, T0 + HOUR, T0 + 2 * HOUR], lambda _: {"price": 0.2})
    ]
    assert [(outcome.decision.source, codes(outcome)) for outcome in outcomes[1:]] == [("optimal", set())] * 2
    assert booked(rig, cli, "commitments") == [30, 0]


@pytest.mark.parametrize(("day", "hours"), [("2024-03-31", 23), ("2024-10-27", 25)])
def test_a_nomination_has_each_hour_of_a_day_on_which_the_clocks_change(shop, cli, day, hours):
    now = at(f"{day}T00:00Z") - 15 * HOUR
    rig = shop(SCHEDULE, start=now)
    rig.series(now + 20 * HOUR, schedule=[400], price=[0.1])  # an earlier nomination must not bind this one
    asked = f"--day {day} --store --at {day[:-2]}{int(day[-2:]) - 1}T09:00Z"
    code, output, errors = cli("nominate", rig.site, *rig.flags, *asked.split())
    rows = list(csv.DictReader(io.StringIO(output)))
    assert (code, len(rows), rows[0]["start"][:16]) == (0, hours, f"{day}T00:00")
    assert "positive for an import" in errors
    nominated = {at(row["start"]): float(row["net_import_kw"]) for row in rows}
    assert nominated[now + 20 * HOUR] == 200
    assert rig.stored("forecast", "value", series="schedule") == nominated
    assert not rig.stored("setpoint", "valid_until", device="battery")


def test_a_nomination_from_a_file_states_its_sign_and_a_day_that_has_begun_is_not_replaced(
    shop, cli, tmp_path
):
    rig = shop(SCHEDULE)
    rows = [f"2024-03-12T{hour:02}:00+01:00,0.2," for hour in range(24)]
    (tmp_path / "day.csv").write_text("\n".join(["time,price,schedule", f"{rows[0]}90", *rows[1:]]))
    command = ["nominate", rig.site, *rig.flags, "--day", "2024-03-12", "--forecast", tmp_path / "day.csv"]
    result = json.loads(cli(*command, "--json")[1])
    assert (len(result["steps"]), result["steps"][0]["net_import_kw"]) == (24, 90)
    assert "negative for an export" in result["sign"]
    code, _, errors = cli(*command, "--store")
    assert (code, "has begun" in errors) == (2, True)


def test_the_service_nominates_once_a_day_at_its_time_and_retries_a_failure(shop):
    rig = shop(SCHEDULE, "devices.grid.commitments.day.nominate_at=11:00")
    nominations, eleven = SiteNominations(), T0 + 10 * HOUR
    assert not nominations.due(rig.settings, eleven - 1)
    nominations.nominate(rig.settings, rig.database, failing, eleven)
    assert nominations.warnings[0].startswith("nomination_failed")
    nominations.nominate(rig.settings, rig.database, solve_here, eleven + RETRY_S)
    assert list(rig.stored("forecast", "value", series="schedule")) == [T0 + HOUR * h for h in range(23, 47)]
    restarted = SiteNominations()
    restarted.nominate(rig.settings, rig.database, failing, eleven + HOUR)
    assert nominations.warnings == restarted.warnings == []


def test_the_running_service_has_a_job_that_nominates(shop):
    rig = shop(SCHEDULE, "devices.grid.commitments.day.nominate_at=00:30")
    rig.journal.close()
    with time_machine.travel(T0, tick=False), closing(Runner(rig.settings, solve_here)) as runner:
        runner.run_cycle(T0)
        (job,) = [job for job in runner.periodic_jobs() if job.name == "nominate"]
        job.work()
    assert len(rig.stored("forecast", "value", series="schedule")) == 24
