"""Opening and migrating iesd's SQLite files."""

import sqlite3

import pytest

from daemon.database import journal, sqlite
from daemon.database.sqlite_file import open_sqlite_file
from ies_model.errors import InputError

OPENERS = {"state.sqlite": lambda path: journal.Journal(path.parent), "store.sqlite": sqlite.SqliteDatabase}


@pytest.mark.parametrize("name", OPENERS)
def test_a_newer_format_is_refused_untouched(tmp_path, name):
    path = tmp_path / name
    OPENERS[name](path).close()
    database = sqlite3.connect(path)
    database.execute("PRAGMA user_version = 99")
    database.close()
    before = path.read_bytes()
    with pytest.raises(InputError, match=r"format 99.*upgrade iesd"):
        OPENERS[name](path)
    assert path.read_bytes() == before


def test_an_older_format_is_migrated_with_its_rows(tmp_path):
    first = "CREATE TABLE t (a); INSERT INTO t VALUES (1)"
    open_sqlite_file(tmp_path / "f", [first]).close()
    database = open_sqlite_file(tmp_path / "f", [first, "ALTER TABLE t ADD b DEFAULT 2"])
    assert database.execute("SELECT * FROM t").fetchall() == [(1, 2)]
    assert database.execute("PRAGMA user_version").fetchone() == (2,)


def test_a_failed_migration_changes_nothing(tmp_path):
    open_sqlite_file(tmp_path / "f", ["CREATE TABLE t (a)"]).close()
    with pytest.raises(InputError):
        open_sqlite_file(tmp_path / "f", ["", "DROP TABLE t; SELECT nonsense"])
    assert open_sqlite_file(tmp_path / "f", [""]).execute("SELECT count(*) FROM t").fetchone() == (0,)


def test_a_damaged_or_foreign_file_is_named(tmp_path):
    (tmp_path / "damaged").write_text("not a database" * 100)
    sqlite3.connect(tmp_path / "foreign").execute("CREATE TABLE theirs (a)").connection.close()
    for name, message in [("damaged", "restore it"), ("foreign", "another program")]:
        with pytest.raises(InputError, match=f"{name}.*{message}"):
            open_sqlite_file(tmp_path / name, ["CREATE TABLE t (a)"])
