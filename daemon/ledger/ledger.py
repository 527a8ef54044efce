"""The ledger's part of a cycle: synchronise with the database, book ended steps, and look for late data.

Readings come late, so booked steps are read again:

- the last two, in every cycle;
- those that still lack a reading, in every cycle for `inputs.late_meter_days`;
- all steps of those days, once a day and after a start.

While the database is down nothing is booked. Plans then count the setpoints in place of the meters.
"""

from collections.abc import Iterator

import structlog

from daemon.database.base import Database, Points
from daemon.database.journal import Journal
from daemon.ledger.archive.points import ENTRIES, booking_points, terms_point
from daemon.ledger.booking.chain import Occasion, StepInputs, book, step_spans
from daemon.ledger.booking.migration import migrated
from daemon.ledger.metering.reader import MeterReader, StepQuery
from daemon.ledger.records.checksums import with_checksum
from daemon.ledger.records.entry import Entry
from daemon.ledger.records.evidence import Evidence
from daemon.ledger.records.issued import Issued, IssuedCommand, without_unknowns
from daemon.ledger.records.positions import Positions
from daemon.ledger.records.revision import StoredRevision
from daemon.ledger.replication.journal_copy import RATE_S, JournalCopy
from daemon.ledger.replication.ledger_outbox import MOST_UNSENT_MB, LedgerOutbox
from daemon.ledger.replication.synchroniser import Synchroniser
from daemon.runtime import Runtime
from daemon.settings import Settings
from ies_model import operation
from ies_model.accounts import with_derived
from ies_model.core.calendar import DAY_S, iso
from ies_model.core.window import Window
from ies_model.events import Code, Event
from ies_model.state import DeviceState, State

log = structlog.get_logger(__name__)

REVIEWED_TO = "ledger_reviewed_to"  # in the journal's memory: how far an unfinished review has come
LONGEST_PROVISIONAL_S = 62 * DAY_S
REREAD_STEPS = 2  # their last readings may have been on their way when they were booked
REVIEW_EVERY_S = DAY_S
# In one cycle, since the setpoint waits:
LONGEST_CATCH_UP_S = 30
LONGEST_REVIEW_S = 3


