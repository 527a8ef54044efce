"""The pieces that constraints are written in. They import no linopy, so that settings load fast."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ies_model.core.base import Array
from ies_model.core.window import Data, Window

STEP = "step"  # the dimension of most variables and rows
OVERLAP_TOLERANCE_KW = 1e-6  # up to this, two mutually exclusive flows do not count as running together


@dataclass(frozen=True, eq=False)
class Var:
    """A linopy variable as plain arrays. A constraint sums over its second dimension, if it has one.

    `lower` and `upper` are the arrays inside the linopy model: writing into them changes the model.
    """

    labels: Array  # linopy's index of each entry; -1 where there is no variable
    lower: Array
    upper: Array
    dim: str

    def previous(self) -> "Var":
        """Each step's predecessor. The first step has none: its term belongs in the right-hand side."""
        return replace(self, labels=np.concatenate(([-1], self.labels[:-1])))

    def recent(self, steps: int) -> "Var":
        """Each step and those before it, `steps` in all."""
        back = np.arange(len(self.labels))[:, None] - np.arange(min(steps, len(self.labels)))
        return replace(self, labels=np.where(back >= 0, self.labels[back], -1))

    def for_each(self, dim: str, size: int) -> "Var":
        """All of this variable in each row of another dimension."""
        return replace(self, labels=np.tile(self.labels, (size, 1)), dim=dim)

    def first(self, dim: str) -> "Var":
        """Only the first step, as the one row of another dimension."""
        return replace(self, labels=self.labels[:1], dim=dim)

    def last(self, dim: str) -> "Var":
        """Only the last step, as the one row of another dimension."""
        return replace(self, labels=self.labels[-1:], dim=dim)

    def part(self, index: int | slice) -> "Var":
        """A selection along the second dimension."""
        return Var(self.labels[:, index], self.lower[:, index], self.upper[:, index], self.dim)


Term = tuple[Data, Var]  # coefficient × variable


class Row(NamedTuple):
    """A linopy constraint as plain arrays, with a row for each step or other coordinate.

    `coefficients` and `rhs` are the arrays inside the linopy model: writing into them changes the model.
    """

    labels: Array
    variables: Array  # their labels, by [row, term], as are the coefficients
    coefficients: Array
    rhs: Array
    sign: str
    dim: str


class CommittedUnit(NamedTuple):
    """A unit's commitment variables and constraints, from which the solver finds identical units."""

    on: Var
    starts: Var
    stops: Var
    transition: Row  # on − on in the step before = starts − stops
    min_up: Row
    min_down: Row
    only_min_times_couple: bool  # no ramp or limit on starts couples a step to those before
    variables: list[Var]  # all of the unit's, as are the constraints
    constraints: list[Row]

    @property
    def columns(self) -> Array:
        """The labels of all its variables."""
        return np.concatenate([var.labels.ravel() for var in self.variables])

    @property
    def rows(self) -> Array:
        """The labels of all its constraints."""
        return np.concatenate([row.labels for row in self.constraints])

    @property
    def was_on(self) -> bool:
        """Its initial state: whether it was on before the first step."""
        return bool(self.transition.rhs[0])

    @property
    def steps_held(self) -> int:
        """For how many steps it has to stay in its initial state."""
        stays = self.on.lower == 1 if self.was_on else self.on.upper == 0
        return int(np.minimum.accumulate(stays).sum())

    def min_steps(self, *, on: bool) -> int:
        """Its minimum up time or down time, in steps."""
        row = self.min_up if on else self.min_down
        return int(row.variables.shape[1]) - 1  # a term for each step, and one for `on`


class MutualExclusion(NamedTuple):
    """Two flows of which at most one is above zero in a step, such as discharge and charge."""

    first: Var
    second: Var
    is_first: Var  # the indicator: 1 where the first may run, 0 where the second may

    def overlap_kw(self, values: Array) -> Array:
        """By how much a solution violates it in each step: the smaller of the two flows."""
        return np.asarray(np.minimum(values[self.first.labels], values[self.second.labels]))


class Approximation(Protocol):
    """An outer approximation as the solver sees it: a term that is understated until it is refined."""

    value: Var
    labels: Array  # of the variables that its error depends on

    def errors(self, solution: Array) -> Array:
        """The most money by which a solution is understated, in each row."""

    def refine(self, solution: Array, negligible: float) -> None:
        """Tightens the approximation around a solution, in the rows whose error is not negligible."""


@dataclass(frozen=True)
class Derived:
    """Data that is computed from other variables' bounds, and so is set after them."""

    compute: Callable[[Window], float | Array]

    def __call__(self, window: Window) -> float | Array:
        return self.compute(window)


def total(summands: Sequence[Data]) -> Data:
    """The sum of some data, each a number or a function of the window."""
    if len(summands) == 1:
        return summands[0]
    return lambda window: sum(_evaluated(data, window) for data in summands)


def product(first: Data, second: Data) -> Data:
    """The product of two data. It is a function of the window only if one of them is."""
    if not callable(first) and not callable(second):
        return first * second
    return lambda window: _evaluated(first, window) * _evaluated(second, window)


def mapped(function: Callable[[Array], Array], data: Data) -> Data:
    """A function of some data. A number stays a number, so that it is set only once."""
    return (lambda window: function(window.values(data))) if callable(data) else function(np.asarray(data))


def scaled(terms: Sequence[Term], factor: Data) -> list[Term]:
    """The terms times a factor. There are none if that is a constant zero."""
    is_zero = not callable(factor) and not np.any(factor)
    return [] if is_zero else [(product(factor, coefficient), var) for coefficient, var in terms]


def extent(terms: Sequence[Term], window: Window) -> tuple[Array, Array]:
    """The lower and upper bound of a sum, by interval arithmetic on its variables' bounds."""
    least = most = np.zeros(1)
    for data, var in terms:
        coefficient = _evaluated(data, window)
        with np.errstate(invalid="ignore"):  # zero × an infinite bound
            ends = np.where(coefficient == 0, 0.0, [coefficient * var.lower, coefficient * var.upper])
        least, most = least + ends.min(axis=0), most + ends.max(axis=0)
    return least, most


def _evaluated(data: Data, window: Window) -> float | Array:
    return data(window) if callable(data) else data
