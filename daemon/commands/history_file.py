"""Reads the file of `--data`: a site's history, for a backtest or a stress test."""

from argparse import Namespace
from typing import Literal

from daemon.commands.series_file import UNITS, in_steps, read_file
from daemon.inputs.plausibility.checks import plausibility_warnings
from daemon.settings import Settings
from daemon.simulation.known_ahead import for_backtest
from daemon.simulation.recording import Recording, recording_of, with_detail
from ies_model.core.calendar import DAY_S
from ies_model.errors import InputError
from ies_model.planning.forecast import seconds

MOST_DAYS = 30 * 366


def read_history(
    arguments: Namespace,
    site: Settings,
    forecast: Literal["perfect", "builtin"],
    start: int | None = None,
    end: int | None = None,
) -> tuple[Settings, Recording]:
    """The settings for a backtest with `perfect` or `builtin` forecasts, and the history in the file."""
    frame = read_file(arguments.data, site, site.all_series, arguments)
    settings = for_backtest(site, forecast, list(frame.dropna(axis=1, how="all").columns))
    times = seconds(frame.index)
    first = site.step_start(times[0] + 30)  # a stamp may be a few seconds early
    try:
        if times[-1] - first > MOST_DAYS * DAY_S:
            raise InputError("the data spans more than 30 years; check its first and last time")
        used = frame[[name for name in settings.all_series if name in frame]]
        last_holds_s = DAY_S if settings.series else 0
        steps = in_steps(used, site, first, int(times[-1] + last_holds_s - first) // site.horizon.step_s + 1)
        recording = with_detail(settings, recording_of(settings, steps, start, end), used)
        recording.notes.extend(
            plausibility_warnings(settings, recording.window(settings), frame.attrs[UNITS])
        )
        return settings, recording
    except InputError as error:
        raise InputError(f"{arguments.data}: {error}") from None
