"""What the ledger's commands share."""

import csv
import gc
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

from daemon.commands.common import epoch
from daemon.database import open_database
from daemon.ledger.commands.export import local_iso
from daemon.ledger.commands.stored_ledger import StoredLedger
from daemon.ledger.records.figures import flat
from daemon.ledger.records.seal import Seal
from daemon.settings import Settings
from ies_model.errors import InputError

FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")
NEWER_COLUMNS = ("cost.reserves", "cost.commitments")  # they go last, for scripts that count columns
NUMBER_FORMAT = "z.6f"
# At the usual threshold, garbage collection takes a third of the time for a year of steps.
OBJECTS_BETWEEN_COLLECTIONS = 1_000_000


@contextmanager
def stored_ledger(settings: Settings) -> Iterator[StoredLedger]:
    """Open the ledger in the site's database, with garbage collection made rarer meanwhile."""
    usual = gc.get_threshold()
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    try:
        with closing(open_database(settings, create=False)) as database:
            yield StoredLedger(settings, database)
    finally:
        gc.set_threshold(*usual)


def span_of(arguments: Namespace, settings: Settings) -> tuple[int | None, int | None]:
    """`--from` and `--to` in epoch seconds, each None if it is not given."""
    start, end = (
        None if time is None else epoch(time, settings) for time in (arguments.start, arguments.end)
    )
    if start is not None and end is not None and end <= start:
        raise InputError("--to must come after --from; the end is excluded")
    return start, end


def seal_json(seal: Seal, settings: Settings) -> dict[str, Any]:
    times = {key: local_iso(getattr(seal, key), settings.zone) for key in ("start", "until", "closed_at")}
    return seal.model_dump(exclude={"revisions_digest"}) | times


def print_csv(rows: Sequence[dict[str, Any]], first_columns: Sequence[str] = ()) -> None:
    """Print rows as CSV, with a column for each nested key such as `cost.total`. Gaps are empty cells."""
    flat_rows = [flat(row) for row in rows]
    columns = dict.fromkeys(first_columns)
    for shape in dict.fromkeys(tuple(row) for row in flat_rows):
        columns |= dict.fromkeys(shape)
    for column in NEWER_COLUMNS:
        if column in columns:
            columns[column] = columns.pop(column)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    writer.writerows(map(_cell, map(row.get, columns)) for row in flat_rows)


def _cell(value: Any) -> Any:
    """Format one cell. Text that looks like a formula is quoted, so that a spreadsheet does not run it."""
    if isinstance(value, float):
        return format(value, NUMBER_FORMAT).rstrip("0").rstrip(".") if value else "0"
    if isinstance(value, str) and value.lstrip(" ").startswith(FORMULA_MARKS):
        return f"'{value}"
    return value
