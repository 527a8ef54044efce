"""Reads a user's CSV file or workbook, and resamples it to the site's steps."""

import re
from argparse import Namespace
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from daemon.commands.common import print_notes
from daemon.files.options import ReadOptions
from daemon.files.reader import read_series
from daemon.inputs.averaging import series_held, sparse_held
from daemon.inputs.forecasts import WHOLE
from daemon.inputs.plausibility.checks import plausibility_warnings
from daemon.inputs.steps import step_values
from daemon.settings import Settings
from ies_model.core.calendar import iso
from ies_model.core.window import Window
from ies_model.errors import InputError
from ies_model.events import Event
from ies_model.planning.forecast import forecast_window, seconds
from ies_model.site import Site
from ies_model.state import State

UNITS = "units"  # in a frame's attrs: each unconverted series' unit, as the file writes it
_POWER_KEY = re.compile(r"(?<!_per)_kw\b")


def read_file(
    path: Path, site: Site, wanted: Collection[str], arguments: Namespace, statuses: Collection[str] = ()
) -> pd.DataFrame:
    """Read the wanted series at the file's own times, and print the reader's notes."""
    options = ReadOptions.from_arguments(arguments)
    not_power = [name for name, keys in site.series.items() if not any(map(_POWER_KEY.search, keys))]
    file = read_series(
        path, timezone=site.timezone, wanted=wanted, options=options, statuses=statuses, not_power=not_power
    )
    print_notes(f"{path}: {note}" for note in file.notes)
    file.frame.attrs[UNITS] = file.units
    return file.frame


def in_steps(frame: pd.DataFrame, site: Site, start: int, steps: int) -> pd.DataFrame:
    """Each step's mean, or a limit's strictest value. A step that the file does not wholly cover is NaN."""
    step_s = site.horizon.step_s
    edges = start + step_s * np.arange(steps + 1)
    columns = {}
    for name in map(str, frame.columns):
        known = frame[name].dropna()
        values = known.to_numpy()
        hold = sparse_held if name in site.optional_series else series_held
        held = hold(seconds(known.index), values, step_s)
        means, covered = step_values(held, edges, site.strictest(name))
        # A mean could hide an impossible value, so such a value stands for its whole step.
        is_in_span = (held.starts >= start) & (held.starts < edges[-1])
        for row in np.flatnonzero(~Site.possible(site, name, held.values) & is_in_span):
            means[(held.starts[row] - start) // step_s] = held.values[row]
        columns[name] = np.where(covered >= WHOLE, means, np.nan)
    return pd.DataFrame(columns, index=pd.to_datetime(edges[:-1], unit="s", utc=True))


def horizon_from_file(path: Path, site: Settings, state: State, arguments: Namespace) -> Window:
    """As `checked_horizon`, but the warnings are printed: for a command whose result holds none."""
    window, warnings = checked_horizon(path, site, state, arguments)
    print_notes(f"Warning: {warning}" for warning in warnings)
    return window


def checked_horizon(
    path: Path, site: Settings, state: State, arguments: Namespace, start: int | None = None
) -> tuple[Window, list[Event]]:
    """The horizon from `start`, else the file's first row, and what is implausible in it or in the site."""
    frame = read_file(path, site, site.series, arguments)
    first, final = (int(time) for time in seconds(frame.index)[[0, -1]])
    first = (first + 30) // 60 * 60  # to the nearest minute
    if start is None:
        start = first
    elif not first <= start <= final:
        raise InputError(f"{path}: its rows run from {iso(first)} to {iso(final)}; give --from within that")
    steps = in_steps(frame, site, start, site.horizon.steps)
    last = steps.last_valid_index()
    try:
        window = forecast_window(site, steps if last is None or not site.series else steps.loc[:last], state)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return window, plausibility_warnings(site, window, frame.attrs[UNITS])
