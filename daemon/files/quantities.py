"""Converts one column's numbers to a series. Power and energy become mean kW; other quantities stay."""

from itertools import compress

import numpy as np
import pandas as pd

from daemon.files import words
from daemon.files.counters import classify, counter_to_kw
from daemon.files.lengths import HOUR, coarser_intervals
from daemon.files.names import SeriesColumn, match_rank
from daemon.files.numbers import Floats, is_missing
from daemon.files.options import AmbiguityError, ReadOptions
from daemon.files.rows import listed
from daemon.files.timeline import Timeline
from daemon.files.units import (
    UNIT_NAMES,
    UnitOfMeasure,
    ends_in_unit,
    header_unit,
    parse_unit,
    rules_out_power,
    split_header,
)
from ies_model.errors import InputError

_KW = UnitOfMeasure("kW", 1, False)
_KWH = UnitOfMeasure("kWh", 1, True)


def apply_unit(
    name: str,
    column: SeriesColumn,
    values: Floats,
    cell_units: list[str],
    is_asked_for: bool,
    options: ReadOptions,
    notes: list[str],
) -> tuple[Floats, UnitOfMeasure | None]:
    """The values in kW or kWh, and the unit that they had. Other quantities stay as they are, with None."""
    if name in options.units:
        stated = options.units[name]
        unit = parse_unit(stated)
        if unit is None and stated.lower() != "none":
            raise InputError(f"--unit {name}={stated}: give one of {UNIT_NAMES}, or none to convert nothing")
        return values * (unit.factor if unit else 1), unit
    written = cell_units
    if column.unit_cells:
        written = [in_cell or beside for in_cell, beside in zip(cell_units, column.unit_cells, strict=True)]
    texts = set(compress(written, (~np.isnan(values)).tolist()))
    if not all(map(is_missing, texts)):
        return _apply_cell_units(name, column, values, written, texts)
    unit = header_unit(column.header)
    if name in options.counters or name in options.per_interval:
        if (unit and not unit.is_energy) or (not unit and split_header(column.header)[1]):
            raise AmbiguityError("its unit is no energy", {f"--unit {name}=kWh": "or whatever it truly is"})
        unit = unit or _KWH
    elif (
        unit and unit != _KW and is_asked_for and ends_in_unit(name) and match_rank(name, column.header) == 0
    ):
        # Whoever names a series pv_mw scales it in the site file.
        notes.append(f"{name} is left in {unit.name}, which is part of its name.")
        return values, None
    return values * (unit.factor if unit else 1), unit


def _apply_cell_units(
    name: str, column: SeriesColumn, values: Floats, written: list[str], texts: set[str]
) -> tuple[Floats, UnitOfMeasure | None]:
    """Convert values that each have a unit. Dashboards write 850 W in one cell and 1.2 kW in the next."""
    known = {text: parse_unit(text) if text else header_unit(column.header) for text in texts}
    if "" in known and not np.nan_to_num(values[np.array(written) == ""]).any():
        del known[""]  # zero needs no unit
    units = [unit for unit in known.values() if unit]
    if not units and len(known.keys() - {""}) == 1:
        return values, None
    if len(units) < len(known) or len({unit.is_energy for unit in units}) > 1:
        choices = {f"--unit {name}={unit.name}": "if all are in that unit" for unit in units}
        raise AmbiguityError(f"it mixes the units {listed(sorted(known))}", choices, "correct it")
    factors = {text: unit.factor for text, unit in known.items() if unit}
    label = " and ".join(sorted({unit.name for unit in units}))
    return values * np.array([factors.get(text, 1) for text in written]), units[0]._replace(name=label)


def to_series(
    name: str,
    header: str,
    values: Floats,
    unit: UnitOfMeasure | None,
    timeline: Timeline,
    options: ReadOptions,
    notes: list[str],
) -> "pd.Series[float]":
    """Values by interval start, with energy turned into mean power."""
    values = values[timeline.rows]
    kept = _without_repeats(values, timeline, notes)
    values = values[kept]
    instants, starts, lengths = timeline.instants[kept], timeline.starts[kept], timeline.lengths[kept]
    known = ~np.isnan(values)
    is_energy = unit is not None and unit.is_energy
    coarser = coarser_intervals(starts[known], lengths[known], timeline.zone.info) if is_energy else None
    if coarser:
        notes.append(f"{name} has longer intervals than the table; its empty rows are left out.")
    elif not known.all():
        notes.append(f"{name} is missing in {(~known).sum()} of {len(values)} rows.")
    if np.isin(values, (-999, -9999, -99999)).any():
        notes.append(f"{name} holds -999 or the like, read as a number; empty such cells if it means none.")
    kind = classify(instants[known], values[known])
    if unit is None or not unit.is_energy:
        if unit is None and name not in options.units:
            _refuse_unitless_counter(name, header, values[known], kind)
        if unit and unit.name != "kW":
            notes.append(f"{name} is converted from {unit.name} to kW.")
        if name in options.counters or name in options.per_interval:
            raise InputError(f"--counter and --per-interval need a unit of energy, such as --unit {name}=kWh")
        _check_stamps(timeline, is_energy, notes)
        return pd.Series(values, index=starts)

    if _is_counter(name, header, kind, timeline, options):
        notes.append(f"{name} is a counter in {unit.name}, read as mean kW; --per-interval changes that.")
        if timeline.has_intervals and not np.isnat(lengths).any():
            instants = starts + lengths  # an interval's reading includes its energy
        return counter_to_kw(instants[known], values[known], name, notes)
    _check_stamps(timeline, is_energy, notes)
    if coarser:
        values = values[known]
        starts, lengths = coarser
    if np.isnat(lengths).any():
        raise InputError("energy needs rows at even steps, or a column of end times, to be turned into power")
    notes.append(f"{name} is {unit.name} per interval, converted to mean kW; --counter changes that.")
    return pd.Series(values / (lengths / HOUR), index=starts)


