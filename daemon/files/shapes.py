"""Splits a wide table (a column per series) or a long one (a row per value) into series."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daemon.files import words
from daemon.files.layout import BLOCK, FileTable
from daemon.files.names import SeriesColumn
from daemon.files.numbers import is_text, pick_rows
from daemon.files.rows import check_size, listed
from daemon.files.statuses import STATUSES
from daemon.files.time_columns import TimeColumns
from daemon.files.units import header_unit, is_unit, rules_out_power, split_header

Groups = list[NDArray[np.intp]]


def split_series(table: FileTable, times: TimeColumns, notes: list[str]) -> tuple[list[SeriesColumn], Groups]:
    """A column for each series, and the row numbers of each group. A wide table has one group."""
    headers, cells = table.headers, table.columns
    others = [i for i, header in enumerate(headers) if i not in times.positions and (header or any(cells[i]))]
    if "_time" in headers:
        others = [i for i in others if headers[i] not in ("", "result", "table")]
    texts = [i for i in others if is_text(cells[i]) and not words.VALUE.are_all_of(headers[i])]
    labels = [i for i in others if words.LABEL.are_all_of(headers[i]) and (i in texts or _is_id(headers[i]))]
    keys = _key_columns(table, times, labels, texts, [i for i in others if i not in texts])
    if keys:
        notes.append(f"Rows are split into series by {listed(headers[i] for i in keys)}.")
    cells = [_without_tariff(column, times) if i in keys else column for i, column in enumerate(cells)]
    labels = sorted({*keys, *labels, *(i for i in others if words.METER_ID.are_all_of(headers[i]))})
    remarks = [i for i in texts if headers[i] == BLOCK or (keys and cells[i][0].lower() not in STATUSES)]
    values = [i for i in others if i not in labels and i not in remarks]
    numeric = [i for i in values if i not in texts]
    # The labels and units of a row describe its column of values, and not a serial number beside it.
    described = [i for i in numeric if words.VALUE.are_all_of(split_header(headers[i])[0])] or numeric

    rows_by_key: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for row, key in enumerate(zip(*(cells[i] for i in keys), strict=True)):
        rows_by_key[key].append(row)
    rows_by_key = rows_by_key or {(): list(range(len(table.lines)))}
    check_size(0, len(rows_by_key) * len(values), 0)
    columns = []
    for group, (key, rows) in enumerate(rows_by_key.items()):
        names = [name for i in labels if (name := cells[i][rows[0]])]
        for position in values:
            is_only = described == [position]
            header, aliases = _header_and_aliases(headers[position], key, names, is_only)
            units = _unit_cells(table, position, texts, rows) if position in described else []
            group_cells = pick_rows(cells[position], rows) if keys else cells[position]
            columns.append(SeriesColumn(header, aliases, position, group, group_cells, units))
    return columns, [np.array(rows) for rows in rows_by_key.values()]


def _is_id(header: str) -> bool:
    return words.plain_words(header).split()[-1:] == ["id"]


def _key_columns(
    table: FileTable, times: TimeColumns, labels: list[int], texts: list[int], numeric: list[int]
) -> list[int]:
    """The columns that tell series apart: those known by name, then any that explain repeated times."""
    keys = [i for i in labels if len(set(table.columns[i])) > 1]
    stamps = times.stamps
    frame = pd.DataFrame({"wall": stamps.wall, "zone": stamps.zones, "since": times.since_midnight})

    def duplicates(positions: list[int]) -> int:
        return int(frame.assign(**{str(i): table.columns[i] for i in positions}).duplicated().sum())

    # A clock change repeats an hour, and a quality flag may differ between the two. That is no series.
    repeated = frame["wall"][frame.duplicated()]
    if repeated.dt.hour.nunique() <= 2 and 4 * len(repeated) < len(frame):
        return keys

    def is_meter_number(i: int) -> bool:
        name, unit = split_header(table.headers[i])
        is_last_value = i == numeric[-1] and not words.METER_ID.are_all_of(name)
        holds_values = unit or words.VALUE.are_all_of(name) or is_last_value
        is_whole = not holds_values and all(map(str.isdigit, table.columns[i]))
        return _is_id(table.headers[i]) or (is_whole and 10 * duplicates([*keys, i]) < duplicates(keys))

    repetitive = [i for i in numeric if 2 * len(set(table.columns[i])) <= len(frame)]
    texts = [i for i in texts if table.headers[i] != BLOCK]
    while (left := duplicates(keys)) and (candidates := [*texts, *filter(is_meter_number, repetitive)]):
        key = min(
            candidates, key=lambda i: (duplicates([*keys, i]), i in numeric, len(set(table.columns[i])), i)
        )
        if duplicates([*keys, key]) > 0.9 * left:
            break
        keys.append(key)
    if BLOCK in table.headers:
        # Exports that overlap mostly agree there. The blocks of different meters do not.
        block = table.headers.index(BLOCK)
        shared = duplicates(keys) - duplicates([*keys, block])
        agreeing = duplicates([*keys, *numeric]) - duplicates([*keys, *numeric, block])
        if 4 * shared >= len(frame) and 10 * agreeing < 9 * shared:
            keys.append(block)
    return sorted(keys)


def _without_tariff(labels: Sequence[str], times: TimeColumns) -> Sequence[str]:
    """Merge labels such as "Offtake Day" and "Offtake Night" into one, if their intervals take turns."""
    if np.isnat(times.stamps.ends).any():
        return labels  # readings at instants may be those of two counters
    parts = {label: label.rpartition(" ") for label in set(labels)}
    stems = {
        label: stem for label, (stem, _, last) in parts.items() if stem and words.TARIFF.are_all_of(last)
    }
    joined = [stems.get(label, label) for label in labels]
    before, after = (pd.DataFrame({"wall": times.stamps.wall, "label": each}) for each in (labels, joined))
    return joined if after.duplicated().sum() == before.duplicated().sum() else labels


def _header_and_aliases(
    header: str, key: tuple[str, ...], labels: list[str], is_only: bool
) -> tuple[str, tuple[str, ...]]:
    """The header and aliases of one group's column. A sole value column takes each label as an alias."""
    name, unit = split_header(header)
    if not is_only:
        return " ".join(part for part in (*key, header) if part), (header,)
    if not key and not words.VALUE.are_all_of(name):
        return header, ()  # it has a name of its own
    suffix = f" ({unit})" if unit else ""
    aliases = (
        header,
        *(text + suffix for label in labels for text in (label, label.removeprefix("sensor."))),
    )
    parts = key or labels
    return (" ".join(filter(None, parts)) + suffix if any(parts) else header), aliases


def _unit_cells(table: FileTable, position: int, texts: list[int], rows: list[int]) -> list[str]:
    """The unit that another column gives each row: under "Unit", or in a label such as "Import (kWh)"."""
    header = table.headers[position]
    if split_header(header)[1] or rules_out_power(header):
        return []
    named = [i for i in texts if words.UNIT.are_all_of(table.headers[i])]
    if len(named) > 1:
        follows_values = not is_text(table.columns[named[0] - 1]) and named[0] > 0
        named = [i for i in named if i == position + (1 if follows_values else -1)]
    written = [table.columns[named[0]][row] for row in rows] if named else []
    if any(map(is_unit, set(written))):  # "Unit" may also name a machine
        return written
    for other in texts:
        label = table.columns[other][rows[0]]
        is_label = all(table.columns[other][row] == label for row in rows)
        # "W" alone is a unit where Home Assistant names a measurement, but elsewhere a quality flag.
        may_be_unit = len(label) > 1 or table.headers[other] in ("_measurement", "name")
        if is_label and may_be_unit and header_unit(label):
            return [split_header(label)[1]] * len(rows)
    return []
