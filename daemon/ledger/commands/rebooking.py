"""`iesd rebook`: books a span again from the database's readings, and corrects the steps after it."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

from daemon.ledger.archive.points import booking_points
from daemon.ledger.booking.chain import Booking, Occasion, StepInputs, book, step_spans
from daemon.ledger.booking.migration import migrated
from daemon.ledger.commands.stored_ledger import StoredLedger
from daemon.ledger.metering.first_step import first_metered_step
from daemon.ledger.metering.reader import MeterReader, StepQuery
from daemon.ledger.records.device_identity import new_names
from daemon.ledger.records.entry import Entry
from daemon.ledger.records.evidence import Evidence, telemetry_key
from daemon.ledger.records.issued import SWITCHES
from daemon.ledger.records.revision import Revision
from ies_model.core.calendar import DAY_S, HOUR_S, iso
from ies_model.errors import InputError
from ies_model.events import Event


@dataclass(frozen=True)
class Rebooking:
    """The result of booking a span again, not yet written."""

    read: list[Entry]  # as they were stored, from the span's start to the ledger's end
    entries: list[Entry]  # to be written: those of the span, and those after it that differ
    revisions: list[Revision]
    steps: int  # in the span
    added: list[Entry]  # beyond the ledger's end
    warnings: list[str]

    def write(self, ledger: StoredLedger) -> None:
        """Stores it. Raises BusyError if a service has changed these steps meanwhile."""
        ledger.rewrite(booking_points(Booking(self.entries, self.revisions), ledger.terms), self.read)


def rebooking(ledger: StoredLedger, start: int, end: int, reason: str, present_tariffs: bool) -> Rebooking:
    """Works out the rebooking of a span, and writes nothing.

    Steps of the span that have ended and were never booked are booked too.
    """
    before = ledger.archive.head(before=start + 1).entry
    if before and start < before.end:  # the span begins within this step
        start = before.start
        before = ledger.archive.head(before=start).entry
    start, end = _bookable(ledger, start, end, before)
    read = list(ledger.archive.entries(start, ledger.end))
    in_span = [migrated(entry, ledger.terms) for entry in read if entry.start < end]
    warnings: list[str] = []
    steps = [StepInputs(entry.evidence, ledger.terms.of(entry)) for entry in in_span]
    steps += _unbooked(ledger, read, start, end)
    if not steps:
        raise InputError(
            f"nothing is booked or metered between {iso(start)} and {iso(end)}; check --from and --to"
        )
    if present_tariffs:
        steps = [under_present_terms(ledger, step, warnings) for step in steps]
    fresh = {step.evidence.start: step for step in _read_again(ledger, steps, warnings)}
    booking = book(
        fresh, [*in_span, *read[len(in_span) :]], before, ledger.terms, Occasion(ledger.now, reason)
    )
    # Unchanged ones are written too, which migrates them and mends series that were changed by hand.
    entries = sorted({entry.start: entry for entry in (*in_span, *booking.entries)}.items())
    if inherited := [entry for _, entry in entries if entry.inherited]:
        warnings.append(
            f"{len(inherited)} steps from {iso(inherited[0].start)} were booked under tariffs that "
            "are not on record, and keep the amounts that depend on them; to correct those, give the site "
            "file of that time and --present-tariffs"
        )
    added = [entry for entry in booking.entries if entry.start >= ledger.end]
    return Rebooking(
        read,
        [entry for _, entry in entries],
        booking.revisions,
        len(steps),
        added,
        list(dict.fromkeys(warnings)),
    )


def _bookable(ledger: StoredLedger, start: int, end: int, before: Entry | None) -> tuple[int, int]:
    """Fits the span to where something is known and steps have ended, and leaves no hole before it."""
    settings = ledger.settings
    end = min(end, max(settings.step_start(ledger.now), ledger.end))
    if before and start >= ledger.end:
        return before.end, end
    if before:
        return max(before.end, settings.step_start(start)), end
    if ledger.is_empty or start < ledger.start:
        start = settings.step_start(start)
        first_metered = first_metered_step(settings, ledger.archive.database, start, end + HOUR_S)
        start = max(start, first_metered if ledger.is_empty else min(first_metered, ledger.start))
    return start, end


def _unbooked(ledger: StoredLedger, read: list[Entry], start: int, end: int) -> Iterator[StepInputs]:
    """The steps of the span that have no entry, each with what was issued for it."""
    issued = ledger.archive.issued(start - HOUR_S, end) if start < end else []
    starts = [record.start for record in issued]
    holes = zip(
        [start, *(entry.end for entry in read)], [*(entry.start for entry in read), None], strict=True
    )
    for hole_start, hole_end in holes:
        for first, past in step_spans(ledger.settings, hole_start, min(hole_end or end, end)):
            last = issued[bisect_right(starts, first) - 1] if starts and starts[0] <= first else None
            covering = last if last and last.end > first else None
            evidence = Evidence(start=first, end=min(past, hole_end or past), issued=covering)
            yield StepInputs(evidence, ledger.terms.of_new(evidence))


def under_present_terms(ledger: StoredLedger, step: StepInputs, warnings: list[str]) -> StepInputs:
    """The step under the present site file, with its evidence moved to the devices' present names."""
    old, present = step.terms, ledger.terms.present
    devices = new_names(old.pricing.identities, present.pricing.identities)
    for name in old.site.connections.keys() - present.site.devices.keys() - devices.keys():
        warnings.append(f"the supply {name} has left the site file, so its energy and emissions drop out")
    keys = {
        telemetry_key(name, quantity): telemetry_key(new_name, quantity)
        for name, new_name in devices.items()
        for quantity in (*old.site.devices[name].fields, *old.site.devices[name].billed_peaks, *SWITCHES)
    }
    return StepInputs(step.evidence.renamed(keys, devices), present)


def _read_again(ledger: StoredLedger, steps: list[StepInputs], warnings: list[str]) -> Iterator[StepInputs]:
    """Reads all meters of the steps, a day at a time, which bounds the size of an answer."""
    reader = MeterReader(ledger.terms, ledger.archive.entries, is_rebooking=True)
    reader.losses = ledger.archive.losses()
    now = max(ledger.now, ledger.end)
    in_order = sorted(steps, key=lambda step: step.evidence.start)
    for _, day in groupby(in_order, lambda step: step.evidence.start // DAY_S):
        queries = [StepQuery(step) for step in day]
        events: list[Event] = []
        yield from reader.read(ledger.archive.database, queries, now, queries[0].step.evidence.start, events)
        warnings += events
