"""A unit's ramp limit: |load(t) − load(t−1)| <= ramp × Δ between two steps that are both on.

The first step ramps from the measured load, if the state has one. Starts, stops and outages are free of it.
"""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ies_model.algebra.terms import Derived, Term, Var
from ies_model.core.base import Array, after, clip
from ies_model.core.window import Release, Window

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem
    from ies_model.devices.unit import Unit


class Ramp(NamedTuple):
    """How fast a unit's load may change. A `window` here is the unit's view of it."""

    unit: "Unit"
    kw_per_hour: float

    def _initial_load_kw(self, window: Window) -> float | None:
        """Where the ramp starts, if anywhere. A reading out of reach of the unit's range is pulled in."""
        load_kw: float | None = getattr(window.device_state, self.unit.load_field)
        if load_kw is None or window.released >= Release.MUST_RUN:
            return None
        if self.unit.switches and not window.device_state.on:
            return None
        reach_kw = self.kw_per_hour * window.hours[0]
        min_kw, max_kw = map(window.now, self.unit.load_range)
        return clip(load_kw, min_kw - reach_kw, max_kw + reach_kw)

    def _forced_fall_kw(self, window: Window) -> Array:
        """The extra fall allowed in each step, where the rating drops faster than the ramp can follow."""
        initial_kw = self._initial_load_kw(window)
        if initial_kw is None:
            return np.zeros(window.steps)
        lowest_kw = initial_kw - self.kw_per_hour * np.cumsum(window.hours)
        above_kw = np.maximum(lowest_kw - window.values(self.unit.load_range[1]), 0)
        return np.diff(np.maximum.accumulate(above_kw), prepend=0)

    def formulate(self, problem: "Problem", variables: dict[str, Var]) -> None:
        """Adds the ramp constraints. A big-M term lifts them at a start or a stop."""
        load = variables[self.unit.load_field]
        reach_kw = self.kw_per_hour * problem.step_hours

        def big_m_kw(window: Window) -> float:
            return max(float(load.upper.max()), self._initial_load_kw(window) or 0)

        def allowed_kw(direction: int, window: Window) -> Array:
            """The right-hand side for a rise (1) or a fall (-1). The first step's holds the initial load."""
            initial_kw = self._initial_load_kw(window)
            free_kw = big_m_kw(window)
            if initial_kw is None:
                first_kw = free_kw
            else:
                first_kw = reach_kw * window.hours[0] / window.step_hours + direction * initial_kw
            change_kw = window.first(first_kw, reach_kw)
            if direction < 0:
                change_kw += self._forced_fall_kw(window)
            return np.where(self.unit.usable(window), change_kw, free_kw)

        up: list[Term] = [(1, load), (-1, load.previous())]
        down: list[Term] = [(-1, load), (1, load.previous())]
        if self.unit.switches:
            up.append((Derived(lambda window: min(reach_kw - big_m_kw(window), 0)), variables["starts"]))
            down.append((Derived(lambda window: -big_m_kw(window)), variables["stops"]))
        problem.constraint("ramp_up", up, "<=", Derived(partial(allowed_kw, 1)))
        problem.constraint("ramp_down", down, "<=", Derived(partial(allowed_kw, -1)))

    def excess_kw(self, load_kw: Array, on: Array, window: Window) -> Array:
        """For the audit: by how much each step's change of load exceeds the ramp."""
        initial_kw = self._initial_load_kw(window)
        was_on = after(initial_kw is not None, on if self.unit.switches else np.ones(window.steps))
        rise_kw = load_kw - after(initial_kw or 0, load_kw)
        change_kw = np.maximum(rise_kw, -rise_kw - self._forced_fall_kw(window))
        return np.asarray(on * was_on * (change_kw - self.kw_per_hour * window.hours))

    def reachable_kw(self, wanted_kw: float, window: Window) -> float:
        """The load nearest to `wanted_kw` that the ramp allows in the first step."""
        initial_kw = self._initial_load_kw(window)
        if initial_kw is None:
            return wanted_kw
        reach_kw = self.kw_per_hour * window.hours[0]
        return clip(wanted_kw, initial_kw - reach_kw, initial_kw + reach_kw)
