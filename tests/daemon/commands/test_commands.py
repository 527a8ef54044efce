"""The commands `plan`, `ingest`, `check`, `run --once` and `replay`, as a user runs them."""

import json
import os
import subprocess
import sys

import pytest

from tests.daemon.rig import HOUR, SMALL, T0, iesd
from tests.support import REFERENCE, ROOT, reference

pytestmark = pytest.mark.slow
PARK, PARK_DAY = ROOT / "config/park.toml", ROOT / "tests/cases/park-day.csv"
CASES = sorted(path.parent.name for path in REFERENCE.glob("cases/*/expected.json")) or ["absent"]


def day(tmp_path, heat=(150,) * 6, header="time,price,power,heat", minutes=60):
    """Write a forecast file for the small site, and return its path."""
    rows = [
        f"2024-03-12T{at * minutes // 60:02}:{at * minutes % 60:02}:00Z,0.2,200,{kw}"
        for at, kw in enumerate(heat)
    ]
    (tmp_path / "day.csv").write_text("\n".join([header, *rows]))
    return tmp_path / "day.csv"


@pytest.mark.parametrize("name", CASES)
def test_each_reference_case_through_the_command(cli, name):
    case = reference(f"cases/{name}")
    code, out, _ = cli(
        "plan",
        case / "site.toml",
        "--forecast",
        case / "forecast.csv",
        "--state",
        case / "state.json",
        "--json",
    )
    cost, expected = json.loads(out)["cost"], json.loads((case / "expected.json").read_text())
    minimised = cost["total"] - cost["carbon"] * ("optimize = false" in (case / "site.toml").read_text())
    assert (code, minimised) == (0, pytest.approx(expected["minimised"], rel=1e-3, abs=0.5))


def test_json_is_all_that_is_printed_and_the_hosts_zone_changes_nothing():
    runs = [
        iesd("plan", PARK, "--forecast", PARK_DAY, "--json", env=os.environ | {"TZ": zone})
        for zone in ("UTC", "America/St_Johns")
    ]
    plan = json.loads(runs[0].stdout)
    assert runs[0].stdout == runs[1].stdout
    assert (plan["status"], plan["time"][0], plan["warnings"]) == ("optimal", "2024-01-14T16:00:00Z", [])
    assert plan["loads"]["heat"].keys() >= {"baseline_kw", "demand_kw", "shortfall_kw", "surplus_kw"}
    assert plan["cost"]["total"] == pytest.approx(16480.6, rel=1e-3)


def test_the_table_is_in_local_time_and_a_warning_is_no_failure(cli, tmp_path):
    code, out, _ = cli("plan", SMALL, "--forecast", day(tmp_path, [150, 700, 150, 150, 150, 150]))
    assert code == 0
    assert "Tue 02:00 100.0 500.0 -600.0 1000.000" in [" ".join(line.split()) for line in out.splitlines()]
    assert "warning: shortfall: 100 kWh of heat" in out


def test_a_file_in_other_steps_is_averaged_or_held(cli, tmp_path):
    def heat(file, *flags):
        return json.loads(cli("plan", SMALL, "--json", "--forecast", file, *flags)[1])["loads"]["heat"][
            "demand_kw"
        ]

    assert heat(day(tmp_path, [100, 200] * 6, minutes=30)) == [150] * 6
    assert heat(day(tmp_path, [100, 200] * 3), "--set", "horizon.step_minutes=30") == [100, 100, 200, 200] * 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"header": "time,price,power,warmth"},
            "series missing from the forecast: heat (for loads.heat.demand_kw)",
        ),
        ({"heat": [1, 1, "", 1, 1, 1]}, "heat has no value at 2024-03-12T02:00:00Z"),
        ({"heat": [1, 1, -9, 1, 1, 1]}, "heat is -9 at 2024-03-12T02:00:00Z"),
        ({"heat": [99, -9] * 6, "minutes": 30}, "heat is -9 at 2024-03-12T00:00:00Z"),
        ({"heat": [1, 1, "off", 1, 1, 1]}, "line 4"),
        ({"heat": [1, 1, 1]}, "covers 3 steps"),
    ],
)
def test_a_bad_forecast_is_named_with_its_row(cli, tmp_path, options, message):
    code, out, err = cli("plan", SMALL, "--forecast", day(tmp_path, **options), "--json")
    assert (code, out) == (2, "")
    assert "day.csv" in err.splitlines()[-1]
    assert message in err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"devices": {"battery": {"soc": 57}}}', "devices.battery.soc: should be less than or equal to 1"),
        ('{"devices": {"battery": {"soc": NaN}}}', "devices.battery.soc: should be"),
        ('{"devices": {"batery": {"soc": 0.5}}}', "devices.batery, which the site lacks"),
        ('{"carbon": {"position": 1}}', "carbon.position: unknown key"),
        ("{'devices': {}}", "not valid JSON"),
        ("[]", "should be a valid dictionary"),
    ],
)
def test_a_bad_state_is_named_with_its_key(cli, tmp_path, text, message):
    (tmp_path / "state.json").write_text(text)
    code, _, err = cli("plan", SMALL, "--forecast", day(tmp_path), "--state", tmp_path / "state.json")
    assert (code, "state.json: " in err, message in err) == (2, True, True)


