"""Finds each input in the database, and reads it in iesd's units."""

from collections.abc import Hashable, Mapping
from functools import lru_cache
from itertools import chain, pairwise
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from daemon.database.base import FOREVER, Database, Query, QueryError, Rows
from daemon.files.statuses import STATUSES
from daemon.inputs import sums
from daemon.settings import Settings, Source
from daemon.settings.source import SourceSum
from ies_model.core.base import Array
from ies_model.events import Code

Key = TypeVar("Key", bound=Hashable)
ANY_AGE = -1  # as a request's `before_s`: no limit
COLLECTOR_TAG = "host"  # Telegraf's, which changes with each new container


class Refusal(NamedTuple):
    """Why a source was not used."""

    code: Code
    reason: str  # follows the source's name in the event


AMBIGUOUS = Refusal(Code.SOURCE_AMBIGUOUS, "matches several meters; add tags that pick one")


class Readings(NamedTuple):
    """A source's readings in order of time. If it was refused, there are none."""

    times: Array
    values: Array  # NaN where the database holds a text that is no number or status
    refusal: Refusal | None = None

    @property
    def last_change_time(self) -> int:
        """The time of the first reading in the latest run of equal values."""
        return int(self.times[np.flatnonzero(np.diff(self.values, prepend=np.nan))[-1]])


NOTHING = Readings(np.zeros(0, dtype=np.int64), np.zeros(0))


class Request(NamedTuple):
    """Which readings of a source to read: those from `start` up to, but not including, `end`."""

    source: Source
    start: int | None
    end: int
    only: Literal["first", "last"] | None = None
    before_s: int = 0  # also the last reading up to this long before the start
    until: int = 0  # also the first reading from the end up to this time


def series_source(settings: Settings, name: str, kind: Literal["forecast", "actual"]) -> Source:
    """Where a series is: as the site file maps it, else in iesd's own schema."""
    mapped = getattr(settings.of_series(name), kind)
    if isinstance(mapped, Source):
        return mapped
    return _default_source(kind, "value", settings.name, "series", name)


def telemetry_source(settings: Settings, device: str, field: str) -> Source:
    """Where a device's field is: as the site file maps it, else in iesd's own schema."""
    if mapped := settings.telemetry.get(device, {}).get(field):
        return mapped
    return _default_source("telemetry", field, settings.name, "device", device)


@lru_cache(1024)  # a cycle asks for each many times
def _default_source(measurement: str, field: str, site: str, tag: str, name: str) -> Source:
    return Source.model_construct(measurement=measurement, field=field, tags={"site": site, tag: name})


def describe(source: Source) -> str:
    """A source in a few words, for the user."""
    if isinstance(source, SourceSum):
        return f"the sum of {len(source.parts)} meters"
    place = ".".join(part for part in (source.database, source.retention_policy, source.measurement) if part)
    return " ".join([place, source.field, *(f"{key}={value}" for key, value in source.tags.items())])


def read(database: Database, requests: Mapping[Key, Request]) -> dict[Key, Readings]:
    """Read all sources in one request to the database. One that cannot be used does not fail the others."""
    by_meter = {key: _meter_requests(request) for key, request in requests.items()}
    found = _read_meters(
        database, {(key, index): part for key, parts in by_meter.items() for index, part in enumerate(parts)}
    )
    return {
        key: _combined(requests[key], [found[key, index] for index in range(len(parts))])
        for key, parts in by_meter.items()
    }


def _meter_requests(request: Request) -> list[Request]:
    """A request for each meter of a source. Each part of a sum also needs the reading before the start."""
    if not isinstance(request.source, SourceSum):
        return [request]
    requests = []
    for part in request.source.parts:
        before_s = ANY_AGE if part.on_change else sums.LONGEST_HOLD_S
        requests.append(
            request._replace(source=sums.as_logged(part), before_s=0 if request.only else before_s)
        )
    return requests


def _combined(request: Request, found: list[Readings]) -> Readings:
    """A source's readings from those of its meters. A sum is known only while each of its parts is."""
    if not isinstance(request.source, SourceSum):
        return found[0]
    if empty := [readings for readings in found if not len(readings.times)]:
        return max(empty, key=lambda readings: bool(readings.refusal))  # one that says why, if any does
    parts = [
        sums.PartReadings(part, readings.times, readings.values)
        for part, readings in zip(request.source.parts, found, strict=True)
    ]
    if request.only:
        return Readings(*sums.first_or_last(parts, is_first=request.only == "first"))
    times, total = sums.added(parts, request.start or 0, request.end)
    return Readings(times, _converted(total, request.source))


