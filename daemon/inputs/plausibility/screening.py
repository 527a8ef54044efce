"""The series of a store: what has jumped to another unit becomes a hole, and the rest is judged."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import structlog

from daemon.inputs.plausibility.base import CheckedSite, Doubt, part_of
from daemon.inputs.plausibility.checks import series_key, site_doubts
from daemon.inputs.plausibility.jumps import find_jump
from daemon.logs import redacted
from daemon.settings import Settings
from ies_model.core.base import Array, Fields
from ies_model.core.calendar import DAY_S, HOUR_S
from ies_model.core.window import Window
from ies_model.events import Code, Event

log = structlog.get_logger(__name__)

FAR_APART, FEWEST_PAIRS = 50, 6  # snow on a roof misleads a forecast by less
QUARTERS, FEWEST_QUARTER_PAIRS = (3.3, 4.8), 24  # a steady factor of about four


def screened(settings: Settings, span: Window, read: Fields, now: int, warnings: list[Event]) -> Fields:
    """`read` holds `forecast.<name>` and `actual.<name>` for the steps of the span, NaN where unknown."""
    read = dict(read)
    try:
        warnings += [doubt.event() for doubt in _screen(settings, span, read, now)]
    except Exception as error:  # a fault in a check must not cost the plan its series
        log.exception("check of sense failed")
        warnings.append(
            Event(Code.READ_FAILED, redacted(f"the check of sense: {type(error).__name__}: {error}"))
        )
    return read


def _screen(settings: Settings, span: Window, read: Fields, now: int) -> list[Doubt]:
    found = list[Doubt]()
    window = replace(span, series=_joined(settings, span, read))
    for name in (name for name in settings.all_series if f"actual.{name}" in read):
        found += _forecast_against_actual(settings, name, read[f"forecast.{name}"], read[f"actual.{name}"])
        for kinds in (("forecast",), ("actual",), ("actual", "forecast")):
            found += _remove_jump(settings, window, read, name, kinds)
    recent = (span.times >= now - DAY_S) & (span.times < now + settings.horizon.hours * HOUR_S)
    if recent.any():
        found += site_doubts(
            CheckedSite(settings, part_of(replace(span, series=_joined(settings, span, read)), recent))
        )
    return found


def _joined(settings: Settings, span: Window, read: Fields) -> Fields:
    unknown = np.full(span.steps, np.nan)
    return {
        name: _first_known([read.get(f"{kind}.{name}", unknown) for kind in ("actual", "forecast")])
        for name in settings.series
    }


def _first_known(choices: list[Array]) -> Array:
    return np.where(np.isnan(choices[0]), choices[-1], choices[0])


def _remove_jump(
    settings: Settings, span: Window, read: Fields, name: str, kinds: tuple[str, ...]
) -> list[Doubt]:
    keys = [f"{kind}.{name}" for kind in kinds]
    values = _first_known([read[key] for key in keys])
    jump = find_jump(settings, replace(span, series={**span.series, name: values}), name)
    if jump is None:
        return []
    for key in keys:
        read[key] = np.where(jump.wrong & (read[key] == values), np.nan, read[key])
    return [Doubt(series_key(settings, name), f"{jump.text} are not used")]


def _forecast_against_actual(
    settings: Settings, name: str, forecast: Array, actual: Array
) -> Iterator[Doubt]:
    both = np.isfinite(forecast * actual)
    if both.sum() < FEWEST_PAIRS or settings.strictest(name):
        return
    forecast, actual = np.abs(forecast[both]), np.abs(actual[both])
    large = (forecast > forecast.max() / 10) & (actual > actual.max() / 10)
    if large.sum() < FEWEST_PAIRS:
        return
    ratios = np.sort(forecast[large] / actual[large])
    larger, smaller = "forecast", "actual"
    if ratios[len(ratios) // 2] < 1:
        larger, smaller, ratios = smaller, larger, 1 / ratios[::-1]
    low, middle, high = ratios[np.arange(1, 4) * len(ratios) // 4]
    if low > FAR_APART:
        likely = "one is in W or MW, per MWh, in cents or in grams"
    elif QUARTERS[0] < low and high < QUARTERS[1] and len(ratios) >= FEWEST_QUARTER_PAIRS:
        likely = f"the {smaller} is in kWh per quarter-hour"
    else:
        return
    yield Doubt(
        series_key(settings, name),
        f"has its {larger} at {middle:,.0f} times its {smaller}: likely {likely}; give both in one unit",
    )
