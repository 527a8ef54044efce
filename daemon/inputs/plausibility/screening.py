"""Screens the series that a cycle reads: values in another unit become gaps, and the rest is checked."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import structlog

from daemon.inputs.plausibility.base import CheckedSite, Implausibility, part_of
from daemon.inputs.plausibility.checks import check_site, series_key
from daemon.inputs.plausibility.jumps import find_jump
from daemon.logs import redacted
from daemon.settings import Settings
from ies_model.core.base import Array, Fields
from ies_model.core.calendar import DAY_S, HOUR_S
from ies_model.core.window import Window
from ies_model.events import Code, Event

log = structlog.get_logger(__name__)

# Ratios between a forecast and its measured values, and how many pairs of values it takes to tell them.
WRONG_UNIT_RATIO = 50  # snow on a roof misleads a forecast by less
MIN_PAIRS = 6
QUARTER_HOUR_RATIOS = (3.3, 4.8)  # a steady factor of about four: kWh per quarter-hour, taken as kW
MIN_QUARTER_HOUR_PAIRS = 24


def screened(settings: Settings, span: Window, read: Fields, now: int, warnings: list[Event]) -> Fields:
    """The series with NaN where they have jumped to another unit. Each finding is added to `warnings`.

    `read` holds `forecast.<name>` and `actual.<name>` for the steps of the span, NaN where unknown.
    """
    read = dict(read)
    try:
        warnings += [finding.event() for finding in _screen(settings, span, read, now)]
    except Exception as error:  # a fault in a check must not cost the plan its series
        log.exception("check of sense failed")
        warnings.append(
            Event(Code.READ_FAILED, redacted(f"the check of sense: {type(error).__name__}: {error}"))
        )
    return read


def _screen(settings: Settings, span: Window, read: Fields, now: int) -> list[Implausibility]:
    """Run the checks, and take the jumps out of `read` in place."""
    found: list[Implausibility] = []
    window = replace(span, series=_joined(settings, span, read))
    for name in settings.all_series:
        if f"actual.{name}" not in read:
            continue
        found += _forecast_against_actual(settings, name, read[f"forecast.{name}"], read[f"actual.{name}"])
        for kinds in (("forecast",), ("actual",), ("actual", "forecast")):
            found += _remove_jump(settings, window, read, name, kinds, now)
    recent = (span.times >= now - DAY_S) & (span.times < now + settings.horizon.hours * HOUR_S)
    if recent.any():
        without_jumps = replace(span, series=_joined(settings, span, read))
        found += check_site(CheckedSite(settings, part_of(without_jumps, recent)))
    return found


def _joined(settings: Settings, span: Window, read: Fields) -> Fields:
    """Each series as measured, else as provided."""
    unknown = np.full(span.steps, np.nan)
    return {
        name: _first_known([read.get(f"{kind}.{name}", unknown) for kind in ("actual", "forecast")])
        for name in settings.series
    }


def _first_known(choices: list[Array]) -> Array:
    """Of one or two arrays: the first, with the other's values where it has none."""
    return np.where(np.isnan(choices[0]), choices[-1], choices[0])


def _remove_jump(
    settings: Settings, span: Window, read: Fields, name: str, kinds: tuple[str, ...], now: int
) -> list[Implausibility]:
    """Look for a jump in these kinds of a series, joined, and set its values in `read` to NaN."""
    keys = [f"{kind}.{name}" for kind in kinds]
    values = _first_known([read[key] for key in keys])
    jump = find_jump(settings, replace(span, series={**span.series, name: values}), name)
    if jump is None:
        return []
    for key in keys:
        read[key] = np.where(jump.wrong & (read[key] == values), np.nan, read[key])
    is_over = not jump.wrong[span.times + 2 * span.step_s > now].any()
    if kinds == ("forecast",) and is_over and np.isfinite(read[keys[0]][span.times > now]).any():
        return []  # the feed has been sound for a whole step, so nothing is left to mend
    return [Implausibility(series_key(settings, name), f"{jump.text} are not used")]


def _forecast_against_actual(
    settings: Settings, name: str, forecast: Array, actual: Array
) -> Iterator[Implausibility]:
    """Check that a forecast and its measured values are in one unit, by the quartiles of their ratio."""
    both = np.isfinite(forecast * actual)
    if both.sum() < MIN_PAIRS or settings.strictest(name):
        return
    forecast, actual = np.abs(forecast[both]), np.abs(actual[both])
    large = (forecast > forecast.max() / 10) & (actual > actual.max() / 10)
    if large.sum() < MIN_PAIRS:
        return
    ratios = np.sort(forecast[large] / actual[large])
    larger, smaller = "forecast", "actual"
    if ratios[len(ratios) // 2] < 1:
        larger, smaller = smaller, larger
        ratios = 1 / ratios[::-1]
    low, median, high = ratios[np.arange(1, 4) * len(ratios) // 4]
    if low > WRONG_UNIT_RATIO:
        likely = "one is in W or MW, per MWh, in cents or in grams"
    elif (
        QUARTER_HOUR_RATIOS[0] < low
        and high < QUARTER_HOUR_RATIOS[1]
        and len(ratios) >= MIN_QUARTER_HOUR_PAIRS
    ):
        likely = f"the {smaller} is in kWh per quarter-hour"
    else:
        return
    yield Implausibility(
        series_key(settings, name),
        f"has its {larger} at {median:,.0f} times its {smaller}: likely {likely}; give both in one unit",
    )
