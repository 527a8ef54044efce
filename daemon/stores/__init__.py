"""The two stores: InfluxDB for production, and SQLite where there is no server."""

from daemon.settings import Settings
from daemon.stores.base import Store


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
