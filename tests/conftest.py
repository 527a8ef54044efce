"""Fixtures that all tests share."""

import os

import pytest

from tests.servers import Influx


@pytest.fixture(autouse=True)
def own_environment(monkeypatch, tmp_path):
    """No test sees the developer's settings, or writes to their state folder."""
    for name in list(os.environ):
        if name.startswith("IESD_") or name in ("STATE_DIRECTORY", "CREDENTIALS_DIRECTORY", "NOTIFY_SOCKET"):
            monkeypatch.delenv(name)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "xdg"))


@pytest.fixture(scope="session")
def influx(tmp_path_factory):
    """A real InfluxDB with no authentication. Each test uses a database of its own."""
    with Influx(tmp_path_factory.mktemp("influx")) as server:
        yield server
