"""Times of use: hours, weekdays and months in local time, and tables of values by them."""

from functools import cached_property
from typing import Annotated, Literal, Self, get_args

import numpy as np
from pydantic import AliasChoices, Field, model_validator

from ies_model.core.base import Array, Name, Number, Strict
from ies_model.core.calendar import DAY_MINUTES, Span, span_minutes
from ies_model.core.varying import MEAN, MOST, Use, Varying
from ies_model.core.window import Window

Day = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun", "holiday"]
DAYS = get_args(Day)
WEEKDAYS, HOLIDAY = DAYS[:7], 7
SHAPE = (12, len(DAYS), DAY_MINUTES)


class TimeOfUse(Strict):
    hours: list[Span] = Field(default=["00:00-24:00"], min_length=1, max_length=100)
    """Spans of local time, the end excluded."""
    weekdays: list[Day] = Field(default=list(WEEKDAYS), min_length=1)
    """Calendar days on which it applies: `mon` to `sun`, and `holiday`."""
    months: list[Annotated[int, Field(ge=1, le=12)]] = Field(default=list(range(1, 13)), min_length=1)
    """Months in which it applies."""

    def cells(self, span: str) -> Array:
        """Where one of its spans applies, by [month, day, minute]."""
        cells, days = np.zeros(SHAPE, dtype=bool), [DAYS.index(day) for day in self.weekdays]
        cells[np.ix_(np.array(self.months) - 1, np.array(days), span_minutes(span))] = True
        return cells


def look_up(table: bytes, window: Window) -> Array:
    """By [step, minute of the step], from a table by [month, day, minute]. A holiday whose cell is
    negative counts as its weekday. Tables are bytes, so that sites stay comparable."""
    month, weekday, minute = window.local()[:, :, None]
    minutes = minute + np.arange(window.step_s // 60)
    cells = np.frombuffer(table, dtype=np.int8).reshape(SHAPE)
    found: Array = cells[month, (weekday + minutes // DAY_MINUTES) % 7, minutes % DAY_MINUTES]
    if not window.holidays:
        return found
    special = cells[month, HOLIDAY, minutes % DAY_MINUTES]
    return np.where(window.is_holiday()[:, None] & (special >= 0), special, found)


class Band(TimeOfUse):
    price: Number = Field(validation_alias=AliasChoices("price", "value"))
    """The signal's value in this band. It may be written `value`."""


class Bands(Strict, Varying):
    bands: dict[Name, Band] = Field(min_length=1, max_length=100)
    """Together they cover every minute of every weekday of every month exactly once. On a holiday,
    those that list `holiday` replace the others."""

    @cached_property
    def table(self) -> bytes:
        """The band's index by [month, day, minute]."""
        names = list(self.bands)
        table = np.full(SHAPE, -1, dtype=np.int8)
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
        _ = self.table
        return self

    @property
    def prices(self) -> Array:
        return np.array([band.price for band in self.bands.values()])

    @property
    def ends(self) -> tuple[float, float]:
        return float(self.prices.min()), float(self.prices.max())

    def used(self, use: Use) -> Self:
        use.check(*self.ends)
        return super().used(use)

    def by_minute(self, window: Window) -> Array:
        """The band's index by [step, minute of the step]."""
        return look_up(self.table, window)

    def __call__(self, window: Window) -> Array:
        values = self.prices[self.by_minute(window)]
        if self._use.binding == MEAN:
            return np.asarray(values.mean(axis=1))
        values[0, : window.elapsed_s // 60] = values[0, -1]
        return np.asarray(values.max(axis=1) if self._use.binding == MOST else values.min(axis=1))


def _first_cell(cells: Array) -> str:
    month, day, minute = np.argwhere(cells)[0]
    when = "" if cells[:, :HOLIDAY, minute].all() else f" on {DAYS[day]} in month {month + 1}"
    return f"at {minute // 60:02}:{minute % 60:02}{when}"
