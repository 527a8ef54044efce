"""Reads time series from users' CSV files and workbooks. `reader.read_series` runs these stages:

1. Bytes to rows of text: `text`, `delimited`, `workbook`, `nem12`, `rows`.
2. Rows to a table: `header`, `layout`, `side_by_side`; `bulk` is the fast path for large files.
3. A row per day to a row per interval: `slots`, `days`.
4. Time columns to wall-clock timestamps: `time_columns`, `stamps`.
5. Other columns to named series: `flags`, `shapes`, `names`.
6. Timestamps to intervals in UTC: `timeline`, `zones`, `lengths`.
7. Cells to numbers, and power or energy to kW: `numbers`, `statuses`, `units`, `quantities`, `counters`.
8. Warnings of an implausible result: `checks`.

`options` holds the command-line flags and `words` the header keywords. A stage appends what it assumed to
`notes`, for the user to check. If in doubt, it raises an `AmbiguityError`, whose options `advice` tries.
"""
