"""Writes InfluxQL and reads its answers. Names only ever appear quoted."""

import json
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

from daemon.database.base import DatabaseError, Query, QueryError, Rows

ORDER = {None: "", "first": " LIMIT 1", "last": " ORDER BY time DESC LIMIT 1"}


@lru_cache(4096)  # each cycle asks for the same names
def _quoted(text: str, mark: str) -> str:
    return mark + text.replace("\\", "\\\\").replace(mark, "\\" + mark).replace("\n", "\\n") + mark


def identifier(name: str) -> str:
    """The name as a quoted InfluxQL identifier."""
    return _quoted(name, '"')


def statement_groups(queries: Sequence[Query]) -> list[list[int]]:
    """The queries' indices, in groups that differ only in the field and so share one SELECT.

    A server's time goes by the number of statements. A first or last value is asked for alone, since each
    field has its own.
    """
    groups: dict[object, list[int]] = {}
    for index, query in enumerate(queries):
        shared = query.measurement, tuple(query.tags.items()), *query[3:]
        groups.setdefault(index if query.only else shared, []).append(index)
    return list(groups.values())


def column(found: list[Rows], index: int) -> list[Rows]:
    """One field of a statement's answer, for the series that have it."""
    columns = (
        Rows([(time, values[index]) for time, values in series if values[index] is not None], series.tags)
        for series in found
    )
    return [rows for rows in columns if rows]


def statement(query: Query, fields: Sequence[str]) -> str:
    """The SELECT statement for these fields of a query."""
    source = identifier(query.measurement)
    if query.database or query.retention_policy:
        source = f"{identifier(query.retention_policy) if query.retention_policy else ''}.{source}"
    if query.database:
        source = f"{identifier(query.database)}.{source}"
    conditions = [f"{identifier(key)}::tag = " + _quoted(value, "'") for key, value in query.tags.items()]
    if query.start is not None:
        conditions.append(f"time >= {int(query.start)}s")
    conditions.append(f"time < {int(query.end)}s")
    where = " AND ".join(conditions)
    selected = ", ".join(f"{identifier(field)}::field" for field in fields)
    return f"SELECT {selected} FROM {source} WHERE {where} GROUP BY *{ORDER[query.only]}"


def deletion(measurement: str, tags: Mapping[str, str], start: int, end: int) -> str:
    """The DELETE statement for the series with these tags, for start <= time < end."""
    conditions = [f"{identifier(key)} = " + _quoted(value, "'") for key, value in tags.items()]
    where = " AND ".join([*conditions, f"time >= {int(start)}s", f"time < {int(end)}s"])
    return f"DELETE FROM {identifier(measurement)} WHERE {where}"


def parse_chunks(body: bytes, statements: int) -> list[list[Rows]]:
    """Parses a chunked answer, which is one JSON document a line, into the series of each statement.

    An answer that was cut short is an error, not less data. Each row holds a time, and a list of its fields'
    values.
    """
    found: list[dict[str, Rows]] = [{} for _ in range(statements)]
    finished = set()
    try:
        for result in (result for line in body.splitlines() if line for result in _results(json.loads(line))):
            is_partial = result.get("partial")
            for series in result.get("series", []):
                rows = found[result["statement_id"]].setdefault(
                    json.dumps(series.get("tags"), sort_keys=True), Rows(tags=series.get("tags"))
                )
                rows += [(time, values) for time, *values in series["values"]]
                is_partial = is_partial or series.get("partial")
            if not is_partial:
                finished.add(result["statement_id"])
    except (ValueError, LookupError, TypeError, AttributeError):
        raise DatabaseError("the answer is cut short or is not InfluxDB's; check store.url") from None
    if len(finished) < statements:
        raise DatabaseError("the answer is cut short")
    return [[rows for _, rows in sorted(by_tags.items()) if rows] for by_tags in found]


def check_done(body: bytes) -> None:
    """Raises the error in the answer to a statement that gives no rows, such as DELETE.

    When such a statement succeeds, InfluxDB 1 sends an empty result and InfluxDB 2 sends nothing at all.
    """
    parse_chunks(body, statements=0)


def _results(document: dict[str, Any]) -> list[dict[str, Any]]:
    """The results in one chunk. Raises its error, since most errors arrive with status 200."""
    results: list[dict[str, Any]] = document.get("results", [])
    for part in (document, *results):
        if "error" in part:
            raise QueryError(part["error"])
    return results
