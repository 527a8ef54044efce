"""A signal is a number, a named series or a time-of-use table."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import (
    AfterValidator,
    AliasChoices,
    BaseModel,
    Discriminator,
    Field,
    PrivateAttr,
    Tag,
    model_validator,
)

from ies_model.core.base import LARGEST, Array, Label, Name, Number, Strict
from ies_model.core.calendar import DAY_MINUTES, Span, span_minutes
from ies_model.core.window import Window

Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
WEEKDAYS = get_args(Weekday)


def zero_small_negatives(values_kw: Array) -> Array:
    """An idle inverter or meter reads a little below zero. That is zero; more than a little is a fault."""
    peak_kw = np.max(values_kw, initial=0, where=np.abs(values_kw) <= LARGEST)
    return np.where((values_kw < 0) & (values_kw >= -max(5, 0.02 * peak_kw)), 0.0, values_kw)


class Varying(Strict):
    """A signal that may change within a step."""

    # Set by the key that holds it. 0: a step gets the mean; -1: the least, as of a ceiling; 1: the most.
    _strictest: int = PrivateAttr(0)


class Series(Varying):
    series: Label
    """Name of a forecast series."""
    scale: Number = 1
    """Multiplies the series."""
    offset: Number = 0
    """Added after scaling."""

    # Set by the key that holds this signal.
    _minimum: float = PrivateAttr(-LARGEST)
    _idles_below_zero: bool = PrivateAttr(False)

    def __call__(self, window: Window) -> Array:
        return self.scaled(window.series[self.series])

    def scaled(self, raw: Array) -> Array:
        values: Array = raw * self.scale + self.offset
        return zero_small_negatives(values) if self._idles_below_zero else values

    def possible(self, raw: Array) -> Array:
        with np.errstate(invalid="ignore", over="ignore"):
            values = self.scaled(raw)
        return (values >= self._minimum) & (values <= LARGEST)

    @property
    def strictest(self) -> int:
        """Which of the series' own values within a step binds: -1 the least, 1 the most, 0 their mean."""
        return self._strictest * int(np.sign(self.scale))

    @property
    def minimum(self) -> float:
        return self._minimum


class Band(Strict):
    price: Number = Field(validation_alias=AliasChoices("price", "value"))
    """The signal's value in this band. It may be written `value`."""
    hours: list[Span] = Field(default=["00:00-24:00"], min_length=1, max_length=100)
    """Spans of local time, the end excluded."""
    weekdays: list[Weekday] = Field(default=list(WEEKDAYS), min_length=1)
    """Calendar days on which it applies."""
    months: list[Annotated[int, Field(ge=1, le=12)]] = Field(default=list(range(1, 13)), min_length=1)
    """Months in which it applies."""


class Bands(Varying):
    bands: dict[Name, Band] = Field(min_length=1, max_length=100)
    """Together they cover every minute of every weekday of every month exactly once."""

    @cached_property
    def table(self) -> bytes:
        """The band's index by [month, weekday, minute]. Bytes, so that sites stay comparable."""
        names = list(self.bands)
        table = np.full((12, 7, DAY_MINUTES), -1, dtype=np.int8)
        for index, band in enumerate(self.bands.values()):
            days = [WEEKDAYS.index(day) for day in band.weekdays]
            for span in band.hours:
                cells = np.zeros(table.shape, dtype=bool)
                cells[np.ix_(np.array(band.months) - 1, np.array(days), span_minutes(span))] = True
                if (taken := cells & (table >= 0)).any():
                    raise ValueError(
                        f"bands {names[table[taken][0]]} and {names[index]} overlap {_first_cell(taken)}; "
                        "give each minute to one band (a span's end is excluded)"
                    )
                table[cells] = index
        if (table < 0).any():
            raise ValueError(f"the bands leave a gap {_first_cell(table < 0)}; extend a band to cover it")
        return table.tobytes()

    @model_validator(mode="after")
    def _covers_once(self) -> Self:
        _ = self.table
        return self

    @property
    def prices(self) -> Array:
        return np.array([band.price for band in self.bands.values()])

    def by_minute(self, window: Window) -> Array:
        """The band's index by [step, minute of the step]."""
        month, weekday, minute = window.local()[:, :, None]
        minutes = minute + np.arange(window.step_s // 60)
        table = np.frombuffer(self.table, dtype=np.int8).reshape(12, 7, DAY_MINUTES)
        indices: Array = table[month, (weekday + minutes // DAY_MINUTES) % 7, minutes % DAY_MINUTES]
        return indices

    def __call__(self, window: Window) -> Array:
        values = self.prices[self.by_minute(window)]
        if not self._strictest:
            return np.asarray(values.mean(axis=1))
        values[0, : window.elapsed_s // 60] = values[0, -1]
        return np.asarray(values.max(axis=1) if self._strictest > 0 else values.min(axis=1))


def _first_cell(cells: Array) -> str:
    month, weekday, minute = np.argwhere(cells)[0]
    day = "" if cells[:, :, minute].all() else f" on {WEEKDAYS[weekday]} in month {month + 1}"
    return f"at {minute // 60:02}:{minute % 60:02}{day}"


def _kind(value: Any) -> str:
    if isinstance(value, dict | BaseModel):
        return "<bands>" if "bands" in dict(value) else "<series>"
    return "<number>"


Signal = Annotated[
    Annotated[Number, Tag("<number>")]
    | Annotated[Series, Tag("<series>")]
    | Annotated[Bands, Tag("<bands>")],
    Discriminator(_kind),
]


def _at_least(minimum: float, signal: Signal, idles_below_zero: bool = False) -> Signal:
    if isinstance(signal, Series):
        signal = signal.model_copy()
        signal._minimum, signal._idles_below_zero = minimum, idles_below_zero
    elif (signal.prices.min() if isinstance(signal, Bands) else signal) < minimum:
        raise ValueError(f"must be at least {minimum:g}")
    return signal


def _binding(side: int, signal: Signal) -> Signal:
    if isinstance(signal, Varying):
        signal = signal.model_copy()
        signal._strictest = side
    return signal


AmountSignal = Annotated[Signal, AfterValidator(partial(_at_least, 0))]
LimitSignal = Annotated[AmountSignal, AfterValidator(partial(_binding, -1))]  # holds at every moment
RatioSignal = Annotated[Signal, AfterValidator(partial(_at_least, 0.01))]
GenerationSignal = Annotated[Signal, AfterValidator(partial(_at_least, 0, idles_below_zero=True))]


def largest(signal: Signal) -> float:
    if isinstance(signal, Series):
        return LARGEST
    return float(signal.prices.max()) if isinstance(signal, Bands) else signal


def series_in(settings: object, key: str = "") -> Iterator[tuple[str, Series]]:
    """Every series that some settings refer to, with the key that holds it."""
    if isinstance(settings, Series):
        yield key, settings
    elif isinstance(settings, BaseModel | dict):
        for name, value in dict(settings).items():
            yield from series_in(value, f"{key}.{name}".lstrip("."))
