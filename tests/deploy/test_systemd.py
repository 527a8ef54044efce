"""The systemd unit: systemd-analyze checks it, and its commands run on this machine without systemd."""

import os
import shlex
import shutil
import signal
import socket
import subprocess
from argparse import Namespace
from pathlib import Path

import psutil
import pytest

from daemon.cli import main
from daemon.commands import systemd_unit as beside
from daemon.commands.common import settings_of
from tests.deploy.running import BIN, DEPLOY, get, running
from tests.servers import Influx, wait_for
from tests.support import PATIENCE_S, ROOT, free_port, program

PASSWORD = "a-password-from-a-file"


@pytest.fixture
def unit(tmp_path):
    """The unit, with its two folders moved."""
    text = (DEPLOY / "systemd/iesd@.service").read_text()
    path = tmp_path / "iesd@park.service"
    path.write_text(text.replace("/opt/iesd/bin", str(BIN)).replace("/etc/iesd", str(tmp_path)))
    return path


def analyze(*arguments):
    return subprocess.run([program("systemd-analyze"), *arguments], capture_output=True, text=True)


def test_unit_verifies(unit):
    result = analyze("verify", "--recursive-errors=no", unit)
    assert (result.returncode, result.stderr) == (0, "")


def test_exposure_is_at_most_two(unit):
    result = analyze("security", "--offline=true", "--threshold=20", unit)
    assert result.returncode == 0, result.stdout
    assert "Overall exposure level" in result.stdout


def test_unit_starts_reloads_and_stops(unit, tmp_path):
    lines = unit.read_text().replace("%i", "park").splitlines()
    keys = dict(line.split("=", 1) for line in lines if "=" in line and not line.startswith("#"))
    site, log, port = tmp_path / "park.toml", tmp_path / "log", free_port()
    shutil.copy(ROOT / "config/park.toml", site)
    (tmp_path / "influx").mkdir()
    (credentials := tmp_path / "credentials").mkdir()
    (credentials / f"{keys['LoadCredential'].split(':')[0]}_store__password").write_text(PASSWORD + "\n")
    with (
        Influx(tmp_path / "influx", "auth-enabled = true") as influx,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices,
    ):
        influx.query(f"CREATE USER iesd WITH PASSWORD '{PASSWORD}' WITH ALL PRIVILEGES")
        influx.credentials = f"iesd:{PASSWORD}"
        notices.bind(str(tmp_path / "notify"))
        notices.settimeout(PATIENCE_S)
        environment = {
            "NOTIFY_SOCKET": str(tmp_path / "notify"),
            "STATE_DIRECTORY": str(tmp_path / keys["StateDirectory"]),
            "CREDENTIALS_DIRECTORY": str(credentials),
            "IESD_STORE__URL": influx.url,
            "IESD_STORE__USERNAME": "iesd",
            "IESD_SERVICE__PORT": str(port),
        }
        with running(shlex.split(keys["ExecStart"]), environment, log) as service:
            assert [notices.recv(64), notices.recv(64)] == [b"READY=1", b"WATCHDOG=1"]
            wait_for(lambda: notices.recv(64) and "cycle complete" in log.read_text(), "a cycle")
            assert influx.query("SELECT source FROM cycle", "iesd")[0]["source"] == "safe_rule"
            assert (tmp_path / "iesd/park/park/state.sqlite").exists()

            site.write_text("advisory = true\n" + site.read_text())
            subprocess.run(
                shlex.split(keys["ExecReload"]),
                env={"MAINPID": str(service.pid), "PATH": "/nowhere"},
                check=True,
            )
            page = wait_for(
                lambda: notices.recv(64) and "Advisory mode" in (text := get(port)) and text, "a reload"
            )
            assert PASSWORD not in page + log.read_text()

            children = psutil.Process(service.pid).children(recursive=True)
            service.send_signal(signal.SIGTERM)
            wait_for(lambda: notices.recv(64) == b"STOPPING=1", "the stop")
            assert service.wait(PATIENCE_S) == 0
            wait_for(
                lambda: not any(child.is_running() and child.status() != "zombie" for child in children),
                "workers",
            )


def test_a_bad_site_file_is_not_restarted(unit):
    keys = dict(
        line.split("=", 1) for line in unit.read_text().splitlines() if line.startswith(("Exec", "Rest"))
    )
    result = subprocess.run(shlex.split(keys["ExecStart"].replace("%i", "absent")), capture_output=True)
    assert str(result.returncode) == keys["RestartPreventExitStatus"]


def test_a_command_beside_the_unit_has_its_secrets_variables_and_state(tmp_path, capsys, monkeypatch):
    assert (str(beside.SITES), str(beside.STATES)) == ("/etc/iesd", "/var/lib/iesd")
    monkeypatch.setattr(beside, "SITES", tmp_path)
    monkeypatch.setattr(beside, "STATES", tmp_path / "state")
    monkeypatch.setattr(os, "environ", dict(os.environ))
    site = shutil.copy(ROOT / "config/park.toml", tmp_path)
    monkeypatch.setattr("daemon.logs.configure", lambda *_: None)
    main(["check", site])
    assert f"{tmp_path}/xdg/iesd/park/store.sqlite: does not exist yet" in capsys.readouterr().out
    (tmp_path / "park.secrets").mkdir()
    (tmp_path / "park.secrets/store__password").write_text(PASSWORD + "\n")
    (tmp_path / "park.env").write_text('# A comment\nIESD_STORE__USERNAME="iesd"\nIESD_NAME=north\nTZ=UTC\n')
    settings = settings_of(Namespace(site=Path(site), set=["name=south"]))
    assert (settings.store.username, settings.secrets) == ("iesd", [PASSWORD])
    assert settings.folder == tmp_path / "state/park/south"