def _without_repeats(values: Floats, timeline: Timeline, notes: list[str]) -> np.ndarray:
    """The indexes of one row per time. Overlapping exports repeat rows, which is harmless if they agree."""
    if (timeline.instants[1:] > timeline.instants[:-1]).all():
        return np.arange(len(values))
    order = np.lexsort((np.isnan(values), timeline.instants))
    repeat = np.append(False, timeline.instants[order][1:] == timeline.instants[order][:-1])
    clash = repeat & ~np.isnan(values[order]) & (values[order] != np.roll(values[order], 1))
    if clash.any():
        first, second = order[clash.argmax() - 1], order[clash.argmax()]
        lines, time = timeline.stamps.lines, timeline.instants[first].astype("datetime64[s]")
        problem = f"lines {lines[first]} and {lines[second]} give different values for {time}Z"
        remedy = "remove the wrong one, or add a column of names or of times of day to tell them apart"
        choices = {f"--timezone {timeline.zone.site}": "if the clock went back there"}
        raise AmbiguityError(problem, {} if timeline.zone.is_assumed else choices, remedy)
    if repeat.any():
        notes.append(f"Dropped {repeat.sum()} rows that repeat another.")
    return np.compress(~repeat, order)


def _is_counter(name: str, header: str, kind: str | None, timeline: Timeline, options: ReadOptions) -> bool:
    """Whether an energy column is a running total: by the options, else by its values, else by its header."""
    if name in options.counters and name in options.per_interval:
        raise InputError(f"--counter {name} and --per-interval {name} exclude each other")
    if name in options.counters or name in options.per_interval:
        return name in options.counters
    if kind is None and words.COUNTER.occur_in(header):
        return True
    if kind is None and not timeline.has_intervals:
        choices = {f"--counter {name}": "", f"--per-interval {name}": ""}
        raise AmbiguityError("it may be a running total or the energy in each interval", choices)
    return kind == "counter"


def _refuse_unitless_counter(name: str, header: str, values: Floats, kind: str | None) -> None:
    """Refuse a column with no unit if its values or its header suggest a running total."""
    if split_header(header)[1] or rules_out_power(header):
        return
    choices = {f"--unit {name}=kWh": "or the like", f"--unit {name}=none": "to keep the numbers"}
    # An even ramp is typed by hand. A forecast may rise all day, but not in steps so tiny beside its value.
    rises = np.diff(values)
    creeps = kind == "counter" and len(np.unique(rises.round(6))) > 2
    if creeps and (len(values) > 72 or np.median(values) > 200 * np.median(rises[rises > 0])):
        raise AmbiguityError("it has no unit and rises like a counter", choices)
    if kind != "interval" and words.COUNTER.occur_in(header):
        raise AmbiguityError("it is a counter with no unit", choices)


def _check_stamps(timeline: Timeline, is_energy: bool, notes: list[str]) -> None:
    """Refuse end stamps with no known start. Refuse or note stamps that look like ends but may be starts."""
    if np.isnat(timeline.starts).any():
        problem = "its stamps end intervals of unknown length"
        raise AmbiguityError(problem, {"--stamps start": "if they do not"}, "add evenly spaced rows")
    if not timeline.may_be_ends:
        return
    suspicion = "stamps run from one step after midnight to midnight, as if each ended its interval"
    # A forecast may begin at any time of day, but a meter's export covers whole days.
    is_long_record = timeline.lengths[0] < HOUR and timeline.instants[-1] - timeline.instants[0] > 72 * HOUR
    if is_energy or is_long_record:
        raise AmbiguityError(f"the {suspicion}", {"--stamps end": "if they do", "--stamps start": ""})
    notes.append(f"The {suspicion}. They are read as starts; --stamps end changes that.")
