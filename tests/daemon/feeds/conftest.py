import pytest

from daemon.feeds.client import Client
from daemon.feeds.schedule import fetch_chain
from tests.daemon.feeds.web import Web
from tests.daemon.rig import T0


@pytest.fixture
def web():
    with Web() as server:
        yield server


@pytest.fixture
def fed(make_rig, web):
    """The small site, with feeds for `price` that ask the test's server."""

    def make(*keys):
        tables = [own if "url" in own else f'url = "{web.url}", {own}' for own in keys]
        rig = make_rig(*(f'feeds.f{index}={{ series = "price", {own} }}' for index, own in enumerate(tables)))
        rig.fetch = lambda now=T0, history=None, client=None: fetch_chain(
            rig.settings, list(rig.settings.feeds), rig.store, client or Client(), now, history
        )[-1]
        rig.prices = lambda kind="forecast": rig.stored(kind, "value", series="price")
        return rig

    return make
