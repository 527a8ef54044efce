"""Every stored point of the ledger, read through none of iesd's queries. For backups and for tampering."""

import json
from typing import NamedTuple

from daemon.database.base import FOREVER, Points
from daemon.database.sqlite import SqliteDatabase
from tests.servers import InfluxClient

LEDGER = (
    *("ledger", "ledger_revision", "ledger_terms", "ledger_sealed", "ledger_seal"),
    *("carbon", "cost", "certificates", "metered", "metered_balance", "imbalance", "forecast_error"),
)


class Record(NamedTuple):
    """One point, with all its fields."""

    measurement: str
    tags: dict
    time: int
    fields: dict

    def write(self, database, *, replaces=False):
        database.write([self.points._replace(replaces=replaces)])

    @property
    def points(self):
        return Points.one(self.measurement, self.tags, self.time, self.fields)


def records(database, measurements=LEDGER):
    """All points of these measurements."""
    read = _from_sqlite if isinstance(database, SqliteDatabase) else _from_influxdb
    return [record for measurement in measurements for record in read(database, measurement)]


def _from_sqlite(database, measurement):
    points = {}
    query = "SELECT tags, time, field, value FROM series JOIN samples ON id = series WHERE measurement = ?"
    for tags, time, field, value in database._connection.execute(f"{query} ORDER BY 1, 2, 3", [measurement]):
        points.setdefault((tags, time), {})[field] = value
    return [Record(measurement, json.loads(tags), time, fields) for (tags, time), fields in points.items()]


def _from_influxdb(database, measurement):
    settings = database._settings
    client = InfluxClient(settings.url)
    client.token = settings.token and settings.token.get_secret_value()
    if settings.username:
        client.credentials = f"{settings.username}:{settings.password.get_secret_value()}"
    tag_keys = [
        row["tagKey"] for row in client.query(f'SHOW TAG KEYS FROM "{measurement}"', settings.database)
    ]
    for row in client.query(f'SELECT * FROM "{measurement}" GROUP BY *', settings.database):
        tags, time = {key: value for key in tag_keys if (value := row.pop(key, ""))}, row.pop("time")
        yield Record(measurement, tags, time, {key: value for key, value in row.items() if value is not None})


class Backup:
    """A backup of the ledger as it is now, with or without the meter readings."""

    def __init__(self, database, *, telemetry=True):
        self._database = database
        self._measurements = [*LEDGER, "ledger_notice", "ledger_loss", *(["telemetry"] if telemetry else [])]
        self._records = records(database, self._measurements)

    def restore(self):
        for measurement in self._measurements:
            self._database.erase(measurement, {}, 0, FOREVER)
        self._database.write([record.points for record in self._records])
