"""What all signals but a plain number have in common."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import NamedTuple, Self

from pydantic import BaseModel, PrivateAttr

from ies_model.core.base import LARGEST, Array
from ies_model.core.window import Window

LEAST, MEAN, MOST = -1, 0, 1


class Use(NamedTuple):
    """What the key that holds a signal asks of it."""

    minimum: float = -LARGEST
    maximum: float = LARGEST
    binding: int = MEAN  # which of its values within a step counts: the least of a ceiling, say
    idles_below_zero: bool = False

    def check(self, smallest: float, largest: float) -> None:
        if smallest < self.minimum:
            raise ValueError(f"should be greater than or equal to {self.minimum:g}")
        if largest > self.maximum:
            raise ValueError(f"should be less than or equal to {self.maximum:g}")


class Varying(BaseModel):
    _use: Use = PrivateAttr(Use())

    @abstractmethod
    def __call__(self, window: Window) -> Array:
        """A value for each step."""

    @property
    @abstractmethod
    def ends(self) -> tuple[float, float]:
        """The smallest and the largest value that it can take."""

    @property
    def parts(self) -> "list[float | Varying]":
        """The signals that it is made of."""
        return []

    def used(self, use: Use) -> Self:
        """A copy for a key with these demands. Raises ValueError if it is plain that it misses them."""
        copy = self.model_copy()
        copy._use = use
        return copy


def used(use: Use, signal: float | Varying) -> float | Varying:
    if isinstance(signal, Varying):
        return signal.used(use)
    use.check(signal, signal)
    return signal


def smallest(signal: float | Varying) -> float:
    return signal.ends[0] if isinstance(signal, Varying) else signal


def largest(signal: float | Varying) -> float:
    return signal.ends[1] if isinstance(signal, Varying) else signal


def signals_in(settings: object, key: str = "") -> Iterator[tuple[str, Varying]]:
    """Every signal in some settings and every part of one, with the key that holds the whole."""
    if isinstance(settings, Varying):
        yield key, settings
        for part in settings.parts:
            yield from signals_in(part, key)
    elif isinstance(settings, BaseModel | dict):
        for name, value in dict(settings).items():
            yield from signals_in(value, f"{key}.{name}".lstrip("."))
