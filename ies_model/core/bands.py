"""Time-of-use tariffs: bands of hours, weekdays and months in local time, each with its value."""

from functools import cached_property
from typing import Annotated, Literal, Self, get_args

import numpy as np
from pydantic import AliasChoices, Field, model_validator

from ies_model.core.base import Array, Name, Number, Strict
from ies_model.core.calendar import DAY_MINUTES, Span, span_minutes
from ies_model.core.varying import HIGHEST, MEAN, Use, Varying
from ies_model.core.window import Window

Day = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun", "holiday"]
DAYS = get_args(Day)
WEEKDAYS = DAYS[:7]
HOLIDAY = 7  # its index in DAYS
TABLE_SHAPE = (12, len(DAYS), DAY_MINUTES)  # [month, day, minute]


class TimeOfUse(Strict):
    """The hours, weekdays and months in which something applies, in local time."""

    hours: list[Span] = Field(default=["00:00-24:00"], min_length=1, max_length=100)
    """Spans of local time, the end excluded."""
    weekdays: list[Day] = Field(default=list(WEEKDAYS), min_length=1)
    """Calendar days on which it applies: `mon` to `sun`, and `holiday`."""
    months: list[Annotated[int, Field(ge=1, le=12)]] = Field(default=list(range(1, 13)), min_length=1)
    """Months in which it applies."""

    def cells(self, span: str) -> Array:
        """Where one of its spans applies, by [month, day, minute]."""
        cells = np.zeros(TABLE_SHAPE, dtype=bool)
        days = [DAYS.index(day) for day in self.weekdays]
        cells[np.ix_(np.array(self.months) - 1, np.array(days), span_minutes(span))] = True
        return cells


def look_up(table: bytes, window: Window) -> Array:
    """The entries of a table by [month, day, minute] for a window, by [step, minute of the step].

    A holiday whose cell is negative counts as its weekday. Tables are bytes, so that sites stay comparable.
    """
    return window.of_calendar(table, lambda: _entries(table, window))


def _entries(table: bytes, window: Window) -> Array:
    month, weekday, minute = window.local()[:, :, None]
    minutes = minute + np.arange(window.step_s // 60)
    cells = np.frombuffer(table, dtype=np.int8).reshape(TABLE_SHAPE)
    found: Array = cells[month, (weekday + minutes // DAY_MINUTES) % 7, minutes % DAY_MINUTES]
    if not window.holidays:
        return found
    holiday_cells = cells[month, HOLIDAY, minutes % DAY_MINUTES]
    return np.where(window.is_holiday()[:, None] & (holiday_cells >= 0), holiday_cells, found)


class Band(TimeOfUse):
    """One band of a time-of-use tariff: when it applies, and its value."""

    price: Number = Field(validation_alias=AliasChoices("price", "value"))
    """The signal's value in this band. It may be written `value`."""


class Bands(Strict, Varying):
    """A signal that is a time-of-use table."""

    bands: dict[Name, Band] = Field(min_length=1, max_length=100)
    """Bands by name, which must cover all times exactly once. On a holiday, those that list `holiday` replace
    the others."""

    @cached_property
    def table(self) -> bytes:
        """The band's index by [month, day, minute]."""
        names = list(self.bands)
        table = np.full(TABLE_SHAPE, -1, dtype=np.int8)
        for index, band in enumerate(self.bands.values()):
            for cells in map(band.cells, band.hours):
                if (taken := cells & (table >= 0)).any():
                    raise ValueError(
                        f"bands {names[table[taken][0]]} and {names[index]} overlap {_first_cell(taken)}; "
                        "give each minute to one band (a span's end is excluded)"
                    )
                table[cells] = index
        gaps = table < 0
        gaps[gaps[:, HOLIDAY].all(axis=1), HOLIDAY] = False  # months with no band for holidays
        if gaps.any():
            raise ValueError(f"the bands leave a gap {_first_cell(gaps)}; extend a band to cover it")
        return table.tobytes()

    @model_validator(mode="after")
    def _covers_once(self) -> Self:
        _ = self.table  # building it finds any overlap or gap
        return self

    @property
    def prices(self) -> Array:
        return np.array([band.price for band in self.bands.values()])

    @property
    def value_range(self) -> tuple[float, float]:
        return float(self.prices.min()), float(self.prices.max())

    def for_use(self, use: Use) -> Self:
        use.check(*self.value_range)
        return super().for_use(use)

    def by_minute(self, window: Window) -> Array:
        """The band's index by [step, minute of the step]."""
        return look_up(self.table, window)

    def __call__(self, window: Window) -> Array:
        """Each step's mean. For a limit, its strictest value in what is left of the step."""
        values = self.prices[self.by_minute(window)]
        if self._use.binding == MEAN:
            return np.asarray(values.mean(axis=1))
        values[0, : window.elapsed_s // 60] = values[0, -1]
        return np.asarray(values.max(axis=1) if self._use.binding == HIGHEST else values.min(axis=1))


def _first_cell(cells: Array) -> str:
    """The time of the first marked cell, in words."""
    month, day, minute = np.argwhere(cells)[0]
    when = "" if cells[:, :HOLIDAY, minute].all() else f" on {DAYS[day]} in month {month + 1}"
    return f"at {minute // 60:02}:{minute % 60:02}{when}"
