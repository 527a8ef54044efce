"""Seals the steps from the last seal up to a time."""

from daemon.ledger.migration import migrated
from daemon.ledger.reporting import SEALED_ENTRIES, SEALS, entry_point, terms_point
from daemon.ledger.seals import Seal, digest_of, stored_seals
from daemon.ledger.stored import StoredLedger
from daemon.ledger.verifying import latest_findings
from daemon.stores.base import FOREVER, Points, StoreError
from ies_model.core.calendar import iso
from ies_model.errors import InputError


def close(ledger: StoredLedger, until: int) -> Seal:
    """Closing at the time of an earlier seal returns that one."""
    archive, seals = ledger.archive, stored_seals(ledger.archive)
    if same := next((seal for seal in seals if seal.until == until), None):
        return same
    start, previous = (seals[-1].until, seals[-1].digest) if seals else (ledger.start, None)
    _check_span(ledger, start, until, is_first=not seals)
    read = list(archive.entries(start, until))
    if read and read[-1].end > until:
        raise InputError(f"--until is {iso(until)}, within a step; choose its end, {iso(read[-1].end)}")
    if findings := list(latest_findings(ledger, start, until)):
        raise StoreError(
            f"nothing was sealed, since {len(findings)} figures differ from their evidence; the first: "
            f"{findings[0]}. `iesd ledger --verify` names all, and `iesd rebook` mends them"
        )
    entries = [migrated(entry, ledger.terms) for entry in read]
    last_use = {ledger.terms.of(entry): entry.start for entry in entries}
    terms = [terms_point(archive.site, own, used_at) for own, used_at in last_use.items()]
    if moved := [
        entry_point(archive.site, new) for old, new in zip(read, entries, strict=True) if new is not old
    ]:
        ledger.rewrite([*terms, *moved], read)

    texts, tags = [entry.model_dump_json() for entry in entries], {"site": archive.site}
    digest = digest_of(archive.site, start, until, previous, texts)
    seal = Seal(
        start=start, until=until, closed_at=ledger.now, steps=len(texts), previous=previous, digest=digest
    )
    copies = [
        Points.one(SEALED_ENTRIES, tags, entry.start, {"entry": text})
        for entry, text in zip(entries, texts, strict=True)
    ]
    if archive.texts(SEALED_ENTRIES, "entry", start):  # left by a closing that was cut short
        archive.store.erase(SEALED_ENTRIES, tags, start, FOREVER)
    ledger.write(copies)
    ledger.write([Points.one(SEALS, tags, until, {"seal": seal.model_dump_json()})])
    return seal


def _check_span(ledger: StoredLedger, start: int, until: int, is_first: bool) -> None:
    if ledger.is_empty:
        raise InputError(f"{ledger.archive.store.description} holds no ledger of {ledger.settings.name}")
    if until <= start:
        where = "begins at" if is_first else "is sealed up to"
        raise InputError(f"the ledger {where} {iso(start)}; --until must come after that")
    if until > ledger.end:
        raise InputError(
            f"the ledger is booked only up to {iso(ledger.end)}; wait for the service, book the rest with "
            "`iesd rebook`, or choose an earlier --until"
        )
