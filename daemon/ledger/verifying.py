"""Works stored figures out again from their evidence, and names each that differs."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from daemon.ledger.archive import UnreadableError, chunks, parsed
from daemon.ledger.booking import Revision
from daemon.ledger.entry import Entry
from daemon.ledger.evidence import is_same
from daemon.ledger.figures import changes, flat
from daemon.ledger.migration import migrated
from daemon.ledger.reporting import ENTRIES, SEALED_ENTRIES, account_fields, series_points
from daemon.ledger.seals import Seal, digest_of, stored_seals
from daemon.ledger.stored import StoredLedger
from daemon.stores.base import Points, Value
from ies_model.core.calendar import iso

Tags = frozenset[tuple[str, str]]


class Finding(NamedTuple):
    time: int
    figure: str
    stored: Any
    expected: Any

    def __str__(self) -> str:
        stored, expected = ("missing" if own is None else own for own in (self.stored, self.expected))
        return f"{iso(self.time)}: {self.figure} is {stored}, and should be {expected}"


def findings(ledger: StoredLedger, start: int, end: int) -> Iterator[Finding]:
    """In each seal that the span touches, as a whole, and in the span's latest figures."""
    previous = None
    for seal in stored_seals(ledger.archive):
        if seal.start < end and seal.until > start:
            yield from _seal_findings(ledger, seal, previous)
        previous = seal
    for time in list(ledger.archive.texts(SEALED_ENTRIES, "entry", previous.until if previous else None))[:1]:
        yield Finding(time, "the seal of the sealed steps from here", None, "there; close the period again")
    yield from latest_findings(ledger, start, end)


def _entries(texts: Mapping[int, str], measurement: str, found: list[Finding]) -> dict[int, Entry]:
    entries = {}
    for time, text in texts.items():
        try:
            entries[time] = parsed(Entry, text, measurement, time)
        except UnreadableError:
            found.append(Finding(time, f"{measurement}.entry", "unreadable", "an entry"))
    return entries


def _seal_findings(ledger: StoredLedger, seal: Seal, previous: Seal | None) -> list[Finding]:
    archive, found = ledger.archive, list[Finding]()
    all_texts: list[str] = []
    for first, past in chunks(seal.start, seal.until):
        texts, latest_texts = (archive.texts(own, "entry", first, past) for own in (SEALED_ENTRIES, ENTRIES))
        all_texts += texts.values()
        # One that is still the latest is worked out again as that.
        replaced = {time: text for time, text in texts.items() if latest_texts.get(time) != text}
        latest = _entries({time: latest_texts[time] for time in replaced.keys() & latest_texts}, ENTRIES, [])
        revisions = _by_step(archive.revisions(first, past))
        for time, sealed in _entries(replaced, SEALED_ENTRIES, found).items():
            found += _entry_findings(ledger, sealed, "sealed ")
            if time in latest:
                found += _unrecorded(sealed, latest[time], revisions[time])
            else:
                found.append(Finding(time, f"{ENTRIES}.entry", None, "as sealed"))
    checks = {
        "digest": (seal.digest, digest_of(archive.site, seal.start, seal.until, seal.previous, all_texts)),
        "number of steps": (seal.steps, len(all_texts)),
        "link to the seal before": (seal.previous, previous.digest if previous else None),
    }
    return found + [
        Finding(seal.until, f"the seal's {what}", *pair)
        for what, pair in checks.items()
        if pair[0] != pair[1]
    ]


def _by_step(revisions: list[Revision]) -> dict[int, list[Revision]]:
    by_step = defaultdict(list)
    for revision in revisions:
        by_step[revision.start].append(revision)
    return by_step


def _unrecorded(sealed: Entry, latest: Entry, revisions: list[Revision]) -> Iterator[Finding]:
    """What differs from the sealed figures must have a revision."""
    recorded = {name for own in revisions if own.number > sealed.revision for name in own.changes}
    for name, change in changes(sealed.figures, latest.figures).items():
        if name not in recorded:
            yield Finding(sealed.start, f"{name}, with no revision,", change.after, change.before)


