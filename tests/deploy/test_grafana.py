"""Every query of the dashboards and alerts, against an InfluxDB that the demo and some faulty runs filled."""

import io
from contextlib import closing, redirect_stdout

import pytest
import time_machine
import yaml
from pytest import approx

from daemon.cli import build_parser
from daemon.commands import demo
from daemon.control.cycle import Cycle
from daemon.control.operator_actions import OperatorActions, new_override
from daemon.database import open_database
from daemon.database.journal import Journal
from daemon.service.runner import Runner
from daemon.settings.site_file import Overrides, example, load_settings
from daemon.simulation.generated import GeneratedWorld
from daemon.solving.job import solve_here
from deploy.grafana.generator.__main__ import files
from ies_model.core.calendar import DAY_S
from ies_model.errors import PlanningError
from tests.deploy.grafana import DASHBOARDS, FOLDER, PANELS, RULES, Grafana
from tests.support import free_port

HOUR = 3600
STEP = 1773169200  # 03:00 in the park, when its position is far from the next tier
NOW = STEP + 4 * 60
ODD_NAME = "St. Mary's (east/west)"


def broken_solver(job):
    raise PlanningError("the solver is broken")


def run_site(database_settings, template, name, *assignments, last_solve=solve_here, steps=3, until=STEP):
    """Run some cycles of a template on generated data. The last is at `until`, and uses `last_solve`."""
    overrides = Overrides([*database_settings, f"name={name}", "advisory=false", *assignments], {})
    settings = load_settings(example(template), overrides)
    step_s = settings.horizon.step_s
    with closing(open_database(settings)) as database, closing(Journal(None)) as journal:
        world = GeneratedWorld(settings, database, until - (steps - 1) * step_s)
        for start in range(until - (steps - 1) * step_s, until + 1, step_s):
            world.publish_forecasts(start)
            outcome = Cycle(settings, database, journal, last_solve if start == until else solve_here).run(
                start
            )
            if start < until:
                world.run_step(start, outcome.decision.step)


def raise_alarms(database_settings, influx, database, folder):
    """One site has a trip, which an operator answers with an override. Another's link is down."""
    plc = f"protocol = 'modbus', host = '127.0.0.1', port = {free_port()}"
    dead_link = f"links.plc={{ {plc}, read.chp.on.address = 1 }}"
    influx.write(database, [f"telemetry,site=tripped,device=battery in_service=0 {STEP}"])
    for name, assignments in (("tripped", []), ("cut off", [dead_link])):
        run_site(database_settings, "campus.toml", name, "horizon.hours=4")
        keys = [*database_settings, f"name={name}", f"state_dir={folder}", "horizon.hours=4", *assignments]
        settings = load_settings(example("campus.toml"), Overrides(keys, {}))
        with time_machine.travel(STEP + 60), closing(Runner(settings, solve_here)) as runner:
            override = new_override(settings, False, STEP + DAY_S, STEP + 2 * DAY_S, STEP)
            OperatorActions(settings, "anna", "repair", STEP).set_override("battery", override)
            runner.run_cycle(STEP + 60)


@pytest.fixture(scope="module")
def grafana(influx, tmp_path_factory):
    database = influx.new_database()
    on_influx = [f"store.url={influx.url}", f"store.database={database}"]
    # The park has no demand charge, exports nothing and has no trouble; the other sites do.
    arguments = ["demo", "--report", str(tmp_path_factory.mktemp("demo") / "report.html")]
    with time_machine.travel(NOW), redirect_stdout(io.StringIO()) as printed:
        assert (
            demo.main(
                build_parser().parse_args([*arguments, *(f"--set={assignment}" for assignment in on_influx)])
            )
            == 0
        )
    run_site(on_influx, "campus.toml", "campus")
    run_site(on_influx, "trigeneration.toml", ODD_NAME, "horizon.step_minutes=15", "horizon.hours=4", steps=6)
    run_site(on_influx, "campus.toml", "stopped", "horizon.hours=4", until=STEP - 30 * HOUR)
    run_site(on_influx, "campus.toml", "broken", "horizon.hours=4", last_solve=broken_solver)
    run_site(on_influx, "campus.toml", "short", "horizon.hours=4", "devices.gas.import_max_kw=10")
    run_site(on_influx, "campus.toml", "climbing", "horizon.hours=12", "carbon.ladder={tier_t=3, growth=0.2}")
    run_site(on_influx, "campus.toml", "seized", "horizon.hours=4")
    influx.write(database, [f"telemetry,site=seized,device=battery manual=1 {STEP}"])
    run_site(on_influx, "campus.toml", "seized", "horizon.hours=4", steps=1)
    cycles = "devices.heat_tank.max_cycles_per_day=1"
    limit = "limits.line={ sum = { 'grid.import_kw' = 1 }, min_kw = 0, max_kw = 2400 }"
    run_site(on_influx, "german-chp.toml", "contract", "horizon.hours=4", cycles, limit)
    raise_alarms(on_influx, influx, database, tmp_path_factory.mktemp("alarms"))
    commitment = "devices.grid.commitments.day_ahead={ kw = 700, above_per_kwh = 0.02 }"
    run_site(on_influx, "hospital.toml", "hospital", "horizon.hours=4", commitment, steps=2)
    result = Grafana(influx, database, NOW)
    result.printed = printed.getvalue()
    return result


