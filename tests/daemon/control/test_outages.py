"""With the meter data present, the ledger ends up as that of an undisturbed run."""

import random
import shutil
import subprocess
import sys

import pytest

from tests.daemon.rig import HOUR, T0, codes, on_influx
from tests.servers import Influx
from tests.support import PATIENCE_S, ROOT

pytestmark = pytest.mark.slow
LEDGER = {"carbon": ["emitted_kg", "position_kg", "tier", "cost", "basis"], "cost": ["energy", "total"]}


def record_history(rig, hours):
    """Write all the hours' data at once, which is safe since a cycle sees nothing stamped after its time."""
    numbers = random.Random(1)
    rig.steady()
    for hour in range(hours + 1):
        rig.ready(T0 + hour * HOUR, soc=numbers.uniform(0.4, 0.6))
        rig.report(T0 + hour * HOUR + 60, "chp", on=1)
        rig.meter(T0 + hour * HOUR, grid=numbers.uniform(0, 400), gas=numbers.uniform(0, 600), every=1800)


def ledger(rig):
    return {(name, field): rig.stored(name, field) for name, fields in LEDGER.items() for field in fields}


@pytest.fixture
def undisturbed(make_rig):
    """A function that gives the ledger of so many hours without any fault."""

    def run(hours):
        rig = make_rig()
        record_history(rig, hours)
        for hour in range(hours + 1):
            rig.run(T0 + hour * HOUR)
        assert len(rig.stored("carbon", "basis")) == hours
        return ledger(rig)

    return run


def test_influxdb_stopped_for_six_cycles(make_rig, tmp_path, undisturbed):
    with Influx(tmp_path) as server:
        rig = make_rig(*on_influx(server))
        record_history(rig, 9)
        before = [rig.run(T0 + hour * HOUR) for hour in (0, 1)][-1]
        server.stop()
        during = []
        for hour in range(2, 8):
            during.append(rig.run(T0 + hour * HOUR))
            if hour == 4:
                rig.restart()
        server.start()
        written, write = [], rig.database.write
        rig.database.write = lambda points: written.extend(points) or write(points)
        after = [rig.run(T0 + hour * HOUR) for hour in (8, 9)]

        assert {outcome.decision.source for outcome in during} == {"optimal"}
        assert codes(during[0]) == {"store_unreadable", "store_unwritable", "state_predicted"}
        assert during[0].window.state.devices["battery"].soc == before.decision.step["battery"]["soc"]
        positions = [outcome.window.state.carbon.position_kg for outcome in during]
        assert positions == sorted(set(positions))  # it goes on counting, from its setpoints
        assert [(outcome.status, outcome.backlog) for outcome in after] == [("ok", 0)] * 2
        times = [points.times[0] for points in written if points.measurement == "setpoint"]
        assert times == sorted(times)
        expiry = {T0 + hour * HOUR: T0 + (hour + 1) * HOUR for hour in range(10)}
        assert rig.stored("setpoint", "valid_until", device="chp") == expiry
        assert rig.stored("cycle", "status").keys() == expiry.keys()
        assert ledger(rig) == undisturbed(9)


def test_state_deleted_while_influxdb_is_down_does_not_restart_the_ledger(make_rig, tmp_path, undisturbed):
    with Influx(tmp_path) as server:
        rig = make_rig(*on_influx(server))
        record_history(rig, 5)
        for hour in range(3):
            rig.run(T0 + hour * HOUR)
        server.stop()
        shutil.rmtree(rig.settings.folder)
        rig.restart()
        assert "ledger_unknown" in codes(rig.run(T0 + 3 * HOUR))
        server.start()
        rig.run(T0 + 5 * HOUR)
        assert ledger(rig) == undisturbed(5)


def test_a_batch_that_is_never_accepted_is_dead_lettered_and_blocks_nothing(influx, make_rig):
    rig = make_rig(*on_influx(influx))
    record_history(rig, 1)
    influx.write(rig.settings.store.database, [f'plan_price,site=x import_per_kwh="text" {T0}'])
    outcome = rig.run(T0)
    assert (codes(outcome), outcome.backlog, outcome.dead_letters) == ({"batch_set_aside"}, 0, 1)
    assert "conflict" in rig.stored("cycle", "warnings")[T0]
    assert rig.stored("setpoint", "source", device="chp") == {T0: "optimal"}


def test_killed_at_twenty_seeded_points_of_a_cycle(influx, make_rig, undisturbed):
    rig = make_rig(*on_influx(influx))
    record_history(rig, 23)
    rig.close()
    command = [sys.executable, "-m", "tests.daemon.killer", *rig.assignments]
    places = subprocess.run(
        command, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True, timeout=3 * PATIENCE_S
    ).stdout.split()
    assert len(places) == 20
    assert {"ledger.py", "journal.py", "outbox.py", "influx.py", "cycle.py"} <= set(places)
    rig.restart()
    assert rig.run(T0 + 23 * HOUR).backlog == 0
    assert ledger(rig) == undisturbed(23)


def test_a_cycle_makes_a_bounded_number_of_requests(influx, make_rig, monkeypatch):
    # Otherwise a slow machine makes one more request.
    monkeypatch.setattr("daemon.ledger.replication.synchroniser.FRESH_S", 600)
    rig = make_rig(*on_influx(influx))
    record_history(rig, 3)
    rig.run(T0)
    requests, send = [], rig.database._send
    rig.database._send = lambda path, *rest: requests.append(path) or send(path, *rest)
    rig.run(T0 + 3 * HOUR)
    assert requests == ["/query"] * 4 + ["/write"] * 3
