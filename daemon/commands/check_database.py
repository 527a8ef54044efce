"""`iesd check --database`: tries each kind of request on the site's own database, and says what failed."""

import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from daemon.commands.common import print_table
from daemon.settings import Settings
from daemon.stores import open_store
from daemon.stores.base import MissingDatabaseError, Store, StoreError
from daemon.stores.sqlite import SqliteStore
from daemon.stores.trial import MEASUREMENT, Trial


def check_database(settings: Settings) -> int:
    """Returns the exit code."""
    with _database(settings) as store:
        print(f"{store.description}: trying requests in the measurement {MEASUREMENT}.\n")
        try:
            results = list(Trial(store, int(time.time())).results())
        except MissingDatabaseError:
            raise StoreError(
                f"the database {settings.store.database} does not exist; check store.database, or create it "
                "(on InfluxDB 2, as a bucket)"
            ) from None
        except StoreError as error:
            raise StoreError(f"the first request, an empty read, failed: {error}") from None
    rows = [[request, f"failed: {failure}" if failure else "ok"] for request, failure in results]
    print_table(["request", "result"], rows, text_columns=2)
    failed = [request for request, failure in results if failure]
    print(f"\nThese failed: {', '.join(failed)}." if failed else "\nEvery kind of request works.")
    return int(bool(failed))


@contextmanager
def _database(settings: Settings) -> Iterator[Store]:
    """The site's database. For an SQLite file that does not exist yet, a temporary one in its folder."""
    if settings.store.url or (settings.folder / "store.sqlite").exists():
        with closing(open_store(settings, create=False)) as store:
            yield store
        return
    settings.folder.mkdir(parents=True, exist_ok=True)
    with (
        tempfile.TemporaryDirectory(dir=settings.folder) as scratch,
        closing(SqliteStore(Path(scratch) / "store.sqlite")) as temporary,
    ):
        temporary.description = f"A temporary SQLite file in {settings.folder}"
        yield temporary
