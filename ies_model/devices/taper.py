"""Charge taper: a storage device that takes less power the fuller it is.

A step may charge as much as the device takes in that time, at the power of each SoC range that it passes:

    Σ over SoC ranges: energy added in the range / the range's power <= Δ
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
    """A lower charging limit that applies above some state of charge (SoC)."""

    above_soc: float = Field(gt=0, lt=1)
    """The SoC from which it applies."""
    max_kw: Positive
    """Highest charging power above that SoC."""


def _falling(steps: list[TaperStep]) -> list[TaperStep]:
    if any(b.above_soc <= a.above_soc or b.max_kw >= a.max_kw for a, b in pairwise(steps)):
        raise ValueError("give each entry a higher above_soc and a lower max_kw than the one before")
    return steps


TaperSteps = Annotated[list[TaperStep], Field(max_length=10), AfterValidator(_falling)]


class Taper(NamedTuple):
    """The charging limit of a storage device, as a step function of its stored energy."""

    steps: Sequence[TaperStep]
    capacity_kwh: float
    balance: EnergyBalance

    def _ranges(self, rating_kw: Array) -> list[tuple[float, float, Array]]:
        """Each SoC range's lower and upper end in kWh, and its charging power."""
        thresholds_kwh = [0, *(step.above_soc * self.capacity_kwh for step in self.steps), np.inf]
        powers_kw = [rating_kw, *(np.minimum(rating_kw, step.max_kw) for step in self.steps)]
        return [
            (low, high, np.maximum(kw, TRICKLE_KW))
            for (low, high), kw in zip(pairwise(thresholds_kwh), powers_kw, strict=True)
        ]

    def most_kw(self, stored_kwh: Array, rating_kw: Array, hours: Array) -> Array:
        """The highest mean charge over a step that starts with this much stored."""
        if not self.steps:
            return rating_kw
        left_hours = hours
        taken_kwh = 0 * hours
        for low_kwh, high_kwh, power_kw in self._ranges(rating_kw):
            room_kwh = self.balance.charge_to_add(np.maximum(high_kwh - np.maximum(stored_kwh, low_kwh), 0))
            spent_hours = np.minimum(left_hours, room_kwh / power_kw)
            left_hours = left_hours - spent_hours
            taken_kwh = taken_kwh + spent_hours * power_kw
        return np.asarray(np.minimum(taken_kwh / hours, rating_kw))

    def lowest_start_kwh(self, end_kwh: float, rating_kw: Array, hours: float) -> float:
        """The lowest stored energy from which a step can charge up to `end_kwh`."""
        for low_kwh, _, power_kw in reversed(self._ranges(rating_kw)):
            spent_hours = min(hours, self.balance.charge_to_add(max(end_kwh - low_kwh, 0)) / float(power_kw))
            hours -= spent_hours
            end_kwh -= self.balance.added(spent_hours) * float(power_kw)
        return end_kwh

    def formulate(
        self,
        problem: "Problem",
        charge: Var,
        stored: Var,
        at_start: tuple[Term, Callable[[Window], Array]],
        rating_kw: Data,
    ) -> None:
        """Adds the limit on each step's charging time.

        `at_start` is the stored energy at each step's start: a term, and the data to add for the first step.
        """
        if not self.steps:
            return
        start_term, carried_in_kwh = at_start

        def pace(index: int, window: Window) -> Array:
            """Hours per kWh taken in a range. Times the last range's power, to keep the numbers near 1."""
            ranges = self._ranges(window.values(rating_kw))
            return np.asarray(ranges[-1][2] / ranges[index][2])

        def extra_pace(index: int, window: Window) -> Array:
            return np.asarray(
                self.balance.charge_to_add(pace(index, window) - pace(index - 1, window)) / window.hours
            )

        def from_start_kwh(threshold_kwh: float, window: Window) -> Array:
            return threshold_kwh - carried_in_kwh(window)

        time_taken: list[Term] = [(partial(pace, 0), charge)]
        for index, step in enumerate(self.steps, 1):
            name = f"taper_{index}"
            threshold_kwh = step.above_soc * self.capacity_kwh
            ends_above = problem.variable(f"{name}_ends_above_kwh")
            problem.constraint(f"{name}_end", [(1, stored), (-1, ends_above)], "<=", threshold_kwh)
            above = problem.variable(f"{name}_starts_above_kwh", upper=self.capacity_kwh - threshold_kwh)
            below = problem.variable(f"{name}_starts_below_kwh", upper=threshold_kwh)
            start = [start_term, (-1, above), (1, below)]
            problem.constraint(f"{name}_start", start, "=", partial(from_start_kwh, threshold_kwh))
            problem.mutual_exclusion(f"{name}_above", above, below)
            slower = partial(extra_pace, index)
            time_taken += [(slower, ends_above), (product(-1, slower), above)]
        problem.constraint(
            "taper", time_taken, "<=", lambda window: self._ranges(window.values(rating_kw))[-1][2]
        )