def test_ingest_then_one_cycle_then_its_replay(cli, make_rig, tmp_path):
    rig = make_rig()
    rig.journal.close()
    (tmp_path / "now.csv").write_text("time,battery.soc,chp.on\n2024-03-12T00:00:00Z,0.4,0\n")
    assert cli("ingest", SMALL, day(tmp_path), *rig.flags)[0] == 0
    assert cli("ingest", SMALL, tmp_path / "now.csv", "--kind", "telemetry", *rig.flags)[0] == 0
    run = iesd("run", SMALL, "--once", "--at", "2024-03-12T01:10", *rig.flags)
    assert (run.returncode, run.stdout) == (0, "small 2024-03-12T00:00:00Z ok optimal\n")

    rig.steady(heat=1)  # neither later data nor later settings change a replay
    code, out, _ = cli(
        "replay", SMALL, "--at", "2024-03-12T00:30Z", "--json", "--set", "devices.gas.price=9", *rig.flags
    )
    replay = json.loads(out)
    assert (code, replay["source"], replay["state"]["devices"]["battery"]["soc"]) == (0, "optimal", 0.4)
    assert replay["series"]["heat"] == [150] * 6
    assert replay["plan"]["cost"]["total"] == pytest.approx(rig.stored("cycle", "planned_cost")[T0])
    assert replay["setpoints"]["boiler"]["heat_kw"] == replay["plan"]["devices"]["boiler"]["heat_kw"][0]
    assert "used: optimal" in cli("replay", SMALL, "--at", "2024-03-12T00:30Z", *rig.flags)[1]
    code, _, err = cli("replay", SMALL, "--at", "2024-03-12T05:00Z", *rig.flags)
    assert (code, "holds no cycle" in err) == (2, True)


def test_a_near_optimal_cycle_is_no_degradation_and_its_replay_gives_the_same_plan(
    cli, make_rig, monkeypatch
):
    monkeypatch.setattr("ies_model.solver.search.QUICK_GAP", 0.5)  # so small a site would be proven at once
    rig = make_rig("solver.effort=quick")
    rig.steady(price=0.13, heat=60)  # a start barely pays, and less so than a part of one
    rig.ready()
    outcome = rig.run(T0)
    replay = json.loads(cli("replay", SMALL, "--at", "2024-03-12T00:00Z", "--json", *rig.flags)[1])
    assert (outcome.status, replay["source"]) == ("ok", "near_optimal")
    assert replay["plan"] == outcome.decision.plan.to_dict()


def test_a_dry_run_shows_what_was_understood_and_stores_nothing(cli, tmp_path):
    file = day(tmp_path, [0.1, ""], "Time,Price,power,Wärme (MW)")
    code, out, _ = cli("ingest", SMALL, file, "--dry-run", "--json", "--column", "heat=Wärme (MW)")
    assert (code, json.loads(out)["time"]) == (0, ["2024-03-12T00:00:00Z", "2024-03-12T01:00:00Z"])
    assert json.loads(out)["series"] == {"price": [0.2, 0.2], "power": [200, 200], "heat": [100, None]}
    assert not (tmp_path / "xdg").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"heat": [1, -5]}, "heat is -5 at"), ({"header": "time,a,b,c"}, "--column SERIES=HEADER")],
)
def test_a_bad_file_is_not_half_ingested(cli, make_rig, tmp_path, options, message):
    rig = make_rig()
    code, _, err = cli("ingest", SMALL, day(tmp_path, **options), *rig.flags)
    assert (code, message in err, rig.stored("forecast", "value")) == (2, True, {})


def test_check_names_what_is_missing_or_stale(cli, make_rig):
    rig = make_rig()
    rig.series(T0, price=[1] * 9, power=[1] * 5)
    rig.ready(T0 - HOUR)
    code, out, _ = cli("check", SMALL, "--at", "2024-03-12T00:00Z", *rig.flags)
    rows = [" ".join(line.split()) for line in out.splitlines()]
    assert code == 0
    for start in (
        "forecast price ok",
        "forecast power covers 5 of 6",
        "forecast heat missing",
        "battery.soc stale",
        "chp.on ok",
    ):
        assert any(row.startswith(start) for row in rows), start


def test_a_time_that_happens_twice_is_refused(cli):
    code, _, err = cli("check", SMALL, "--at", "2024-10-27T02:30")
    assert (code, "add the offset" in err) == (2, True)


@pytest.mark.parametrize("arguments", [["--help"], ["check", str(PARK)]])
def test_help_and_check_do_not_import_linopy(arguments):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "daemon", *arguments], capture_output=True, text=True
    )
    assert (run.returncode, "daemon.cli" in run.stderr, "linopy" in run.stderr) == (0, True, False)


def test_a_name_that_the_terminal_cannot_show_is_escaped():
    run = iesd("check", SMALL, "--set", "name=Mühle", env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert (run.returncode, r"M\xfchle" in run.stdout) == (0, True)


def test_the_help_imports_no_commands_code():
    script = "import sys, daemon.cli as cli; cli.build_parser().format_help(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.split()
    assert "daemon.cli" in loaded
    assert {"numpy", "pydantic", "structlog", "daemon.commands"} & set(loaded) == set()
