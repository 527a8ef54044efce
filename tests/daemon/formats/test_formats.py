"""What users stored with each format still opens whole. Never change a dump; add one for a new format.

Format 1 is the small site with a two-hour horizon after three cycles from T0. The first step was metered
(90 kg), the second was not, and the last cycle's points are still in the outbox.
`influx.lp` is the same three cycles on InfluxDB, all delivered, with the meters of the first step expired.
"""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from daemon.stores import journal, sqlite
from tests.daemon.rig import HOUR, SMALL, T0, codes, on_influx

FORMATS = sorted(Path(__file__).parent.glob("[0-9]*"))


def restored(make_rig, dumps, names):
    rig = make_rig("horizon.hours=2")
    rig.close()
    for file in rig.settings.folder.glob("*.sqlite*"):
        file.unlink()
    for name in names:
        with closing(sqlite3.connect(rig.settings.folder / f"{name}.sqlite")) as database:
            database.executescript((dumps / f"{name}.sql").read_text())
    rig.restart()
    return rig


def test_the_newest_format_has_a_dump():
    assert int(FORMATS[-1].name) == max(len(journal.MIGRATIONS), len(sqlite.MIGRATIONS))


@pytest.mark.parametrize("names", [["state", "store"], ["store"]], ids=" and ".join)
@pytest.mark.parametrize("dumps", FORMATS, ids=lambda path: path.name)
def test_the_ledger_goes_on(make_rig, dumps, names):
    rig = restored(make_rig, dumps, names)
    rig.meter(T0 + HOUR)
    rig.meter(T0 + 2 * HOUR)
    rig.ready(T0 + 3 * HOUR)
    outcome = rig.run(T0 + 3 * HOUR)
    assert (outcome.decision.source, outcome.backlog) == ("optimal", 0)
    assert list(rig.stored("carbon", "position_kg").values()) == [90, 180, 270]
    assert len(rig.stored("setpoint", "source", device="chp")) == (4 if "state" in names else 3)


@pytest.mark.parametrize("dumps", FORMATS, ids=lambda path: path.name)
def test_a_kept_cycle_replays(make_rig, cli, dumps):
    rig = restored(make_rig, dumps, ["state", "store"])
    replay = json.loads(cli("replay", SMALL, "--at", "2024-03-12T00:00Z", "--json", *rig.flags)[1])
    assert replay["plan"]["cost"]["total"] == pytest.approx(rig.stored("cycle", "planned_cost")[T0])


@pytest.mark.parametrize("dumps", FORMATS, ids=lambda path: path.name)
def test_the_ledger_goes_on_from_influxdb(make_rig, influx, dumps):
    rig = make_rig("horizon.hours=2", *on_influx(influx))
    influx.write(rig.settings.store.database, (dumps / "influx.lp").read_text().splitlines())
    first = rig.stored("ledger", "entry")[T0]
    rig.meter(T0 + HOUR)
    rig.meter(T0 + 2 * HOUR)
    rig.ready(T0 + 3 * HOUR)
    outcome = rig.run(T0 + 3 * HOUR)
    assert (outcome.decision.source, outcome.backlog, outcome.set_aside) == ("optimal", 0, 0)
    assert "ledger_rebuilt" in codes(outcome)
    assert list(rig.stored("carbon", "position_kg").values()) == [90, 180, 270]
    assert rig.stored("ledger", "entry")[T0] == first
