"""Books steps in order, each from the positions that the one before it left, and records every correction."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from daemon.ledger.booking.migration import migrated
from daemon.ledger.booking.terms import KnownTerms, Terms
from daemon.ledger.records.entry import Entry
from daemon.ledger.records.evidence import Evidence
from daemon.ledger.records.figures import changes
from daemon.ledger.records.positions import Positions
from daemon.ledger.records.revision import Cause, Revision
from daemon.settings import Settings
from ies_model.core.calendar import iso


class StepInputs(NamedTuple):
    """What a step is booked from."""

    evidence: Evidence
    terms: Terms


class Occasion(NamedTuple):
    at: int
    reason: str | None = None  # given by whoever asked for a rebooking


@dataclass
class Booking:
    entries: list[Entry] = field(default_factory=list)  # that are new or differ
    revisions: list[Revision] = field(default_factory=list)


def repriced(old: Entry, step: StepInputs, opening: Positions, last_series: dict[str, float]) -> Entry:
    """`old` has been migrated. What it inherited stays for as long as its terms do."""
    keeps_terms = step.terms.digest == old.terms
    new = step.terms.pricing.entry(step.evidence, opening, last_series, old.inherited if keeps_terms else {})
    new.revision, new.migrated = old.revision, old.migrated and keeps_terms
    is_judged_as_then = new.migrated and not step.evidence.differing(old.evidence) and opening == old.opening
    if is_judged_as_then:  # the terms that it was given may ask for meters that it never had
        kept = {"evidence": step.evidence, "awaited": new.awaited}
        return old.model_copy(update=kept) if not changes(old.figures, new.figures) else new
    return new


def book(
    steps: Mapping[int, StepInputs],
    booked: Iterable[Entry],
    before: Entry | None,
    known: KnownTerms,
    occasion: Occasion,
) -> Booking:
    """Books `steps`, by their start. `booked` are the entries that follow `before`, up to the ledger's end.

    Those that are not among `steps` keep their evidence and terms, and are priced again if the step before
    them has changed.
    """
    stored = {entry.start: entry for entry in booked}
    ledger_end = max((entry.end for entry in stored.values()), default=0)
    booking, previous, has_changed, origin = Booking(), before, False, None
    for start in sorted(stored.keys() | steps.keys()):
        old = stored.get(start)
        first = old.opening if old else Positions()
        opening = previous.closing if previous else first
        if old and start not in steps and not has_changed and opening == old.opening:
            previous = old
            continue
        last_series = previous.series if previous else old.series if old else {}
        if old:
            old = migrated(old, known)
            new = repriced(
                old, steps.get(start) or StepInputs(old.evidence, known.of(old)), opening, last_series
            )
        else:
            new = steps[start].terms.pricing.entry(steps[start].evidence, opening, last_series)
            if start < ledger_end:  # a hole in the ledger, which has shown as a gap
                bare = Evidence(start=new.start, end=new.end)
                old = Entry(evidence=bare, basis="gap", opening=opening, closing=opening, terms=new.terms)
        if old and (revision := revision_between(old, new, occasion, origin)):
            new.revision = revision.number
            booking.revisions.append(revision)
            origin = origin if revision.cause == "earlier step" else start
        has_changed = new != old or start not in stored
        if has_changed:
            booking.entries.append(new)
        previous = new
    return booking


def revision_between(old: Entry, new: Entry, occasion: Occasion, origin: int | None) -> Revision | None:
    """None if no figure, basis or terms have changed. `origin` is the last step that changed of itself."""
    changed = changes(old.figures, new.figures)
    if not changed and (old.basis, old.terms) == (new.basis, new.terms):
        return None
    readings = old.evidence.differing(new.evidence)
    is_own = old.evidence != new.evidence or old.terms != new.terms or old.opening == new.opening
    cause: Cause = "earlier step" if not is_own else "rebook" if occasion.reason else "late data"
    if readings:
        found = f"new readings of {', '.join(readings)}"
    elif old.evidence != new.evidence:
        found = "its setpoints became known"
    else:
        found = f"the step at {iso(origin)} was corrected" if origin else "an earlier step was corrected"
    return Revision(
        start=new.start,
        end=new.end,
        number=old.revision + 1,
        at=occasion.at,
        cause=cause,
        reason=occasion.reason or found,
        was_asked_for=occasion.reason is not None,
        basis=(old.basis, new.basis),
        changes=changed,
        replaced=old if is_own else None,
    )


def step_spans(settings: Settings, start: int, end: int) -> Iterator[tuple[int, int]]:
    """The steps that begin before `end`. After a change of their length, the first may be a short one."""
    while start < end:
        step_end = settings.step_start(start) + settings.horizon.step_s
        yield start, step_end
        start = step_end
