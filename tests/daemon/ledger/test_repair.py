"""Anti-entropy repair of a database that was restored from a backup, and the size limits of the outboxes."""

import pytest

from daemon.database.base import DatabaseError, Points
from daemon.ledger.archive.points import MEASUREMENTS
from tests.daemon.ledger.office import PEAK
from tests.daemon.ledger.records import Backup
from tests.daemon.rig import HOUR, T0, codes, on_influx

LOGGED_ON_CHANGE = (
    "telemetry.grid.import_kw="
    "{ measurement = 'telemetry', field = 'import_kw', tags.device = 'grid', on_change = true }"
)


def run(office, hours, grid):
    """Meters and books each hour. Returns the warnings' codes."""
    warnings = []
    for hour in hours:
        office.meter([hour], grid=grid)
        warnings += office.book(hour + 1)
    return [warning.partition(":")[0] for warning in warnings]


def imports(office):
    rows = office.json("ledger", "--by", "step")["rows"]
    return [(row["supplies"].get("grid", {}).get("import_kwh"), row["basis"]) for row in rows]


def metered(*kwh):
    return [(amount, "metered") for amount in kwh]


def restored_after_five_busy_hours(office, *, meters_too=True):
    """Returns the entries as they were before the restore."""
    run(office, range(3), 200)
    backup = Backup(office.rig.database, telemetry=meters_too)
    run(office, range(3, 8), 600)
    entries = office.rig.stored("ledger", "entry")
    backup.restore()
    return entries


@pytest.mark.parametrize("meters_too", [True, False], ids=["meters lost", "meters kept"])
@pytest.mark.parametrize("restarts", [True, False], ids=["restarted", "running"])
def test_steps_that_a_restore_lost_are_sent_again(make_office, any_database, meters_too, restarts):
    office = make_office(*any_database)
    entries = restored_after_five_busy_hours(office, meters_too=meters_too)
    if restarts:
        office.rig.restart()
    assert run(office, [8], 200) == ["database_went_back"]
    office.rig.restart()  # which reads all recent meters again
    assert run(office, [9], 200) == []
    assert imports(office) == metered(*[200] * 3, *[600] * 5, 200, 200)
    assert office.rig.stored("ledger", "entry").items() >= entries.items()
    assert (office.revisions(), office.verified()) == ([], True)


def test_a_meter_that_is_logged_on_change_does_not_hold_its_last_value_over_the_lost_steps(make_office):
    office = make_office(LOGGED_ON_CHANGE)
    restored_after_five_busy_hours(office)
    run(office, [8], 200)
    office.rig.close()
    (office.rig.settings.folder / "state.sqlite").unlink()  # so only the database knows of the loss
    office.rig.restart()
    run(office, [9], 200)
    assert imports(office)[3:8] == metered(*[600] * 5)


def test_a_rebooking_keeps_lost_readings_and_takes_whole_new_ones(make_office):
    office = make_office()
    restored_after_five_busy_hours(office)
    run(office, [8], 200)
    office.meter([4], grid=650)
    assert office.rebook(0, 9)["difference"]["supplies.grid.import_kwh"] == 50
    assert imports(office)[3:8] == metered(600, 650, 600, 600, 600)


def test_a_hole_in_the_meters_alone_does_not_replace_what_was_metered(make_office):
    office = make_office()
    run(office, range(3), 200)
    run(office, range(3, 8), 600)
    office.rig.database.erase("telemetry", {}, T0 + 3 * HOUR + 1000, T0 + 7 * HOUR)
    office.rig.restart()
    run(office, [8], 200)
    assert imports(office)[3:8] == metered(*[600] * 5)


def test_corrections_come_back_with_their_revisions(make_office, any_database):
    office = make_office(*any_database)
    run(office, range(4), 200)
    office.meter([0], grid=210)
    office.rebook(0, 1, reason="before the backup")
    office.book(4)
    backup = Backup(office.rig.database)
    office.meter([1], grid=300)
    office.rebook(1, 2, reason="after the backup")
    office.book(4)
    revisions = office.revisions()
    backup.restore()
    assert run(office, [4], 200) == ["database_went_back"]
    assert imports(office) == metered(210, 300, 200, 200, 200)
    assert (office.revisions(), office.verified()) == (revisions, True)


