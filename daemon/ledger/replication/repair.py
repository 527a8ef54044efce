"""Anti-entropy repair of the database's ledger from the journal, as after a restore from a backup.

If nobody has written the ledger since, the journal's entries are sent again as they are. If a standby or a
command has, the journal adopts that ledger, and then books the evidence that it lost as corrections.

The database has probably lost the meter readings of those steps too. So their span is recorded as a `Loss`,
and what is left of the readings there does not replace the entries' evidence.
"""

from daemon.database.base import Points
from daemon.database.journal import Journal
from daemon.ledger.archive.points import ENTRIES, LOSSES, booking_points, revision_point
from daemon.ledger.archive.reader import Archive, readable
from daemon.ledger.booking.chain import Booking, Occasion, StepInputs, revision_between
from daemon.ledger.booking.migration import migrated
from daemon.ledger.records.checksums import with_checksum
from daemon.ledger.records.entry import Entry
from daemon.ledger.records.evidence import Evidence
from daemon.ledger.records.figures import changes, flat
from daemon.ledger.records.issued import SWITCHES
from daemon.ledger.records.loss import Loss
from daemon.ledger.records.revision import Revision, StoredRevision
from daemon.ledger.replication.journal_copy import JournalCopy
from daemon.ledger.replication.ledger_outbox import LedgerOutbox
from ies_model.core.calendar import iso
from ies_model.events import Code, Event


class AntiEntropyRepair:
    """Compares the two replicas entry by entry, and restores what the database has lost."""

    def __init__(self, site: str, journal: Journal, copy: JournalCopy, outbox: LedgerOutbox) -> None:
        self._site = site
        self._journal = journal
        self._copy = copy
        self._outbox = outbox

    def resend_lost_entries(self, archive: Archive, until: int, has_gone_back: bool) -> list[Event]:
        """Queues the journal's entries that the database has lost. Returns warnings.

        Unless the database `has_gone_back`, an entry that merely differs is left for `--verify` to name.
        """
        copy = self._copy
        first_stored = archive.first_start()  # what lies before it has expired
        kept = [entry for entry in copy.since(first_stored or 0) if entry.end <= until]
        if not kept:
            return []
        texts = archive.texts(ENTRIES, "entry", kept[0].start, kept[-1].end)
        lost = [entry for entry in kept if _is_lost(entry, texts.get(entry.start), has_gone_back)]
        if copy.lacks_revisions():  # a journal of format 2 kept none
            revisions = archive.stored_revisions(kept[0].start, kept[-1].end)
            with self._journal.transaction():
                copy.save_revisions(revisions)
        if {entry.start for entry in lost} <= self._outbox.waiting_steps:
            return []

        last_stored = archive.head(before=lost[0].start).entry
        with self._journal.transaction():
            lost = [migrated(entry, copy.terms) for entry in lost]
            lost = [self._with_its_revisions(entry, texts.get(entry.start), until) for entry in lost]
            for entry in lost:
                copy.put(entry)
            revisions = [revision for entry in lost for revision in copy.revisions_of(entry.start)]
            warning = self._record_loss(Loss(lost[0].start, lost[-1].end), last_stored)
            self._outbox.add([revision_point(self._site, *revision) for revision in revisions])
            self._outbox.add(booking_points(Booking(lost), copy.terms))
        return [warning]

    def _with_its_revisions(self, entry: Entry, stored_text: str | None, now: int) -> Entry:
        """Makes up for revisions that a journal of format 2 did not keep: one new revision replaces them."""
        if len(self._copy.revisions_of(entry.start)) >= entry.revision:
            return entry
        stored = readable(Entry, stored_text or "")
        entry = entry.model_copy(update={"revision": stored.revision if stored else 0})
        if stored is None:
            return entry
        if revision := revision_between(migrated(stored, self._copy.terms), entry, Occasion(now), None):
            entry.revision = revision.number
            self._copy.save_revisions([StoredRevision(entry.start, revision.number, with_checksum(revision))])
        return entry

    def delivered_steps(self, entries: list[Entry], until: int) -> set[int]:
        """The starts of those entries that the database once held. Its ledger was seen to reach `until`."""
        waiting, losses = self._outbox.waiting_steps, self._copy.losses
        return {
            entry.start
            for entry in entries
            if (entry.start < until and entry.start not in waiting)
            or any(loss.start <= entry.start < loss.end for loss in losses)
        }

    def lost_steps(
        self, former: list[Entry], delivered: set[int], warnings: list[Event]
    ) -> dict[int, StepInputs]:
        """The steps to book so that an adopted ledger loses nothing of the journal's `former` entries."""
        copy = self._copy
        adopted = {entry.start: migrated(entry, copy.terms) for entry in copy.since(0)}
        steps: dict[int, StepInputs] = {}
        lost: list[Entry] = []
        for ours in (migrated(entry, copy.terms) for entry in former):
            if not adopted or ours.start < min(adopted):  # it has expired, or is too old to be kept
                continue
            theirs = [
                entry for entry in adopted.values() if entry.start < ours.end and entry.end > ours.start
            ]
            if theirs and (ours.start not in delivered or self._descends_from(theirs[0], ours)):
                continue
            if ours.start in delivered:
                lost.append(ours)
            terms = copy.terms.of(ours)
            if not theirs:
                steps[ours.start] = StepInputs(ours.evidence, terms)
            for entry in theirs:
                evidence = _evidence_over(entry, former).strengthened_by(entry.evidence)
                steps[entry.start] = StepInputs(evidence, terms)
        if lost:
            last_stored = copy.last_before(lost[0].start)
            with self._journal.transaction():
                warnings.append(self._record_loss(Loss(lost[0].start, lost[-1].end), last_stored))
        return steps

    def _descends_from(self, later: Entry, earlier: Entry) -> bool:
        """Whether undoing revisions leads from one entry back to the other. If not, it was booked anew."""
        if (later.start, later.end) != (earlier.start, earlier.end) or later.revision < earlier.revision:
            return False
        figures, basis = flat(later.figures), later.basis
        for _, number, text in reversed(self._copy.revisions_of(later.start)):
            if earlier.revision < number <= later.revision and (revision := readable(Revision, text)):
                figures |= {name: change.before for name, change in revision.changes.items()}
                basis = revision.basis[0]
        return basis == earlier.basis and not changes(earlier.figures, figures)

    def _record_loss(self, loss: Loss, last_stored: Entry | None) -> Event:
        """Notes a loss in the journal and the database, in the caller's transaction. Returns its warning."""
        self._copy.save_losses([loss])
        # All that the journal knows, since the database may have lost the earlier records too.
        starts, ends = zip(*self._copy.losses, strict=True)
        self._outbox.add([Points(LOSSES, {"site": self._site}, starts, {"until": ends})])
        detail = (
            f"it has lost the ledger from {iso(loss.start)} to {iso(loss.end)}, "
            "as after a restore from a backup; those steps are sent again from the journal"
        )
        if last_stored and last_stored.end < loss.start:
            detail += (
                f". The journal does not reach back to {iso(last_stored.end)}; book the steps from there "
                "with `iesd rebook`"
            )
        return Event(Code.DATABASE_WENT_BACK, detail)


