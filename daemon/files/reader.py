"""The one reader for time-series files.

The steps: rows (`delimited`, `workbook`), a table (`layout`), its stamps (`time_columns`) and columns
(`shapes`), their names (`names`), intervals in UTC (`timeline`), and values in kW (`numbers`, `quantities`).
"""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daemon.files import delimited, workbook
from daemon.files.layout import Table, find_table
from daemon.files.names import Column, choose, own_name
from daemon.files.numbers import decimal_marks, is_number, parse_numbers
from daemon.files.options import ReadOptions
from daemon.files.quantities import apply_unit, to_series
from daemon.files.rows import MAX_FILE_MB, check_size, listed, quoted
from daemon.files.shapes import split_series, unfold_days
from daemon.files.text import read_bytes
from daemon.files.time_columns import read_times
from daemon.files.timeline import Timeline, build_timeline
from daemon.files.units import Unit, is_no_power, split_header, title_unit
from daemon.files.zones import choose_zone
from ies_model.errors import InputError

_DEFAULTS = ReadOptions()


@dataclass(frozen=True)
class SeriesFile:
    frame: pd.DataFrame  # a float column a series, by interval start in UTC; power is in kW
    notes: list[str]  # what was understood, for the user to check


def read_series(
    path: Path, *, timezone: str, wanted: Collection[str], options: ReadOptions = _DEFAULTS
) -> SeriesFile:
    """Reads a CSV or xlsx file. `timezone` is the site's, and `wanted` are the series that the site uses."""
    notes: list[str] = []
    try:
        data = read_bytes(path, MAX_FILE_MB)
        if workbook.is_workbook(data):
            rows, separator = workbook.read_rows(data, options, notes), None
        else:
            rows, separator = delimited.read_rows(data, options.encoding, notes)
        table = find_table(rows, [*wanted, *options.columns.values()], options.time_columns, notes)
        del data, rows  # a large file would be held three times over
        frame = _TableReader(unfold_days(table, notes), separator, timezone, options, notes).read(wanted)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return SeriesFile(frame, list(dict.fromkeys(notes)))


class _TableReader:
    """Holds what the columns of one table share."""

    def __init__(
        self, table: Table, separator: str | None, timezone: str, options: ReadOptions, notes: list[str]
    ) -> None:
        self.options, self.notes = options, notes
        self.times = read_times(table, options, notes)
        self.zone = choose_zone(options.timezone, self.times.header, table.titles, timezone)
        self.columns, self.groups = split_series(table, self.times, notes)
        self.title_unit = title_unit(table.titles)
        self.timelines: dict[int, Timeline] = {}
        samples = (column.cells[:: len(column.cells) // 500 + 1] for column in self.columns)
        marks = decimal_marks(cell for sample in samples for cell in sample)
        self.usual_mark = next(iter(marks)) if len(marks) == 1 else None
        if not marks and separator == ",":
            # Where commas part the cells and none is inside a number, the point is the decimal mark.
            has_comma = any("," in cell and is_number(cell) for c in self.columns for cell in c.cells)
            self.usual_mark = None if has_comma else "point"
        if (options.decimal or self.usual_mark) == "comma":
            notes.append("The decimal mark is a comma.")

    def read(self, wanted: Collection[str]) -> pd.DataFrame:
        named = choose(self.columns, wanted, self.options.columns)
        series: dict[str, pd.Series[float]] = {}
        ignored, problems = [], []
        settled = {*self.options.units, *self.options.counters, *self.options.per_interval}
        for column in self.columns:
            if names := [name for name, chosen in named.items() if chosen is column]:
                series.update({name: self._read_column(name, column) for name in names})
            elif self.options.columns or not any(map(is_number, column.cells)):
                ignored.append(column.header)
            else:
                name = own_name(column, {*series, *named, *wanted})
                try:
                    series[name] = self._read_column(name, column)
                except InputError as error:
                    if name in settled:
                        raise
                    problems.append(error)  # nobody asked for this column, so it need not stop the others
        if not series:
            raise (
                problems[0]
                if problems
                else InputError(f"has no numbers in {listed(ignored) or 'any column'}")
            )
        if unused := settled - series.keys():
            raise InputError(
                f"--unit, --counter or --per-interval names {listed(sorted(unused))}, "
                f"but the series are {listed(series)}; name a column with --column"
            )
        self.notes.extend(f"Ignored {problem}." for problem in problems)
        if ignored:
            self.notes.append(f"Ignored {listed(ignored)}.")
        return _join(series)

    def _read_column(self, name: str, column: Column) -> "pd.Series[float]":
        timeline, rows = self._timeline(column.group), self.groups[column.group]
        lines = self.times.stamps.lines[rows].tolist()
        notes = [] if column.header == name else [f"{name} is column {quoted(column.header)}."]
        try:
            values, cell_units = parse_numbers(column.cells, lines, self.options.decimal, self.usual_mark)
            values, unit = apply_unit(name, column, values, cell_units, self.options, notes)
            is_bare = not (unit or any(cell_units) or column.unit_cells or split_header(column.header)[1])
            if is_bare and name not in self.options.units and not is_no_power(column.header):
                unit = self._unit_from_title(name)
                values = values * (unit.factor if unit else 1)
            if unit and unit.is_energy and _is_coarser(known := ~np.isnan(values)):
                notes.append(f"{name} has longer intervals than the table; its empty rows are left out.")
                values, is_empty = values[known], ~known[known]
                timeline = build_timeline(
                    self.times, rows[known], is_empty, self.zone, self.options.stamps, notes
                )
            series = to_series(name, column.header, values, unit, timeline, self.options, notes)
        except InputError as error:
            raise InputError(f"column {quoted(column.header)}: {error}") from None
        self.notes.extend(notes)
        return series

    def _unit_from_title(self, name: str) -> Unit | None:
        unit = self.title_unit
        if unit is None:
            self.notes.append(
                "Columns with no unit are left as they are, so power must be in kW; see --unit."
            )
        elif (
            unit.name != "kW" and len({c.position for c in self.columns if any(map(is_number, c.cells))}) > 1
        ):
            raise InputError(
                f"the title speaks of {unit.name}; give --unit {name}={unit.name} if that is this "
                f"column's unit, or --unit {name}=none"
            )
        return unit

    def _timeline(self, group: int) -> Timeline:
        if group not in self.timelines:
            columns = [column.cells for column in self.columns if column.group == group]
            is_empty = np.array([not any(map(is_number, row)) for row in zip(*columns, strict=True)])
            self.timelines[group] = build_timeline(
                self.times, self.groups[group], is_empty, self.zone, self.options.stamps, self.notes
            )
        return self.timelines[group]


def _is_coarser(known: NDArray[np.bool_]) -> bool:
    """Whether values come every so many rows, as hourly sums do in a table of quarter-hours."""
    gaps = np.diff(np.flatnonzero(known))
    return bool(len(gaps) >= 3 and gaps.min() > 1 and (gaps == np.median(gaps)).mean() > 0.9)


def _join(series: "dict[str, pd.Series[float]]") -> pd.DataFrame:
    times = np.unique(np.concatenate([values.index.to_numpy("datetime64[us]") for values in series.values()]))
    check_size(len(times), len(series), len(times) * len(series))
    index = pd.DatetimeIndex(times, name="time")
    frame = pd.DataFrame({name: values.reindex(index) for name, values in series.items()}, dtype=float)
    return frame.tz_localize("UTC")
