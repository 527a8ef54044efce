"""A damaged journal is moved aside and rebuilt from the database, and the plant is served all the same."""

import sqlite3
from contextlib import closing

import pytest

from daemon.database.journal import Journal
from daemon.service.runner import Runner
from daemon.solving.job import solve_here
from ies_model.errors import InputError
from tests.daemon.rig import HOUR, SMALL, T0, codes


def overwrite(path, start, length):
    with path.open("r+b") as file:
        file.seek(start)
        file.write(b"\xa5" * length)


def garble(path, table):
    """Corrupt a table's contents as a flipped bit would, so that SQLite's own check still passes."""
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(f"UPDATE {table} SET content = substr(content, 2)")


DAMAGE = {
    "cut in half": lambda path: path.write_bytes(path.read_bytes()[: path.stat().st_size // 2]),
    "header overwritten": lambda path: overwrite(path, 0, 100),
    "schema overwritten": lambda path: overwrite(path, 3500, 40),
    "pages overwritten": lambda path: overwrite(path, 8192, 16384),
    "entries garbled": lambda path: garble(path, "ledger"),
    "memory garbled": lambda path: garble(path, "memory"),
    "setpoints garbled": lambda path: garble(path, "issued"),
}


@pytest.fixture
def site(make_rig, any_database):
    """Three cycles have run, and the meters of four steps are there."""
    rig = make_rig(*any_database)
    rig.steady()
    for hour in range(5):
        rig.meter(T0 + hour * HOUR)
        rig.ready(T0 + hour * HOUR)
    for hour in range(3):
        rig.run(T0 + hour * HOUR)
    rig.journal.close()
    rig.file = rig.settings.folder / "state.sqlite"
    return rig


def assert_it_goes_on(site, runner):
    first, second = (runner.run_cycle(T0 + hour * HOUR) for hour in (3, 4))
    assert {"state_damaged", "ledger_rebuilt"} <= codes(first)
    assert not {"state_damaged", "ledger_rebuilt", "read_failed"} & codes(second)
    assert list(site.stored("setpoint", "source", device="grid").values())[3:] == ["optimal"] * 2
    assert list(site.stored("carbon", "position_kg").values()) == [90, 180, 270, 360]


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_damage_that_is_found_at_the_start(site, damage):
    damage(site.file)
    size = site.file.stat().st_size
    with closing(Runner(site.settings, solve_here)) as runner:
        assert_it_goes_on(site, runner)
    assert [moved.stat().st_size for moved in site.settings.folder.glob("state.sqlite.damaged-*-1")] == [size]


@pytest.mark.parametrize("table", ["ledger", "memory", "issued"])
def test_damage_that_comes_while_the_service_runs(site, table):
    with closing(Runner(site.settings, solve_here)) as runner:
        garble(site.file, table)
        assert_it_goes_on(site, runner)


@pytest.mark.parametrize("any_database", [[]], ids=["sqlite"])
def test_only_the_service_that_holds_the_folder_moves_the_file(site, cli):
    with closing(Journal(site.settings.folder)):
        garble(site.file, "memory")
        with pytest.raises(InputError, match="already running"):
            Journal(site.settings.folder)
        code, out, _ = cli("check", SMALL, *site.flags)
    assert (code, "state_damaged" in out) == (0, True)
    assert list(site.settings.folder.glob("*damaged*")) == []
