"""Keeps the journal in step with the store, which holds the ledger that counts.

A standby host or `iesd rebook` may have written it since this journal did. Then the journal gives way.
"""

import time

from daemon.ledger.archive import Archive, Head
from daemon.ledger.book import Book
from daemon.ledger.delivery import Delivery
from daemon.ledger.entry import Entry
from daemon.ledger.origin import earliest_period_start, first_metered_step
from daemon.settings import Settings
from daemon.stores.base import Store
from daemon.stores.journal import Journal
from ies_model.core.calendar import iso

# Keys of the journal's memory: the store's head, when it was last known.
SEEN_ENTRY, SEEN_NOTICE = "ledger_seen_entry", "ledger_seen_notice"
FRESH_S = 1  # after this long, the store is looked at again before it is written


class Following:
    def __init__(self, settings: Settings, journal: Journal, book: Book, delivery: Delivery) -> None:
        self._settings, self._journal, self._book, self._delivery = settings, journal, book, delivery
        self._looked_at = 0.0

    def look(self, store: Store, now: int) -> Head:
        """What lies beyond both this cycle and the clock was booked by a clock that was ahead."""
        self._looked_at = time.monotonic()
        return Archive(self._settings, store).head(before=max(now, int(time.time())))

    def must_adopt(self, head: Head, now: int) -> bool:
        return self._book.origin is None or self._is_in_the_future(now) or self._is_foreign(head)

    def _is_in_the_future(self, now: int) -> bool:
        """After a wrong clock or a mistyped --at. A cycle for a past step is something else, and harmless."""
        step_s = self._settings.horizon.step_s
        return self._book.next_start() > now + step_s and now > time.time() - step_s

    def _is_foreign(self, head: Head) -> bool:
        if head.notice not in (None, self._journal.recall(SEEN_NOTICE)):
            return True
        if head.entry is None or head.entry.model_dump_json() == self._journal.recall(SEEN_ENTRY):
            return False
        own = self._book.last(before=head.entry.end)
        if not own and self._book.last():  # the store is further behind than the journal reaches
            return False
        return own != [head.entry] and not self._delivery.holds(head.entry)

    def saw(self, entry: Entry | None) -> None:
        """Notes the store's last entry as one that this journal knows."""
        if entry and (text := entry.model_dump_json()) != self._journal.recall(SEEN_ENTRY):
            with self._journal.transaction():
                self._journal.remember(SEEN_ENTRY, text)

    def adopt(self, store: Store, head: Head, now: int, warnings: list[str]) -> None:
        """Takes the store's last entries, however long ago they end, and what has been issued since."""
        archive, book = Archive(self._settings, store), self._book
        last = archive.head(before=now).entry
        since = (last.start if last else now) - book.kept_s
        entries = list(archive.entries(since, last.end)) if last else []
        issued, terms = archive.issued(since, now + 1), archive.terms()
        if last:
            origin = last.end
            warnings.append(
                f"ledger_rebuilt: the positions up to {iso(origin)} were read back from the store"
            )
        else:
            earliest = earliest_period_start(self._settings, now)
            first_metered = first_metered_step(self._settings, store, earliest, now)
            origin = min(first_metered, book.first_issued() or now, *(own.start for own in issued))
        with self._journal.transaction():
            book.forget_from(0 if last else now + 1, issued_from=now + 1)
            self._delivery.drop(0 if last else now + 1)
            for entry in entries:
                book.put(entry)
            for stored in issued:
                own = book.issued_for(stored.start)
                if own is None or own.all_commands[-1].since < stored.all_commands[-1].since:
                    book.issue(stored)
            book.terms.add_earlier(terms)
            book.keep_terms()
            book.open_at(origin)
            self._journal.remember(SEEN_NOTICE, head.notice)
        self.saw(last)

    def send(self, store: Store, now: int, warnings: list[str]) -> bool:
        """Returns whether the ledger's points have gone. If not, the next cycle sends or drops them."""
        if time.monotonic() > self._looked_at + FRESH_S and self._is_foreign(self.look(store, now)):
            return False
        if is_sent := self._delivery.send(store, warnings):
            self.saw(next(iter(self._book.last()), None))
        return is_sent