def test_a_lost_seal_is_made_again_with_the_same_digest(make_office):
    office = make_office()
    run(office, range(2), 200)
    backup = Backup(office.rig.database)
    run(office, range(2, 6), 600)
    digest = office.close(4)["digest"]
    backup.restore()
    run(office, [6], 200)
    assert office.close(4)["digest"] == digest


def test_an_empty_database_gets_all_that_the_journal_has(make_office):
    office = make_office()
    backup = Backup(office.rig.database)
    run(office, range(4), 600)
    backup.restore()
    assert run(office, [4], 200) == ["database_went_back"]
    assert (imports(office), office.verified()) == (metered(600, 600, 600, 600, 200), True)


def test_an_entry_that_is_lost_in_the_middle_is_noticed_after_a_start(make_office):
    office = make_office()
    run(office, range(5), 600)
    for measurement in MEASUREMENTS:
        office.rig.database.erase(measurement, {}, T0 + HOUR, T0 + 2 * HOUR)
    office.rig.restart()
    assert run(office, [5], 600) == ["database_went_back"]
    assert imports(office) == metered(*[600] * 6)


def test_entries_that_have_expired_are_not_sent_again(make_office):
    office = make_office()
    run(office, range(5), 600)
    for measurement in MEASUREMENTS:
        office.rig.database.erase(measurement, {}, 0, T0 + 2 * HOUR)
    office.rig.restart()
    assert (run(office, [5], 600), min(office.rig.stored("ledger", "entry"))) == ([], T0 + 2 * HOUR)


def test_guesses_that_a_standby_booked_after_the_restore_are_corrected(make_office, influx):
    database = on_influx(influx)
    office, standby = make_office(*database), make_office(*database)
    restored_after_five_busy_hours(office)
    run(standby, [8, 9], 200)
    assert imports(office)[4][1] != "metered"
    assert run(office, [10], 200) == ["ledger_rebuilt", "database_went_back"]
    standby.rig.restart()
    run(standby, [11], 200)
    assert imports(office) == metered(*[200] * 3, *[600] * 5, *[200] * 4)
    assert office.verified()


def test_a_rebooking_just_after_the_restore_costs_no_step(make_office):
    office = make_office()
    restored_after_five_busy_hours(office)
    office.meter([0], grid=250)
    office.rebook(0, 1)
    assert run(office, [8], 200) == ["ledger_rebuilt", "database_went_back"]
    assert (imports(office), office.verified()) == (metered(250, 200, 200, *[600] * 5, 200), True)


def test_a_backup_that_is_older_than_the_journal_names_the_steps_to_rebook(make_office):
    office = make_office()
    run(office, range(2), 200)
    backup = Backup(office.rig.database, telemetry=False)
    office.meter(range(2, 240), grid=200)
    office.book(240)
    backup.restore()
    (warning,) = office.book(240)
    assert "does not reach back to 2024-03-12T02:00:00Z" in warning
    office.rebook(2, 48)
    assert (imports(office), office.verified()) == (metered(*[200] * 240), True)


def refusing(points):
    raise DatabaseError("the disk is full")


def test_a_repair_that_cannot_be_written_at_once_is_queued_once(make_office):
    office = make_office()
    restored_after_five_busy_hours(office)
    database, write = office.rig.database, office.rig.database.write
    office.meter([8, 9, 10], grid=200)
    database.write = refusing
    warnings = office.book(9) + office.book(10)
    database.write = write
    assert [warning.partition(":")[0] for warning in warnings].count("database_went_back") == 1
    assert office.book(11) == []
    assert (imports(office)[3:], office.verified()) == (metered(*[600] * 5, *[200] * 3), True)