class Ledger:
    """Keeps a running site's accounts, and gives each plan its carbon, certificate and peak positions.

    A cycle calls `update`, then `state`, and `issue` once it has decided. Each booking is committed to the
    journal together with its points, which are sent afterwards, so a crash neither loses nor doubles a step.
    """

    def __init__(self, settings: Settings, journal: Journal, runtime: Runtime) -> None:
        self._runtime = runtime
        self._settings, self._journal = settings, journal
        self.journal_copy = JournalCopy(settings, journal)
        self.outbox = LedgerOutbox(journal)
        self._synchroniser = Synchroniser(settings, journal, self.journal_copy, self.outbox, runtime)
        self._terms = self.journal_copy.terms
        self._meter_reader = MeterReader(self._terms, self.journal_copy.since)
        self._late_window_s = settings.inputs.late_meter_days * DAY_S
        self._provisional: list[Entry] = []  # steps that could not be read yet; never stored
        self._review_due = 0
        self._is_simulated = False
        self.writes_points = True  # a backtest plans from the journal's copy, and never reads them
        self._has_published_terms = False
        with journal.transaction():
            self.outbox.migrate_from_general_outbox()

    def start_at(self, start: int) -> None:
        """Opens a new ledger at this step for a simulation, whatever the database holds."""
        self._is_simulated = True
        with self._journal.transaction():
            self.journal_copy.open_at(start)

    # --- What a cycle calls

    def issue(self, window: Window, step: operation.Step, now: int) -> None:
        """Notes a decision for the window's first step. The caller holds the journal's transaction."""
        settings = self._settings
        first = window.step(0, window.state)
        start = int(window.times[0])
        fields = operation.as_fields([step])
        setpoints = {} if settings.advisory else operation.step_of(with_derived(settings, fields, first), 0)
        earlier = self.journal_copy.issued_for(start)
        commands = earlier.all_commands if earlier and earlier.start == start else []
        since = start + window.elapsed_s if window.elapsed_s or not commands else now
        since = min(since, start + window.step_s - 1)
        commands = [command for command in commands if command.since < since]
        commands.append(IssuedCommand(since=since, quantities=without_unknowns(setpoints)))
        issued = Issued.of(settings, first, commands, self._terms.present.digest)
        self.journal_copy.issue(issued)
        # It may be booked after the site file has changed, or by another host.
        self.journal_copy.save_terms()
        if not self.writes_points:
            return
        points = [Points.one(ENTRIES, {"site": settings.name}, start, {"issued": with_checksum(issued)})]
        if not self._has_published_terms:
            points.insert(0, terms_point(settings.name, self._terms.present, start))
        self._journal.queue(points)
        self._has_published_terms = True

    def update(self, database: Database, now: int, warnings: list[Event]) -> None:
        """Books the steps that have ended, a day at a time, and corrects those with new readings."""
        if not self._is_simulated and not self._synchronise(database, now, warnings):
            return
        first_new = self.journal_copy.next_start()
        this_step = self._settings.step_start(now)
        if first_new > this_step:  # a cycle for a past step must not unbook what came later
            return
        if self.outbox.is_full:
            self._send(database, now, warnings)
        if self.outbox.is_full:
            warnings.append(
                Event(
                    Code.LEDGER_BEHIND,
                    f"booked up to {iso(first_new)}; over {MOST_UNSENT_MB} MB of the ledger's "
                    "points wait, so booking pauses until the database takes them",
                )
            )
            return
        deadline = self._runtime.monotonic() + LONGEST_CATCH_UP_S
        booked = []
        try:
            booked += self._book_next(database, now, self._waiting_entries(), warnings)
            while self.journal_copy.next_start() < this_step:
                if self._runtime.monotonic() > deadline or not self._send(database, now, warnings):
                    warnings.append(
                        Event(
                            Code.LEDGER_BEHIND,
                            f"booked up to {iso(self.journal_copy.next_start())}; the next cycle goes on",
                        )
                    )
                    return
                booked += self._book_next(database, now, [], warnings)
            self._review(database, first_new, now)
            self._send(database, now, warnings)
        finally:
            warnings += entry_warnings(booked)

    def state(
        self,
        devices: dict[str, DeviceState],
        now: int,
        planned_rates: tuple[float, float],
        warnings: list[Event],
    ) -> State:
        """The devices' state with the positions at this step's start.

        Steps that cannot be read yet count as they were issued, and are booked once they can be read.
        """
        start = self._settings.step_start(now)
        origin = self.journal_copy.origin
        if origin is None:
            warnings.append(
                Event(Code.LEDGER_UNKNOWN, "the store has not been read yet, so positions count from zero")
            )
        self._provisional = [entry for entry in self._provisional if entry.end <= start]
        last = self._provisional[-1] if self._provisional else self.journal_copy.last_before(start)
        unbooked_from = last.end if last else origin or self.journal_copy.first_issued() or start
        unbooked = self._new_steps(max(unbooked_from, start - LONGEST_PROVISIONAL_S), start)
        issued = {step.evidence.start: step for step in unbooked if step.evidence.issued}
        self._provisional += book(issued, [], last, self._terms, Occasion(now)).entries
        last = self._provisional[-1] if self._provisional else last
        carried = (last.closing if last else Positions()).carried_into(
            self._settings,
            self._terms.present.pricing.identities,
            self._settings.window(start, 1, {}, State()),
        )
        hours, net_kg, certificates = self.journal_copy.totals(start - RATE_S, start)
        return carried.as_state(devices, (net_kg / hours, certificates / hours) if hours else planned_rates)

    # --- Replication

    def _synchronise(self, database: Database, now: int, warnings: list[Event]) -> bool:
        """Synchronises the journal and the database. Returns whether this cycle may book."""
        head = self._synchroniser.read_head(database, now)
        may_book = head.entry is None or head.entry.start < self._settings.step_start(now)
        if self._synchroniser.must_adopt(head, now):
            lost_steps = self._synchroniser.adopt(database, head, now, warnings)
            self._provisional = []
            self._meter_reader = MeterReader(self._terms, self.journal_copy.since)
            # Even with no lost step: one booked while a command corrected earlier ones opens wrongly.
            if may_book:
                self._book_from(0, lost_steps, now)
        else:
            self._synchroniser.repair(database, head, now, warnings)
        if (losses := self.journal_copy.losses) != self._meter_reader.losses:
            self._meter_reader.losses = losses
            self._review_due = now  # the steps beside a loss may read otherwise
        return may_book

    def _send(self, database: Database, now: int, warnings: list[Event]) -> bool:
        """Sends the ledger's points. Returns whether they have gone."""
        if self._is_simulated:
            return self.outbox.send(database, warnings)
        return self._synchroniser.send(database, now, warnings)

    # --- Booking

    def _new_steps(self, start: int, end: int) -> list[StepInputs]:
        """The steps of this span, with what was issued for them and no readings yet."""
        spans = step_spans(self._settings, start, end)
        steps = [
            Evidence(start=start, end=end, issued=self.journal_copy.issued_for(start)) for start, end in spans
        ]
        return [StepInputs(evidence, self._terms.of_new(evidence)) for evidence in steps]

    def _step_of(self, entry: Entry) -> StepInputs:
        """The inputs from which to book an entry again."""
        evidence = entry.evidence
        if evidence.issued is None and (issued := self.journal_copy.issued_for(entry.start)):
            evidence = evidence.model_copy(update={"issued": issued})  # another host booked it without
        return StepInputs(evidence, self._terms.of(migrated(entry, self._terms)))

    def _waiting_entries(self) -> list[Entry]:
        """The entries that still wait for readings, except the last ones, which are read again anyway."""
        end = min((entry.start for entry in self.journal_copy.last(REREAD_STEPS)), default=0)
        return self.journal_copy.awaiting(self.journal_copy.next_start() - self._late_window_s, end)

    def _late_data_query(self, entry: Entry) -> StepQuery:
        """The query for an entry's awaited readings.

        A step that is not metered also asks for every meter that it lacks, since one may settle what another
        cannot.
        """
        terms = self._terms.of(entry)
        keys = set(entry.awaited)
        if entry.basis != "metered":
            keys |= self._meter_reader.of(terms).keys() - entry.evidence.readings.keys()
        return StepQuery(StepInputs(entry.evidence, terms), keys)

    def _book_next(
        self, database: Database, now: int, waiting: list[Entry], warnings: list[Event]
    ) -> list[Entry]:
        """Books up to a day of new steps, and what has come for those before. Returns the new entries."""
        start = self.journal_copy.next_start()
        recent = self.journal_copy.last(REREAD_STEPS)
        new = self._new_steps(start, min(self._settings.step_start(now), start + DAY_S))
        in_full = [StepQuery(step) for step in (*map(self._step_of, recent), *new)]
        queries = [*in_full, *map(self._late_data_query, waiting)]
        answers = self._meter_reader.read(database, queries, now, start, warnings)
        steps, rechecked = answers[: len(in_full)], answers[len(in_full) :]
        # A backlog brings more than was missed, such as a start, and reaches into the steps on either side.
        late = [
            entry for entry, step in zip(waiting, rechecked, strict=True) if step.evidence != entry.evidence
        ]
        around = {
            nearby.start: nearby
            for entry in late
            for nearby in self.journal_copy.around(entry)
            if nearby not in recent
        }
        steps += self._read_again(database, list(around.values()), now)
        if any(entry.basis != "metered" for entry in late):
            self._review_due = now
        entries = self._book_changed(steps, [*recent, *around.values()], now)
        return [entry for entry in entries if entry.start >= start]

    def _read_again(self, database: Database, entries: list[Entry], now: int) -> list[StepInputs]:
        """Reads all meters of these entries again, without warnings."""
        queries = [StepQuery(self._step_of(entry)) for entry in entries]
        return self._meter_reader.read(database, queries, now, warn_from=now, warnings=[])

    def _review(self, database: Database, end: int, now: int) -> None:
        """Reads all meters of the late-data window again, for readings that no step was known to lack.

        A review is due once a day. One that runs out of time goes on in the next cycle.
        """
        start = self._journal.recall(REVIEWED_TO)
        if self._is_simulated or (start is None and now < self._review_due):
            return
        if start is None:
            self._review_due = now + REVIEW_EVERY_S
        start = max(start or 0, end - self._late_window_s)
        deadline = self._runtime.monotonic() + LONGEST_REVIEW_S
        while start < end and self._runtime.monotonic() < deadline:
            entries = self.journal_copy.since(start, min(start + DAY_S, end))
            self._book_changed(self._read_again(database, entries, now), entries, now)
            start += DAY_S
        with self._journal.transaction():
            self._journal.remember(REVIEWED_TO, start if start < end else None)

    def _book_changed(self, steps: list[StepInputs], stored: list[Entry], now: int) -> list[Entry]:
        """Books those of the steps that differ from what is stored of them. Returns the changed entries."""
        stored_evidence = {entry.start: entry.evidence for entry in stored}
        changed = {
            step.evidence.start: step
            for step in steps
            if step.evidence != stored_evidence.get(step.evidence.start)
        }
        return self._book_from(min(changed), changed, now) if changed else []

    def _book_from(self, start: int, steps: dict[int, StepInputs], now: int) -> list[Entry]:
        """Books the steps, reprices all from `start` on, and commits that with its points to the journal."""
        before = self.journal_copy.last_before(start)
        booking = book(steps, self.journal_copy.since(start), before, self._terms, Occasion(now))
        with self._journal.transaction():
            for entry in booking.entries:
                self.journal_copy.put(entry)
            self.journal_copy.save_revisions(
                StoredRevision(revision.start, revision.number, with_checksum(revision))
                for revision in booking.revisions
            )
            if self.writes_points:
                self.outbox.add(booking_points(booking, self._terms))
            self.journal_copy.save_terms()
            self.journal_copy.prune()
        for revision in booking.revisions:
            if revision.cause != "earlier step":
                log.info(
                    "step corrected", step=iso(revision.start), revision=revision.number, why=revision.reason
                )
        self._provisional = []
        return booking.entries


def entry_warnings(entries: list[Entry]) -> Iterator[Event]:
    """The warnings for newly booked steps that are gaps, estimates or incomplete."""
    if gaps := [entry for entry in entries if entry.basis == "gap"]:
        yield Event(Code.LEDGER_GAP, f"nothing is known of {_span(gaps)}, so nothing is booked")
    if steps := [entry for entry in entries if entry.estimated]:
        names = dict.fromkeys(name for entry in steps for name in entry.estimated)
        yield Event(
            Code.LEDGER_ESTIMATED, f"{_span(steps)} booked without whole readings of {', '.join(names)}"
        )
    if steps := [entry for entry in entries if entry.unknown]:
        names = dict.fromkeys(name for entry in steps for name in entry.unknown)
        yield Event(
            Code.LEDGER_INCOMPLETE, f"{_span(steps)} booked as if these were zero: {', '.join(names)}"
        )


def _span(entries: list[Entry]) -> str:
    count = "the step" if len(entries) == 1 else f"{len(entries)} steps"
    return f"{count} from {iso(entries[0].start)} to {iso(entries[-1].end)}"
