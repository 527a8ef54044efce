import pytest

from tests.daemon.ledger.office import Office
from tests.daemon.rig import on_influx


@pytest.fixture(params=["SQLite", "InfluxDB"])
def either_store(request):
    """The settings for each store in turn."""
    return on_influx(request.getfixturevalue("influx")) if request.param == "InfluxDB" else []


@pytest.fixture
def make_office(make_rig, cli):
    return lambda *assignments, **options: Office(make_rig(*assignments, **options), cli)
