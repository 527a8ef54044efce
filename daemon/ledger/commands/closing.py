"""`iesd close`: seals the steps from the last seal up to a time, which extends the hash chain."""

from daemon.database.base import FOREVER, DatabaseError, Points
from daemon.ledger.archive.points import ENTRIES, REVISIONS, SEALED_ENTRIES, SEALS, entry_point, terms_points
from daemon.ledger.archive.reader import chunks, parsed, stored_seals
from daemon.ledger.booking.migration import migrated
from daemon.ledger.commands.stored_ledger import StoredLedger
from daemon.ledger.commands.verification.findings import VerificationReport
from daemon.ledger.commands.verification.steps import check_steps
from daemon.ledger.records.checksums import checksum_state, with_checksum
from daemon.ledger.records.entry import Entry
from daemon.ledger.records.revision import Revision, StoredRevision
from daemon.ledger.records.seal import Seal, digest_of, digest_of_lines
from ies_model.core.calendar import iso
from ies_model.errors import InputError


def close(ledger: StoredLedger, until: int) -> Seal:
    """Verifies and seals the steps up to `until`. Closing at the time of an earlier seal returns that one."""
    archive = ledger.archive
    seals = stored_seals(archive)
    for earlier in seals:
        if earlier.until == until:
            return earlier
    start, previous = (seals[-1].until, seals[-1].digest) if seals else (ledger.start, None)
    _check_span(ledger, start, until, is_first=not seals)
    read = list(archive.entries(start, until))
    if read and read[-1].end > until:
        raise InputError(f"--until is {iso(until)}, within a step; choose its end, {iso(read[-1].end)}")
    report = VerificationReport()
    check_steps(ledger, start, until, report)
    if findings := report.findings:
        raise DatabaseError(
            f"nothing was sealed, since {len(findings)} figures differ from their evidence; the first: "
            f"{findings[0]}. `iesd ledger --verify` names all, and `iesd rebook` mends them"
        )
    entries = [migrated(entry, ledger.terms) for entry in read]
    texts = [with_checksum(entry) for entry in entries]
    tags = {"site": archive.site}
    revision_texts = _store_in_present_form(ledger, read, entries)
    seal = Seal(
        start=start,
        until=until,
        closed_at=ledger.now,
        steps=len(texts),
        previous=previous,
        digest=digest_of(archive.site, start, until, previous, texts),
        revisions_digest=digest_of_lines(revision_texts),
    )
    copies = [
        Points.one(SEALED_ENTRIES, tags, entry.start, {"entry": text})
        for entry, text in zip(entries, texts, strict=True)
    ]
    if archive.texts(SEALED_ENTRIES, "entry", start):  # left by a closing that was cut short
        archive.database.erase(SEALED_ENTRIES, tags, start, FOREVER)
    ledger.write(copies)
    ledger.write([Points.one(SEALS, tags, until, {"seal": with_checksum(seal)})])
    return seal


def _store_in_present_form(ledger: StoredLedger, read: list[Entry], entries: list[Entry]) -> list[str]:
    """Gives the entries of earlier formats their terms and checksums. Returns the texts of all revisions.

    `entries` are those that were `read`, migrated.
    """
    if not entries:
        return []
    archive = ledger.archive
    by_start = {entry.start: entry for entry in entries}
    outdated: list[Entry] = []
    revisions: list[StoredRevision] = []
    for span in chunks(entries[0].start, entries[-1].end):
        texts = archive.texts(ENTRIES, "entry", *span)
        outdated += [by_start[time] for time, text in texts.items() if checksum_state(text) == "absent"]
        stored = archive.stored_revisions(*span)
        revisions += [revision for revision in stored if revision.number <= by_start[revision.start].revision]
    replaced = [parsed(Revision, text, REVISIONS, time).replaced for time, _, text in revisions]
    ledger.write(terms_points(archive.site, ledger.terms, [*entries, *filter(None, replaced)]))
    if outdated:
        ledger.rewrite([entry_point(archive.site, entry) for entry in outdated], read)
    return [revision.text for revision in revisions]


def _check_span(ledger: StoredLedger, start: int, until: int, is_first: bool) -> None:
    """Raises InputError unless the span is booked and not sealed yet."""
    if ledger.is_empty:
        raise InputError(f"{ledger.archive.database.description} holds no ledger of {ledger.settings.name}")
    if until <= start:
        where = "begins at" if is_first else "is sealed up to"
        raise InputError(f"the ledger {where} {iso(start)}; --until must come after that")
    if until > ledger.end:
        raise InputError(
            f"the ledger is booked only up to {iso(ledger.end)}; wait for the service, book the rest with "
            "`iesd rebook`, or choose an earlier --until"
        )
