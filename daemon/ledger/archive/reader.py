"""Reads the ledger's records from the database, which alone holds all of them."""

import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain
from typing import NamedTuple, TypeVar

from pydantic import BaseModel, ValidationError

from daemon.database.base import FOREVER, Database, DatabaseError, Points, Query
from daemon.ledger.archive.points import ENTRIES, LOSSES, NOTICES, REVISIONS, SEALS, TERMS
from daemon.ledger.records.entry import Entry
from daemon.ledger.records.issued import Issued
from daemon.ledger.records.loss import Loss
from daemon.ledger.records.revision import Revision, StoredRevision
from daemon.ledger.records.seal import Seal
from daemon.settings import Settings
from ies_model.core.calendar import DAY_S, iso

Record = TypeVar("Record", bound=BaseModel)
Chunk = TypeVar("Chunk")
Texts = dict[int, str]  # by time
CHUNK_S = 31 * DAY_S  # of entries in one request


class UnreadableError(DatabaseError):
    """A stored record is not one that this iesd wrote."""


class Head(NamedTuple):
    """The newest records of the database's ledger: enough to tell whether someone else has written it."""

    entry: Entry | None  # the last
    notice: str | None  # the last that a command left
    notice_at: int  # 0 without a notice


def readable(model: type[Record], text: str) -> Record | None:
    """The record, or None if the text is not one."""
    try:
        return model.model_validate_json(text)
    except ValidationError:
        return None


def parsed(model: type[Record], text: str, measurement: str, time: int) -> Record:
    """The record. Raises UnreadableError, naming its place, if the text is not one."""
    if (record := readable(model, text)) is None:
        raise UnreadableError(
            f"the measurement `{measurement}` holds a point at {iso(time)} that this iesd cannot read"
        )
    return record


class Archive:
    """One site's ledger in the database. A span holds the records with start <= time < end."""

    def __init__(self, settings: Settings, database: Database) -> None:
        self.database, self.site = database, settings.name

    def query(self, measurement: str, field: str, start: int | None = None, end: int = FOREVER) -> Query:
        return Query(measurement, field, {"site": self.site}, start, end)

    def _rows(self, *queries: Query) -> list[list[tuple[int, str]]]:
        """For each query, the rows of all its series by time."""
        return [sorted(chain(*series), key=lambda row: row[0]) for series in self.database.read(queries)]

    def texts(self, measurement: str, field: str, start: int | None = None, end: int = FOREVER) -> Texts:
        """The records in one field, unparsed."""
        return dict(self._rows(self.query(measurement, field, start, end))[0])

    def head(self, before: int = FOREVER) -> Head:
        """The last entry that starts before this time, and the last notice."""
        entries, notices = self._rows(
            self.query(ENTRIES, "entry", None, before)._replace(only="last"),
            self.query(NOTICES, "token")._replace(only="last"),
        )
        entry = None
        if entries:
            time, text = entries[-1]
            entry = parsed(Entry, text, ENTRIES, time)
        notice_at, notice = notices[-1] if notices else (0, None)
        return Head(entry, notice, notice_at)

    def first_start(self) -> int | None:
        """The start of the oldest entry, or None if there is none."""
        (rows,) = self._rows(self.query(ENTRIES, "entry")._replace(only="first"))
        return rows[0][0] if rows else None

    def entries(self, start: int, end: int) -> Iterator[Entry]:
        """The entries that start in this span."""
        for first, past in chunks(start, end):
            for time, text in self.texts(ENTRIES, "entry", first, past).items():
                yield parsed(Entry, text, ENTRIES, time)

    def issued(self, start: int, end: int) -> list[Issued]:
        texts = self.texts(ENTRIES, "issued", start, end)
        return [parsed(Issued, text, ENTRIES, time) for time, text in texts.items()]

    def stored_revisions(self, start: int, end: int) -> list[StoredRevision]:
        """The unparsed revisions of the steps in this span, by step and then by number."""
        found = []
        for rows in self.database.read([self.query(REVISIONS, "record", start, end)])[0]:
            tag = rows.tags.get("revision", "")
            found += [StoredRevision(time, int(tag) if tag.isdecimal() else 0, text) for time, text in rows]
        return sorted(found)

    def revisions(self, start: int, end: int) -> list[Revision]:
        return [
            parsed(Revision, text, REVISIONS, time) for time, _, text in self.stored_revisions(start, end)
        ]

    def losses(self) -> list[Loss]:
        (rows,) = self._rows(self.query(LOSSES, "until"))
        return [Loss(start, int(until)) for start, until in rows]

    def terms(self) -> list[str]:
        """The texts of all terms, in the order of their first use."""
        (rows,) = self._rows(self.query(TERMS, "terms")._replace(only="first"))
        return [text for _, text in rows]

    def leave_notice(self, now: int) -> None:
        """Tells a running service that the ledger has changed under it.

        The notice is stamped after all earlier ones, whatever this host's clock says.
        """
        (rows,) = self._rows(self.query(NOTICES, "token")._replace(only="last"))
        time = max([now, *(last + 1 for last, _ in rows)])
        self.database.write([Points.one(NOTICES, {"site": self.site}, time, {"token": uuid.uuid4().hex})])


def chunks(start: int, end: int) -> Iterator[tuple[int, int]]:
    """Cuts a span into parts that each fit one request."""
    return ((first, min(first + CHUNK_S, end)) for first in range(start, end, CHUNK_S))


def read_ahead(read: Callable[[int, int], Chunk], start: int, end: int) -> Iterator[Chunk]:
    """Reads a span chunk by chunk, and prefetches the next in a thread while the caller works.

    The caller must not use the database meanwhile.
    """
    with ThreadPoolExecutor(1) as thread:
        pending: list[Future[Chunk]] = []
        for span in chunks(start, end):
            pending.append(thread.submit(read, *span))
            if len(pending) > 1:
                yield pending.pop(0).result()
        yield from (last.result() for last in pending)


def stored_seals(archive: Archive) -> list[Seal]:
    """All seals, oldest first."""
    return [parsed(Seal, text, SEALS, time) for time, text in archive.texts(SEALS, "seal").items()]
