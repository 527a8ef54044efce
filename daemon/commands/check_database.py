"""`iesd check --database`: tries each kind of request on the site's own database, and says what failed."""

import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from daemon.commands.common import print_table
from daemon.database import open_database
from daemon.database.base import Database, DatabaseError, MissingDatabaseError
from daemon.database.self_check import MEASUREMENT, SelfCheck
from daemon.database.sqlite import SqliteDatabase
from daemon.settings import Settings


def check_database(settings: Settings) -> int:
    """Run the database's self-check, print each result, and return the exit code."""
    with _database(settings) as database:
        print(f"{database.description}: trying requests in the measurement {MEASUREMENT}.\n")
        try:
            results = list(SelfCheck(database, int(time.time())).results())
        except MissingDatabaseError:
            raise DatabaseError(
                f"the database {settings.store.database} does not exist; check store.database, or create it "
                "(on InfluxDB 2, as a bucket)"
            ) from None
        except DatabaseError as error:
            raise DatabaseError(f"the first request, an empty read, failed: {error}") from None
    rows = [[request, f"failed: {failure}" if failure else "ok"] for request, failure in results]
    print_table(["request", "result"], rows, text_columns=2)
    failed = [request for request, failure in results if failure]
    print(f"\nThese failed: {', '.join(failed)}." if failed else "\nEvery kind of request works.")
    return int(bool(failed))


@contextmanager
def _database(settings: Settings) -> Iterator[Database]:
    """The site's database. For an SQLite file that does not exist yet, a temporary one in its folder."""
    if settings.store.url or (settings.folder / "store.sqlite").exists():
        with closing(open_database(settings, create=False)) as database:
            yield database
        return
    settings.folder.mkdir(parents=True, exist_ok=True)
    with (
        tempfile.TemporaryDirectory(dir=settings.folder) as scratch,
        closing(SqliteDatabase(Path(scratch) / "store.sqlite")) as temporary,
    ):
        temporary.description = f"A temporary SQLite file in {settings.folder}"
        yield temporary
