"""Checks the hash chain of the seals, and that later changes to their steps are on record."""

from collections.abc import Iterator

from daemon.ledger.archive.points import ENTRIES, SEALED_ENTRIES, SEALS, TERMS, day_of
from daemon.ledger.archive.reader import chunks, readable
from daemon.ledger.booking.terms import Terms
from daemon.ledger.commands.stored_ledger import StoredLedger
from daemon.ledger.commands.verification.entries import pricing_findings, readable_entry, revision_findings
from daemon.ledger.commands.verification.findings import Finding, VerificationReport, checksum_findings
from daemon.ledger.commands.verification.steps import StoredStep, stored_steps
from daemon.ledger.records.checksums import checksum_state
from daemon.ledger.records.entry import Entry
from daemon.ledger.records.revision import Revision
from daemon.ledger.records.seal import Seal, digest_of, digest_of_lines

TermsUse = tuple[str | None, int]  # the digest of some terms, and a day on which an entry was priced by them


def check_seals(ledger: StoredLedger, start: int, end: int, report: VerificationReport) -> None:
    """Adds to the report each seal that the span touches, and what is wrong with it."""
    previous = None
    for time, text in ledger.archive.texts(SEALS, "seal").items():
        seal = readable(Seal, text)
        if seal is None or not 0 <= seal.start < seal.until == time:
            report.findings.append(Finding(time, f"{SEALS}.seal", "unreadable", "a seal up to this time"))
            continue
        if seal.start < end and seal.until > start:
            report.seals.append(seal)
            report.findings += _seal_findings(ledger, seal, text, previous)
        previous = seal
    if unsealed := ledger.archive.texts(SEALED_ENTRIES, "entry", previous.until if previous else None):
        what = "the seal of the sealed steps from here"
        report.findings.append(Finding(min(unsealed), what, None, "there; close the period again"))


def _seal_findings(ledger: StoredLedger, seal: Seal, text: str, previous: Seal | None) -> Iterator[Finding]:
    """Checks one seal against its sealed copies, their revisions and terms, and the seal before."""
    archive = ledger.archive
    sealed_texts: list[str] = []
    revision_texts: list[str] = []
    uses: set[TermsUse] = set()
    for first, past in chunks(seal.start, seal.until):
        steps = stored_steps(archive, first, past)
        for time, sealed_text in archive.texts(SEALED_ENTRIES, "entry", first, past).items():
            sealed_texts.append(sealed_text)
            sealed = readable_entry(time, sealed_text)
            step = steps.get(time)
            if sealed is None:
                yield Finding(time, f"{SEALED_ENTRIES}.entry", "unreadable", "an entry")
            elif step is None:
                yield Finding(time, f"{ENTRIES}.entry", None, "as sealed")
            else:
                revision_texts += [revision.text for revision in step.revisions[: sealed.revision]]
                uses |= _terms_used(step)
                if step.entry != sealed_text:  # else it is worked out again as the latest entry
                    yield from _changed_step_findings(ledger, sealed, sealed_text, step)

    # A seal of format 2 has no checksum, does not cover revisions, and may lack a day's copy of the terms.
    is_format_2 = not sealed_texts or checksum_state(sealed_texts[0]) != "right"
    yield from checksum_findings(seal.until, "the seal", text, is_required=not is_format_2)
    yield from _terms_findings(ledger, seal, set() if is_format_2 else uses)
    checks = {
        "digest": (seal.digest, digest_of(archive.site, seal.start, seal.until, seal.previous, sealed_texts)),
        "number of steps": (seal.steps, len(sealed_texts)),
        "link to the seal before": (seal.previous, previous.digest if previous else None),
        "digest of the revisions": (
            seal.revisions_digest,
            seal.revisions_digest and digest_of_lines(revision_texts),
        ),
    }
    for what, (stored, expected) in checks.items():
        if stored != expected:
            yield Finding(seal.until, f"the seal's {what}", stored, expected)


def _changed_step_findings(
    ledger: StoredLedger, sealed: Entry, sealed_text: str, step: StoredStep
) -> Iterator[Finding]:
    """Checks a step that has changed since its seal: the revisions must lead from then to now."""
    yield from pricing_findings(ledger.terms, sealed, "sealed ")
    if checksum_state(sealed_text) == "right":  # then so must all be that was written later
        later = {f"revision {number}": text for _, number, text in step.revisions[sealed.revision :]}
        for name, text in (later | {f"{ENTRIES}.entry": step.entry}).items():
            yield from checksum_findings(step.start, name, text, is_required=True)
    if latest := readable_entry(step.start, step.entry):
        yield from revision_findings(ledger.terms, latest, step.revisions, sealed)


def _terms_used(step: StoredStep) -> set[TermsUse]:
    """The terms of the step's latest entry, and of those that it replaced."""
    revisions = (readable(Revision, revision.text) for revision in step.revisions)
    entries = [readable(Entry, step.entry), *(revision.replaced for revision in revisions if revision)]
    return {(entry.terms, day_of(step.start)) for entry in entries if entry}


def _terms_findings(ledger: StoredLedger, seal: Seal, needed: set[TermsUse]) -> Iterator[Finding]:
    """Checks that each day's copy of the terms is there, and matches its digest."""
    query = ledger.archive.query(TERMS, "terms", day_of(seal.start), seal.until)
    stored = {
        (rows.tags.get("digest"), day): text
        for rows in ledger.archive.database.read([query])[0]
        for day, text in rows
    }
    for digest, day in sorted(stored.keys() | needed, key=lambda use: use[1]):
        if (digest, day) not in stored:
            yield Finding(day, f"this day's copy of the terms {digest}", None, "there")
        elif Terms(str(stored[digest, day])).digest != digest:
            yield Finding(day, f"this day's copy of the terms {digest}", "changed", "as its digest has it")
