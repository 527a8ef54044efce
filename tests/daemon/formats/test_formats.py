"""What users stored with each format still opens whole. Never change a dump; add one for a new format.

Format 1 is the small site with a two-hour horizon after three cycles from T0. The first step was metered
(90 kg), the second was not, and the last cycle's points are still in the outbox.
`influx.lp` is the same three cycles on InfluxDB, all delivered, with the meters of the first step expired.

Format 2 is the same site with revisions, a sealed step and an operator override. `dump.py` describes it.
"""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from daemon.control.operator_overrides import read_operator_overrides
from daemon.database import journal, sqlite
from tests.daemon.ledger.office import Office
from tests.daemon.rig import HOUR, SMALL, T0, codes, on_influx

FORMATS = sorted(Path(__file__).parent.glob("[0-9]*"))


def restored(make_rig, dumps, names):
    """A rig whose state folder holds only these SQLite files, loaded from one format's dumps."""
    rig = make_rig("horizon.hours=2")
    rig.close()
    for file in rig.settings.folder.glob("*.sqlite*"):
        file.unlink()
    for name in names:
        with closing(sqlite3.connect(rig.settings.folder / f"{name}.sqlite")) as database:
            database.executescript((dumps / f"{name}.sql").read_text())
    rig.restart()
    return rig


@pytest.mark.parametrize(("name", "module"), [("state", journal), ("store", sqlite)])
def test_every_earlier_version_of_each_file_has_a_dump(name, module):
    """Only the newest version may be unreleased, and so have no dump yet."""
    last_lines = [(dumps / f"{name}.sql").read_text().splitlines()[-1] for dumps in FORMATS]
    dumped = {int(line.removeprefix("PRAGMA user_version = ").rstrip(";")) for line in last_lines}
    assert dumped | {len(module.MIGRATIONS)} == set(range(1, len(module.MIGRATIONS) + 1))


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
    for supply in ("grid", "gas"):  # the first step's meter readings have expired
        rig.database.erase("telemetry", {"device": supply}, T0, T0 + HOUR)
    first = rig.stored("ledger", "entry")[T0]
    rig.meter(T0 + HOUR)
    rig.meter(T0 + 2 * HOUR)
    rig.ready(T0 + 3 * HOUR)
    outcome = rig.run(T0 + 3 * HOUR)
    assert (outcome.decision.source, outcome.backlog, outcome.dead_letters) == ("optimal", 0, 0)
    assert "ledger_rebuilt" in codes(outcome)
    assert list(rig.stored("carbon", "position_kg").values()) == [90, 180, 270]
    assert rig.stored("ledger", "entry")[T0] == first


@pytest.fixture(params=["SQLite", "InfluxDB"])
def format_2(request, make_rig, cli):
    if request.param == "SQLite":
        return Office(restored(make_rig, FORMATS[1], ["state", "store"]), cli)
    influx = request.getfixturevalue("influx")
    rig = make_rig("horizon.hours=2", *on_influx(influx))
    influx.write(rig.settings.store.database, (FORMATS[1] / "influx.lp").read_text().splitlines())
    return Office(rig, cli)


def test_a_sealed_step_keeps_its_digest_and_its_corrections(format_2):
    (sealed,) = map(json.loads, format_2.column("ledger_seal", "seal"))
    format_2.meter([1, 2])
    format_2.book(3)
    export = format_2.json("ledger", "--by", "step", "--revisions")
    first = export["rows"][0]
    assert (first["emitted_kg"], first["adjustment"]["emitted_kg"]) == (130, -40)
    assert [seal["digest"] for seal in export["seals"]] == [sealed["digest"]]
    assert [revision["cause"] for revision in export["revisions"][:2]] == ["late data", "rebook"]
    assert format_2.close(3)["previous"] == sealed["digest"]
    assert format_2.verified()


def test_an_operator_override_still_stands(make_rig):
    rig = restored(make_rig, FORMATS[1], ["state", "store"])
    shutil.copy(FORMATS[1] / "holds.json", rig.settings.folder)
    ((device, hold),) = read_operator_overrides(rig.settings).items()
    assert (device, hold.on, hold.until.timestamp()) == ("chp", False, T0 + 6 * HOUR)