def only(shown):
    """The one value that a panel shows."""
    ((value,),) = (by_time.values() for by_time in shown.values())
    return value


def test_committed_files_are_current():
    for path, text in files().items():
        assert path.read_text() == text, "run python -m deploy.grafana.generator"


def test_everything_names_the_provisioned_data_source():
    (source,) = yaml.safe_load((FOLDER / "provisioning/datasources/iesd.yaml").read_text())["datasources"]
    used = {target["datasource"]["uid"] for _, panel in PANELS for target in panel["targets"]}
    assert used | {rule["data"][0]["datasourceUid"] for rule in RULES.values()} == {source["uid"]}
    for dashboard in DASHBOARDS.values():
        assert len({panel["id"] for panel in dashboard["panels"]}) == len(dashboard["panels"])


@pytest.mark.parametrize(("dashboard", "panel"), PANELS, ids=[panel["title"] for _, panel in PANELS])
def test_every_column_of_every_query_has_data(grafana, dashboard, panel):
    site = {"Prices": "campus", "Import and peak": "campus", "Warnings": "broken", "Events": "tripped"}.get(
        panel["title"], "demo"
    )
    if panel["title"].startswith(("Limits across", "Peaks by", "Bonus budget", "Starts and cycles")):
        site = "contract"
    if panel["title"] in ("Reserves", "Commitments"):
        site = "hospital"
    variables = {"site": site, "carrier": "electricity", "device": "chp", "series": "wind"}
    for target, answer in grafana.answers(dashboard, panel["title"], **variables):
        assert answer, target["query"]
        for series in answer:
            for index, column in enumerate(series["columns"]):
                if column not in ("reason", "warnings"):
                    assert any(row[index] is not None for row in series["values"]), column


def test_variables_offer_each_sites_own_names(grafana):
    for dashboard in DASHBOARDS:
        assert {"demo", "stopped", ODD_NAME} < set(grafana.options(dashboard, "site", ""))
    assert grafana.options("operations", "carrier", "demo") == ["electricity", "gas", "heat"]
    assert "cooling" in grafana.options("operations", "carrier", ODD_NAME)
    assert "absorption_chiller" in grafana.options("operations", "device", ODD_NAME)
    assert grafana.options("operations", "series", "demo") == [
        "electric_load",
        "gas_load",
        "heat_load",
        "pv",
        "wind",
    ]


@pytest.mark.parametrize("site", ["demo", "campus", ODD_NAME])
def test_planned_and_measured_flows_balance_in_every_step(grafana, site):
    devices = grafana.options("operations", "device", site)
    flows = [grafana.panel("operations", "Flows of $device", site=site, device=name) for name in devices]
    for carrier in grafana.options("operations", "carrier", site):
        stack = grafana.panel("operations", "Balance", site=site, carrier=carrier).values()
        measured = [flow[f"{carrier} measured"] for flow in flows if f"{carrier} measured" in flow]
        for series in (stack, measured):
            times = {time for flow in series for time in flow}
            assert len(times) >= 2
            for time in times:
                assert sum(flow.get(time, 0) for flow in series) == approx(0, abs=0.05)


def test_operations_shows_now_and_the_day_ahead(grafana):
    def panel(title):
        return grafana.panel("operations", title, site="demo", carrier="electricity", series="wind")

    assert only(panel("Source")) == "optimal"
    assert only(panel("Last cycle")) == only(panel("Last plan")) == 1000 * STEP
    assert only(panel("Shortfall planned")) == 0
    assert sorted(panel("Balance")["load_electricity"]) == list(
        range(STEP - 11 * HOUR, STEP + 24 * HOUR, HOUR)
    )
    assert set(panel("Units on and off")) == {"chp"}
    assert {round(price, 6) for price in panel("Prices")["grid"].values()} == {0.5, 0.73, 1.21}
    load = panel("Load and demand response")
    assert all(abs(load["after"][time] / kw - 1) <= 0.2001 for time, kw in load["before"].items())
    assert load["after"] != load["before"]
    wind = panel("Forecast of $series")
    assert wind["error"] == approx({time: wind["forecast"][time] - kw for time, kw in wind["actual"].items()})


