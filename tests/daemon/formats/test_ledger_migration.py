"""A ledger of format 1 has no terms and no revisions. It is exported, rebooked and sealed all the same."""

import pytest

from daemon.database.base import Points
from tests.daemon.formats.test_formats import FORMATS, restored
from tests.daemon.ledger.office import Office
from tests.daemon.rig import T0, on_influx


@pytest.fixture(params=["SQLite", "InfluxDB"])
def office(request, make_rig, cli):
    if request.param == "SQLite":
        return Office(restored(make_rig, FORMATS[0], ["state", "store"]), cli)
    influx = request.getfixturevalue("influx")
    rig = make_rig("horizon.hours=2", *on_influx(influx))
    influx.write(rig.settings.store.database, (FORMATS[0] / "influx.lp").read_text().splitlines())
    return Office(rig, cli)


def amounts(office):
    rows = office.json("ledger", "--by", "step")["rows"]
    return [row["emitted_kg"] for row in rows], [row["cost"]["total"] for row in rows]


def series(office):
    return office.column("carbon", "emitted_kg"), office.column("cost", "total")


@pytest.mark.parametrize(
    "edits",
    [[], ["devices.gas.price=0.15", "devices.grid.emission_kg_per_kwh=0.1", "carbon.price_per_t=5"]],
    ids=["the same site file", "other tariffs"],
)
def test_no_amount_changes(office, edits):
    before = series(office)
    assert before[0][0] == 90
    office.rig.restart(*edits)
    assert amounts(office) == before
    assert office.verified()
    assert office.close(1)["total"]["emitted_kg"] == 90
    rebooked = office.rebook(0, len(before[0]))
    assert (rebooked["revisions"], bool(rebooked["warnings"])) == ([], bool(edits))
    assert amounts(office) == series(office) == before
    assert office.verified()


def test_it_is_corrected_by_the_site_file_of_the_upgrade_even_after_an_edit(office):
    office.close(1)
    office.rig.restart("devices.gas.price=0.15")
    office.meter([0], gas=400)
    assert office.rebook(0, 1)["difference"]["cost.energy"] == pytest.approx(10)
    (row,) = office.json("ledger", "--to", "2024-03-12T01:00Z")["rows"]
    assert (row["scope1_kg"], row["scope2_kg"], row["adjustment"]["scope1_kg"]) == (40, 50, 40)
    office.meter([1, 2])
    office.book(3)
    assert office.column("carbon", "position_kg") == [130, 220, 310]
    assert office.verified()


def test_an_amount_whose_tariff_is_lost_stands_until_a_tariff_is_given(office):
    office.rig.restart("devices.gas.price=0.15")
    office.meter([0], gas=400)
    office.rebook(0, 1)
    first = [
        office.column(*key)[0] for key in (("cost", "energy"), ("carbon", "emitted_kg"), ("cost", "basis"))
    ]
    assert first == [30, 130, "estimated"]
    office.rig.restart("devices.gas.price=0.05")
    office.rebook(0, 1, "--present-tariffs")
    assert (office.column("cost", "energy")[0], office.column("cost", "basis")[0]) == (40, "metered")
    assert office.verified()


def test_a_value_changed_by_hand_is_named(office):
    office.close(1)
    office.rig.database.write([Points.one("carbon", {"site": "small"}, T0, {"emitted_kg": 9.0})])
    assert office.run("ledger", "--verify")[0] == 1
