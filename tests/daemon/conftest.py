"""Fixtures for the daemon's tests."""

import pytest

from daemon.cli import main
from tests.daemon.rig import Rig, on_influx


@pytest.fixture
def any_database(any_server):
    """The settings for each database in turn."""
    return on_influx(any_server) if any_server else []


@pytest.fixture
def make_rig(tmp_path):
    """A function that builds a `Rig` in a fresh state folder. Each is closed after the test."""
    rigs = []

    def make(*assignments, **options):
        rigs.append(Rig(tmp_path / f"state{len(rigs)}", *assignments, **options))
        return rigs[-1]

    yield make
    for rig in rigs:
        rig.close()


@pytest.fixture
def rig(make_rig):
    """The small site on SQLite, with steady forecasts from T0 and a known state."""
    rig = make_rig()
    rig.steady()
    rig.ready()
    return rig


@pytest.fixture
def cli(capsys, monkeypatch):
    """Runs a command in this process. Returns its exit code, output and errors."""
    monkeypatch.setattr("daemon.logs.configure", lambda *_, **__: None)

    def run(*arguments):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run
