"""Checks one entry against its evidence, and against the revisions that led to it."""

from collections.abc import Iterator
from typing import Any

from daemon.ledger.archive.reader import readable
from daemon.ledger.booking.terms import KnownTerms
from daemon.ledger.commands.verification.findings import Finding, checksum_findings, differences
from daemon.ledger.records.entry import Entry
from daemon.ledger.records.figures import flat
from daemon.ledger.records.revision import Revision, StoredRevision

# What an edited record can make the pricing raise, though it parses.
PRICING_ERRORS = (LookupError, ValueError, TypeError, ArithmeticError, OSError)
LONGEST_STEP_S = 86_400


def readable_entry(time: int, text: str) -> Entry | None:
    """The entry that is stored at this time, or None if the text is no complete entry of that step."""
    entry = readable(Entry, text)
    return entry if entry and _is_complete(entry, time) else None


def _is_complete(entry: Entry, start: int) -> bool:
    """Whether the entry has all its amounts, and is of a step that starts at this time."""
    try:
        _ = entry.figures, entry.totals
    except KeyError:  # it lacks an amount
        return False
    return entry.start == start < entry.end <= start + LONGEST_STEP_S


def flat_positions(entry: Entry, which: str) -> dict[str, Any]:
    """An entry's `opening` or `closing` positions, by name."""
    return flat(getattr(entry, which).model_dump(exclude={"identities"}))


def pricing_findings(known_terms: KnownTerms, entry: Entry, prefix: str) -> Iterator[Finding]:
    """Where an entry differs from what its terms make of its evidence."""
    if (terms := known_terms.get(entry.terms)) is None:
        yield Finding(entry.start, f"the record of its terms {entry.terms}", "missing or changed", "whole")
        return
    try:
        again = terms.pricing.entry(entry.evidence, entry.opening, entry.series, entry.inherited)
        yield from differences(entry.start, prefix, flat(entry.figures), flat(again.figures))
    except PRICING_ERRORS:
        yield Finding(entry.start, f"{prefix}evidence", "impossible to price", "whole")
        return
    if not entry.migrated:  # else its basis and positions followed from terms that are not on record
        stored, expected = ({"basis": version.basis, "tier": version.tier} for version in (entry, again))
        yield from differences(entry.start, prefix, stored, expected)
        yield from differences(
            entry.start,
            f"{prefix}closing ",
            flat_positions(entry, "closing"),
            flat_positions(again, "closing"),
        )


def revision_findings(
    known_terms: KnownTerms, entry: Entry, stored: list[StoredRevision], sealed: Entry | None = None
) -> Iterator[Finding]:
    """Undoes the revisions, last first. Each must lead back to the entry that it says it replaced.

    With a `sealed` copy of the step, only the revisions since are undone, and they must lead back to it.
    """
    start = entry.start
    numbers = [number for _, number, _ in stored]
    if numbers != list(range(1, len(numbers) + 1)) or len(numbers) != entry.revision:
        yield Finding(start, "the list of its revisions", numbers, f"1 to {entry.revision}")
        return
    figures, basis = flat(entry.figures), entry.basis
    for _, number, text in reversed(stored[sealed.revision if sealed else 0 :]):
        revision = readable(Revision, text)
        if revision is None or (revision.start, revision.end, revision.number) != (start, entry.end, number):
            yield Finding(start, f"revision {number}", "unreadable", "a revision of this step")
            return
        yield from checksum_findings(start, f"revision {number}", text)
        name = "the last revision of " if number == entry.revision else f"revision {number} of "
        after = {figure: change.after for figure, change in revision.changes.items()}
        expected = {figure: figures.get(figure, 0.0) for figure in after}
        yield from differences(start, name, after | {"basis": revision.basis[1]}, expected | {"basis": basis})
        figures |= {figure: change.before for figure, change in revision.changes.items()}
        basis = revision.basis[0]
        yield from _replaced_findings(known_terms, revision, figures | {"basis": basis})
    if sealed:
        as_sealed = flat(sealed.figures) | {"basis": sealed.basis}
        for finding in differences(start, "", figures | {"basis": basis}, as_sealed):
            yield finding._replace(figure=f"{finding.figure}, without its revisions since the seal,")


def _replaced_findings(
    known_terms: KnownTerms, revision: Revision, before: dict[str, Any]
) -> Iterator[Finding]:
    """Checks the entry that a revision says it replaced.

    `before` holds the step's figures and basis with this revision undone.
    """
    start, name, replaced = revision.start, f"revision {revision.number}", revision.replaced
    if replaced is None and revision.cause == "earlier step":
        return
    if replaced is None or not _is_complete(replaced, start):
        yield Finding(start, f"the entry that {name} replaced", None, "there")
        return
    as_replaced = flat(replaced.figures) | {"basis": replaced.basis, "revision": replaced.revision}
    yield from differences(start, f"before {name}, ", before | {"revision": revision.number - 1}, as_replaced)
    if replaced.basis != "gap":  # a gap has no amounts, and may stand for a step that was never booked
        yield from pricing_findings(known_terms, replaced, f"in the entry that {name} replaced, ")
