"""Where InfluxDB 2 and 3 differ from 1, and the check that a user runs on their own server."""

import pytest

from daemon.database.base import (
    DatabaseError,
    MissingDatabaseError,
    Points,
    Query,
    RejectedError,
    UnsupportedServerError,
)
from daemon.database.influx import InfluxDatabase
from daemon.database.influx_version import refuse_unsupported
from daemon.database.influxql import check_done
from daemon.database.self_check import SelfCheck
from daemon.database.sqlite import SqliteDatabase
from daemon.settings import StoreSettings
from tests.daemon.rig import SMALL, T0, codes, on_influx
from tests.influx2 import Influx2Proxy

POINT = [Points.one("m", {"site": "a"}, 1, {"kw": 1})]
REQUESTS = {
    "read": lambda database: database.read([Query("m", "kw", {}, None, 10)]),
    "write": lambda database: database.write(POINT),
    "delete": lambda database: database.erase("m", {}, 0, 10),
}


def connect(server, **settings):
    return InfluxDatabase(StoreSettings(**server.store_settings | {"retries": 0} | settings))


def flags(assignments):
    return [part for assignment in assignments for part in ("--set", assignment)]


@pytest.mark.parametrize("make_request", REQUESTS.values(), ids=REQUESTS)
def test_a_missing_bucket_is_named_for_every_request(influx_2, make_request):
    with pytest.raises(MissingDatabaseError, match="create it"):
        make_request(connect(influx_2, database="absent"))


@pytest.mark.parametrize(
    ("token", "advice"), [("wrong", "check the credentials"), (Influx2Proxy.read_only_token, "user's rights")]
)
def test_a_token_that_may_not_write_is_named_and_loses_no_point(influx_2, token, advice):
    with pytest.raises(DatabaseError, match=advice) as raised:
        connect(influx_2, database=influx_2.new_database(), token=token).write(POINT)
    assert not isinstance(raised.value, RejectedError)  # or the outbox would give the points up


def test_a_type_conflict_costs_only_its_own_point(any_influx):
    database = any_influx.new_database()
    any_influx.write(database, ["m,site=a kw=1i 2"])
    with pytest.raises(RejectedError, match="conflict"):
        connect(any_influx, database=database).write([*POINT, Points.one("other", {}, 1, {"kw": 7})])
    assert any_influx.query("SELECT kw FROM other", database) == [{"time": 1, "kw": 7}]


@pytest.mark.parametrize("body", [b"<html>Please log in</html>", b'{"results":[{"stat', b'{"error":"no"}'])
def test_an_answer_to_a_deletion_that_is_not_a_success_is_an_error(body):
    with pytest.raises(DatabaseError):
        check_done(body)


@pytest.mark.parametrize(
    "version", ["1.6.7~rc0", "1.11.8", "v2.9.1", "2.7.12", "dev", "cloud2", "3f2a9c1", ""]
)
def test_other_versions_pass(version):
    assert refuse_unsupported("http://db", {"X-Influxdb-Version": version}) is None


def test_version_3_0_is_known_by_its_answer_to_a_ping():
    with pytest.raises(UnsupportedServerError, match="InfluxDB 3"):
        refuse_unsupported("http://db", ping_body=b'{"version":"3.0.3","revision":"ce886f"}')


@pytest.mark.parametrize("version", ["3.1.0", "v3.9.2"])
@pytest.mark.parametrize(
    ("command", "exit_code"),
    [("run --once", 2), ("run", 2), ("check", 1), ("check --database", 1), ("ledger", 1)],
)
def test_influxdb_3_is_refused_before_any_other_request(
    influx, cli, monkeypatch, version, command, exit_code
):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("sys.argv", ["iesd"])
    with Influx2Proxy(influx, version) as proxy:
        code, _, errors = cli(*command.split(), SMALL, "--set", f"store.url={proxy.url}")
    assert (code, proxy.requests) == (exit_code, ["/ping"])
    assert "InfluxDB 3" in errors
    assert "use InfluxDB 2.9" in errors


def test_a_server_that_comes_back_as_influxdb_3_is_not_written_and_results_wait(influx, make_rig):
    with Influx2Proxy(influx) as proxy:
        rig = make_rig(*on_influx(proxy.client()))
        rig.steady()
        rig.ready()
        proxy.version, proxy.requests = "3.9.2", []
        outcome = rig.run(T0)
    assert ("/write" in proxy.requests, outcome.backlog > 0) == (False, True)
    assert {"store_unreadable", "store_unwritable"} <= codes(outcome)
    assert "InfluxDB 3" in outcome.warnings[-1]


def test_the_check_passes_and_leaves_nothing_behind(any_influx, cli):
    settings = on_influx(any_influx)
    code, out, _ = cli("check", SMALL, "--database", *flags(settings))
    assert (code, out.count(" ok"), out.splitlines()[-1]) == (0, 8, "Every kind of request works.")
    database = dict(setting.split("=", 1) for setting in settings)["store.database"]
    assert any_influx.query("SELECT * FROM /./", database) == []


def test_the_check_leaves_no_sqlite_file_behind(cli, tmp_path):
    assert cli("check", SMALL, "--database", "--set", f"state_dir={tmp_path}")[0] == 0
    assert list((tmp_path / "small").iterdir()) == []


@pytest.mark.parametrize(
    ("setting", "said"),
    [
        (
            f"store.token={Influx2Proxy.read_only_token}",
            "These failed: write, overwrite, first and last value",
        ),
        ("store.token=wrong", "an empty read, failed"),
        ("store.database=mistyped", "mistyped does not exist"),
    ],
)
def test_the_check_says_what_is_wrong_with_the_settings(influx_2, cli, setting, said):
    code, out, errors = cli("check", SMALL, "--database", *flags([*on_influx(influx_2), setting]))
    assert (code, said in out + errors) == (1, True)


class IgnoresDeletions(SqliteDatabase):
    def erase(self, *_):
        pass


class KeepsTheFirstWrite(SqliteDatabase):
    def write(self, points):
        (series,) = points
        if series.replaces or not self.read([Query(series.measurement, "kw", series.tags, None, 2**32)])[0]:
            super().write(points)


class CutsAnswers(SqliteDatabase):
    def read(self, queries):
        return [[rows[:10_000] for rows in answer] for answer in super().read(queries)]


@pytest.mark.parametrize(
    ("faulty", "failed"),
    [
        (IgnoresDeletions, ["delete", "clean up"]),
        (KeepsTheFirstWrite, ["overwrite"]),
        (CutsAnswers, ["chunked read"]),
    ],
)
def test_the_check_finds_a_server_that_fails_in_silence(faulty, failed):
    assert [request for request, failure in SelfCheck(faulty(None), T0).results() if failure] == failed
