"""What every database promises."""

import math

import numpy as np
import pytest

from daemon.database.base import Points, Query
from daemon.database.influx import InfluxDatabase
from daemon.database.memory import MemoryDatabase
from daemon.database.sqlite import SqliteDatabase
from daemon.settings import StoreSettings
from tests.conftest import INFLUX_SERVERS

TAGS = {"site": "a", "device": "chp"}


@pytest.fixture(params=["memory", "sqlite", *INFLUX_SERVERS])
def database(request, tmp_path):
    if request.param == "memory":
        database = MemoryDatabase()
    elif request.param == "sqlite":
        database = SqliteDatabase(tmp_path / "store.sqlite")
    else:
        server = request.getfixturevalue(request.param)
        database = InfluxDatabase(StoreSettings(**server.store_settings, database=server.new_database()))
    yield database
    database.close()


def read(database, field="kw", tags=TAGS, start=None, end=2**32, only=None, measurement="m"):
    return database.read([Query(measurement, field, tags, start, end, only)])[0]


def test_a_range_holds_its_start_and_not_its_end(database):
    database.write([Points("m", TAGS, [30, 10, 20], {"kw": [3.5, 1.5, 2.5]})])
    assert read(database, start=10, end=30) == [[(10, 1.5), (20, 2.5)]]


def test_first_and_last_stay_within_the_range(database):
    database.write([Points("m", TAGS, [10, 20, 30, 40], {"kw": [1, 2, 3, 4]})])
    assert read(database, start=15, end=40, only="last") == [[(30, 3)]]
    assert read(database, start=15, end=40, only="first") == [[(20, 2)]]


def test_a_newer_write_replaces_only_the_fields_it_gives(database):
    database.write([Points.one("m", TAGS, 10, {"kw": 1, "source": "optimal"})])
    database.write([Points.one("m", TAGS, 10, {"kw": 2})])
    assert (read(database), read(database, "source")) == ([[(10, 2)]], [[(10, "optimal")]])


def test_a_point_that_replaces_another_keeps_none_of_its_fields(database):
    database.write([Points("m", TAGS, [10, 20], {"kw": [1, 1], "on": [1, 1]})])
    database.write(
        [Points("m", TAGS, [10], {"kw": [2]}, replaces=True), Points.one("m", TAGS, 30, {"kw": 3})]
    )
    assert (read(database), read(database, "on")) == ([[(10, 2), (20, 1), (30, 3)]], [[(20, 1)]])


def test_erasing_takes_only_the_span_of_the_series_with_these_tags(database):
    other = TAGS | {"site": "b"}
    database.write([Points("m", tags, [10, 20, 30], {"kw": [1, 2, 3]}) for tags in (TAGS, other)])
    database.erase("m", {"site": "a"}, 10, 30)
    database.erase("absent", TAGS, 0, 60)
    assert (read(database), len(read(database, tags=other)[0])) == ([[(30, 3)]], 3)


def test_whole_numbers_booleans_and_floats_share_a_field(database):
    for time, value in enumerate([0.5, 1, True, np.int64(3), np.True_, 1e-9, 1e11]):
        database.write([Points.one("m", TAGS, time, {"kw": value})])
    assert [value for _, value in read(database)[0]] == [0.5, 1, 1, 3, 1, 1e-9, 1e11]


def test_unknown_values_are_left_out(database):
    database.write([Points("m", TAGS, [1, 2, 3], {"kw": [math.nan, 0.0, math.inf]})])
    assert read(database) == [[(2, 0)]]


def test_tags_pick_series_and_each_comes_on_its_own(database):
    database.write(
        [Points.one("m", TAGS | {"host": host}, time, {"kw": time}) for time, host in [(1, "x"), (2, "y")]]
    )
    database.write([Points.one("m", TAGS | {"site": "b"}, 3, {"kw": 3})])
    assert read(database) == [[(1, 1)], [(2, 2)]]


def test_queries_are_answered_in_order_and_nothing_is_no_error(database):
    database.write([Points.one("m", TAGS, 1, {"kw": 7})])
    queries = [
        Query(measurement, field, TAGS, 0, 9) for measurement, field in [("x", "kw"), ("m", "kw"), ("m", "x")]
    ]
    assert database.read(queries) == [[], [[(1, 7)]], []]
    assert database.read([]) == []


@pytest.mark.parametrize(
    "name", ["a b,c=d", 'it\'s "so"', "'; DROP MEASUREMENT m; --", "Wärme 熱", "select", "%_/.*/"]
)
def test_names_and_text_stay_text(database, name):
    tags, text = {"site": name, "device": name}, name + "\\ \\"
    database.write([Points.one("m", TAGS, 1, {"kw": 1}), Points.one("m", tags, 2, {"kw": 2, name: text})])
    assert read(database, tags=tags) == [[(2, 2)]]
    assert read(database, name, tags) == [[(2, text)]]
    assert read(database) == [[(1, 1)]]


def test_a_long_series_comes_back_whole(database):
    times = list(range(0, 25_000 * 60, 60))
    database.write([Points("m", TAGS, times, {"kw": times})])
    assert read(database) == [list(zip(times, times, strict=True))]


def test_fields_that_are_read_together_each_get_only_their_own_values(database):
    database.write([Points("m", TAGS, [10, 20], {"kw": [1, math.nan], "mode": [math.nan, "auto"]})])
    database.write([Points.one("m", TAGS | {"meter": "2"}, 30, {"kw": 3})])
    found = database.read([Query("m", field, TAGS, 0, 60) for field in ("mode", "absent", "kw", "mode")])
    assert list(map(sorted, found)) == [[[(20, "auto")]], [], [[(10, 1)], [(30, 3)]], [[(20, "auto")]]]
