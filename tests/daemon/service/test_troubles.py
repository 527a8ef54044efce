"""A wrong clock, a cycle for another time, a database that trickles or refuses, and a full disk."""

import json
import resource
import threading
import time
from contextlib import closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import time_machine

from daemon.database.base import Points
from daemon.service.runner import Runner
from daemon.solving.job import solve_here
from ies_model.core.calendar import iso
from tests.daemon.links.test_mqtt import listening
from tests.daemon.rig import HOUR, SMALL, T0, codes, iesd, on_influx
from tests.servers import Mosquitto, wait_for


def on_the_clock(rig, now):
    """Run a cycle with the wall clock set to its time."""
    with time_machine.travel(now):
        return rig.run(now)


@pytest.mark.parametrize(("backend", "hours_ahead"), [("influx", 24), ("sqlite", 3)])
def test_what_a_clock_that_was_ahead_wrote_is_void(make_rig, request, backend, hours_ahead):
    rig = make_rig(*on_influx(request.getfixturevalue("influx")) if backend == "influx" else [])
    rig.steady(hours=80)
    for hour in range(3):
        rig.ready(T0 + hour * HOUR)
        on_the_clock(rig, T0 + hour * HOUR)
        rig.meter(T0 + hour * HOUR)
    for hour in (3, 4):
        on_the_clock(rig, T0 + (hours_ahead + hour) * HOUR)
    assert len(rig.stored("cost", "total")) == 4
    rig.restart()
    assert "clock_ahead" in codes(on_the_clock(rig, T0 + 3 * HOUR + 60))
    assert max(rig.stored("setpoint", "source")) == max(rig.stored("cycle", "status")) == T0 + 3 * HOUR
    assert list(rig.stored("carbon", "position_kg").values()) == [90, 180, 270]
    rig.meter(T0 + 3 * HOUR)
    on_the_clock(rig, T0 + 4 * HOUR)
    assert list(rig.stored("carbon", "position_kg").values()) == [90, 180, 270, 360]


def test_a_clock_that_is_behind_erases_no_metered_step(rig):
    for hour in range(4):
        on_the_clock(rig, T0 + hour * HOUR)
        rig.meter(T0 + hour * HOUR)
    on_the_clock(rig, T0 + 60)
    assert list(rig.stored("carbon", "position_kg").values()) == [90, 180, 270]


@pytest.mark.slow
@pytest.mark.parametrize("hours", [-24, 24])
def test_a_cycle_for_another_time_reaches_neither_the_plant_nor_the_database(
    make_rig, influx, tmp_path, hours
):
    now = int(time.time())
    with Mosquitto(tmp_path) as broker:
        rig = make_rig(*on_influx(influx), "mqtt.host=127.0.0.1", f"mqtt.port={broker.port}")
        rig.steady(now // HOUR * HOUR - 30 * HOUR, hours=90)
        rig.ready(now)
        rig.journal.close()
        with closing(Runner(rig.settings, solve_here)) as live:
            start = live.run_cycle(now).start
            at = ["--at", iso(now + hours * HOUR), *rig.flags, "--set", f"state_dir={tmp_path / 'shell'}"]
            done = iesd("run", SMALL, "--once", *at)
            with listening(broker) as received:
                (setpoint,) = wait_for(lambda: received("iesd/small/setpoint/chp"), "the setpoint")
                (status,) = wait_for(lambda: received("iesd/small/status"), "the status")
    assert (done.returncode, "nothing of this cycle is stored" in done.stderr) == (0, True)
    assert (json.loads(setpoint.payload)["time"], status.payload) == (start, b"online")
    assert list(rig.stored("setpoint", "source")) == list(rig.stored("cycle", "status")) == [start]


@contextmanager
def answering(answer):
    """A stand-in server whose replies `answer` writes, since no real InfluxDB can be made to trickle."""

    class ScriptedHandler(BaseHTTPRequestHandler):
        """Reads a request, and leaves the reply to `answer`."""

        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            with suppress(OSError):
                answer(self.wfile)

    with ThreadingHTTPServer(("127.0.0.1", 0), ScriptedHandler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"store.url=http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize(
    ("opening", "drop"),
    [
        (b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n", b"1\r\n \r\n"),
        (b"HTTP/1.1 200 OK\r\nX: ", b"x"),
    ],
)
def test_a_database_that_trickles_holds_up_no_setpoint(rig, opening, drop):
    has_ended, published = threading.Event(), []

    def trickle(out):
        out.write(opening)
        while not has_ended.wait(0.05):
            out.write(drop)

    rig.run(T0)
    with answering(trickle) as url:
        rig.restart(url, "store.timeout_s=0.3", "store.retries=0")
        rig.cycle.outlet.issue = lambda setpoints, **_: published.extend(setpoints)
        outcome = rig.run(T0 + HOUR)
        has_ended.set()
    assert (outcome.decision.source, published[0].times, "store_unreadable" in codes(outcome)) == (
        "optimal",
        [T0 + HOUR],
        True,
    )


def test_a_400_that_is_not_influxdbs_own_keeps_the_results_waiting(rig):
    plain = b"HTTP/1.0 400 Bad Request\r\n\r\nClient sent an HTTP request to an HTTPS server.\n"
    with answering(lambda out: out.write(plain)) as url:
        rig.restart(url)
        outcome = rig.run(T0)
    assert (outcome.dead_letters, outcome.backlog > 0, "needs https" in " ".join(outcome.warnings)) == (
        0,
        True,
        True,
    )


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "code"), [("influx", 0), ("sqlite", 1)])
def test_a_full_disk_at_the_start_is_no_bad_input(make_rig, request, backend, code):
    rig = make_rig(*on_influx(request.getfixturevalue("influx")) if backend == "influx" else [])
    rig.steady()
    rig.ready()
    rig.run(T0)
    rig.report(T0 + HOUR, "battery", soc=0.5)
    rig.close()

    def full():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1024, 1024))

    done = iesd("run", SMALL, "--once", "--at", iso(T0 + HOUR), *rig.flags, preexec_fn=full)
    rig.restart()
    assert (done.returncode, "free some space" in done.stderr) == (code, True)
    assert (rig.stored("setpoint", "source", device="chp").get(T0 + HOUR) == "optimal") == (code == 0)


