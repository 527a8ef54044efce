"""Plausibility checks on what was read. Each yields a warning for a result that suggests a misreading."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from daemon.files import words
from daemon.files.layout import FileTable
from daemon.files.lengths import HOUR, usual_step
from daemon.files.names import match_rank
from daemon.files.rows import quoted
from daemon.files.slots import period_minutes
from daemon.files.time_columns import TimeColumns
from daemon.files.units import rules_out_power
from daemon.files.zones import Zone, shows_clock_change, stated_zone

_MONTH = 27 * 24 * HOUR  # the least gap that a wrong month leaves


def check_times(table: FileTable, times: TimeColumns, zone: Zone, groups: int) -> Iterator[str]:
    """Warn of a jump by months, of a daily series for each period, and of signs of another time zone."""
    wall, rows = np.unique(times.stamps.wall, return_index=True)
    gaps = np.diff(wall)
    if len(gaps) > 1 and gaps.max() >= max(_MONTH, 5 * np.sort(gaps)[(len(gaps) - 1) // 2]):
        ends = (f"{wall[i]!s:.10} (line {times.stamps.lines[rows[i]]})" for i in gaps.argmax() + np.arange(2))
        yield f"Warning: the times jump from {' to '.join(ends)}; are day and month swapped?"
    if period_minutes(groups) and times.since_midnight is None and (wall == wall.astype("M8[D]")).all():
        yield f"Warning: the rows make {groups} daily series; if they are periods, number them as 'period'."
    if (times.stamps.zones != "").any():
        return
    if zone.info.utcoffset(None) is not None and shows_clock_change(wall, usual_step(wall), zone.site):
        yield f"Warning: the rows show a clock change of {zone.site}, but are read in {zone.info}."
    for header, cells in zip(table.headers, table.columns, strict=True):
        named = stated_zone(cells[0]) if len(set(cells[:500])) == 1 else None
        if zone.is_assumed and named != zone.info and (named or words.ZONE.are_all_of(header)):
            yield f"Warning: {quoted(header)} says {quoted(cells[0])}, but the times are read in {zone.info}."


def check_power(name: str, header: str, series: dict[str, pd.Series], is_summed: bool) -> Iterator[str]:
    """Warn if a series with no unit may be energy. Hourly values read the same either way."""
    label, values = f"{name} {header}", series[name]
    hours = usual_step(values.dropna().index.to_numpy()) / HOUR
    is_ruled_out = rules_out_power(label) or words.POWER.occur_in(label) or words.NO_ENERGY.occur_in(label)
    if is_ruled_out or np.isnan(hours) or hours == 1 or not (mean := values.mean()):
        return
    # It is energy if it equals another column's power times the length of an interval.
    sample = values.iloc[:1000]
    ratios = (sample / (hours * other.iloc[:1000]) for key, other in series.items() if key != name)
    matches_power = sample.nunique() > 3 and any(r.dropna().between(0.98, 1.02).mean() > 0.9 for r in ratios)
    # Only a column that bears the series' name was written for iesd, and so in kW.
    if is_summed or matches_power or words.ENERGY.occur_in(label) or match_rank(name, header) is None:
        yield (
            f"Warning: {name} has no unit, and may be energy. It is read as kW, with a mean of "
            f"{mean:,.6g} kW (--unit {name}=kW); as kWh in each {hours * 60:g} minutes, its mean is "
            f"{mean / hours:,.6g} kW (--unit {name}=kWh --per-interval {name})."
        )
