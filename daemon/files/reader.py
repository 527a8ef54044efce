"""The one reader for time-series files.

The steps: rows (`delimited`, `workbook`, `nem12`), a table (`layout`, `days`), its stamps (`time_columns`)
and columns (`flags`, `shapes`), their names (`names`), intervals in UTC (`timeline`), and values in kW
(`numbers`, `quantities`).
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daemon.files import nem12, words
from daemon.files.bulk import Source, plain_table
from daemon.files.days import unfold_days
from daemon.files.delimited import Delimited
from daemon.files.flags import without_invalid
from daemon.files.layout import BLOCK, Table, find_table
from daemon.files.lengths import HOUR, usual_step
from daemon.files.names import Column, choose, own_name
from daemon.files.numbers import Numbers, decimal_marks, is_number, parse_numbers
from daemon.files.options import ReadOptions
from daemon.files.quantities import apply_unit, both_readings, to_series
from daemon.files.rows import MAX_FILE_MB, by_shape, check_size, listed, quoted
from daemon.files.shapes import split_series
from daemon.files.statuses import STATUSES
from daemon.files.text import read_bytes
from daemon.files.time_columns import read_times
from daemon.files.timeline import Timeline, build_timeline
from daemon.files.units import Unit, is_no_power, split_header, title_unit
from daemon.files.workbook import is_workbook, open_sheet
from daemon.files.zones import Filling, choose_zone
from ies_model.errors import InputError

_DEFAULTS = ReadOptions()


@dataclass(frozen=True)
class SeriesFile:
    frame: pd.DataFrame  # a float column a series, by interval start in UTC; power is in kW
    notes: list[str]  # what was understood, for the user to check
    units: dict[str, str]  # as written, for the series that were not converted, such as EUR/MWh


def read_series(
    path: Path,
    *,
    timezone: str,
    wanted: Collection[str],
    options: ReadOptions = _DEFAULTS,
    statuses: Collection[str] = (),
) -> SeriesFile:
    """Reads a CSV file or a workbook.

    `timezone` is the site's, and `wanted` are the series that it uses. Those in `statuses` may be words.
    """
    notes: list[str] = []
    try:
        sought = [*wanted, *options.columns.values()]
        table, separator = _read_table(read_bytes(path, MAX_FILE_MB), sought, options, notes)
        if table.headers == nem12.HEADER:
            options = replace(options, time_columns=())  # the format says where its times are
        reader = _TableReader(unfold_days(table, sought, notes), separator, timezone, options, notes)
        frame = reader.read(wanted, statuses)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return SeriesFile(frame, list(dict.fromkeys(notes)), reader.units)


def _read_table(
    data: bytes, sought: list[str], options: ReadOptions, notes: list[str]
) -> tuple[Table, str | None]:
    """The table, and what separates its cells."""
    source: Source = (
        open_sheet(data, options, notes) if is_workbook(data) else Delimited(data, options.encoding, notes)
    )
    del data
    if table := plain_table(source, sought, options, notes):
        return table, source.separator
    rows, separator = source.rows(range(1, source.line_count + 1)), source.separator
    del source  # a large file would be held three times over
    if nem12.is_nem12(rows):
        return find_table(nem12.long_rows(rows, notes), (), (), notes), separator
    return find_table(rows, sought, options.time_columns, notes), separator


class _TableReader:
    """Holds what the columns of one table share."""

    def __init__(
        self, table: Table, separator: str | None, timezone: str, options: ReadOptions, notes: list[str]
    ) -> None:
        self.options, self.notes = options, notes
        self.times = read_times(table, options, notes)
        self.zone = choose_zone(options.timezone, self.times.header, table.titles, timezone)
        table = without_invalid(table, self.times.positions, notes)
        self.columns, self.groups = split_series(table, self.times, notes)
        self.is_summed, self.has_blocks = table.is_summed, BLOCK in table.headers and len(self.groups) > 1
        self.units: dict[str, str] = {}
        self.bare: dict[str, Column] = {}  # the series for which nothing gives a unit
        self.title_unit = title_unit(table.titles)
        self.timelines: dict[int, Timeline] = {}
        samples = (column.cells[:: len(column.cells) // 500 + 1] for column in self.columns)
        marks = decimal_marks(cell for sample in samples for cell in sample)
        marks.update(filter(None, [table.decimal_mark]))
        self.usual_mark = next(iter(marks)) if len(marks) == 1 else None
        if not marks and separator == ",":
            # Where commas part the cells and none is inside a number, the point is the decimal mark.
            texts = (column.cells for column in self.columns if not isinstance(column.cells, Numbers))
            has_comma = any("," in cell and is_number(cell) for cells in texts for cell in cells)
            self.usual_mark = None if has_comma else "point"
        if (options.decimal or self.usual_mark) == "comma":
            notes.append("The decimal mark is a comma.")

    def read(self, wanted: Collection[str], statuses: Collection[str]) -> pd.DataFrame:
        named = choose(self.columns, wanted, self.options.columns)
        as_numbers = {
            c: replace(c, cells=_statuses(c.cells)) for name, c in named.items() if name in statuses
        }
        self.columns = [as_numbers.get(column, column) for column in self.columns]
        named = {name: as_numbers.get(column, column) for name, column in named.items()}
        series: dict[str, pd.Series[float]] = {}
        ignored, problems = [], []
        settled = {*self.options.units, *self.options.counters, *self.options.per_interval}
        for column in self.columns:
            if names := [name for name, chosen in named.items() if chosen is column]:
                series.update({name: self._read_column(name, column, True) for name in names})
            elif self.options.columns or not any(map(is_number, column.cells)):
                ignored.append(column.header)
            else:
                name = own_name(column, {*series, *named, *wanted})
                try:
                    series[name] = self._read_column(name, column, False)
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
        for name in (name for name in series if name in self.bare and name not in statuses):
            if (name in named or not named) and self._suggests_energy(name, series):
                self.notes.extend(both_readings(name, series[name]))
        self.notes.extend(f"Ignored {problem}." for problem in problems)
        if ignored:
            self.notes.append(f"Ignored {listed(ignored)}.")
        return _join(series)

    def _read_column(self, name: str, column: Column, is_asked_for: bool) -> "pd.Series[float]":
        timeline, rows = self._timeline(column.group), self.groups[column.group]
        lines = self.times.stamps.lines[rows].tolist()
        notes = [] if column.header == name else [f"{name} is column {quoted(column.header)}."]
        try:
            values, cell_units = parse_numbers(column.cells, lines, self.options.decimal, self.usual_mark)
            values, unit = apply_unit(name, column, values, cell_units, is_asked_for, self.options, notes)
            is_bare = not (unit or any(cell_units) or column.unit_cells or split_header(column.header)[1])
            if is_bare and name not in self.options.units and not is_no_power(column.header):
                unit = self._unit_from_title(name)
                values = values * (unit.factor if unit else 1)
                if unit is None:
                    self.bare[name] = column
            if unit is None and name not in self.options.units:
                written = (split_header(column.header)[1], *column.unit_cells[:1], *cell_units[:1])
                self.units[name] = next(filter(None, written), column.header)
            series = to_series(name, column.header, values, unit, timeline, self.options, notes)
        except InputError as error:
            raise InputError(f"column {quoted(column.header)}: {error}") from None
        self.notes.extend(notes)
        return series

    def _suggests_energy(self, name: str, series: "dict[str, pd.Series[float]]") -> bool:
        said = f"{name} {self.bare[name].header}"
        if is_no_power(said) or words.POWER.occur_in(said) or words.NO_ENERGY.occur_in(said):
            return False
        if self.is_summed or words.ENERGY.occur_in(said):
            return True
        # Or it is what another column's power comes to in an interval.
        own = series[name].iloc[:1000]
        hours = usual_step(own.index.to_numpy()) / HOUR
        shares = (own / (hours * other.iloc[:1000]) for other in series.values() if other is not series[name])
        return own.nunique() > 3 and any(share.dropna().between(0.98, 1.02).mean() > 0.9 for share in shares)

    def _unit_from_title(self, name: str) -> Unit | None:
        unit = self.title_unit
        if (
            unit
            and unit.name != "kW"
            and (
                self.has_blocks or len({c.position for c in self.columns if any(map(is_number, c.cells))}) > 1
            )
        ):
            raise InputError(
                f"the title speaks of {unit.name}; give --unit {name}={unit.name} if that is this "
                f"column's unit, or --unit {name}=none"
            )
        return unit

    def _timeline(self, group: int) -> Timeline:
        if group not in self.timelines:
            columns = [column.cells for column in self.columns if column.group == group]
            self.timelines[group] = build_timeline(
                self.times, self.groups[group], _filling(columns), self.zone, self.options.stamps, self.notes
            )
        return self.timelines[group]


def _statuses(cells: Sequence[str]) -> list[str]:
    numbers = {word: f"{value:g}" for word, value in STATUSES.items()}
    return [numbers.get(cell.casefold(), cell) for cell in cells]


def _filling(columns: list[Sequence[str]]) -> NDArray[np.int8]:
    filling = np.full(len(columns[0]), Filling.EMPTY, np.int8)
    for cells in columns:
        rows = np.flatnonzero(filling != Filling.VALUE)
        if isinstance(cells, Numbers):
            is_filled, is_zero = ~np.isnan(cells.values[rows]), cells.values[rows] == 0
        else:
            own = [cells[row] for row in rows.tolist()]
            is_filled = np.array(by_shape(own, is_number), bool)
            is_zero = np.array([not cell.strip("0.,+- ") for cell in own], bool)
        filling[rows[is_filled]] = np.where(is_zero[is_filled], Filling.ZERO, Filling.VALUE)
    return filling


def _join(series: "dict[str, pd.Series[float]]") -> pd.DataFrame:
    indexes = [values.index.to_numpy("datetime64[us]") for values in series.values()]
    times = np.unique(
        np.concatenate([indexes[0], *(i for i in indexes if not np.array_equal(i, indexes[0]))])
    )
    check_size(len(times), len(series), len(times) * len(series))
    index = pd.DatetimeIndex(times, name="time")
    frame = pd.DataFrame({name: values.reindex(index) for name, values in series.items()}, dtype=float)
    return frame.tz_localize("UTC")