def test_booking_pauses_at_the_limit_of_unsent_points_and_loses_nothing(make_office, monkeypatch):
    monkeypatch.setattr("daemon.ledger.replication.ledger_outbox.MOST_UNSENT_MB", 0.02)
    office = make_office()
    office.meter(range(30))
    office.book(1)
    database, write = office.rig.database, office.rig.database.write
    database.write = refusing
    warnings = [office.book(hour) for hour in range(2, 30)]
    assert "booking pauses" in warnings[-1][-1]
    assert office.rig.journal.size_of("ledger_unsent") < 30_000
    database.write = write
    assert office.book(30) == []
    assert office.column("carbon", "emitted_kg") == [90] * 30


def test_a_series_that_is_refused_for_good_does_not_stop_the_booking(make_office, influx, monkeypatch):
    monkeypatch.setattr("daemon.ledger.replication.ledger_outbox.MOST_UNSENT_MB", 0.001)
    office = make_office(*on_influx(influx))
    office.rig.database.write([Points.one("cost", {}, T0, {"total": "text"})])
    office.meter(range(12))
    warnings = [warning for hour in range(1, 13) for warning in office.book(hour)]
    assert any("points of cost since" in warning and "iesd rebook" in warning for warning in warnings)
    assert office.column("carbon", "emitted_kg") == [90] * 12


def test_a_full_outbox_drops_its_oldest_batches_and_no_ledger_entry(rig, monkeypatch):
    monkeypatch.setattr("daemon.database.outbox.MOST_WAITING_MB", 0.03)
    for hour in range(10):
        rig.meter(T0 + hour * HOUR)
        rig.ready(T0 + hour * HOUR)
    write, rig.database.write = rig.database.write, refusing
    outcomes = [rig.run(T0 + hour * HOUR) for hour in range(9)]
    assert ["outbox_full" in codes(outcome) for outcome in (outcomes[0], outcomes[-1])] == [False, True]
    rig.database.write = write
    rig.run(T0 + 9 * HOUR)
    stored = list(rig.stored("setpoint", "source", device="grid"))
    assert (stored[0] > T0, stored[-2:]) == (True, [T0 + 8 * HOUR, T0 + 9 * HOUR])
    assert list(rig.stored("carbon", "emitted_kg").values()) == [90] * 9


COUNTER = "telemetry.grid.import_kw={ measurement = 'telemetry', field = 'kwh', counter = true }"


@pytest.mark.parametrize("busy_kw", [600, 20])
@pytest.mark.parametrize(("backup_hour", "restore_hour"), [(3, 8), (3.5, 8.5), (3, 8.25), (7.75, 8.25)])
def test_a_counters_energy_is_counted_once(make_office, backup_hour, restore_hour, busy_kw):
    office, total_kwh = make_office(COUNTER), 1000
    office.samples("grid", [total_kwh], field="kwh")
    for tick in range(1, 12 * 12 + 1):
        hour = tick / 12
        total_kwh += (busy_kw if 3 < hour <= 8 else 200) / 12
        office.samples("grid", [total_kwh], T0 + 300 * tick, field="kwh")
        office.samples("gas", [200], T0 + 300 * (tick - 1))
        if hour.is_integer():
            office.book(hour)
        if hour == backup_hour:
            backup = Backup(office.rig.database)
        if hour == restore_hour:
            backup.restore()
    expected = pytest.approx([200] * 3 + [busy_kw] * 5 + [200] * 4)
    assert [kwh for kwh, _ in imports(office)] == expected
    office.rebook(0, 12)
    assert [kwh for kwh, _ in imports(office)] == expected


@pytest.fixture
def two_hosts(make_office, influx):
    def make(*both, standby=()):
        database = on_influx(influx)
        return make_office(*database, *both), make_office(*database, *both, *standby)

    return make


