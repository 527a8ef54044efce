"""Migrates an entry that has no terms on record, as in format 1, without changing any of its amounts.

An amount that no known terms explain stays as it was booked, also in a correction. Only a rebooking with
`--present-tariffs` replaces it. `iesd rebook` and `iesd close` save the migration; each export before that
repeats it.
"""

from daemon.ledger.booking.terms import KnownTerms, Terms
from daemon.ledger.records.entry import Entry, Inherited
from daemon.ledger.records.evidence import is_same


def migrated(entry: Entry, known_terms: KnownTerms) -> Entry:
    """The entry with terms: the first on record, or the present ones if these explain more of its amounts.

    An entry whose terms are on record is returned as it is.
    """
    if known_terms.get(entry.terms):
        return entry
    first = _with_terms(known_terms.of(entry), entry)
    if first.inherited and known_terms.of(entry) is not known_terms.present:
        return min(
            first, _with_terms(known_terms.present, entry), key=lambda candidate: len(candidate.inherited)
        )
    return first


def _with_terms(terms: Terms, old: Entry) -> Entry:
    """The entry with these terms attached. Amounts that they do not reproduce are marked as inherited."""
    inherited: dict[str, Inherited] = {}
    new = terms.pricing.entry(old.evidence, old.opening, old.series)
    for table in ("carbon", "certificates", "cost"):  # in this order, since the costs follow from the others
        if unexplained := _unexplained(table, getattr(old, table), getattr(new, table)):
            inherited |= unexplained
            new = terms.pricing.entry(old.evidence, old.opening, old.series, inherited)
    added = {
        "terms": terms.digest,
        "tier": terms.site.carbon.tier(old.closing.carbon_kg),
        "breakdown": new.breakdown,
        "inherited": inherited,
        "migrated": True,
    }
    return old.model_copy(update=added)


def _unexplained(table: str, booked: dict[str, float], by_terms: dict[str, float]) -> dict[str, Inherited]:
    """The booked amounts that differ from what the terms give."""
    if not booked:  # a gap
        return {}
    pairs = {key: Inherited(booked.get(key, 0.0), by_terms.get(key, 0.0)) for key in booked | by_terms}
    return {f"{table}.{key}": pair for key, pair in pairs.items() if not is_same(*pair)}
