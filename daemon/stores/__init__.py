"""The two stores: InfluxDB for production, and SQLite where there is no server."""

from contextlib import closing

from daemon.settings import Settings, StoreSettings
from daemon.stores.base import Store

VERSION_TIMEOUT_S = 3.0  # a start must not wait long for a server that is down


def open_store(settings: Settings, *, create: bool = True) -> Store:
    """Without `create`, a database or file that does not exist is left that way."""
    if settings.store.url:
        from daemon.stores.influx import InfluxStore  # its client takes a second to import

        return InfluxStore(settings.store, create=create)
    from daemon.stores.sqlite import SqliteStore

    path = settings.folder / "store.sqlite"
    store = SqliteStore(path if create or path.exists() else None)
    store.description = f"SQLite at {path}"
    return store


def check_server_version(settings: StoreSettings) -> None:
    """Raises UnsupportedServerError if the server answers, and is one that iesd cannot work on."""
    if settings.url:
        from daemon.stores.influx import InfluxStore

        impatient = settings.model_copy(update={"timeout_s": min(settings.timeout_s, VERSION_TIMEOUT_S)})
        with closing(InfluxStore(impatient)) as store:
            store.check_version()