def _read_meters(database: Database, requests: Mapping[Key, Request]) -> dict[Key, Readings]:
    """Read sources that are single meters, not sums, in one request."""
    queries = {key: _queries(request) for key, request in requests.items()}
    try:
        answers = iter(database.read(list(chain(*queries.values()))))
    except QueryError as error:
        return _read_by_place(database, requests, error)
    return {
        key: _readings(database, requests[key], asked, [next(answers) for _ in asked])
        for key, asked in queries.items()
    }


def _read_by_place(
    database: Database, requests: Mapping[Key, Request], error: QueryError
) -> dict[Key, Readings]:
    """Retry a failed request for each database and retention policy apart, since one missing fails all."""
    places: dict[tuple[str | None, str | None], dict[Key, Request]] = {}
    for key, request in requests.items():
        places.setdefault((request.source.database, request.source.retention_policy), {})[key] = request
    if len(places) > 1:
        found: dict[Key, Readings] = {}
        for group in places.values():
            found |= _read_meters(database, group)
        return {key: found[key] for key in requests}
    (place,) = places
    if not any(place):  # the site's own database failed, not one that a source names
        raise error
    cause = str(error).replace("{}", "")
    return dict.fromkeys(
        requests, NOTHING._replace(refusal=Refusal(Code.SOURCE_REFUSED, f"cannot be read: {cause}"))
    )


def _queries(request: Request) -> list[Query]:
    """A request's queries in order of time: the reading before, the span itself, and the reading after."""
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


def _readings(
    database: Database, request: Request, queries: list[Query], answers: list[list[Rows]]
) -> Readings:
    """One meter's readings from the answers to its queries: merged, turned into numbers and scaled."""
    if not request.source.is_in_iesd_schema and _mixes_meters(database, request, answers):
        return NOTHING._replace(refusal=AMBIGUOUS)
    rows = Rows()
    for query, series in zip(queries, answers, strict=True):
        merged = series[0] if len(series) == 1 else sorted(chain(*series), key=lambda row: row[0])
        if query.only is None:
            rows += merged
        else:
            rows += merged[:1] if query.only == "first" else merged[-1:]
    if not rows:
        return NOTHING
    times, values = zip(*rows, strict=True)
    if str in map(type, values):
        words = STATUSES | {word.casefold(): number for word, number in request.source.words.items()}
        values = tuple(_number(value, words) if isinstance(value, str) else value for value in values)
    return Readings(np.array(times, dtype=np.int64), _converted(np.array(values, float), request.source))


def _number(text: str, words: Mapping[str, float]) -> float:
    """The number that a text spells or a status word stands for, else NaN."""
    if (word := text.strip().casefold()) in words:
        return words[word]
    try:
        return float(word)
    except ValueError:
        return np.nan


def _mixes_meters(database: Database, request: Request, answers: list[list[Rows]]) -> bool:
    """Whether a source's tags match more than one meter.

    Several series are one meter only if each ended before the next began, as when a meter is replaced.
    What is logged on change never ends, so there only the collector may have changed.
    """
    found = {frozenset(rows.tags.items()) for series in answers for rows in series}
    if len(found) < 2:
        return False
    meters = {frozenset(tag for tag in tags if tag[0] != COLLECTOR_TAG and tag[1]) for tags in found}
    if (
        len(meters) > 1
        and (request.before_s == ANY_AGE or request.start is None)
        and not request.source.counter
    ):
        return True
    ever = _queries(Request(request.source, None, FOREVER))[0]
    firsts, lasts = (
        {frozenset(rows.tags.items()): rows[0][0] for rows in series}
        for series in database.read([ever._replace(only="first"), ever._replace(only="last")])
    )
    lifetimes = sorted((firsts[tags], lasts[tags]) for tags in firsts.keys() & lasts.keys())
    return any(later[0] <= earlier[1] for earlier, later in pairwise(lifetimes))


def _converted(raw: Array, source: Source) -> Array:
    """Stored values in iesd's units, by the source's scale, offset and other options."""
    values = (raw * source.scale + source.offset) / (100 if source.percent else 1)
    if source.above is not None:
        return np.where(np.isnan(values), np.nan, values > source.above)
    return np.maximum(values, 0) if source.signed else values
