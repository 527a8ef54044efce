"""The two stores: InfluxDB for production, and SQLite where there is no server."""

from contextlib import closing

from daemon.database.base import Database
from daemon.settings import Settings, StoreSettings

VERSION_TIMEOUT_S = 3.0  # a start must not wait long for a server that is down


def open_database(settings: Settings, *, create: bool = True) -> Database:
    """Without `create`, a database or file that does not exist is left that way."""
    if settings.store.url:
        from daemon.database.influx import InfluxDatabase  # its client takes a second to import

        return InfluxDatabase(settings.store, create=create)
    from daemon.database.sqlite import SqliteDatabase

    path = settings.folder / "store.sqlite"
    database = SqliteDatabase(path if create or path.exists() else None)
    database.description = f"SQLite at {path}"
    return database


def check_server_version(settings: StoreSettings) -> None:
    """Raises UnsupportedServerError if the server answers, and is one that iesd cannot work on."""
    if settings.url:
        from daemon.database.influx import InfluxDatabase

        impatient = settings.model_copy(update={"timeout_s": min(settings.timeout_s, VERSION_TIMEOUT_S)})
        with closing(InfluxDatabase(impatient)) as database:
            database.check_version()
