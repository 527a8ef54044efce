"""Decides which steps to book and which to read again."""

import time
from collections.abc import Collection, Iterator, Sequence

from daemon.ledger.book import Book
from daemon.ledger.entry import Entry, Evidence, Positions
from daemon.ledger.issued import Command, Issued, known
from daemon.ledger.meters import Meters
from daemon.ledger.origin import first_metered_step, stored_ledger
from daemon.ledger.pricing import Pricing
from daemon.ledger.reporting import entry_points, entry_warnings
from daemon.settings import Settings
from daemon.stores.base import Points, Store
from daemon.stores.journal import Journal
from ies_model.accounts import with_derived
from ies_model.core.calendar import DAY_S, iso
from ies_model.core.window import Window
from ies_model.operation import Step, as_fields, step_of
from ies_model.state import DeviceState, State

ORIGIN = "ledger_origin"
RATE_S = 7 * DAY_S
REREAD_STEPS = 2  # their last readings may have been on their way when they were booked
LONGEST_CATCH_UP_S = 30  # in one cycle, since the setpoint waits


class Ledger:
    def __init__(self, settings: Settings, journal: Journal) -> None:
        self._settings, self._journal = settings, journal
        self.book, self._meters, self._pricing = Book(journal), Meters(settings), Pricing(settings)
        self._late_s = settings.inputs.late_meter_days * DAY_S
        self._kept_s = max(self._late_s, RATE_S) + DAY_S
        self._provisional: list[Entry] = []  # steps that could not be read yet; never stored

    def start_at(self, start: int) -> None:
        """Opens a new ledger at this step, whatever the store holds."""
        with self._journal.transaction():
            self._journal.remember(ORIGIN, start)

    def issue(self, window: Window, step: Step, now: int) -> None:
        """Notes a decision for the window's first step. The caller holds the journal's transaction."""
        settings, first, start = self._settings, window.step(0, window.state), int(window.times[0])
        told = {} if settings.advisory else step_of(with_derived(settings, as_fields([step]), first), 0)
        earlier = self.book.issued_for(start)
        commands = earlier.all_commands if earlier and earlier.start == start else []
        since = start + window.elapsed_s if window.elapsed_s or not commands else now
        since = min(since, start + window.step_s - 1)
        commands = [own for own in commands if own.since < since]
        issued = Issued.of(settings, first, [*commands, Command(since=since, quantities=known(told))], None)
        self.book.issue(issued)
        record = {"issued": issued.model_dump_json()}
        self._journal.queue([Points.one("ledger", {"site": settings.name}, start, record)])

    def update(self, store: Store, now: int, warnings: list[str]) -> None:
        """Books the steps that have ended, a day at a time, and corrects those with new readings."""
        if self._journal.recall(ORIGIN) is None or self._is_in_the_future(now):
            self._open(store, now, warnings)
        deadline, booked = time.monotonic() + LONGEST_CATCH_UP_S, []
        try:
            booked += self._book_next(store, now, self._waiting(), warnings)
            while self._next_start() < self._settings.step_start(now):
                if time.monotonic() > deadline:
                    warnings.append(
                        f"ledger_behind: booked up to {iso(self._next_start())}; the next cycle goes on"
                    )
                    break
                booked += self._book_next(store, now, [], warnings)
        finally:
            warnings += entry_warnings(booked)

    def _is_in_the_future(self, now: int) -> bool:
        """After a wrong clock or a mistyped --at. A cycle for a past step is something else, and harmless."""
        step_s = self._settings.horizon.step_s
        return self._next_start() > now + step_s and now > time.time() - step_s

    def _open(self, store: Store, now: int, warnings: list[str]) -> None:
        entries, issued = stored_ledger(self._settings, store, self._kept_s, now)
        if entries:
            start = entries[-1].evidence.end
            warnings.append(f"ledger_rebuilt: the positions up to {iso(start)} were read back from the store")
        else:
            earlier = [own.start for own in issued] + [self.book.first_issued() or now]
            start = min(first_metered_step(self._settings, store, now), *earlier)
        with self._journal.transaction():
            self.book.forget_from(now + 1)
            for entry in entries:
                self.book.put(entry)
            for own in issued:
                if self.book.issued_for(own.start) is None:
                    self.book.issue(own)
            self._journal.remember(ORIGIN, start)

    def _next_start(self) -> int:
        last = self.book.last()
        return last[0].evidence.end if last else int(self._journal.recall(ORIGIN))

    def _steps(self, start: int, end: int) -> Iterator[Evidence]:
        while start < end:
            step_end = self._settings.step_start(start) + self._settings.horizon.step_s
            yield Evidence(start=start, end=step_end, issued=self.book.issued_for(start))
            start = step_end

    def _waiting(self) -> list[Entry]:
        """The steps that still wait for readings."""
        return self.book.awaiting(self._next_start() - self._late_s, self._next_start())

    def _keys_for(self, entry: Entry) -> set[str]:
        """What to ask for again. For a step that is not metered, other meters may settle what one cannot."""
        unread = self._meters.all.keys() - entry.evidence.readings.keys()
        return {*entry.awaited, *(unread if entry.basis != "metered" else ())}

    def _changed(
        self, store: Store, steps: list[Evidence], late: list[Entry], now: int, warnings: list[str]
    ) -> dict[int, Evidence]:
        """Reads all of `steps`, and what the late ones wait for. Returns those that are new or differ."""
        start, every = self._next_start(), self._meters.all
        known = {step.start: step for step in (*(entry.evidence for entry in late), *steps)}
        wanted: dict[int, Collection[str]] = {entry.evidence.start: self._keys_for(entry) for entry in late}
        wanted |= {step.start: every for step in steps}
        read = self._meters.read(store, known, wanted, now, start, warnings)
        # A backlog brings more than was missed, such as a start, and reaches into the steps on either side.
        around = {
            own.evidence.start: own.evidence
            for entry in late
            if read[entry.evidence.start].readings != entry.evidence.readings
            for own in (entry, *self.book.beside(entry.evidence))
        }
        if any(wanted.get(at) is not every for at in around):
            known |= around
            read = self._meters.read(
                store, known, wanted | dict.fromkeys(around, every), now, start, warnings
            )
        return {at: step for at, step in read.items() if at >= start or step != known[at]}

    def _book_next(self, store: Store, now: int, late: list[Entry], warnings: list[str]) -> list[Entry]:
        """Returns the entries that are new."""
        start, this_step = self._next_start(), self._settings.step_start(now)
        steps = [entry.evidence for entry in self.book.last(REREAD_STEPS) if entry.evidence.end <= this_step]
        steps += self._steps(start, min(this_step, start + DAY_S))
        if start > this_step or not steps:  # a cycle for a past step must not unbook what came later
            return []
        changed = self._changed(store, steps, late, now, warnings)
        if not changed:
            return []
        old = {entry.evidence.start: entry for entry in self.book.since(min(changed))}
        evidence = {at: entry.evidence for at, entry in old.items()} | changed
        before = self.book.last(before=min(changed))
        opening = old[min(changed)].opening if min(changed) in old else None
        entries = self._priced([evidence[at] for at in sorted(evidence)], before, old, opening)
        fresh = [entry for entry in entries if entry != old.get(entry.evidence.start)]
        with self._journal.transaction():
            for entry in fresh:
                self.book.put(entry)
            self._journal.queue([points for entry in fresh for points in entry_points(self._settings, entry)])
            self.book.forget(entries[-1].evidence.end - self._kept_s)
        self._provisional = []
        return [entry for entry in entries if entry.evidence.start >= start]

    def _priced(
        self,
        steps: Sequence[Evidence],
        before: list[Entry],
        old: dict[int, Entry],
        opening: Positions | None = None,
    ) -> list[Entry]:
        positions = opening or (before[-1].closing if before else Positions())
        series, entries = before[-1].series if before else {}, []
        for step in steps:
            entries.append(self._pricing.entry(step, positions, series, old.get(step.start)))
            positions, series = entries[-1].closing, entries[-1].series or series
        return entries

    def state(
        self,
        devices: dict[str, DeviceState],
        now: int,
        planned_rates: tuple[float, float],
        warnings: list[str],
    ) -> State:
        """The devices' state with the positions at this step's start.

        Steps that cannot be read yet count as they were issued, and are booked once they can be read.
        """
        start = self._settings.step_start(now)
        origin = self._journal.recall(ORIGIN)
        if origin is None:
            warnings.append("ledger_unknown: the store has not been read yet, so positions count from zero")
        self._provisional = [entry for entry in self._provisional if entry.evidence.end <= start]
        last = self._provisional[-1:] or self.book.last(before=start)
        unbooked_from = last[0].evidence.end if last else origin or self.book.first_issued() or start
        issued = [step for step in self._steps(max(unbooked_from, start - 62 * DAY_S), start) if step.issued]
        self._provisional += self._priced(issued, last, {})
        last = self._provisional[-1:] or last
        positions = last[0].closing if last else Positions()
        carried = positions.carried_into(self._settings, self._settings.window(start, 1, {}, State()))
        hours, net_kg, certificates = self.book.totals(start - RATE_S, start)
        return carried.as_state(devices, (net_kg / hours, certificates / hours) if hours else planned_rates)