def latest_findings(ledger: StoredLedger, start: int, end: int) -> Iterator[Finding]:
    """In the entries, their revisions, and the series that show them."""
    archive, previous = ledger.archive, None
    for first, past in chunks(max(start, ledger.start), min(end, ledger.end)):
        found: list[Finding] = []
        entries = _entries(archive.texts(ENTRIES, "entry", first, past), ENTRIES, found)
        revisions, shown = _by_step(archive.revisions(first, past)), []
        for time, stored in entries.items():
            if stored.terms:  # else there is nothing to work it out by
                found += _entry_findings(ledger, stored, "")
            entry = migrated(stored, ledger.terms)
            found += _revision_findings(entry, revisions[time])
            if previous:
                found += _differences(
                    time, "opening ", _positions(entry, "opening"), _positions(previous, "closing")
                )
            shown += _shown_points(ledger, entry)
            previous = entry
        yield from sorted([*found, *_series_findings(ledger, shown, first, past)], key=lambda own: own.time)


def _positions(entry: Entry, which: str) -> dict[str, Any]:
    return flat(getattr(entry, which).model_dump(exclude={"identities"}))


def _differences(
    time: int, prefix: str, stored: Mapping[str, Any], expected: Mapping[str, Any]
) -> Iterator[Finding]:
    for name in {**expected, **stored}:
        if not _agree(stored.get(name, 0.0), expected.get(name, 0.0)):
            yield Finding(time, prefix + name, stored.get(name), expected.get(name))


def _agree(one: Value | None, other: Value | None) -> bool:
    if isinstance(one, float | int) and isinstance(other, float | int):
        return is_same(one, other)
    return one == other


def _entry_findings(ledger: StoredLedger, entry: Entry, prefix: str) -> Iterator[Finding]:
    if (terms := ledger.terms.get(entry.terms)) is None:
        yield Finding(entry.start, f"the record of its terms {entry.terms}", "missing or changed", "whole")
        return
    again = terms.pricing.entry(entry.evidence, entry.opening, entry.series, entry.inherited)
    yield from _differences(entry.start, prefix, flat(entry.figures), flat(again.figures))
    if not entry.migrated:  # else its basis and positions followed from terms that are not on record
        stored, expected = ({"basis": own.basis, "tier": own.tier} for own in (entry, again))
        yield from _differences(entry.start, prefix, stored, expected)
        yield from _differences(
            entry.start, f"{prefix}closing ", _positions(entry, "closing"), _positions(again, "closing")
        )


def _revision_findings(entry: Entry, revisions: list[Revision]) -> Iterator[Finding]:
    """They must all be there, and lead to the entry's figures."""
    numbers = [revision.number for revision in revisions]
    if numbers != list(range(1, entry.revision + 1)):
        yield Finding(entry.start, "the list of its revisions", numbers, f"1 to {entry.revision}")
    figures = flat(entry.figures)
    last = {name: change.after for revision in revisions for name, change in revision.changes.items()}
    yield from _differences(
        entry.start, "the last revision of ", last, {name: figures.get(name, 0.0) for name in last}
    )


def _shown_points(ledger: StoredLedger, entry: Entry) -> list[Points]:
    tags = {"site": ledger.archive.site}
    basis = Points.one(ENTRIES, tags, entry.start, {"basis": entry.basis})
    if not entry.migrated:
        return [basis, *series_points(ledger.archive.site, ledger.terms.of(entry).site, entry)]
    accounts = account_fields(entry)
    accounts.get("carbon", {}).pop("tier", None)  # the ladder of its time is not on record
    return [basis, *(Points.one(name, tags, entry.start, fields) for name, fields in accounts.items())]


def _series_findings(ledger: StoredLedger, shown: list[Points], start: int, end: int) -> Iterator[Finding]:
    expected: dict[tuple[str, str], dict[tuple[Tags, int], Value]] = defaultdict(dict)
    for points in shown:
        for field in points.fields:
            for time, value in points.known(field):
                expected[points.measurement, field][frozenset(points.tags.items()), time] = value
    answers = ledger.archive.store.read([ledger.archive.query(*key, start, end) for key in expected])
    for ((measurement, field), values), series in zip(expected.items(), answers, strict=True):
        stored = {
            (frozenset(tag for tag in rows.tags.items() if tag[1]), time): value
            for rows in series
            for time, value in rows
        }
        # A sum over these would count a point that belongs to no entry.
        is_summed = (measurement, field) in (
            ("carbon", "emitted_kg"),
            ("carbon", "net_kg"),
            ("cost", "total"),
        )
        for tags, time in values.keys() | (stored.keys() if is_summed else ()):
            if not _agree(stored.get((tags, time)), values.get((tags, time), 0.0)):
                names = "".join(f" {key}={value}" for key, value in sorted(tags) if key != "site")
                figure = f"{measurement}.{field}{names}"
                yield Finding(time, figure, stored.get((tags, time)), values.get((tags, time), 0.0))
