"""Fixtures: a web server on loopback, and a site whose feeds call it."""

import time
from types import SimpleNamespace

import pytest
import time_machine

from daemon.feeds.client import Client
from daemon.feeds.schedule import fetch_chain
from tests.daemon.feeds.web import Web
from tests.daemon.rig import T0


@pytest.fixture
def web():
    with Web() as server:
        yield server


@pytest.fixture
def clock(monkeypatch):
    """A clock that stands at T0, and that the client moves on when it would sleep."""
    with time_machine.travel(T0, tick=False) as traveller:
        virtual = SimpleNamespace(time=time.time, monotonic=time.time, sleep=traveller.shift)
        monkeypatch.setattr("daemon.feeds.client.time", virtual)
        yield traveller


@pytest.fixture
def fed(make_rig, web):
    """Makes the small site with a `price` feed for each string of TOML keys. The feeds call `web`."""

    def make(*keys):
        tables = [table if "url" in table else f'url = "{web.url}", {table}' for table in keys]
        rig = make_rig(*(f'feeds.f{n}={{ series = "price", {table} }}' for n, table in enumerate(tables)))
        rig.fetch = lambda now=T0, history=None, client=None: fetch_chain(
            rig.settings, list(rig.settings.feeds), rig.database, client or Client(), now, history
        )[-1]
        rig.prices = lambda kind="forecast": rig.stored(kind, "value", series="price")
        return rig

    return make
