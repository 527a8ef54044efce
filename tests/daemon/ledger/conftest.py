"""Fixtures of the ledger's tests."""

import pytest

from tests.daemon.ledger.office import Office


@pytest.fixture
def make_office(make_rig, cli):
    return lambda *assignments, **options: Office(make_rig(*assignments, **options), cli)
