"""What the plausibility checks look at, and what they find."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel

from ies_model.core.base import Array
from ies_model.core.signals import Series
from ies_model.core.varying import Varying, signals_in
from ies_model.core.window import Window
from ies_model.events import Code, Event
from ies_model.site import Site


class Implausibility(NamedTuple):
    """An implausible key of the site file."""

    key: str
    text: str  # what is wrong and how to mend it; it follows the key in a warning

    def event(self) -> Event:
        return Event(Code.IMPLAUSIBLE, f"{self.key} {self.text}", self.key)


class Setting(NamedTuple):
    """One number or signal of the site file."""

    key: str  # such as devices.grid.price
    value: float | Varying
    owner: BaseModel  # the device or market that has it

    @property
    def name(self) -> str:
        return self.key.rpartition(".")[2]

    @property
    def series(self) -> list[Series]:
        """The series that it follows in proportion, and not through a curve."""
        return [part for _, part in signals_in(self.value) if isinstance(part, Series) and not part.curve]


@dataclass(frozen=True)
class CheckedSite:
    """A site under check, with the series that give its signals their values."""

    site: Site
    window: Window  # its series are NaN where unknown
    units: Mapping[str, str] = field(default_factory=dict)  # of series, as a file's headers give them

    def sizes(self, value: float | Varying) -> Array:
        return sizes(self.window.values(value) if isinstance(value, Varying) else np.array([value]))

    def peak(self, value: float | Varying) -> float:
        return float(self.sizes(value).max(initial=0))

    def typical(self, value: float | Varying) -> float:
        return typical_size(self.sizes(value))


def part_of(window: Window, steps: Array) -> Window:
    """The window with only the steps of this mask."""
    series = {name: values[steps] for name, values in window.series.items()}
    return replace(window, times=window.times[steps], series=series)


def sizes(values: Array) -> Array:
    """The absolute values of those that are known and not zero."""
    return np.asarray(np.abs(values[np.isfinite(values) & (values != 0)]))


def typical_size(sizes: Array) -> float:
    """The upper quartile, which neither a spike nor a quiet night moves. Zero if nothing is known."""
    return float(np.sort(sizes)[3 * (len(sizes) - 1) // 4]) if len(sizes) else 0.0


def settings_in(table: object, key: str, owner: BaseModel) -> Iterator[Setting]:
    """Every number and signal in a part of a site."""
    if isinstance(table, float | Varying):
        yield Setting(key, table, owner)
    elif isinstance(table, BaseModel | dict):
        for name, value in (table if isinstance(table, dict) else vars(table)).items():
            if value and (isinstance(table, dict) or name in table.model_fields_set):
                yield from settings_in(value, f"{key}.{name}", owner)
