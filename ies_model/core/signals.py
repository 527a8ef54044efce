"""Signals: settings that may change over time, such as a price or a rating.

A signal is a number, a named series, a time-of-use table, a sum of signals, or signals by date.
"""

from datetime import date, datetime, time
from functools import partial
from itertools import pairwise
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Discriminator,
    Field,
    RootModel,
    Tag,
    field_validator,
)

from ies_model.core.bands import Bands
from ies_model.core.base import LARGEST, Array, Label, Name, Number, Strict
from ies_model.core.varying import HIGHEST, LOWEST, Use, Varying, for_use, largest, named_parts, smallest
from ies_model.core.window import Window

ROUNDING = 1e-12  # by which a sum may miss its range, as 0.1 + 0.2 does


def zero_small_negatives(values_kw: Array) -> Array:
    """Zeroes slightly negative values, as an idle inverter or meter gives them. Larger ones are faults."""
    if not (values_kw < 0).any():
        return values_kw.astype(float)
    peak_kw = np.max(values_kw, initial=0, where=np.abs(values_kw) <= LARGEST)
    return np.where((values_kw < 0) & (values_kw >= -max(5, 0.02 * peak_kw)), 0.0, values_kw)


class Series(Strict, Varying):
    """A signal that follows a forecast series, which may be mapped by a curve, scaled and offset."""

    series: Label
    """Name of a forecast series."""
    curve: list[tuple[Number, Number]] | None = Field(default=None, max_length=1000)
    """Points `[x, y]` that map the series, before `scale` and `offset`: straight lines between them,
    and flat beyond the ends."""
    scale: Number = 1
    """Multiplies the series."""
    offset: Number = 0
    """Added after scaling."""

    @field_validator("curve")
    @classmethod
    def _in_order(cls, curve: list[tuple[float, float]] | None) -> list[tuple[float, float]] | None:
        if curve is not None and (len(curve) < 2 or any(a[0] >= b[0] for a, b in pairwise(curve))):
            raise ValueError(
                "give two or more points [x, y] in rising order of x; for a jump, put two close together"
            )
        return curve

    def __call__(self, window: Window) -> Array:
        return self.scaled(window.series[self.series])

    def scaled(self, raw: Array) -> Array:
        """The signal's values for these values of its series."""
        if self.curve:
            raw = np.interp(raw, *np.transpose(self.curve))
        values: Array = raw * self.scale + self.offset
        return zero_small_negatives(values) if self._use.idles_below_zero else values

    def possible(self, raw: Array) -> Array:
        """Which values of its series keep the signal within its key's range."""
        if self.curve:  # its values were checked when it was read
            return np.asarray(np.abs(raw) <= LARGEST)
        with np.errstate(invalid="ignore", over="ignore"):
            values = self.scaled(raw)
        return (values >= self.minimum) & (values <= self.maximum)

    @property
    def value_range(self) -> tuple[float, float]:
        if not self.curve:
            return self.minimum, self.maximum
        values = [y * self.scale + self.offset for _, y in self.curve]
        return min(values), max(values)

    def for_use(self, use: Use) -> Self:
        if self.curve:
            use.check(*self.value_range)
        return super().for_use(use)

    @property
    def slopes(self) -> Array:
        """How much the signal changes with the series, in each piece of its curve."""
        runs, rises = np.diff(self.curve or [(0, 0), (1, 1)], axis=0).T
        return np.asarray(self.scale * rises / runs)

    @property
    def strictest(self) -> int:
        """Which of the series' raw values within a step binds: -1 the lowest, 1 the highest, 0 their mean."""
        if not (binding := self._use.binding):
            return 0
        direction = int((self.slopes > 0).any()) - int((self.slopes < 0).any())  # 0 if it rises and falls
        return binding * direction

    @property
    def minimum(self) -> float:
        return self._use.minimum

    @property
    def maximum(self) -> float:
        return self._use.maximum


class Sum(RootModel[list["Signal"]], Varying):
    """A signal that is the sum of other signals.

    A sum outside its key's range is clipped to it, since no one of several varying parts is to blame.
    """

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, hide_input_in_errors=True)
    root: list["Signal"] = Field(min_length=1, max_length=100)

    def __call__(self, window: Window) -> Array:
        total = sum(window.values(part) for part in self.root)
        return np.asarray(np.clip(total, self._use.minimum, self._use.maximum))

    @property
    def parts(self) -> list[float | Varying]:
        return list(self.root)

    @property
    def value_range(self) -> tuple[float, float]:
        low, high = sum(map(smallest, self.root)), sum(map(largest, self.root))
        return max(low, self._use.minimum), min(high, self._use.maximum)

    def for_use(self, use: Use) -> Self:
        """A copy in which each part is allowed the range where the others can still keep the sum in range."""
        parts = []
        for index, part in enumerate(self.root):
            others = self.root[:index] + self.root[index + 1 :]
            part_use = use._replace(
                minimum=max(use.minimum - sum(map(largest, others)) - ROUNDING, -LARGEST),
                maximum=min(use.maximum - sum(map(smallest, others)) + ROUNDING, LARGEST),
                idles_below_zero=use.idles_below_zero and sum(map(largest, others)) <= 0,
            )
            try:
                parts.append(for_use(part_use, part))
            except ValueError:
                top = f", and at most {use.maximum:g}" if use.maximum < LARGEST else ""
                raise ValueError(
                    f"the sum should be greater than or equal to {use.minimum:g}{top}; change its parts"
                ) from None
        return super().for_use(use).model_copy(update={"root": parts})


