"""The ledger: the accounts of cost and carbon, with an entry for each step that has ended.

Meter readings become a step's *evidence*. Priced under the step's *terms* (the site file of its time), that
gives an *entry*. A correction appends a *revision*, and a *seal* freezes a period in a hash chain.
docs/ledger.md describes the behaviour. Each line imports only from those above it:

    records/       The stored records: evidence, entry, revision, seal
    booking/       Prices evidence and chains the entries. No I/O
    metering/      Reads meters into evidence
    archive/       The ledger in the database: its points, and reading them back
    replication/   The journal's copy of the recent ledger, and its replication with the database
    ledger.py      `Ledger`, which each cycle calls; beside it commands/, for export, rebook, close and verify
"""