def test_a_held_value_that_a_standby_took_for_metered_is_corrected(two_hosts):
    office, standby = two_hosts(LOGGED_ON_CHANGE)
    restored_after_five_busy_hours(office)
    standby.meter(range(3, 8), grid=None)
    run(standby, [8], 200)
    assert imports(office)[3:8] == metered(*[200] * 5)
    assert "database_went_back" in run(office, [9], 200)
    assert (imports(office)[3:8], office.verified()) == (metered(*[600] * 5), True)


def test_a_standby_with_another_step_length_costs_no_energy(two_hosts):
    office, standby = two_hosts(standby=["horizon.step_minutes=30"])
    restored_after_five_busy_hours(office)
    run(standby, [8], 200)
    office.rig.restart("horizon.step_minutes=30")
    run(office, [9], 200)
    assert (imports(office)[3:13], office.verified()) == ([(300, "estimated")] * 10, True)


def test_lost_steps_keep_their_factors_whatever_the_standby_has(two_hosts):
    office, standby = two_hosts(standby=["devices.grid.emission_kg_per_kwh=0.1"])
    restored_after_five_busy_hours(office)
    run(standby, [8], 200)
    office.rig.restart("devices.grid.emission_kg_per_kwh=0.1")
    run(office, [9], 200)
    assert office.column("carbon", "emitted_kg")[3:] == [340] * 5 + [60] * 2


@pytest.mark.parametrize("writer", ["standby", "rebook"])
def test_a_correction_since_the_backup_outlasts_another_writer(two_hosts, writer):
    office, standby = two_hosts()
    run(office, range(4), 200)
    backup = Backup(office.rig.database)
    office.meter([1], grid=300)
    office.rebook(1, 2)
    run(office, [4], 200)
    backup.restore()
    if writer == "standby":
        run(standby, [5], 200)
    else:
        office.rebook(3, 4)
    run(office, [6], 200)
    assert (imports(office)[1], office.verified()) == ((300, "metered"), True)


def test_a_rebooking_of_an_earlier_step_does_not_hide_a_lost_one(two_hosts):
    office, standby = two_hosts(PEAK)
    run(office, range(3), 200)
    office.decide(3, grid=300, gas=200)
    backup = Backup(office.rig.database)
    run(office, range(3, 8), 600)
    backup.restore()
    run(standby, [8], 200)
    office.meter([0], grid=250)
    office.rebook(0, 1)
    run(office, [9], 200)
    assert imports(office)[:4] == metered(250, 200, 200, 600)


def test_revisions_that_a_journal_of_format_2_did_not_keep_are_made_up_for(make_office):
    office = make_office()
    run(office, range(4), 200)
    backup = Backup(office.rig.database)
    office.meter([3], grid=250)
    run(office, [4, 5], 600)
    office.meter([5], grid=650)
    run(office, [6], 600)
    with office.rig.journal.transaction():
        office.rig.journal.connection.execute("DELETE FROM revisions")
    backup.restore()
    run(office, [7], 200)
    assert imports(office)[3:] == metered(250, 600, 650, 600, 200)
    assert office.close(8)["steps"] == 8


def test_a_reading_that_was_withdrawn_on_purpose_is_no_restore(make_office):
    office = make_office()
    office.meter(range(6), gas=None)
    office.samples("battery", [5] * 24, field="charge_kw")
    office.book(6)
    office.rig.database.erase("telemetry", {"device": "battery"}, T0 + HOUR, T0 + 2 * HOUR)
    office.rebook(1, 2)
    assert [warning.partition(":")[0] for warning in office.book(6)] == ["ledger_rebuilt"]


def test_a_late_sample_still_completes_a_step_that_was_sent_again(make_office):
    office = make_office()
    run(office, range(3), 200)
    backup = Backup(office.rig.database, telemetry=False)
    run(office, [3], 200)
    office.samples("grid", [200] * 3, T0 + 4 * HOUR)
    office.meter([4], grid=None)
    office.book(5)
    backup.restore()
    office.book(5)
    office.samples("grid", [600], T0 + 4 * HOUR + 2700)
    run(office, [5], 200)
    assert imports(office)[4] == (300, "metered")
