"""`iesd ledger --verify` names every change to a stored record, and says what it could not check."""

import json
import random

import pytest

from daemon.database.base import FOREVER
from tests.daemon.formats.test_formats import FORMATS, restored
from tests.daemon.ledger.office import PEAK, Office
from tests.daemon.ledger.records import records
from tests.daemon.rig import HOUR, T0

SEALED_UNTIL = T0 + 3 * HOUR
START = -3  # before midnight in UTC, so that the terms are stored for two days


def with_history(office):
    """Two sealed periods, with corrections of each cause before and after the seals, and two open steps."""
    for hour in range(START, 5):
        office.decide(hour, grid=100, gas=200)
        office.meter([hour], grid=100 + 10 * hour, gas=None if hour == -2 else 200)
    office.book(5)
    office.meter([-2], grid=80, gas=260)
    office.book(5)
    office.rig.restart("devices.gas.price=0.07")
    office.rebook(-1, 1, "--present-tariffs")
    office.close(0)
    office.close(3)
    office.meter([-1], grid=400)
    office.rebook(-1, 0, reason="the grid meter read low")
    assert {revision["cause"] for revision in office.revisions()} == {"late data", "rebook", "earlier step"}
    assert office.verified()
    return office


def _places(content):
    """Each container within some JSON, with each of its keys."""
    if not isinstance(content, dict | list):
        return
    keys = content if isinstance(content, dict) else range(len(content))
    for key in keys:
        yield content, key
        yield from _places(content[key])


def changed(value, dice):
    """Another value. In JSON, one key at any depth is changed or taken away."""
    if isinstance(value, str) and value.startswith("{"):
        content = json.loads(value)
        # Half the time at the top, where the few keys that are no figures would seldom be drawn.
        places = [(content, key) for key in content] if dice.random() < 0.5 else list(_places(content))
        container, key = dice.choice(places)
        if dice.random() < 0.3:
            del container[key]
        elif container[key] is not None and dice.random() < 0.2:
            container[key] = None
        else:
            container[key] = changed(container[key], dice)
        return json.dumps(content, separators=(",", ":"))
    if isinstance(value, bool):
        return not value
    if isinstance(value, int | float):
        return value + dice.choice([1, -1, 3600, 0.01 if isinstance(value, float) else 2])
    return f"{value}x"


def tamper(database, record, dice):
    """Changes or deletes a record, or one field of it. Returns what it did."""
    field, draw = dice.choice(sorted(record.fields)), dice.random()
    if draw < 0.15:
        database.erase(record.measurement, record.tags, record.time, record.time + 1)
        return "deleted"
    fields = dict(record.fields)
    if draw < 0.25:
        del fields[field]
    else:
        fields[field] = changed(fields[field], dice)
    record._replace(fields=fields).write(database, replaces=True)
    return f"{field} became {fields.get(field)}"


@pytest.mark.parametrize("seed", [0, 110])
def test_any_one_change_to_a_sealed_period_fails(make_office, any_database, seed):
    office, dice = with_history(make_office(*any_database, PEAK)), random.Random(seed)
    by_measurement = {}
    for record in records(office.rig.database):
        if record.time < SEALED_UNTIL or record.measurement == "ledger_seal":
            by_measurement.setdefault(record.measurement, []).append(record)
    assert len(by_measurement) >= 10
    kinds = [name for name in by_measurement for _ in range(5 if name.startswith("ledger") else 1)]
    for measurement in kinds * (1 if any_database else 6):
        record = dice.choice(by_measurement[measurement])
        what = tamper(office.rig.database, record, dice)
        assert office.run("ledger", "--verify")[0] == 1, (record, what)
        record.write(office.rig.database, replaces=True)
    assert office.verified()


