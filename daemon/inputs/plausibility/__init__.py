"""Plausibility checks: finds wrong units in a site file and its series (docs/files.md).

A price per MWh or a load in W still gives an optimal plan, but of another plant. The checks look for such
factors of 100 or 1,000, and name the likely unit and the remedy.

- `checks` runs them on a file's series, and only warns. `screening` runs them in each cycle, and also drops
  values that have jumped to another unit.
- `keys` checks each key against its usual range, and `currencies` scales the ranges of money.
- `plant` checks loads, renewables and storage against the plant's ratings.
- `jumps` finds a series that changes its unit on the way.
- `base` holds what they share.
"""
