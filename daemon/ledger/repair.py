"""Repairs the database's ledger from the journal, as after the database was restored from a backup.

If nobody has written the ledger since, the journal's entries are sent again as they are. If a standby or a
command has, the journal adopts that ledger, and then books its own stronger evidence on top as corrections.

The database has probably lost the meter readings of those steps too. So their span is recorded as a `Loss`,
and what is left of the readings there does not replace the entries' evidence.
"""

from collections.abc import Iterator

from daemon.ledger.archive import Archive, Loss, StoredRevision, readable
from daemon.ledger.book import Book
from daemon.ledger.booking import Booking, Revision, Step
from daemon.ledger.delivery import Delivery
from daemon.ledger.entry import Entry
from daemon.ledger.migration import migrated
from daemon.ledger.reporting import ENTRIES, LOSSES, booking_points, revision_point
from daemon.stores.base import Points
from daemon.stores.journal import Journal
from ies_model.core.calendar import iso


class Repair:
    def __init__(self, site: str, journal: Journal, book: Book, delivery: Delivery) -> None:
        self._site, self._journal, self._book, self._delivery = site, journal, book, delivery

    def resend_lost_entries(self, archive: Archive, until: int, has_gone_back: bool) -> list[str]:
        """Queues the journal's entries that the database has lost. Returns warnings.

        Unless the database `has_gone_back`, an entry that merely differs is left for `--verify` to name.
        """
        book = self._book
        first_stored = archive.first_start()  # what lies before it has expired
        kept = [entry for entry in book.since(first_stored or 0) if entry.end <= until]
        if not kept:
            return []
        texts = archive.texts(ENTRIES, "entry", kept[0].start, kept[-1].end)
        lost = [entry for entry in kept if _is_lost(entry, texts.get(entry.start), has_gone_back)]
        if book.lacks_revisions():  # a journal of format 2 kept none
            revisions = archive.stored_revisions(kept[0].start, kept[-1].end)
            with self._journal.transaction():
                book.keep_revisions(revisions)
        if {entry.start for entry in lost} <= self._delivery.waiting_steps:
            return []

        lost = [migrated(entry, book.terms) for entry in lost]
        revisions = [revision for entry in lost for revision in book.revisions_of(entry.start)]
        last_stored = archive.head(before=lost[0].start).entry
        with self._journal.transaction():
            for entry in lost:
                book.put(entry)
            warning = self._record(Loss(lost[0].start, lost[-1].end), last_stored)
            self._delivery.add([revision_point(self._site, *revision) for revision in revisions])
            self._delivery.add(booking_points(Booking(lost), book.terms))
        return [warning]

    def stronger_steps(
        self, former: list[Entry], delivered_until: int, warnings: list[str]
    ) -> dict[int, Step]:
        """The steps to book so that an adopted ledger loses none of the evidence in the `former` entries.

        `delivered_until` is where the database's ledger ended when this journal last saw it.
        """
        steps = {step.evidence.start: step for step in self._stronger(former)}
        if lost := [step.evidence for start, step in steps.items() if start < delivered_until]:
            last_stored = next(iter(self._book.last(before=lost[0].start)), None)
            with self._journal.transaction():
                warnings.append(self._record(Loss(lost[0].start, lost[-1].end), last_stored))
        return steps

    def _stronger(self, former: list[Entry]) -> Iterator[Step]:
        book = self._book
        adopted = book.since(0)
        by_span = {(entry.start, entry.end): entry for entry in adopted}
        for ours in former if adopted else ():
            theirs = by_span.get((ours.start, ours.end))
            if theirs is None:
                overlaps = any(entry.start < ours.end and entry.end > ours.start for entry in adopted)
                if ours.start > adopted[0].start and not overlaps:
                    yield Step(ours.evidence, book.terms.of(migrated(ours, book.terms)))
            elif theirs.basis != "metered" and not _was_corrected(ours, book.revisions_of(ours.start)):
                evidence = theirs.evidence.strengthened_by(ours.evidence)
                if evidence != theirs.evidence:
                    yield Step(evidence, book.terms.of(migrated(theirs, book.terms)))

    def _record(self, loss: Loss, last_stored: Entry | None) -> str:
        """Notes a loss in the journal and the database, in the caller's transaction. Returns its warning."""
        self._book.keep_losses([loss])
        # All that the journal knows, since the database may have lost the earlier records too.
        starts, ends = zip(*self._book.losses, strict=True)
        self._delivery.add([Points(LOSSES, {"site": self._site}, starts, {"until": ends})])
        warning = (
            f"database_went_back: it has lost the ledger from {iso(loss.start)} to {iso(loss.end)}, "
            "as after a restore from a backup; those steps are sent again from the journal"
        )
        if last_stored and last_stored.end < loss.start:
            warning += (
                f". The journal does not reach back to {iso(last_stored.end)}; book the steps from there "
                "with `iesd rebook`"
            )
        return warning


def _is_lost(entry: Entry, stored_text: str | None, has_gone_back: bool) -> bool:
    if stored_text is None:
        return True
    stored = readable(Entry, stored_text)
    if has_gone_back:
        return stored != entry
    return stored is not None and stored.revision < entry.revision


def _was_corrected(entry: Entry, revisions: list[StoredRevision]) -> bool:
    """Whether someone has knowingly replaced this entry: by `iesd rebook`, or from the same evidence."""
    later = (readable(Revision, text) for _, number, text in revisions if number > entry.revision)
    return any(
        revision.was_asked_for
        or (revision.replaced is not None and not revision.replaced.evidence.differing(entry.evidence))
        for revision in later
        if revision
    )
