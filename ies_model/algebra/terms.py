"""The pieces that constraints are written in. They import no linopy, so that settings load fast."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ies_model.core.base import Array
from ies_model.core.window import Data, Window

STEP = "step"  # the dimension of most variables and rows
AT_ONCE_KW = 1e-6  # up to this, two flows of an either-or do not count as running together


@dataclass(frozen=True, eq=False)
class Var:
    """A linopy variable as plain arrays. A constraint sums over a second dimension."""

    labels: Array  # -1 where there is no variable
    lower: Array
    upper: Array
    dim: str

    def previous(self) -> "Var":
        """Each step's predecessor. The first step has none: its part belongs in the right-hand side."""
        return replace(self, labels=np.concatenate(([-1], self.labels[:-1])))

    def recent(self, steps: int) -> "Var":
        """Each step and those before it, `steps` in all."""
        back = np.arange(len(self.labels))[:, None] - np.arange(min(steps, len(self.labels)))
        return replace(self, labels=np.where(back >= 0, self.labels[back], -1))

    def for_each(self, dim: str, size: int) -> "Var":
        """All of this variable in each row of another dimension."""
        return replace(self, labels=np.tile(self.labels, (size, 1)), dim=dim)

    def last(self, dim: str) -> "Var":
        return replace(self, labels=self.labels[-1:], dim=dim)

    def part(self, index: int | slice) -> "Var":
        return Var(self.labels[:, index], self.lower[:, index], self.upper[:, index], self.dim)


Term = tuple[Data, Var]


class Row(NamedTuple):
    """A linopy constraint as plain arrays."""

    labels: Array
    variables: Array
    coefficients: Array
    rhs: Array
    sign: str
    dim: str


class CommittedUnit(NamedTuple):
    """A unit that is on or off, as the search needs to know it."""

    on: Var
    starts: Var
    stops: Var
    change: Row
    min_up: Row
    min_down: Row
    takes_any_turn: bool  # its minimum times are all that ties a step to those before
    variables: list[Var]  # all of the unit's, as are the next
    constraints: list[Row]

    @property
    def columns(self) -> Array:
        return np.concatenate([var.labels.ravel() for var in self.variables])

    @property
    def rows(self) -> Array:
        return np.concatenate([row.labels for row in self.constraints])

    @property
    def was_on(self) -> bool:
        return bool(self.change.rhs[0])

    @property
    def steps_held(self) -> int:
        """For how long it has to stay as it was."""
        stays = self.on.lower == 1 if self.was_on else self.on.upper == 0
        return int(np.minimum.accumulate(stays).sum())

    def least_steps(self, *, on: bool) -> int:
        return int((self.min_up if on else self.min_down).variables.shape[1]) - 1


class MutualExclusion(NamedTuple):
    first: Var
    second: Var
    is_first: Var

    def at_once_kw(self, values: Array) -> Array:
        """How far a solution breaks the rule in each step."""
        return np.asarray(np.minimum(values[self.first.labels], values[self.second.labels]))


class Approximation(Protocol):
    """A term that the problem understates until the search has it refined around a solution."""

    value: Var
    labels: Array  # of the variables that its error depends on

    def errors(self, solution: Array) -> Array: ...

    def refine(self, solution: Array, negligible: float) -> None: ...


@dataclass(frozen=True)
class Derived:
    """Data that is computed from other variables' bounds, and so is set after them."""

    compute: Callable[[Window], float | Array]

    def __call__(self, window: Window) -> float | Array:
        return self.compute(window)


def total(parts: Sequence[Data]) -> Data:
    if len(parts) == 1:
        return parts[0]
    return lambda window: sum(part(window) if callable(part) else part for part in parts)


def product(first: Data, second: Data) -> Data:
    if not callable(first) and not callable(second):
        return first * second
    return lambda window: (
        (first(window) if callable(first) else first) * (second(window) if callable(second) else second)
    )


def mapped(function: Callable[[Array], Array], data: Data) -> Data:
    """A function of some data. A number stays a number, so that it is set only once."""
    return (lambda window: function(window.values(data))) if callable(data) else function(np.asarray(data))


def scaled(terms: Sequence[Term], factor: Data) -> list[Term]:
    is_zero = not callable(factor) and not np.any(factor)
    return [] if is_zero else [(product(factor, coefficient), var) for coefficient, var in terms]


def extent(terms: Sequence[Term], window: Window) -> tuple[Array, Array]:
    """The least and the most that a sum can be, by its variables' bounds."""
    least = most = np.zeros(1)
    for data, var in terms:
        coefficient = data(window) if callable(data) else data
        with np.errstate(invalid="ignore"):  # zero × an infinite bound
            ends = np.where(coefficient == 0, 0.0, [coefficient * var.lower, coefficient * var.upper])
        least, most = least + ends.min(axis=0), most + ends.max(axis=0)
    return least, most
