"""`iesd stress` as a user runs it."""

import ast
import json
import os
import socket
import subprocess
import sys

import pytest

from daemon.settings.site_file import example, load_settings
from daemon.simulation.generated import generated_frame
from daemon.simulation.stress.campaign import Campaign
from daemon.simulation.stress.faults import KINDS, draw_faults
from daemon.simulation.stress.run import play
from daemon.simulation.stress.scenario import Scenario
from daemon.simulation.stress.weaknesses import weaknesses
from tests.daemon.rig import HOUR, SMALL, T0
from tests.daemon.simulation.stress.scenes import WORKS, fault, scenario
from tests.daemon.simulation.stress.test_checker import Silent
from tests.support import ROOT

TWO_BATTERIES = ROOT / "tests/cases/two-batteries.toml"
PRINT_A_RUN = """
import sys
from pathlib import Path
from daemon import logs
from daemon.settings.site_file import load_settings
from daemon.simulation.stress.faults import draw_faults
from daemon.simulation.stress.run import play
from daemon.simulation.stress.scenario import Scenario
logs.configure(50)
scene = Scenario.of(load_settings(Path(sys.argv[1])), 0, 0.5)
print(*play(scene, draw_faults(scene.site, 0, scene.start, scene.end)).timeline, sep="\\n")
"""


@pytest.mark.slow
def test_the_same_seed_gives_the_same_run_in_processes_that_compete():
    runs = [
        subprocess.Popen(
            [sys.executable, "-c", PRINT_A_RUN, TWO_BATTERIES],
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONHASHSEED": str(number)},
            cwd=ROOT,
        )
        for number in range(3)
    ]
    first, *others = (run.communicate()[0].decode().splitlines() for run in runs)
    assert {line.split()[1] for line in first} >= {"fault", "setpoint"}
    assert others == [first, first]


@pytest.mark.slow
def test_it_prints_json_writes_a_report_and_touches_nothing_real(cli, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
        keys = [f"links.plc.port={port}", f"store.url=http://127.0.0.1:{port}", "mqtt.host=127.0.0.1"]
        keys += [f"mqtt.port={port}", f"state_dir={tmp_path / 'state'}", "service.workers=1"]
        flags = [part for key in keys for part in ("--set", key)]
        flags += ["--runs", 2, "--hours", 0.25, "--seed", 7, "--json", "--report", tmp_path / "report.html"]
        code, out, _ = cli("stress", WORKS, *flags)
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()
    result = json.loads(out)
    assert (result["runs"], result["simulated_hours"], code) == (2, 0.5, int(bool(result["violations"])))
    assert not (tmp_path / "state").exists()
    assert "How the site fared" in (tmp_path / "report.html").read_text()


def test_a_violation_is_printed_with_its_seed_and_faults_and_exits_with_1(cli, monkeypatch, tmp_path):
    result = play(scenario(minutes=5, seed=4), [fault("link_down", "plc")], Silent)
    monkeypatch.setattr("daemon.commands.stress.run_campaign", lambda *_: Campaign([result], 1))
    code, out, _ = cli("stress", WORKS, "--report", tmp_path / "report.html")
    assert (code, "S7 (Faults are announced), seed 4" in out, "It takes: the link plc is down" in out) == (
        1,
        True,
        True,
    )
    assert "no alarm says that the link plc is down" in (tmp_path / "report.html").read_text()
    (violation,) = json.loads(cli("stress", WORKS, "--json")[1])["violations"]
    assert (violation["rule"], violation["seed"], violation["faults"][0]["kind"]) == ("S7", 4, "link_down")


@pytest.mark.slow
def test_it_plays_the_users_history(cli, tmp_path):
    site = load_settings(SMALL)
    generated_frame(site, site.series, T0, 72).to_csv(tmp_path / "data.csv")
    flags = ["--data", tmp_path / "data.csv", "--runs", 1, "--set", "service.workers=1"]
    code, out, _ = cli("stress", SMALL, *flags, "--hours", 1, "--json")
    assert (code in (0, 1), json.loads(out)["runs"]) == (True, 1)
    code, _, errors = cli("stress", SMALL, *flags, "--hours", 100)
    assert (code, "the data is too short" in errors) == (2, True)


@pytest.mark.parametrize(("flag", "value"), [("--runs", 0), ("--hours", 0), ("--hours", "nan")])
def test_a_size_that_cannot_be_is_refused(cli, flag, value):
    code, _, errors = cli("stress", WORKS, flag, value)
    assert (code, flag in errors) == (2, True)


def test_every_kind_of_fault_is_drawn_and_ends_within_its_run():
    faults = []
    # Some kinds are drawn only for a site that uses their feature.
    cases = [ROOT / f"tests/cases/{name}.toml" for name in ("direct-devices", "works-notified")]
    for path in (TWO_BATTERIES, example("hospital.toml"), *cases):
        site = Scenario.of(load_settings(path), 0, 8).site
        faults += [fault for seed in range(400) for fault in draw_faults(site, seed, T0, T0 + 8 * HOUR)]
    assert {fault.kind for fault in faults} == set(KINDS)
    assert all(T0 < fault.start < fault.end < T0 + 5 * HOUR for fault in faults)


def test_weaknesses_name_what_is_not_metered():
    found = " ".join(weaknesses(load_settings(TWO_BATTERIES)))
    assert ("second has no power meter" in found, "battery has no power meter" in found) == (True, False)
    assert "only through the database" in " ".join(weaknesses(load_settings(example("campus.toml"))))


def test_the_controller_has_no_thread_socket_or_wall_clock():
    imported = set()
    for path in (ROOT / "daemon/control").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module)
    assert "daemon.runtime" in imported
    assert not imported & {"time", "threading", "socket", "asyncio", "concurrent.futures", "apscheduler"}
