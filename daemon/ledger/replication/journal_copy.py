"""The local replica of the recent ledger, in the journal's tables."""

from collections.abc import Iterable

from daemon.database.base import FOREVER
from daemon.database.journal import Journal
from daemon.ledger.booking.terms import KnownTerms
from daemon.ledger.records.entry import Entry
from daemon.ledger.records.issued import Issued
from daemon.ledger.records.loss import Loss
from daemon.ledger.records.revision import StoredRevision
from daemon.settings import Settings
from ies_model.core.calendar import DAY_S, HOUR_S

# Keys of the journal's memory.
ORIGIN = "ledger_origin"  # where the first step starts
TERMS = "ledger_terms"  # the texts of all that are known
LOSSES = "ledger_losses"

RATE_S = 7 * DAY_S  # the time over which a plan's expected rates are means


class JournalCopy:
    """The journal's copy of the recent entries, of their revisions and terms, and of what was issued.

    Cycles book and plan from it, also while the database is down. The caller holds the journal's transaction
    while it changes anything.
    """

    def __init__(self, settings: Settings, journal: Journal) -> None:
        self._journal, self._connection = journal, journal.connection
        self.retention_s = max(settings.inputs.late_meter_days * DAY_S, RATE_S) + DAY_S
        self.terms = KnownTerms(settings, journal.recall(TERMS) or [])

    def save_terms(self) -> None:
        """Saves the known terms, so that they outlast an edit of the site file."""
        if (texts := [terms.text for terms in self.terms]) != self._journal.recall(TERMS):
            self._journal.remember(TERMS, texts)

    @property
    def origin(self) -> int | None:
        """Where booking begins while there is no entry. None until the ledger has been opened."""
        origin: int | None = self._journal.recall(ORIGIN)
        return origin

    def open_at(self, start: int) -> None:
        """Sets the origin."""
        self._journal.remember(ORIGIN, start)

    def next_start(self) -> int:
        """The start of the first step that is not booked yet."""
        last = self.last()
        return last[0].end if last else int(self._journal.recall(ORIGIN))

    def _entries(self, condition: str, *values: float) -> list[Entry]:
        rows = self._connection.execute(f"SELECT content FROM ledger WHERE {condition}", values)
        return [Entry.model_validate_json(content) for (content,) in rows]

    def last(self, count: int = 1, before: int = FOREVER) -> list[Entry]:
        """The last entries that start before this time, oldest first."""
        return self._entries("time < ? ORDER BY time DESC LIMIT ?", before, count)[::-1]

    def last_before(self, time: int) -> Entry | None:
        """The last entry that starts before this time, if there is one."""
        entries = self.last(before=time)
        return entries[0] if entries else None

    def since(self, start: int, end: int = FOREVER) -> list[Entry]:
        """The entries that start in this span."""
        return self._entries("time >= ? AND time < ? ORDER BY time", start, end)

    def around(self, entry: Entry) -> list[Entry]:
        """The entry with its neighbour on either side."""
        return self.last(before=entry.start) + self.since(entry.start, entry.end + 1)

    def awaiting(self, start: int, end: int) -> list[Entry]:
        """The entries in this span that still wait for a reading."""
        return self._entries("awaiting AND time >= ? AND time < ? ORDER BY time", start, end)

    def totals(self, start: int, end: int) -> tuple[float, float, float]:
        """The hours booked in this span, their net kg and their certificate surplus."""
        row = self._connection.execute(
            "SELECT total(hours), total(net_kg), total(certificates) FROM ledger "
            "WHERE time >= ? AND time < ?",
            (start, end),
        ).fetchone()
        return row[0], row[1], row[2]

    def put(self, entry: Entry) -> None:
        """Inserts the entry, or replaces that of its step."""
        row = (entry.start, entry.model_dump_json(), bool(entry.awaited), *entry.totals)
        self._connection.execute("INSERT OR REPLACE INTO ledger VALUES (?, ?, ?, ?, ?, ?)", row)

    def save_revisions(self, revisions: Iterable[StoredRevision]) -> None:
        """Appends revisions. One that is already there stays as it is."""
        self._connection.executemany("INSERT OR IGNORE INTO revisions VALUES (?, ?, ?)", revisions)

    def revisions_of(self, start: int) -> list[StoredRevision]:
        rows = self._connection.execute("SELECT * FROM revisions WHERE time = ? ORDER BY number", [start])
        return [StoredRevision(*row) for row in rows]

    def lacks_revisions(self) -> bool:
        """Whether the entries count more revisions than are kept."""
        counted = "SELECT total(json_extract(content, '$.revision')) FROM ledger"
        return bool(self._connection.execute(f"SELECT ({counted}) > count(*) FROM revisions").fetchone()[0])

    @property
    def losses(self) -> list[Loss]:
        return [Loss(*span) for span in self._journal.recall(LOSSES) or []]

    def save_losses(self, losses: list[Loss]) -> None:
        """Adds to the known losses. Of two with one start, the longer is kept."""
        self._journal.remember(LOSSES, list(dict(sorted([*self.losses, *losses])).items()))

    def prune(self) -> None:
        """Deletes what is older than the retention time."""
        before = self.next_start() - self.retention_s
        for table in ("ledger", "revisions"):
            self._connection.execute(f"DELETE FROM {table} WHERE time < ?", [before])
        self._journal.forget("issued", before)

    def forget_from(self, start: int, issued_from: int) -> None:
        """Deletes the entries and revisions from `start` on, and what was issued from `issued_from` on."""
        for table in ("ledger", "revisions"):
            self._connection.execute(f"DELETE FROM {table} WHERE time >= ?", [start])
        self._connection.execute("DELETE FROM issued WHERE time >= ?", [issued_from])

    def issue(self, issued: Issued) -> None:
        self._journal.append("issued", issued.start, issued.model_dump())

    def issued_for(self, start: int) -> Issued | None:
        """What was issued for the step at this time.

        The step length may have changed since, so it is the last record that covers the time.
        """
        recent = self._journal.between("issued", start - HOUR_S + 1, start + 1)
        covering = [record for record in recent if record["end"] > start]
        return Issued.model_validate(covering[-1]) if covering else None

    def first_issued(self) -> int | None:
        """The start of the oldest step for which something was issued."""
        first: int | None = self._connection.execute("SELECT min(time) FROM issued").fetchone()[0]
        return first