class NamedSum(Strict, Varying):
    """A sum whose parts have names, as the lines of an invoice do. The ledger's statement lists them."""

    sum: dict[Name, "Signal"] = Field(min_length=1, max_length=100)
    """Signals by name, which are added up."""

    @property
    def _unnamed(self) -> Sum:
        return Sum.model_construct(list(self.sum.values()))

    def __call__(self, window: Window) -> Array:
        total = sum(window.values(part) for part in self.sum.values())
        return np.asarray(np.clip(total, self._use.minimum, self._use.maximum))

    def named_parts(self, window: Window) -> dict[str, Array]:
        return {name: window.values(part) for name, part in self.sum.items()}

    @property
    def parts(self) -> list[float | Varying]:
        return list(self.sum.values())

    @property
    def value_range(self) -> tuple[float, float]:
        low, high = self._unnamed.value_range
        return max(low, self._use.minimum), min(high, self._use.maximum)

    def for_use(self, use: Use) -> Self:
        parts = dict(zip(self.sum, self._unnamed.for_use(use).root, strict=True))
        return super().for_use(use).model_copy(update={"sum": parts})


class Since(Strict):
    """One entry of a dated signal: a value, and the day from which it holds."""

    start: date | None = Field(default=None, alias="from")
    """The local day from which the value holds, such as `2027-01-01`. The first entry may go without."""
    value: "Signal"
    """It holds until the next entry's day."""


class Dated(Strict, Varying):
    """A signal that changes on given dates, as a tariff does."""

    dated: list[Since] = Field(min_length=1, max_length=1000)
    """Entries `{ from, value }`, the earliest first."""

    @field_validator("dated")
    @classmethod
    def _in_order(cls, entries: list[Since]) -> list[Since]:
        for earlier, later in pairwise(entries):
            if later.start is None or (earlier.start and later.start <= earlier.start):
                raise ValueError("give each entry after the first a `from` that is later than the one before")
        return entries

    def entry_of(self, window: Window) -> Array:
        """The index of each step's entry; -1 before the first."""
        starts = [
            datetime.combine(entry.start, time(), window.zone).timestamp() if entry.start else -np.inf
            for entry in self.dated
        ]
        return np.searchsorted(starts, window.times, side="right") - 1

    def __call__(self, window: Window) -> Array:
        """Each step's value. Before the first entry, that entry stands in, and `Site.undated` reports it."""
        entries = np.maximum(self.entry_of(window), 0)
        values = np.zeros(window.steps)
        for index in range(entries[0], entries[-1] + 1):
            values = np.where(entries == index, window.values(self.dated[index].value), values)
        return values

    def named_parts(self, window: Window) -> dict[str, Array]:
        entries = np.maximum(self.entry_of(window), 0)
        found: dict[str, Array] = {}
        for index in range(entries[0], entries[-1] + 1):
            for name, values in named_parts(self.dated[index].value, window).items():
                found[name] = np.where(entries == index, values, found.get(name, 0.0))
        return found

    @property
    def parts(self) -> list[float | Varying]:
        return [entry.value for entry in self.dated]

    @property
    def value_range(self) -> tuple[float, float]:
        return min(map(smallest, self.parts)), max(map(largest, self.parts))

    def for_use(self, use: Use) -> Self:
        entries = [entry.model_copy(update={"value": for_use(use, entry.value)}) for entry in self.dated]
        return self.model_copy(update={"dated": entries})


def _kind(value: Any) -> str:
    """The tag of the form that a signal is written in."""
    if isinstance(value, list | tuple | Sum):
        return "<sum>"
    if isinstance(value, dict | BaseModel):
        keys = dict(value)
        if "bands" in keys:
            return "<bands>"
        if "sum" in keys:
            return "<named sum>"
        return "<dated>" if "dated" in keys else "<series>"
    return "<number>"


Signal = Annotated[
    Annotated[Number, Tag("<number>")]
    | Annotated[Series, Tag("<series>")]
    | Annotated[Bands, Tag("<bands>")]
    | Annotated[Sum, Tag("<sum>")]
    | Annotated[NamedSum, Tag("<named sum>")]
    | Annotated[Dated, Tag("<dated>")],
    Discriminator(_kind),
]
for _model in (Since, Sum, NamedSum, Dated):
    _model.model_rebuild()


def within(*arguments: Any, **named: Any) -> AfterValidator:
    """A validator that gives a signal its `Use`. It takes the arguments of `Use`."""
    return AfterValidator(partial(for_use, Use(*arguments, **named)))


AmountSignal = Annotated[Signal, within(0)]
LimitSignal = Annotated[Signal, within(0, binding=LOWEST)]  # an upper limit that holds at every moment
RatioSignal = Annotated[Signal, within(0.01)]
GenerationSignal = Annotated[Signal, within(0, idles_below_zero=True)]
FloorSignal = Annotated[Signal, within(0, 1, HIGHEST)]  # a lower limit on a fraction
CeilingSignal = Annotated[Signal, within(0, 1, LOWEST)]  # an upper limit on a fraction
