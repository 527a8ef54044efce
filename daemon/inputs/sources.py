"""Where each input is in the store, and its readings in iesd's units."""

from collections.abc import Hashable, Mapping
from itertools import pairwise
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from daemon.settings import Settings, Source
from daemon.stores.base import Query, Rows, Store
from ies_model.core.base import Array

Key = TypeVar("Key", bound=Hashable)
FLAGS = ("on", "in_service")  # plants log these when they change, so they hold however old they are
ANY_AGE = -1


class Readings(NamedTuple):
    times: Array
    values: Array  # NaN where the store holds text
    ambiguous: bool = False  # the tags match several meters that report at the same time


NOTHING = Readings(np.zeros(0, dtype=np.int64), np.zeros(0))


class Request(NamedTuple):
    source: Source
    start: int | None
    end: int
    only: Literal["first", "last"] | None = None
    before_s: int = 0  # also the last reading up to this long before the start
    until: int = 0  # also the first reading from the end up to this time


def series_source(settings: Settings, name: str, kind: Literal["forecast", "actual"]) -> Source:
    mapped = getattr(settings.of_series(name), kind)
    if isinstance(mapped, Source):
        return mapped
    return Source(measurement=kind, tags={"site": settings.name, "series": name})


def telemetry_source(settings: Settings, device: str, field: str) -> Source:
    if mapped := settings.telemetry.get(device, {}).get(field):
        return mapped
    return Source.model_construct(
        measurement="telemetry", field=field, tags={"site": settings.name, "device": device}
    )


def describe(source: Source) -> str:
    place = ".".join(part for part in (source.database, source.retention_policy, source.measurement) if part)
    return " ".join([place, source.field, *(f"{key}={value}" for key, value in source.tags.items())])


def read(store: Store, requests: Mapping[Key, Request]) -> dict[Key, Readings]:
    """All of them, in one request to the store."""
    queries = {key: _queries(request) for key, request in requests.items()}
    answers = iter(store.read([query for own in queries.values() for query in own]))
    return {key: _readings(requests[key], own, [next(answers) for _ in own]) for key, own in queries.items()}


def _queries(request: Request) -> list[Query]:
    source, start, end = request.source, request.start, request.end
    main = Query(
        source.measurement,
        source.field,
        source.tags,
        start,
        end,
        request.only,
        source.database,
        source.retention_policy,
    )
    queries = [main]
    if request.before_s and start is not None:
        earliest = None if request.before_s == ANY_AGE else start - request.before_s
        queries.insert(0, main._replace(start=earliest, end=start, only="last"))
    if request.until > end:
        queries.append(main._replace(start=end, end=request.until, only="first"))
    return queries


def _readings(request: Request, queries: list[Query], answers: list[list[Rows]]) -> Readings:
    rows: Rows = []
    for query, series in zip(queries, answers, strict=True):
        # Several series are one meter if they follow each other, as when a collector's host tag changes.
        spans = sorted((own[0][0], own[-1][0]) for own in series)
        if not request.source.is_own and any(later[0] <= earlier[1] for earlier, later in pairwise(spans)):
            return NOTHING._replace(ambiguous=True)
        merged = (
            series[0]
            if len(series) == 1
            else sorted((row for own in series for row in own), key=lambda row: row[0])
        )
        rows += merged if query.only is None else merged[:1] if query.only == "first" else merged[-1:]
    if not rows:
        return NOTHING
    times = np.array([time for time, _ in rows], dtype=np.int64)
    raw = np.array([np.nan if isinstance(value, str) else value for _, value in rows], dtype=float)
    return Readings(times, _converted(raw, request.source))


def _converted(raw: Array, source: Source) -> Array:
    values = (raw * source.scale + source.offset) / (100 if source.percent else 1)
    if source.above is not None:
        return np.where(np.isnan(values), np.nan, values > source.above)
    return np.maximum(values, 0) if source.signed else values