@pytest.mark.parametrize(("measurement", "field"), [("cost", "total"), ("carbon", "net_kg")])
def test_dead_letters_are_sent_once_the_cause_is_mended(make_rig, influx, measurement, field):
    rig = make_rig(*on_influx(influx))
    rig.steady()
    database, dead_letters = rig.settings.store.database, []
    influx.write(database, [f"{measurement},site=other {field}=1i {T0}"])
    for hour in range(6):
        if hour == 4:
            influx.query(f"DROP MEASUREMENT {measurement}", database)
        rig.ready(T0 + hour * HOUR)
        dead_letters.append(rig.run(T0 + hour * HOUR).dead_letters)
        rig.meter(T0 + hour * HOUR)
    assert dead_letters == [0, 1, 2, 3, 0, 0]
    assert len(rig.stored("cost", "total")) == len(rig.stored("carbon", "net_kg")) == 5


def test_the_dead_letter_queue_does_not_grow_for_ever(make_rig, influx, monkeypatch):
    monkeypatch.setattr("daemon.database.outbox.MOST_DEAD_LETTERS", 2)
    rig = make_rig(*on_influx(influx))
    rig.database.write([Points.one("m", {}, T0, {"value": 1})])
    for hour in range(3):
        rig.journal.queue([Points.one("m", {}, T0 + hour, {"value": "text"})])
        warnings = rig.cycle.outbox.drain()
    assert (rig.cycle.outbox.dead_letters, "the oldest 1 are dropped" in warnings[-1]) == (2, True)


def test_rows_older_than_the_retention_keep_no_current_one_out(make_rig, influx, cli, tmp_path, monkeypatch):
    monkeypatch.setattr("daemon.database.influx.LINES_PER_REQUEST", 10)
    rig, now = make_rig(*on_influx(influx)), int(time.time()) // HOUR * HOUR
    influx.query(
        f"ALTER RETENTION POLICY autogen ON {rig.settings.store.database} DURATION 1d SHARD DURATION 1h"
    )
    (tmp_path / "f.csv").write_text(
        "time,price\n" + "".join(f"{iso(now + h * HOUR)},0.2\n" for h in range(-72, 6))
    )
    code, _, errors = cli("ingest", SMALL, tmp_path / "f.csv", *rig.flags)
    assert (code, "all others are stored" in errors) == (1, True)
    assert max(rig.stored("forecast", "value")) == now + 5 * HOUR
