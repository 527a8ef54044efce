"""Points as InfluxDB's lines. The client escapes each name, but once: a `Point` for each line is slow."""

from collections.abc import Sequence
from functools import lru_cache
from math import isfinite

from influxdb_client.client.write.point import Point

from daemon.stores.base import Points, Value


def lines_of(series: Points) -> list[str]:
    """A value that is not known is left out, and so is a line with none."""
    columns = [_column(field, series.fields[field]) for field in sorted(series.fields)]
    head = _head(series.measurement, tuple(series.tags.items()))
    rows = zip(series.times, *columns, strict=True)
    return [f"{head}{text} {int(when)}" for when, *cells in rows if (text := ",".join(filter(None, cells)))]


def _column(field: str, values: Sequence[Value]) -> list[str]:
    key = _key(field)
    return [
        _field(field, value)
        if isinstance(value, str)
        else f"{key}{float(value)!r}"
        if isfinite(value)
        else ""
        for value in values
    ]


@lru_cache(2**14)  # a fleet's series
def _head(measurement: str, tags: tuple[tuple[str, str], ...]) -> str:
    point = Point.from_dict({"measurement": measurement, "tags": dict(tags), "fields": {"x": True}})
    line: str = point.to_line_protocol()
    return line.removesuffix("x=true")


@lru_cache(1024)
def _key(field: str) -> str:
    return _field(field, True).removesuffix("true")


def _field(key: str, value: str | bool) -> str:
    line: str = Point("_").field(key, value).to_line_protocol()
    return line.removeprefix("_ ")
