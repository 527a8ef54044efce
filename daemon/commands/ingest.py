"""`iesd ingest`: loads a file's series into the site's database."""

import math
from argparse import Namespace
from contextlib import closing

import numpy as np
import pandas as pd

from daemon.commands.common import print_json, print_notes, print_table, settings_of
from daemon.commands.series_file import UNITS, read_file
from daemon.database import open_database
from daemon.database.base import Points
from daemon.inputs.plausibility.checks import header_warnings, stated_bounds
from daemon.inputs.validity import no_data, telemetry_values
from daemon.settings import Settings, Source
from ies_model.core.calendar import iso
from ies_model.errors import InputError
from ies_model.planning.forecast import seconds
from ies_model.site import Site


def main(arguments: Namespace) -> int:
    settings, kind, path = settings_of(arguments), arguments.kind, arguments.file
    wanted = list(_telemetry_fields(settings)) if kind == "telemetry" else settings.all_series
    statuses = [name for name in wanted if kind == "telemetry" and settings.is_flag(*name.rsplit(".", 1))]
    frame = read_file(path, settings, wanted, arguments, statuses)
    if kind == "telemetry":
        print_notes(
            f"{path}: Ignored {name}, which is no device's field." for name in frame if name not in wanted
        )
        frame = frame[[name for name in frame if name in wanted]]
    else:
        warnings = header_warnings(settings, frame.attrs[UNITS])
        warnings += [
            warning
            for name in wanted
            if name in frame
            for warning in stated_bounds(settings, name, frame[name].to_numpy())
        ]
        print_notes(f"{path}: Warning: {warning}" for warning in warnings)
    problems = [
        f"{path}: {problem}" for problem in _problems(settings, kind, frame, wanted, bool(arguments.column))
    ]
    if problems and not arguments.dry_run:
        raise InputError("\n".join([*problems, "nothing was stored"]))
    print_notes(problems)
    if not arguments.dry_run:
        with closing(open_database(settings)) as database:
            database.write([_points(settings, kind, str(name), frame[name]) for name in frame])
            print_notes([f"Stored {frame.count().sum():,} values as {kind} in {database.description}."])
    _show(frame, arguments.json)
    return 0


def _telemetry_fields(settings: Settings) -> dict[str, tuple[str, str]]:
    """Each device and field, by the name of its column: `device.field`."""
    return {
        f"{name}.{field}": (name, field)
        for name, device in settings.devices.items()
        for field in device.telemetry_fields
    }


def _problems(
    settings: Settings, kind: str, frame: pd.DataFrame, wanted: list[str], has_column_flags: bool
) -> list[str]:
    """The reasons not to store the file: no usable column, impossible values, or a series read elsewhere."""
    if not set(frame) & set(wanted) and (not has_column_flags or kind == "telemetry"):
        return [
            f"no column is one that the site uses ({', '.join(wanted)}); name one with --column SERIES=HEADER"
        ]
    problems = []
    for name in (name for name in wanted if name in frame):
        values = frame[name].to_numpy()
        if kind == "telemetry":
            device, field = _telemetry_fields(settings)[name]
            possible = np.isfinite(telemetry_values(settings.devices[device], field, values))
            # A code that could be a reading is stored as it is, and refused when it is read.
            possible |= no_data(values) & (values > 0) & (values <= settings.devices[device].rating_kw)
            source = settings.telemetry.get(device, {}).get(field)
        else:
            # What only breaks a stated bound is stored, since the bound may be the mistake.
            possible = Site.possible(settings, name, values)
            source = getattr(settings.of_series(name), kind)
        if (rows := np.flatnonzero(~possible & ~np.isnan(values))).size:
            problems.append(
                f"{name} is {values[rows[0]]:g} at {iso(seconds(frame.index)[rows[0]])}, "
                f"which cannot be true ({rows.size} in all); correct or empty such cells"
            )
        if isinstance(source, Source):
            problems.append(
                f"the site reads {name} from {source.measurement}, not from here; leave that column out"
            )
    return problems


def _points(settings: Settings, kind: str, name: str, values: "pd.Series[float]") -> Points:
    tags, field = {"series": name}, "value"
    if kind == "telemetry":
        device, field = _telemetry_fields(settings)[name]
        tags = {"device": device}
    return Points(
        kind, {"site": settings.name} | tags, seconds(values.index).tolist(), {field: values.tolist()}
    )


def _show(frame: pd.DataFrame, as_json: bool) -> None:
    """Print what was read: every value as JSON, or a summary of each series."""
    if as_json:
        series = {
            name: [None if math.isnan(value) else value for value in frame[name].tolist()] for name in frame
        }
        print_json({"time": [iso(time) for time in seconds(frame.index)], "series": series})
        return
    rows = []
    for name in frame:
        known = frame[name].dropna()
        span = [iso(time) for time in seconds(known.index)[[0, -1]]] if len(known) else ["", ""]
        figures = [f"{figure:,.6g}" for figure in (known.min(), known.mean(), known.max())]
        rows.append([str(name), *span, f"{len(known):,}", f"{len(frame) - len(known):,}", *figures])
    print_table(
        ["series", "first", "last", "values", "missing", "least", "mean", "most"], rows, text_columns=3
    )
