"""A store that takes less power the fuller it is.

A step may charge as much as the store takes in that time, at each level's own power:

    Σ over ranges of level: energy added in the range / the range's power <= Δ
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np
from pydantic import AfterValidator, Field

from ies_model.algebra.terms import Term, Var, product
from ies_model.core.base import Array, Positive, Strict
from ies_model.core.window import Data, Window
from ies_model.devices.energy_balance import EnergyBalance

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem

TRICKLE_KW = 1e-6  # stands in for a rating of zero, which cannot be divided by


class TaperStep(Strict):
    above_soc: float = Field(gt=0, lt=1)
    """The level from which it applies."""
    max_kw: Positive
    """Most that the store takes above that level."""


def _falling(steps: list[TaperStep]) -> list[TaperStep]:
    if any(b.above_soc <= a.above_soc or b.max_kw >= a.max_kw for a, b in pairwise(steps)):
        raise ValueError("give each entry a higher above_soc and a lower max_kw than the one before")
    return steps


TaperSteps = Annotated[list[TaperStep], Field(max_length=10), AfterValidator(_falling)]


class Taper(NamedTuple):
    steps: Sequence[TaperStep]
    capacity_kwh: float
    balance: EnergyBalance

    def _ranges(self, rating_kw: Array) -> list[tuple[float, float, Array]]:
        """Each range's lower and upper level in kWh, and its power."""
        edges_kwh = [0, *(step.above_soc * self.capacity_kwh for step in self.steps), np.inf]
        powers_kw = [rating_kw, *(np.minimum(rating_kw, step.max_kw) for step in self.steps)]
        return [
            (low, high, np.maximum(kw, TRICKLE_KW))
            for (low, high), kw in zip(pairwise(edges_kwh), powers_kw, strict=True)
        ]

    def most_kw(self, level_kwh: Array, rating_kw: Array, hours: Array) -> Array:
        """The highest mean charge over a step that starts at this level."""
        if not self.steps:
            return rating_kw
        left_hours, taken_kwh = hours, 0 * hours
        for low_kwh, high_kwh, power_kw in self._ranges(rating_kw):
            room_kwh = self.balance.charge_to_add(np.maximum(high_kwh - np.maximum(level_kwh, low_kwh), 0))
            spent_hours = np.minimum(left_hours, room_kwh / power_kw)
            left_hours, taken_kwh = left_hours - spent_hours, taken_kwh + spent_hours * power_kw
        return np.asarray(np.minimum(taken_kwh / hours, rating_kw))

    def least_start_kwh(self, end_kwh: float, rating_kw: Array, hours: float) -> float:
        """The lowest level from which a step can charge up to `end_kwh`."""
        for low_kwh, _, power_kw in reversed(self._ranges(rating_kw)):
            spent_hours = min(hours, self.balance.charge_to_add(max(end_kwh - low_kwh, 0)) / float(power_kw))
            hours, end_kwh = hours - spent_hours, end_kwh - self.balance.added(spent_hours) * float(power_kw)
        return end_kwh

    def formulate(
        self,
        problem: "Problem",
        charge: Var,
        level: Var,
        before: tuple[Term, Callable[[Window], Array]],
        rating_kw: Data,
    ) -> None:
        """`before` is the level at each step's start: a term, and the data to add for the first step."""
        if not self.steps:
            return

        def pace(index: int, window: Window) -> Array:
            """Hours per kWh taken in a range. Times the last range's power, to keep the numbers near 1."""
            ranges = self._ranges(window.values(rating_kw))
            return np.asarray(ranges[-1][2] / ranges[index][2])

        def extra_pace(index: int, window: Window) -> Array:
            return np.asarray(
                self.balance.charge_to_add(pace(index, window) - pace(index - 1, window)) / window.hours
            )

        def from_start_kwh(edge_kwh: float, window: Window) -> Array:
            return edge_kwh - before[1](window)

        time_taken: list[Term] = [(partial(pace, 0), charge)]
        for index, step in enumerate(self.steps, 1):
            edge_kwh, name = step.above_soc * self.capacity_kwh, f"taper_{index}"
            ends_above = problem.variable(f"{name}_ends_above_kwh")
            problem.constraint(f"{name}_end", [(1, level), (-1, ends_above)], "<=", edge_kwh)
            above = problem.variable(f"{name}_starts_above_kwh", upper=self.capacity_kwh - edge_kwh)
            below = problem.variable(f"{name}_starts_below_kwh", upper=edge_kwh)
            start = [before[0], (-1, above), (1, below)]
            problem.constraint(f"{name}_start", start, "=", partial(from_start_kwh, edge_kwh))
            problem.mutual_exclusion(f"{name}_above", above, below)
            slower = partial(extra_pace, index)
            time_taken += [(slower, ends_above), (product(-1, slower), above)]
        problem.constraint("taper", time_taken, "<=", lambda w: self._ranges(w.values(rating_kw))[-1][2])