def edit(office, measurement, field, hour, change, *, keeps_checksum=False):
    """Changes a stored record, and by default strips its checksum.

    Without it a record is like one of format 2, and only its figures can give it away.
    """
    (record, *_) = (
        found for found in records(office.rig.database, [measurement]) if found.time == T0 + hour * HOUR
    )
    content = json.loads(record.fields[field])
    if not keeps_checksum:
        content.pop("checksum", None)
    change(content)
    record._replace(fields={field: json.dumps(content)}).write(office.rig.database)


@pytest.fixture
def office(make_office, any_database):
    office = make_office(*any_database)
    office.meter(range(8))
    office.book(8)
    office.close(3)
    office.meter([1, 5], grid=300)
    office.rebook(0, 8)
    return office


def run_verify(office):
    code, out, _ = office.run("ledger", "--verify")
    return code, out


def test_a_whole_ledger_says_that_every_step_was_checked(office):
    code, out = run_verify(office)
    assert (code, out.splitlines()[-2]) == (0, "0 of 8 steps could not be checked.")


@pytest.mark.parametrize("hour", [1, 5], ids=["sealed", "open"])
def test_a_revision_is_checked_against_the_entry_that_it_replaced(office, hour):
    edit(
        office,
        "ledger_revision",
        "record",
        hour,
        lambda record: record["changes"].update({"cost.energy": [69, 70]}),
    )
    code, out = run_verify(office)
    assert (code, "before revision 1, cost.energy is 69.0, and should be 30.0" in out) == (1, True)


def test_an_edited_reason_is_named(office):
    edit(
        office, "ledger_revision", "record", 5, lambda record: record.update(reason="?"), keeps_checksum=True
    )
    code, out = run_verify(office)
    assert (code, "the content of revision 1 is changed" in out) == (1, True)


FORMAT_2_KEYS = ("terms", "revision", "tier", "breakdown", "migrated", "inherited")


@pytest.mark.parametrize(
    "strip",
    [lambda entry: entry.update(terms=None), lambda entry: [entry.pop(key) for key in FORMAT_2_KEYS]],
    ids=["emptied", "made to look like format 1"],
)
def test_an_entry_that_was_stripped_of_its_terms_is_named_and_counted(office, strip):
    edit(office, "ledger", "entry", 6, strip)
    code, out = run_verify(office)
    assert (code, "06:00:00Z: the digest of its terms is missing" in out) == (1, True)
    assert "1 of 8 steps could not be checked" in out


@pytest.mark.parametrize(
    ("first", "past", "count"), [(5, 8, 3), (0, 2, 2), (0, 8, 8)], ids=["last", "first", "all"]
)
def test_each_deleted_entry_is_named(office, first, past, count):
    office.rig.database.erase("ledger", {}, T0 + first * HOUR, T0 + past * HOUR)
    code, out = run_verify(office)
    assert (code, out.count("ledger.entry is missing, and should be there")) == (1, count)
    assert f"{count} of 8 steps could not be checked" in out


def test_a_rebooking_mends_deleted_last_entries(office):
    office.rig.database.erase("ledger", {}, T0 + 6 * HOUR, FOREVER)
    office.rebook(6, 8)
    assert office.verified()


def test_entries_of_format_1_pass_but_count_as_unchecked(make_rig, cli):
    report = Office(restored(make_rig, FORMATS[0], ["store"]), cli).json("ledger", "--verify")
    assert (report["ok"], report["steps"], report["unchecked_steps"]) == (True, 1, 1)


@pytest.mark.parametrize("number", [1, 2], ids=["before the seal", "after the seal"])
def test_an_edited_revision_of_format_2_is_named(make_rig, cli, number):
    office = Office(restored(make_rig, FORMATS[1], ["store"]), cli)
    record = records(office.rig.database, ["ledger_revision"])[number - 1]
    content = json.loads(record.fields["record"])
    content["changes"]["emitted_kg"][0] += 1
    record._replace(fields={"record": json.dumps(content)}).write(office.rig.database)
    code, out = run_verify(office)
    assert (code, f"before revision {number}, emitted_kg" in out) == (1, True)
