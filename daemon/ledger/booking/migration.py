"""Gives terms to an entry that has none on record, without changing any of its amounts."""

from daemon.ledger.booking.terms import KnownTerms, Terms
from daemon.ledger.records.entry import Entry, Inherited
from daemon.ledger.records.evidence import is_same


def migrated(entry: Entry, known: KnownTerms) -> Entry:
    """It takes the first terms on record, or the present ones if these explain more of its amounts."""
    if known.get(entry.terms):
        return entry
    first = _under(known.of(entry), entry)
    if first.inherited and known.of(entry) is not known.present:
        return min(first, _under(known.present, entry), key=lambda own: len(own.inherited))
    return first


def _under(terms: Terms, old: Entry) -> Entry:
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
    if not booked:  # a gap
        return {}
    pairs = {key: Inherited(booked.get(key, 0.0), by_terms.get(key, 0.0)) for key in booked | by_terms}
    return {f"{table}.{key}": pair for key, pair in pairs.items() if not is_same(*pair)}
