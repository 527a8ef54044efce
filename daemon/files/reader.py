"""The entry point for reading a time-series file. The package's docstring maps the stages."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daemon.files import nem12
from daemon.files.advice import advise
from daemon.files.bulk import RowSource, plain_table
from daemon.files.checks import check_power, check_times
from daemon.files.days import unpivot_days
from daemon.files.delimited import Delimited
from daemon.files.flags import without_invalid
from daemon.files.layout import BLOCK, FileTable, find_table
from daemon.files.names import SeriesColumn, choose_columns, unique_name
from daemon.files.numbers import Numbers, decimal_marks, is_number, parse_numbers
from daemon.files.options import AmbiguityError, ReadOptions
from daemon.files.quantities import apply_unit, to_series
from daemon.files.rows import MAX_FILE_MB, by_shape, check_size, listed, quoted
from daemon.files.shapes import split_series
from daemon.files.statuses import STATUSES
from daemon.files.text import read_bytes
from daemon.files.time_columns import read_times
from daemon.files.timeline import Timeline, build_timeline
from daemon.files.units import UnitOfMeasure, rules_out_power, split_header, title_unit
from daemon.files.workbook import is_workbook, open_sheet
from daemon.files.zones import RowContent, choose_zone
from ies_model.errors import InputError

_DEFAULTS = ReadOptions()


@dataclass(frozen=True)
class SeriesFile:
    """The series that were read from a file, with notes on how it was interpreted."""

    frame: pd.DataFrame  # a float column per series, by interval start in UTC; power is in kW
    notes: list[str]  # what was understood, for the user to check
    units: dict[str, str]  # as written, for the series that were not converted, such as EUR/MWh


def read_series(
    path: Path,
    *,
    timezone: str,
    wanted: Collection[str],
    options: ReadOptions = _DEFAULTS,
    statuses: Collection[str] = (),
    not_power: Collection[str] = (),
) -> SeriesFile:
    """Read the series in a CSV file or a workbook.

    `timezone` is the site's, and `wanted` are the series that it uses. Those in `statuses` may be words, and
    those in `not_power` are other quantities, such as prices.
    """

    def read(options: ReadOptions) -> SeriesFile:
        notes: list[str] = []
        sought = [*wanted, *options.columns.values()]
        table, separator = _read_table(data, sought, options, notes)
        if table.headers == nem12.HEADER:
            options = replace(options, time_columns=())  # the format says where its times are
        reader = _TableReader(unpivot_days(table, sought, notes), separator, timezone, options, notes)
        frame = reader.read(wanted, statuses, not_power)
        return SeriesFile(frame, list(dict.fromkeys(notes)), reader.units)

    try:
        data = read_bytes(path, MAX_FILE_MB)
        return read(options)
    except AmbiguityError as error:
        advice = advise(error, options, lambda other: read(other).notes)
        raise InputError(f"{path}: {advice.message}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_table(
    data: bytes, sought: list[str], options: ReadOptions, notes: list[str]
) -> tuple[FileTable, str | None]:
    """Find the table in a file's bytes. Return it and the cell separator, which a workbook lacks."""
    source: RowSource = (
        open_sheet(data, options, notes) if is_workbook(data) else Delimited(data, options.encoding, notes)
    )
    if table := plain_table(source, sought, options, notes):
        return table, source.separator
    rows, separator = source.rows(range(1, source.line_count + 1)), source.separator
    del source  # a large file would be held three times over
    if nem12.is_nem12(rows):
        return find_table(nem12.long_rows(rows, notes), (), (), notes), separator
    return find_table(rows, sought, options.time_columns, notes), separator


