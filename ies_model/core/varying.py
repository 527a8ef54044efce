"""The base class of every signal that is not a plain number, and the check of a signal's range."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import NamedTuple, Self

from pydantic import BaseModel, PrivateAttr

from ies_model.core.base import LARGEST, Array
from ies_model.core.window import Window

LOWEST, MEAN, HIGHEST = -1, 0, 1  # which of a signal's values within a step stands for that step


class Use(NamedTuple):
    """What a site-file key asks of its signal: the range allowed, and which value within a step counts."""

    minimum: float = -LARGEST
    maximum: float = LARGEST
    binding: int = MEAN  # LOWEST for an upper limit, HIGHEST for a lower one
    idles_below_zero: bool = False  # small negative values count as zero, as from an idle inverter

    def check(self, smallest: float, largest: float) -> None:
        """Raises ValueError if these values are outside the range."""
        if smallest < self.minimum:
            raise ValueError(f"should be greater than or equal to {self.minimum:g}")
        if largest > self.maximum:
            raise ValueError(f"should be less than or equal to {self.maximum:g}")


class Varying(BaseModel):
    """A signal that varies over time. Call it with a window to get its values."""

    _use: Use = PrivateAttr(Use())

    @abstractmethod
    def __call__(self, window: Window) -> Array:
        """A value for each step."""

    @property
    @abstractmethod
    def value_range(self) -> tuple[float, float]:
        """The smallest and the largest value that it can take."""

    @property
    def parts(self) -> "list[float | Varying]":
        """The signals that it is made of."""
        return []

    def named_parts(self, window: Window) -> dict[str, Array]:
        """The values of the parts that have names, if it is a sum of such."""
        return {}

    def for_use(self, use: Use) -> Self:
        """A copy for a key with this use. Raises ValueError if it is plainly out of range."""
        copy = self.model_copy()
        copy._use = use
        return copy


def for_use(use: Use, signal: float | Varying) -> float | Varying:
    """`Varying.for_use`, for a signal that may also be a plain number."""
    if isinstance(signal, Varying):
        return signal.for_use(use)
    use.check(signal, signal)
    return signal


def named_parts(signal: float | Varying, window: Window) -> dict[str, Array]:
    """`Varying.named_parts`, for a signal that may also be a plain number."""
    return signal.named_parts(window) if isinstance(signal, Varying) else {}


def smallest(signal: float | Varying) -> float:
    """The smallest value that a signal can ever take."""
    return signal.value_range[0] if isinstance(signal, Varying) else signal


def largest(signal: float | Varying) -> float:
    """The largest value that a signal can ever take."""
    return signal.value_range[1] if isinstance(signal, Varying) else signal


def signals_in(settings: object, key: str = "") -> Iterator[tuple[str, Varying]]:
    """Every signal in some settings and every part of one, with the key that holds the whole."""
    if isinstance(settings, Varying):
        yield key, settings
        for part in settings.parts:
            yield from signals_in(part, key)
    elif isinstance(settings, BaseModel | dict):
        for name, value in dict(settings).items():
            yield from signals_in(value, f"{key}.{name}".lstrip("."))
