"""The ledger's records. They are stored as JSON, so a key never changes its name or its meaning.

issued            The setpoints and forecasts of a step
evidence          What is known of a step: its readings, and what was issued
positions         The running totals that each step hands to the next
entry             A booked step: its evidence, amounts and positions
revision          A correction of an entry; revisions are append-only
seal              A closed period, linked to the one before in a hash chain
loss              A span of steps that the database lost
figures           Sums and differences of an entry's amounts
checksums         The checksum inside each stored record
device_identity   Recognises a device after it has been renamed
"""
