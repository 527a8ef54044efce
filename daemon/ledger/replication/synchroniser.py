"""Synchronises the ledger's two replicas, the journal's and the database's. Each repairs the other.

A standby host or `iesd rebook` may have written the database since this journal did. Then the journal adopts
that ledger. If the database has gone back to an earlier state instead, the journal's entries are sent again.
"""

from daemon.database.base import Database
from daemon.database.journal import Journal
from daemon.ledger.archive.reader import Archive, Head
from daemon.ledger.booking.chain import StepInputs
from daemon.ledger.metering.first_step import earliest_period_start, first_metered_step
from daemon.ledger.records.entry import Entry
from daemon.ledger.replication.journal_copy import JournalCopy
from daemon.ledger.replication.ledger_outbox import LedgerOutbox
from daemon.ledger.replication.repair import AntiEntropyRepair
from daemon.runtime import Runtime
from daemon.settings import Settings
from ies_model.core.calendar import iso
from ies_model.events import Code, Event

# Keys of the journal's memory: the database's head, when it was last known.
SEEN_ENTRY = "ledger_seen_entry"
SEEN_NOTICE = "ledger_seen_notice"
SEEN_NOTICE_AT = "ledger_seen_notice_at"

FRESH_S = 1  # after this long, the database's head is read again before a write


