"""The transactional outbox of the ledger's points.

They do not go through the general `Outbox`, which sends whenever it can. They may be written only just after
a read of the database's head has shown that nobody else has written the ledger.
"""

import json

from daemon.database.base import FOREVER, Database, DatabaseError, ExpiredError, Points, RejectedError
from daemon.database.journal import Journal
from daemon.ledger.archive.points import SERIES
from daemon.ledger.records.entry import Entry
from ies_model.core.calendar import iso
from ies_model.events import Code, Event

UNSENT = "ledger_unsent"  # the key of the queue in the journal's memory
MOST_UNSENT_MB = 20  # each cycle reads and writes all of them


class LedgerOutbox:
    """Queues the ledger's points in the transaction that books them, and sends them later.

    Points that the database refuses stay in the queue as dead letters, and are retried with each `send`. All
    methods but `send` run in the caller's transaction.
    """

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self.dead_letters = 0  # batches, each of one step and one measurement, refused in the last send

    @property
    def _unsent(self) -> list[Points]:
        return [Points(*series) for series in self._journal.recall(UNSENT) or []]

    def add(self, points: list[Points]) -> None:
        self._journal.remember(UNSENT, self._unsent + points)

    def migrate_from_general_outbox(self) -> None:
        """Moves here the entries that a state folder of format 1 may hold in the general outbox."""
        connection = self._journal.connection
        for number, content in connection.execute("SELECT id, points FROM outbox ORDER BY id").fetchall():
            points = [Points(*series) for series in json.loads(content)]
            if any("entry" in series.fields for series in points):
                self.add(points)
                connection.execute("DELETE FROM outbox WHERE id = ?", [number])

    def drop(self, start: int = -FOREVER) -> None:
        """Drops the queued points from this time on."""
        self._journal.remember(UNSENT, [series for series in self._unsent if series.times[0] < start])

    @property
    def is_full(self) -> bool:
        """Whether the queue is over its limit. Booking then pauses (backpressure), which loses nothing."""
        return self._journal.size_of(UNSENT) > MOST_UNSENT_MB * 1e6

    @property
    def waiting_steps(self) -> set[int]:
        """The starts of the steps whose entries wait to be sent."""
        return {series.times[0] for series in self._unsent if "entry" in series.fields}

    def holds(self, entry: Entry) -> bool:
        """Whether this entry is queued. The database may have it too, from a write that failed halfway."""
        texts = (series.fields["entry"][0] for series in self._unsent if "entry" in series.fields)
        return any(Entry.model_validate_json(str(text)) == entry for text in texts)

    def send(self, database: Database, warnings: list[Event]) -> bool:
        """Sends the queue, and returns whether the database could be written.

        A point that is sent twice only overwrites itself.
        """
        if not (points := self._unsent):
            self.dead_letters = 0
            return True
        try:
            refused = _write(database, points, warnings)
        except DatabaseError as error:
            warnings.append(Event(Code.STORE_UNWRITABLE, f"the ledger's points wait in the journal: {error}"))
            return False
        with self._journal.transaction():
            self._journal.remember(UNSENT, refused)
            if self.is_full and (derived := [series for series in refused if series.measurement in SERIES]):
                refused = [series for series in refused if series.measurement not in SERIES]
                self._journal.remember(UNSENT, refused)
                warnings.append(_dropped(derived))
        self.dead_letters = len({(series.measurement, series.times[0]) for series in refused})
        return True


def _dropped(points: list[Points]) -> Event:
    """The warning for refused series that are given up, so that booking can go on."""
    measurements = ", ".join(dict.fromkeys(series.measurement for series in points))
    return Event(
        Code.BATCH_SET_ASIDE,
        f"the refused points of {measurements} since {iso(points[0].times[0])} are dropped, "
        f"to stay under {MOST_UNSENT_MB} MB; `iesd rebook` writes them again from the ledger's entries",
    )


def _write(database: Database, points: list[Points], warnings: list[Event]) -> list[Points]:
    """Writes the points, by measurement after a refusal. Returns the refused ones that are worth a retry."""
    try:
        database.write(points)
    except RejectedError as error:
        measurements = list(dict.fromkeys(series.measurement for series in points))
        if len(measurements) > 1:
            parts = [[series for series in points if series.measurement == name] for name in measurements]
            return [series for part in parts for series in _write(database, part, warnings)]
        is_kept = not isinstance(error, ExpiredError)
        fate = "it is tried again in each cycle" if is_kept else "it is not tried again"
        warnings.append(
            Event(Code.BATCH_SET_ASIDE, f"the store refuses {measurements[0]}, and {fate}: {error}")
        )
        return points if is_kept else []
    return []
