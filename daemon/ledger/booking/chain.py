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
    """When a booking is made, and why."""

    at: int
    reason: str | None = None  # given by whoever asked for a rebooking


@dataclass
class Booking:
    """The entries and revisions that one booking has produced."""

    entries: list[Entry] = field(default_factory=list)  # that are new or differ
    revisions: list[Revision] = field(default_factory=list)


def repriced(old: Entry, step: StepInputs, opening: Positions, last_series: dict[str, float]) -> Entry:
    """Prices a booked step again. `old` must be migrated; what it inherited stays while its terms do."""
    keeps_terms = step.terms.digest == old.terms
    new = step.terms.pricing.entry(step.evidence, opening, last_series, old.inherited if keeps_terms else {})
    new.revision = old.revision
    new.migrated = old.migrated and keeps_terms
    has_same_inputs = not step.evidence.differing(old.evidence) and opening == old.opening
    if new.migrated and has_same_inputs and not changes(old.figures, new.figures):
        # It keeps its basis, since the terms that it was given may ask for meters that it never had.
        return old.model_copy(update={"evidence": step.evidence, "awaited": new.awaited})
    return new


def book(
    steps: Mapping[int, StepInputs],
    booked: Iterable[Entry],
    before: Entry | None,
    known_terms: KnownTerms,
    occasion: Occasion,
) -> Booking:
    """Books `steps`, by their start. `booked` are the entries that follow `before`, up to the ledger's end.

    Those that are not among `steps` keep their evidence and terms, and are priced again if the step before
    them has changed.
    """
    stored = {entry.start: entry for entry in booked}
    ledger_end = max((entry.end for entry in stored.values()), default=0)
    booking = Booking()
    previous = before
    has_changed = False  # whether the previous entry is new or differs
    origin = None  # the start of the last step that changed of itself
    for start in sorted(stored.keys() | steps.keys()):
        old = stored.get(start)
        if previous:
            opening, last_series = previous.closing, previous.series
        elif old:
            opening, last_series = old.opening, old.series
        else:
            opening, last_series = Positions(), {}
        if old and start not in steps and not has_changed and opening == old.opening:
            previous = old
            continue
        if old:
            old = migrated(old, known_terms)
            step = steps.get(start) or StepInputs(old.evidence, known_terms.of(old))
            new = repriced(old, step, opening, last_series)
        else:
            new = steps[start].terms.pricing.entry(steps[start].evidence, opening, last_series)
            if start < ledger_end:  # a hole in the ledger, which has shown as a gap
                bare = Evidence(start=new.start, end=new.end)
                old = Entry(evidence=bare, basis="gap", opening=opening, closing=opening, terms=new.terms)
        if old and (revision := revision_between(old, new, occasion, origin)):
            new.revision = revision.number
            booking.revisions.append(revision)
            if revision.cause != "earlier step":
                origin = start
        has_changed = new != old or start not in stored
        if has_changed:
            booking.entries.append(new)
        previous = new
    return booking


def revision_between(old: Entry, new: Entry, occasion: Occasion, origin: int | None) -> Revision | None:
    """The revision that turns one entry into the other; None if no figure, basis or terms differ.

    `origin` is the start of the last step that changed of itself.
    """
    changed = changes(old.figures, new.figures)
    if not changed and (old.basis, old.terms) == (new.basis, new.terms):
        return None
    readings = old.evidence.differing(new.evidence)
    changed_of_itself = old.evidence != new.evidence or old.terms != new.terms or old.opening == new.opening
    cause: Cause = "earlier step"
    if changed_of_itself:
        cause = "rebook" if occasion.reason else "late data"
    if readings:
        detected_reason = f"new readings of {', '.join(readings)}"
    elif old.evidence != new.evidence:
        detected_reason = "its setpoints became known"
    elif origin:
        detected_reason = f"the step at {iso(origin)} was corrected"
    else:
        detected_reason = "an earlier step was corrected"
    return Revision(
        start=new.start,
        end=new.end,
        number=old.revision + 1,
        at=occasion.at,
        cause=cause,
        reason=occasion.reason or detected_reason,
        was_asked_for=occasion.reason is not None,
        basis=(old.basis, new.basis),
        changes=changed,
        replaced=old if changed_of_itself else None,
    )


def step_spans(settings: Settings, start: int, end: int) -> Iterator[tuple[int, int]]:
    """The start and end of each step that begins before `end`.

    After a change of the steps' length, the first may be a short one.
    """
    while start < end:
        step_end = settings.step_start(start) + settings.horizon.step_s
        yield start, step_end
        start = step_end
