"""The ledger's recent entries, kept in the journal. The store holds all of them."""

from daemon.ledger.entry import Entry, Evidence, Issued
from daemon.stores.journal import Journal
from ies_model.core.calendar import HOUR_S


class Book:
    def __init__(self, journal: Journal) -> None:
        self._journal, self._database = journal, journal.database

    def _entries(self, condition: str, *values: float) -> list[Entry]:
        rows = self._database.execute(f"SELECT content FROM ledger WHERE {condition}", values)
        return [Entry.model_validate_json(content) for (content,) in rows]

    def last(self, count: int = 1, before: int = 2**62) -> list[Entry]:
        return self._entries("time < ? ORDER BY time DESC LIMIT ?", before, count)[::-1]

    def since(self, start: int) -> list[Entry]:
        return self._entries("time >= ? ORDER BY time", start)

    def beside(self, step: Evidence) -> list[Entry]:
        """The entries before and after a step."""
        return self.last(before=step.start) + self._entries("time = ?", step.end)

    def awaiting(self, start: int, end: int) -> list[Entry]:
        return self._entries("awaiting AND time >= ? AND time < ? ORDER BY time", start, end)

    def totals(self, start: int, end: int) -> tuple[float, float, float]:
        """Hours booked, net kg and certificate surplus."""
        row = self._database.execute(
            "SELECT total(hours), total(net_kg), total(certificates) FROM ledger "
            "WHERE time >= ? AND time < ?",
            (start, end),
        ).fetchone()
        return row[0], row[1], row[2]

    def put(self, entry: Entry) -> None:
        row = (entry.evidence.start, entry.model_dump_json(), bool(entry.awaited), *entry.totals)
        self._database.execute("INSERT OR REPLACE INTO ledger VALUES (?, ?, ?, ?, ?, ?)", row)

    def forget(self, before: int) -> None:
        self._database.execute("DELETE FROM ledger WHERE time < ?", [before])
        self._journal.forget("issued", before)

    def forget_from(self, start: int) -> None:
        for table in ("ledger", "issued"):
            self._database.execute(f"DELETE FROM {table} WHERE time >= ?", [start])

    def issue(self, issued: Issued) -> None:
        self._journal.append("issued", issued.start, issued.model_dump())

    def issued_for(self, start: int) -> Issued | None:
        """The step length may have changed since, so it is the last one that covers this time."""
        recent = [
            Issued.model_validate(own)
            for own in self._journal.between("issued", start - HOUR_S + 1, start + 1)
        ]
        return next((issued for issued in reversed(recent) if issued.end > start), None)

    def first_issued(self) -> int | None:
        first: int | None = self._database.execute("SELECT min(time) FROM issued").fetchone()[0]
        return first