def test_past_states_of_charge_are_the_measured_ones(grafana):
    socs = grafana.panel("operations", "Storage levels", site="demo")
    assert set(socs) == {"battery", "heat_tank", "gas_tank"}
    measured = grafana.influx.query(
        f"SELECT soc FROM telemetry WHERE site='demo' AND device='heat_tank' AND time > {NOW - 12 * HOUR}s",
        grafana.database,
    )
    assert [socs["heat_tank"][row["time"]] for row in measured] == approx(
        [100 * row["soc"] for row in measured]
    )
    assert len(measured) == 12


def test_carbon_and_cost_agree_with_what_the_demo_prints(grafana):
    def panel(title):
        return grafana.panel("carbon", title, site="demo")

    cost = only(panel("Cost"))
    assert f"Cost: {cost:,.0f} {only(panel('Currency'))}" in grafana.printed
    assert f"Emissions: {only(panel('Emitted, t')):,.2f} t" in grafana.printed
    for title in ("Cost by part", "Cost of each step"):
        assert sum(sum(by_time.values()) for by_time in panel(title).values()) == approx(cost)
    stack = panel("Emitted, allowance and offset")
    assert sum(sum(by_time.values()) for by_time in stack.values()) == approx(1000 * only(panel("Net, t")))
    assert only(panel("Share metered")) == 1
    ladder = panel("Position on the ladder")
    for time, tonnes in ladder["position"].items():
        assert tonnes < ladder["next dearer tier"].get(time, float("inf"))
        assert abs(tonnes) >= abs(ladder["this tier from"][time])


def test_demand_charge_is_the_price_of_the_peak(grafana):
    shown = grafana.panel("carbon", "Import and peak", site="campus")
    charged = grafana.panel("carbon", "Demand charge", site="campus")["demand charge"]
    assert set(shown) == {"grid", "grid peak"}
    assert shown["grid peak"][STEP - HOUR] == approx(max(shown["grid"].values()))
    assert charged[STEP - HOUR] == approx(9 * shown["grid peak"][STEP - HOUR])
    assert charged[STEP - HOUR] > 0


def test_health_shows_several_sites(grafana):
    sites = ["demo", "broken", "stopped", ODD_NAME]
    rows = {row["site"]: row for row in grafana.table("health", "Sites", site=sites)}
    assert {site: row["status"] for site, row in rows.items()} == dict.fromkeys(sites, "ok") | {
        "broken": "fallback"
    }
    assert rows["stopped"]["last cycle"] == 1000 * (STEP - 30 * HOUR)
    ages = grafana.panel("health", "Plan age", site=sites)
    assert (ages["broken"][STEP], ages["demo"][STEP]) == (60, 0)
    (trouble,) = grafana.table("health", "Warnings", site=sites)
    assert trouble["site"] == "broken"
    assert "the solver is broken" in trouble["reason"]


@pytest.mark.parametrize("dashboard", DASHBOARDS)
def test_alarms_and_overrides_are_annotations(grafana, dashboard):
    shown = grafana.annotations(dashboard, "tripped")
    assert shown["Alarms"] == ["battery has tripped: battery reports that it is out of service."]
    assert [text.partition(" from")[0] for text in shown["Overrides"]] == ["battery is held off"]
    assert shown["Re-plans"] == []


FAULTY = {
    "critical-alarm": "cut off",
    "high-alarm": "tripped",
    "no-cycle": "stopped",
    "fallback": "broken",
    "shortfall": "short",
    "next-tier": "climbing",
    "not-following": "seized",
}


@pytest.mark.parametrize("name", RULES)
def test_alert_holds_on_the_faulty_run_alone(grafana, name):
    holds = grafana.alert(name)
    assert [site for site, fires in holds.items() if fires] == [FAULTY[name]]
    sound = {"critical-alarm": "tripped", "high-alarm": "cut off"}.get(name, "demo")
    assert holds[sound] is False


@pytest.mark.parametrize(("site", "step_s"), [("demo", HOUR), (ODD_NAME, 900)])
def test_no_cycle_alert_waits_for_a_late_cycle_but_not_a_missed_one(grafana, site, step_s):
    due_s = STEP + step_s - NOW
    assert not any(grafana.alert("no-cycle", later_s)[site] for later_s in (0, due_s - 1, due_s, due_s + 599))
    assert all(grafana.alert("no-cycle", due_s + late_s)[site] for late_s in (600, HOUR, 6 * 24 * HOUR))