def _is_lost(entry: Entry, stored_text: str | None, has_gone_back: bool) -> bool:
    """Whether the database lacks this entry, or holds an outdated version of it."""
    if stored_text is None:
        return True
    stored = readable(Entry, stored_text)
    if has_gone_back:
        return stored != entry
    return stored is not None and stored.revision < entry.revision


def _evidence_over(step: Entry, former: list[Entry]) -> Evidence:
    """What the former entries say of a step. If it was cut to another length, that is an estimate."""
    overlaps_s = [
        (min(entry.end, step.end) - max(entry.start, step.start), entry.evidence) for entry in former
    ]
    parts = [(overlap_s, evidence) for overlap_s, evidence in overlaps_s if overlap_s > 0]
    _, first = parts[0]
    if (first.start, first.end) == (step.start, step.end):
        return first
    readings = {}
    for key in dict.fromkeys(key for _, evidence in parts for key in evidence.readings):
        known = [(overlap_s, evidence) for overlap_s, evidence in parts if key in evidence.readings]
        if key.rpartition(".")[2] in SWITCHES:  # a count, not a mean
            readings[key] = sum(
                part.readings[key] * part_s / (part.end - part.start) for part_s, part in known
            )
        else:
            total = sum(part.readings[key] * part_s for part_s, part in known)
            readings[key] = total / sum(part_s for part_s, _ in known)
    return step.evidence.model_copy(
        update={"readings": readings, "partial": sorted(readings), "unsettled": []}
    )
