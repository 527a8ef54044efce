"""InfluxDB's own ways of failing, on a real server wherever one can show them."""

import subprocess
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from daemon.database.base import DatabaseError, Points, Query, RejectedError
from daemon.database.influx import InfluxDatabase
from daemon.database.influxql import parse_chunks
from daemon.settings import StoreSettings
from tests.daemon.rig import HOUR, T0, codes, iesd
from tests.servers import Influx
from tests.support import free_port, program

POINT = [Points.one("m", {"site": "a"}, 1, {"kw": 1})]
QUERY = [Query("m", "kw", {"site": "a"}, None, 10**6)]


def connect(server, **settings):
    return InfluxDatabase(StoreSettings(**{"url": server.url, "retries": 0} | settings))


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    """A server that asks for passwords, cuts answers at 10 rows and refuses large requests."""
    with Influx(
        tmp_path_factory.mktemp("guarded"), "auth-enabled = true\nmax-row-limit = 10\nmax-body-size = 20000"
    ) as server:
        server.query("CREATE USER admin WITH PASSWORD 'admin: sécret' WITH ALL PRIVILEGES")
        server.credentials = "admin:admin: sécret"
        server.query("CREATE USER viewer WITH PASSWORD 'viewer-secret'")
        yield server


def as_admin(server, database):
    return [
        f"store.url={server.url}",
        f"store.database={database}",
        "store.username=admin",
        "store.password=admin: sécret",
    ]


def test_the_database_is_created_on_first_use(influx):
    client = connect(influx, database="made by iesd")
    assert client.read(QUERY) == [[]]
    client.write(POINT)
    assert influx.query("SELECT kw FROM m", "made by iesd") == [{"time": 1, "kw": 1}]


def test_a_user_who_may_not_create_it_is_told_so(guarded):
    with pytest.raises(DatabaseError, match="create it"):
        connect(guarded, database="absent", username="viewer", password="viewer-secret").write(POINT)


def test_max_row_limit_and_max_body_size_lose_nothing(guarded):
    database = guarded.new_database()
    client = connect(guarded, database=database, username="admin", password="admin: sécret")
    client.write([Points("m", {"site": "a"}, range(3000), {"kw": range(3000)})])
    assert len(guarded.query("SELECT kw FROM m", database)) == 10
    assert [len(series[0]) for series in client.read(QUERY * 3)] == [3000] * 3


@pytest.mark.parametrize(
    "body",
    [
        b'{"results":[{"statement_id":0,"series":[{"values":[[1,1]],"partial":true}]}]}',
        b'{"results":[{"statement_id":0,"series":[{"values":[[1,1]]}],"partial":true}]}',
        b'{"results":[{"statement_id":0,"series":[{"val',
        b"<html>Please log in</html>",
        b"",
    ],
)
def test_an_answer_that_is_cut_short_is_an_error(body):
    with pytest.raises(DatabaseError, match="cut short"):
        parse_chunks(body, 1)


def run_with_meters(rig, hours):
    return [rig.run(T0 + hour * HOUR) for hour in hours][-1]


@pytest.mark.parametrize(
    ("user", "expected"),
    [
        (("admin", "wrong-secret"), "check the credentials"),
        (("viewer", "viewer-secret"), "check the user's rights"),
    ],
)
def test_nothing_is_lost_while_the_user_may_not_write(guarded, make_rig, user, expected):
    database = guarded.new_database()
    guarded.query(f"GRANT READ ON {database} TO viewer")
    rig = make_rig(*as_admin(guarded, database))
    rig.steady()
    rig.ready()
    for hour in range(4):
        rig.meter(T0 + hour * HOUR, grid=100 * hour)
    rig.run(T0)

    rig.restart(f"store.username={user[0]}", f"store.password={user[1]}")
    outcome = run_with_meters(rig, [1, 2, 3])
    assert outcome.decision.source == "optimal"
    assert "store_unwritable" in codes(outcome)
    assert expected in outcome.warnings[-1]

    rig.restart(*as_admin(guarded, database))
    assert run_with_meters(rig, [4]).backlog == 0
    assert list(rig.stored("carbon", "emitted_kg").values()) == [40, 90, 140, 190]
    assert len(rig.stored("setpoint", "source", device="chp")) == 5


def test_a_wrong_password_appears_nowhere(guarded, make_rig):
    rig = make_rig(*as_admin(guarded, guarded.new_database()), "store.password=wrong-secret")
    rig.close()
    runs = [iesd("check", rig.site, *rig.flags), iesd("run", rig.site, "--once", *rig.flags)]
    assert [run.returncode for run in runs] == [1, 0]
    for run in runs:
        assert "401" in run.stderr
        assert "wrong-secret" not in run.stdout + run.stderr
    rig.restart()
    assert "wrong-secret" not in repr(rig.journal.between("replay", 0, 2**32))
    assert not any(b"wrong-secret" in file.read_bytes() for file in rig.settings.folder.iterdir())


def test_a_type_conflict_is_refused_for_good(influx):
    database = influx.new_database()
    influx.write(database, ["m,site=a kw=1i 2"])
    with pytest.raises(RejectedError, match="conflict"):
        connect(influx, database=database).write(POINT)


def test_tls_is_verified_against_the_private_ca(tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    request = "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        [program("openssl"), *request.split(), "-keyout", key, "-out", certificate],
        check=True,
        capture_output=True,
    )
    https = f'https-enabled = true\nhttps-certificate = "{certificate}"\nhttps-private-key = "{key}"'
    with Influx(tmp_path, https) as server:
        url = server.url.replace("http", "https")
        with pytest.raises(DatabaseError, match="CERTIFICATE_VERIFY_FAILED"):
            connect(server, url=url).read(QUERY)
        assert connect(server, url=url, ca_file=certificate).read(QUERY) == [[]]


@pytest.fixture
def scripted(monkeypatch):
    """A server that answers from a script, since InfluxDB 1.6 cannot be made to throttle or echo a token."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            status, retry_after = server.script.pop(0)
            self.send_response(status)
            if retry_after:
                self.send_header("Retry-After", retry_after)
            self.end_headers()
            if status != 204:
                self.wfile.write(self.headers["Authorization"].encode())

        def log_message(self, *_):
            pass

    def sleep(seconds):
        server.pauses.append(seconds)

    with HTTPServer(("127.0.0.1", free_port()), Handler) as server:
        server.url, server.pauses = f"http://127.0.0.1:{server.server_port}", []
        monkeypatch.setattr("daemon.database.influx.sleep", sleep)
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def test_a_short_retry_after_is_waited_for(scripted):
    scripted.script = [(429, "2"), (503, None), (204, None)]
    connect(scripted, retries=2, token="the-token").write(POINT)
    assert (scripted.pauses, scripted.script) == ([2, 0.5], [])


def test_a_long_retry_after_is_honoured_without_holding_up_the_cycle(scripted):
    scripted.script = [(503, "600"), (204, None)]
    client = connect(scripted, retries=2, token="the-token")
    for message in ("answered 503", "left alone"):
        with pytest.raises(DatabaseError, match=message):
            client.write(POINT)
    assert (scripted.pauses, len(scripted.script)) == ([], 1)


def test_retries_are_bounded_and_an_echoed_token_is_blanked(scripted):
    scripted.script = [(500, None)] * 4
    with pytest.raises(DatabaseError, match=r"answered 500: Token \*\*\*$"):
        connect(scripted, retries=2, token="the-token").write(POINT)
    assert len(scripted.script) == 1
