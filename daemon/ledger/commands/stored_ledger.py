"""The ledger as a command sees it: from the database alone, with no journal and no lock."""

import time
from collections.abc import Iterator, Sequence

from daemon.database.base import Database, DatabaseError, Points
from daemon.ledger.archive.reader import Archive
from daemon.ledger.booking.migration import migrated
from daemon.ledger.booking.terms import KnownTerms
from daemon.ledger.records.entry import Entry
from daemon.settings import Settings

POINTS_PER_WRITE = 20_000


class BusyError(DatabaseError):
    """A service has written the ledger since a command read it."""


class StoredLedger:
    """The database's ledger, with its head, span and terms as they were when this was made."""

    def __init__(self, settings: Settings, database: Database) -> None:
        self.settings = settings
        self.archive = Archive(settings, database)
        self.now = int(time.time())
        self.head = self.archive.head()
        self.terms = KnownTerms(settings, self.archive.terms())
        self.end = self.head.entry.end if self.head.entry else 0
        self.start = self.archive.first_start() or 0

    @property
    def is_empty(self) -> bool:
        return self.head.entry is None

    def entries(self, start: int, end: int) -> Iterator[Entry]:
        """The entries that start in this span, migrated so that each has its terms."""
        stored = self.archive.entries(max(start, self.start), min(end, self.end))
        return (migrated(entry, self.terms) for entry in stored)

    def has_changed(self) -> bool:
        """Whether someone has written the ledger since this was made."""
        return self.archive.head() != self.head

    def write(self, points: Sequence[Points]) -> None:
        """Writes the points in batches, so that a service on the same SQLite file is not kept waiting."""
        for first in range(0, len(points), POINTS_PER_WRITE):
            self.archive.database.write(points[first : first + POINTS_PER_WRITE])

    def rewrite(self, points: Sequence[Points], read: Sequence[Entry]) -> None:
        """Writes entries, unless those that they were worked out from have changed since they were `read`.

        This is optimistic concurrency control. A running service adopts the entries in its next cycle.
        """
        if read and list(self.archive.entries(read[0].start, read[-1].end)) != list(read):
            raise BusyError(
                "the service has corrected these steps meanwhile; nothing was written, so try again"
            )
        self.write(points)
        self.archive.leave_notice(self.now)
