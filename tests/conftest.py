"""Fixtures that all tests share."""

import os

import pytest

from daemon import logs
from tests.influx2 import Influx2Client, Influx2Proxy
from tests.servers import Influx, InfluxClient

# The fixtures of the InfluxDB servers that database tests run on.
INFLUX_SERVERS = ["influx", "influx_2"]
if os.environ.get("TEST_INFLUXDB_URL"):
    INFLUX_SERVERS.append("given_server")


@pytest.fixture(autouse=True)
def isolated_environment(monkeypatch, tmp_path):
    """Isolate each test, so that none sees the developer's settings or writes to their state folder."""
    for name in list(os.environ):
        if name.startswith("IESD_") or name in ("STATE_DIRECTORY", "CREDENTIALS_DIRECTORY", "NOTIFY_SOCKET"):
            monkeypatch.delenv(name)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "xdg"))
    # A secret such as "wrong" would else be blanked in the pages of every later test.
    monkeypatch.setattr(logs, "_secrets", set(logs._secrets))


@pytest.fixture(scope="session")
def influx(tmp_path_factory):
    """A real InfluxDB with no authentication. Each test uses a database of its own."""
    with Influx(tmp_path_factory.mktemp("influx")) as server:
        yield server


@pytest.fixture(scope="session")
def influx_2(influx):
    """The same server, behind a proxy that answers as InfluxDB 2 does."""
    with Influx2Proxy(influx) as proxy:
        client = proxy.client()
        yield client
        client.drop_databases()


@pytest.fixture
def given_server():
    """The server at TEST_INFLUXDB_URL. A test makes its own database there, which is dropped afterwards."""
    url = os.environ["TEST_INFLUXDB_URL"].rstrip("/")
    if token := os.environ.get("TEST_INFLUXDB_TOKEN"):
        client = Influx2Client(url, token, os.environ["TEST_INFLUXDB_ORG"])
    else:
        client = InfluxClient(url, os.environ.get("TEST_INFLUXDB_CREDENTIALS"))
    yield client
    client.drop_databases()


@pytest.fixture(params=INFLUX_SERVERS)
def any_influx(request):
    """Each InfluxDB server in turn."""
    return request.getfixturevalue(request.param)


@pytest.fixture(params=["sqlite", *INFLUX_SERVERS])
def any_server(request):
    """Each InfluxDB server in turn, and None for SQLite."""
    return None if request.param == "sqlite" else request.getfixturevalue(request.param)