class _TableReader:
    """Turns a table's columns into series. Holds what they share: times, zone and decimal mark."""

    def __init__(
        self, table: FileTable, separator: str | None, timezone: str, options: ReadOptions, notes: list[str]
    ) -> None:
        self.options, self.notes = options, notes
        self.times = read_times(table, options, notes)
        self.zone = choose_zone(options.timezone, self.times.header, table.titles, timezone)
        table = without_invalid(table, self.times.positions, notes)
        self.columns, self.groups = split_series(table, self.times, notes)
        notes += check_times(table, self.times, self.zone, len(self.groups))
        self.is_summed = table.is_summed
        self.has_blocks = BLOCK in table.headers and len(self.groups) > 1
        self.units: dict[str, str] = {}
        self.unitless: dict[str, str] = {}  # the header of each series for which nothing gives a unit
        self.title_unit = title_unit(table.titles)
        self.timelines: dict[int, Timeline] = {}
        samples = (column.cells[:: len(column.cells) // 500 + 1] for column in self.columns)
        marks = decimal_marks(cell for sample in samples for cell in sample)
        marks.update(filter(None, [table.decimal_mark]))
        self.usual_mark = min(marks) if len(marks) == 1 else None
        if not marks and separator == ",":
            # Where commas separate the cells and none is inside a number, the point is the decimal mark.
            texts = (column.cells for column in self.columns if not isinstance(column.cells, Numbers))
            has_comma = any("," in cell and is_number(cell) for cells in texts for cell in cells)
            self.usual_mark = None if has_comma else "point"
        if (options.decimal or self.usual_mark) == "comma":
            notes.append("The decimal mark is a comma.")

    def read(
        self, wanted: Collection[str], statuses: Collection[str], not_power: Collection[str]
    ) -> pd.DataFrame:
        """Read the wanted and chosen columns. Without --column, also read the other numeric columns."""
        named = choose_columns(self.columns, wanted, self.options.columns)
        for name in named.keys() & set(statuses):
            named[name].cells = _statuses_as_numbers(named[name].cells)
        series: dict[str, pd.Series[float]] = {}
        ignored, problems = [], []
        configured = {*self.options.units, *self.options.counters, *self.options.per_interval}
        for column in self.columns:
            if names := [name for name, chosen in named.items() if chosen is column]:
                series.update({name: self._read_column(name, column, is_asked_for=True) for name in names})
            elif self.options.columns or not any(map(is_number, column.cells)):
                ignored.append(column.header)
            else:
                name = unique_name(column, {*series, *named, *wanted})
                try:
                    series[name] = self._read_column(name, column, is_asked_for=False)
                except InputError as error:
                    if name in configured:
                        raise
                    problems.append(error)  # nobody asked for this column, so it need not stop the others
        if not series and problems:
            raise problems[0]
        if not series:
            raise InputError(f"has no numbers in {listed(ignored) or 'any column'}")
        if unused := configured - series.keys():
            raise InputError(
                f"--unit, --counter or --per-interval names {listed(sorted(unused))}, "
                f"but the series are {listed(series)}; name a column with --column"
            )
        for name, header in self.unitless.items():
            if name in (named or series) and name not in (*statuses, *not_power):
                self.notes += check_power(name, header, series, self.is_summed)
        self.notes.extend(f"Ignored {problem}." for problem in problems)
        if ignored:
            self.notes.append(f"Ignored {listed(ignored)}.")
        return _join_on_time(series)

    def _read_column(self, name: str, column: SeriesColumn, is_asked_for: bool) -> "pd.Series[float]":
        timeline, rows = self._timeline(column.group), self.groups[column.group]
        lines = self.times.stamps.lines[rows].tolist()
        notes = [] if column.header == name else [f"{name} is column {quoted(column.header)}."]
        try:
            values, cell_units = parse_numbers(column.cells, lines, self.options.decimal, self.usual_mark)
            values, unit = apply_unit(name, column, values, cell_units, is_asked_for, self.options, notes)
            is_unitless = not (unit or any(cell_units) or column.unit_cells or split_header(column.header)[1])
            if is_unitless and name not in self.options.units and not rules_out_power(column.header):
                unit = self._unit_from_title(name)
                values = values * (unit.factor if unit else 1)
                if unit is None:
                    self.unitless[name] = column.header
            if unit is None and name not in self.options.units:
                written = (split_header(column.header)[1], *column.unit_cells[:1], *cell_units[:1])
                self.units[name] = next(filter(None, written), column.header)
            series = to_series(name, column.header, values, unit, timeline, self.options, notes)
        except InputError as error:
            error.args = (f"column {quoted(column.header)}: {error}",)
            raise
        self.notes.extend(notes)
        return series

    def _unit_from_title(self, name: str) -> UnitOfMeasure | None:
        """The unit that the title states. Unless that is kW, it is trusted only for a single series."""
        unit = self.title_unit
        if unit is None or unit.name == "kW":
            return unit
        if self.has_blocks or len({c.position for c in self.columns if any(map(is_number, c.cells))}) > 1:
            choices = {f"--unit {name}={unit.name}": "if this column is in it", f"--unit {name}=none": ""}
            raise AmbiguityError(f"the title speaks of {unit.name}", choices)
        return unit

    def _timeline(self, group: int) -> Timeline:
        if group not in self.timelines:
            columns = [column.cells for column in self.columns if column.group == group]
            content = _row_contents(columns)
            self.timelines[group] = build_timeline(
                self.times, self.groups[group], content, self.zone, self.options.stamps, self.notes
            )
        return self.timelines[group]


def _statuses_as_numbers(cells: Sequence[str]) -> list[str]:
    numbers = {word: f"{value:g}" for word, value in STATUSES.items()}
    return [numbers.get(cell.casefold(), cell) for cell in cells]


def _row_contents(columns: list[Sequence[str]]) -> NDArray[np.int8]:
    """The `RowContent` of each row, over all these columns."""
    content = np.full(len(columns[0]), RowContent.EMPTY, np.int8)
    for cells in columns:
        rows = np.flatnonzero(content != RowContent.VALUE)
        if isinstance(cells, Numbers):
            is_filled, is_zero = ~np.isnan(cells.values[rows]), cells.values[rows] == 0
        else:
            texts = [cells[row] for row in rows.tolist()]
            is_filled = np.array(by_shape(texts, is_number), bool)
            is_zero = np.array([not cell.strip("0.,+- ") for cell in texts], bool)
        content[rows[is_filled]] = np.where(is_zero[is_filled], RowContent.ZERO, RowContent.VALUE)
    return content


def _join_on_time(series: "dict[str, pd.Series[float]]") -> pd.DataFrame:
    indexes = [values.index.to_numpy("datetime64[us]") for values in series.values()]
    differing = [other for other in indexes if not np.array_equal(other, indexes[0])]
    times = np.unique(np.concatenate([indexes[0], *differing]))
    check_size(len(times), len(series), len(times) * len(series))
    index = pd.DatetimeIndex(times, name="time")
    frame = pd.DataFrame({name: values.reindex(index) for name, values in series.items()}, dtype=float)
    return frame.tz_localize("UTC")
