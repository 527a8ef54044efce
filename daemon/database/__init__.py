"""The time-series database (InfluxDB, or SQLite where there is no server), and a site's local journal.

base             The `Database` interface, its points, queries and errors
influx           InfluxDB over HTTP; with influxql, line_protocol and influx_version
sqlite           The embedded database
read_only        A wrapper that discards writes
self_check       The requests of `iesd check --database`
journal          The local write-ahead journal; journal_damage checks its file
outbox           Sends the journal's queued points: a transactional outbox with a dead-letter queue
sqlite_file      Opens and migrates both kinds of SQLite file
"""

from contextlib import closing

from daemon.database.base import Database
from daemon.settings import Settings, StoreSettings

LONGEST_WAIT_S = 5  # for each request of a person: a page is needed most when the database hangs
VERSION_TIMEOUT_S = 3.0  # a start must not wait long for a server that is down


def open_database(settings: Settings, *, create: bool = True) -> Database:
    """Opens the site's database: InfluxDB if `store.url` is set, else SQLite in the state folder.

    Without `create`, a database or file that does not exist is left that way.
    """
    if settings.store.url:
        from daemon.database.influx import InfluxDatabase  # its client takes a second to import

        return InfluxDatabase(settings.store, create=create)
    from daemon.database.sqlite import SqliteDatabase

    path = settings.folder / "store.sqlite"
    database = SqliteDatabase(path if create or path.exists() else None)
    database.description = f"SQLite at {path}"
    return database


def open_without_patience(settings: Settings, *, create: bool = True) -> Database:
    """Opens the site's database for someone who waits: with no retries, and a short timeout."""
    short_wait = {"retries": 0, "timeout_s": min(settings.store.timeout_s, LONGEST_WAIT_S)}
    impatient = settings.model_copy(update={"store": settings.store.model_copy(update=short_wait)})
    return open_database(impatient, create=create)


def check_server_version(settings: StoreSettings) -> None:
    """Raises UnsupportedServerError if the server answers, and is one that iesd cannot work on."""
    if settings.url:
        from daemon.database.influx import InfluxDatabase

        with_short_timeout = settings.model_copy(
            update={"timeout_s": min(settings.timeout_s, VERSION_TIMEOUT_S)}
        )
        with closing(InfluxDatabase(with_short_timeout)) as database:
            database.check_version()
