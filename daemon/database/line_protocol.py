"""Encodes points in InfluxDB's line protocol.

The client library escapes each name, but only once, since a `Point` for each line is slow.
"""

from collections import defaultdict
from functools import lru_cache

from influxdb_client.client.write.point import Point

from daemon.database.base import Points


def lines_of(series: Points) -> list[str]:
    """One line for each time at which the series has a value."""
    by_time: dict[int, list[str]] = defaultdict(list)
    for field in sorted(series.fields):
        key = _key(field)
        for when, value in series.known(field):
            by_time[when].append(_field(field, value) if isinstance(value, str) else f"{key}{value!r}")
    head = _head(series.measurement, tuple(series.tags.items()))
    return [f"{head}{','.join(fields)} {when}" for when, fields in by_time.items()]


@lru_cache(2**14)  # a fleet's series
def _head(measurement: str, tags: tuple[tuple[str, str], ...]) -> str:
    """The start of a line: the escaped measurement and tags, and the space after them."""
    point = Point.from_dict({"measurement": measurement, "tags": dict(tags), "fields": {"x": True}})
    line: str = point.to_line_protocol()
    return line.removesuffix("x=true")


@lru_cache(1024)
def _key(field: str) -> str:
    """A field's escaped name, with its equals sign."""
    return _field(field, True).removesuffix("true")


def _field(key: str, value: str | bool) -> str:
    """One escaped `key=value` pair."""
    line: str = Point("_").field(key, value).to_line_protocol()
    return line.removeprefix("_ ")
