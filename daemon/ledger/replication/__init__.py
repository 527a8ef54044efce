"""Replicates the ledger between the local journal and the database.

A cycle books into the journal first, which thus serves as a write-ahead log, and then sends the points.
The database may meanwhile have been written by a standby or a command, or restored from a backup.

    journal_copy    The journal's replica of the last days
    ledger_outbox   The transactional outbox of the ledger's points
    repair          Anti-entropy repair: finds what the database has lost, and restores it
    synchroniser    Decides in each cycle which replica must catch up with the other
"""
