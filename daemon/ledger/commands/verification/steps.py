"""Checks each step's latest entry, its link to the step before, and the series that show it."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from daemon.database.base import Points, Value
from daemon.ledger.archive.points import ENTRIES, REVISIONS, account_fields, series_points
from daemon.ledger.archive.reader import Archive, Texts, chunks
from daemon.ledger.booking.migration import migrated
from daemon.ledger.commands.stored_ledger import StoredLedger
from daemon.ledger.commands.verification.entries import (
    PRICING_ERRORS,
    flat_positions,
    pricing_findings,
    readable_entry,
    revision_findings,
)
from daemon.ledger.commands.verification.findings import (
    Finding,
    VerificationReport,
    agree,
    checksum_findings,
    differences,
)
from daemon.ledger.records.checksums import checksum_state
from daemon.ledger.records.entry import Entry
from daemon.ledger.records.revision import StoredRevision

Tags = frozenset[tuple[str, str]]
# A point in one of these shows that its step was booked. Users sum the first three.
SUMMED = (("carbon", "emitted_kg"), ("carbon", "net_kg"), ("cost", "total"))
TRACES = (*SUMMED, (ENTRIES, "basis"), (REVISIONS, "record"))


class StoredStep(NamedTuple):
    """The records of one step, as the database holds them."""

    start: int
    entry: str
    issued: str | None
    revisions: list[StoredRevision]


def stored_steps(archive: Archive, start: int, end: int) -> dict[int, StoredStep]:
    entries, issued = (archive.texts(ENTRIES, field, start, end) for field in ("entry", "issued"))
    revisions = defaultdict(list)
    for revision in archive.stored_revisions(start, end):
        revisions[revision.start].append(revision)
    return {time: StoredStep(time, text, issued.get(time), revisions[time]) for time, text in entries.items()}


def check_steps(ledger: StoredLedger, start: int, end: int, report: VerificationReport) -> None:
    """Adds to the report what is wrong with the steps that start in this span."""
    previous: Entry | None = None
    for first, past in chunks(*_extent(ledger.archive, start, end)):
        steps = stored_steps(ledger.archive, first, past)
        found = list(_missing_entries(ledger.archive, steps, first, past))
        report.steps += len(steps) + len(found)
        report.unchecked_steps += len(found)
        shown: list[Points] = []
        for step in steps.values():
            entry = readable_entry(step.start, step.entry)
            if entry is None:
                found.append(Finding(step.start, f"{ENTRIES}.entry", "unreadable", "an entry"))
            else:
                try:
                    found += _step_findings(ledger, step, entry, previous)
                    shown += _shown_points(ledger, migrated(entry, ledger.terms))
                except PRICING_ERRORS:
                    found.append(Finding(step.start, f"{ENTRIES}.entry", "incomplete", "a whole entry"))
            if entry is None or ledger.terms.get(entry.terms) is None or entry.inherited:
                report.unchecked_steps += 1
            previous = entry
        found += _series_findings(ledger.archive, shown, first, past)
        report.findings += sorted(found, key=lambda finding: finding.time)


def _extent(archive: Archive, start: int, end: int) -> tuple[int, int]:
    """The part of a span in which anything shows a booked step. It may go beyond the entries."""
    queries = [
        archive.query(measurement, field, start, end)._replace(only=only)
        for measurement, field in (*TRACES, (ENTRIES, "entry"))
        for only in ("first", "last")
    ]
    times = [time for series in archive.database.read(queries) for rows in series for time, _ in rows]
    return (min(times), max(times) + 1) if times else (start, start)


def _missing_entries(
    archive: Archive, steps: dict[int, StoredStep], start: int, end: int
) -> Iterator[Finding]:
    """A finding for each step that has no entry, though another point shows that it was booked."""
    answers = archive.database.read([archive.query(*trace, start, end) for trace in TRACES])
    shown_in: Texts = {}
    for (measurement, _), series in zip(TRACES, answers, strict=True):
        for time in {time for rows in series for time, _ in rows} - steps.keys():
            shown_in.setdefault(time, measurement)
    for time, measurement in sorted(shown_in.items()):
        yield Finding(time, f"{ENTRIES}.entry", None, f"there, since `{measurement}` shows the step")


def _step_findings(
    ledger: StoredLedger, step: StoredStep, stored: Entry, previous: Entry | None
) -> Iterator[Finding]:
    """Checks one step's pricing, checksums, revisions and opening positions."""
    if stored.terms:
        yield from pricing_findings(ledger.terms, stored, "")
    elif _has_lost_its_terms(stored, previous):
        yield Finding(step.start, "the digest of its terms", None, "there")
    yield from checksum_findings(step.start, f"{ENTRIES}.entry", step.entry)
    issued = stored.evidence.issued
    # An entry with a checksum was written together with its setpoints.
    needs_issued = bool(issued and issued.start == step.start) and checksum_state(step.entry) == "right"
    if step.issued is not None:
        yield from checksum_findings(step.start, f"{ENTRIES}.issued", step.issued, is_required=needs_issued)
    elif needs_issued:
        yield Finding(step.start, f"{ENTRIES}.issued", None, "there")
    entry = migrated(stored, ledger.terms)
    yield from revision_findings(ledger.terms, entry, step.revisions)
    if previous:
        yield from differences(
            step.start, "opening ", flat_positions(entry, "opening"), flat_positions(previous, "closing")
        )


def _has_lost_its_terms(entry: Entry, previous: Entry | None) -> bool:
    """Whether an entry that names no terms ought to have them.

    Only format 1 names none. Its entries count no revisions, and come before all that have terms.
    """
    follows_one_with_terms = previous is not None and previous.terms is not None and not previous.migrated
    return "revision" in entry.model_fields_set or follows_one_with_terms


def _shown_points(ledger: StoredLedger, entry: Entry) -> list[Points]:
    """The points that the series must hold of an entry."""
    tags = {"site": ledger.archive.site}
    basis = Points.one(ENTRIES, tags, entry.start, {"basis": entry.basis})
    if not entry.migrated:
        return [basis, *series_points(ledger.archive.site, ledger.terms.of(entry).site, entry)]
    accounts = account_fields(entry)
    accounts.get("carbon", {}).pop("tier", None)  # the ladder of its time is not on record
    return [basis, *(Points.one(name, tags, entry.start, fields) for name, fields in accounts.items())]


def _series_findings(archive: Archive, shown: list[Points], start: int, end: int) -> Iterator[Finding]:
    """Where the stored series differ from the points that they should hold."""
    expected: dict[tuple[str, str], dict[tuple[Tags, int], Value]] = defaultdict(dict)
    for points in shown:
        for field in points.fields:
            for time, value in points.known(field):
                expected[points.measurement, field][frozenset(points.tags.items()), time] = value
    answers = archive.database.read([archive.query(*key, start, end) for key in expected])
    for ((measurement, field), values), series in zip(expected.items(), answers, strict=True):
        stored = {
            (frozenset(tag for tag in rows.tags.items() if tag[1]), time): value
            for rows in series
            for time, value in rows
        }
        checked = set(values)
        if (measurement, field) in SUMMED:  # a sum would also count a point that belongs to no entry
            checked.update(stored)
        for tags, time in checked:
            if not agree(stored.get((tags, time)), values.get((tags, time), 0.0)):
                names = "".join(f" {key}={value}" for key, value in sorted(tags) if key != "site")
                figure = f"{measurement}.{field}{names}"
                yield Finding(time, figure, stored.get((tags, time)), values.get((tags, time), 0.0))