class Synchroniser:
    """Compares the database's head with the one last seen, to tell which replica is behind.

    This is optimistic concurrency control: there is no lock between hosts, so the head is checked before each
    write.
    """

    def __init__(
        self, settings: Settings, journal: Journal, copy: JournalCopy, outbox: LedgerOutbox, runtime: Runtime
    ) -> None:
        self._runtime = runtime
        self._settings = settings
        self._journal = journal
        self._copy = copy
        self._outbox = outbox
        self._repair = AntiEntropyRepair(settings.name, journal, copy, outbox)
        self._head_read_at = 0.0  # on the monotonic clock
        self._has_compared = False  # all entries are compared once, for a loss that the head does not show

    def read_head(self, database: Database, now: int) -> Head:
        self._head_read_at = self._runtime.monotonic()
        return Archive(self._settings, database).head(before=self._latest(now))

    def must_adopt(self, head: Head, now: int) -> bool:
        """Whether the journal must take the database's ledger: it has none, a wrong one, or an older one."""
        if self._copy.origin is None or self._is_in_the_future(now):
            return True
        return self._is_foreign(head) and not self._has_gone_back(head)

    def _is_in_the_future(self, now: int) -> bool:
        """Whether the journal is booked beyond the present, after a wrong clock or a mistyped --at.

        A cycle for a past step is something else, and harmless.
        """
        step_s = self._settings.horizon.step_s
        return self._copy.next_start() > now + step_s and now > self._runtime.now() - step_s

    def _seen_entry(self) -> Entry | None:
        text = self._journal.recall(SEEN_ENTRY)
        return Entry.model_validate_json(text) if text else None

    def _has_new_notice(self, head: Head) -> bool:
        """Whether a command has written the ledger since its head was last seen."""
        is_other = head.notice not in (None, self._journal.recall(SEEN_NOTICE))
        return is_other and head.notice_at >= (self._journal.recall(SEEN_NOTICE_AT) or 0)

    def _has_gone_back(self, head: Head) -> bool:
        """Whether the database's head is older than when it was last seen, and has nothing newer."""
        seen = self._seen_entry()
        if seen is None or self._has_new_notice(head):
            return False
        if head.entry is None or (head.entry.start, head.entry.revision) < (seen.start, seen.revision):
            return True
        return head.entry.start == seen.start and head.notice_at < (self._journal.recall(SEEN_NOTICE_AT) or 0)

    def _is_foreign(self, head: Head) -> bool:
        """Whether the database's head is one that this journal neither wrote nor has seen."""
        if self._has_new_notice(head):
            return True
        if head.entry is None or head.entry == self._seen_entry():
            return False
        kept = self._copy.last(before=head.entry.end)
        if not kept and self._copy.last():  # the database is further behind than the journal reaches
            return False
        return kept != [head.entry] and not self._outbox.holds(head.entry)

    def _remember(self, seen: dict[str, object]) -> None:
        """Saves those of the values that have changed."""
        with self._journal.transaction():
            for key, value in seen.items():
                if value != self._journal.recall(key):
                    self._journal.remember(key, value)

    def _remember_head(self, head: Head) -> None:
        entry_text = head.entry and head.entry.model_dump_json()
        self._remember({SEEN_ENTRY: entry_text, SEEN_NOTICE: head.notice, SEEN_NOTICE_AT: head.notice_at})

    def repair(self, database: Database, head: Head, now: int, warnings: list[Event]) -> None:
        """Queues what the database has lost of a ledger that nobody else has written."""
        has_gone_back = self._has_gone_back(head)
        if has_gone_back or not self._has_compared:
            archive = Archive(self._settings, database)
            warnings += self._repair.resend_lost_entries(archive, self._latest(now), has_gone_back)
            self._has_compared = True
        self._remember_head(head)

    def adopt(self, database: Database, head: Head, now: int, warnings: list[Event]) -> dict[int, StepInputs]:
        """Copies into the journal the database's last entries, however old, and what was issued since.

        Returns the steps of the journal that this ledger lacks, or has lost. The caller books them.
        """
        archive = Archive(self._settings, database)
        copy = self._copy
        seen = self._seen_entry()
        former = [] if copy.origin is None or self._is_in_the_future(now) else copy.since(0)
        delivered = self._repair.delivered_steps(former, until=seen.end if seen else 0)
        last = archive.head(before=now).entry
        since = (last.start if last else now) - copy.retention_s
        entries = list(archive.entries(since, last.end)) if last else []
        revisions = archive.stored_revisions(since, last.end) if last else []
        issued = archive.issued(since, now + 1)
        terms = archive.terms()
        losses = archive.losses()
        if last:
            origin = last.end
            warnings.append(
                Event(Code.LEDGER_REBUILT, f"the positions up to {iso(origin)} were read back from the store")
            )
        else:
            earliest = earliest_period_start(self._settings, now)
            first_metered = first_metered_step(self._settings, database, earliest, now)
            origin = min(first_metered, copy.first_issued() or now, *(record.start for record in issued))
        replaced_from = 0 if last else now + 1  # an empty database replaces only what lies in the future
        with self._journal.transaction():
            copy.forget_from(replaced_from, issued_from=now + 1)
            self._outbox.drop(replaced_from)
            for entry in entries:
                copy.put(entry)
            copy.save_revisions(revisions)
            copy.save_losses(losses)
            for stored in issued:
                local = copy.issued_for(stored.start)
                if local is None or local.all_commands[-1].since < stored.all_commands[-1].since:
                    copy.issue(stored)
            copy.terms.add_earlier(terms)
            copy.save_terms()
            copy.open_at(origin)
        self._remember_head(head._replace(entry=last))
        self._has_compared = True
        ended = [entry for entry in former if entry.end <= now]
        return self._repair.lost_steps(ended, delivered, warnings)

    def send(self, database: Database, now: int, warnings: list[Event]) -> bool:
        """Sends the outbox, unless the database's head has changed. Returns whether the points have gone.

        If not, the next cycle sends or drops them.
        """
        if self._runtime.monotonic() > self._head_read_at + FRESH_S:
            head = self.read_head(database, now)
            if self._is_foreign(head) or self._has_gone_back(head):
                return False
        is_sent = self._outbox.send(database, warnings)
        if is_sent and (last := self._copy.last()):
            self._remember({SEEN_ENTRY: last[0].model_dump_json()})
        return is_sent

    def _latest(self, now: int) -> int:
        """The later of this cycle and the clock. Anything beyond was booked by a clock that was ahead."""
        return max(now, int(self._runtime.now()))
