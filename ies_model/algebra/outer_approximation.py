"""Outer approximation of convex quadratic terms, since HiGHS solves no mixed-integer quadratic programs.

A term is replaced by its tangents. They never overstate it, so the solver's bound holds for the exact
problem. More are added around each solution, until the error there is too small to matter.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ies_model.algebra.terms import Derived, Term, extent, scaled
from ies_model.core.base import Array
from ies_model.core.window import Data, Window

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem

FIRST_TANGENTS = 9
SPARE_TANGENTS = 24  # filled three at a time; once all are used, the oldest make room


class OuterApproximation:
    """A variable `value` for slope × x + curvature × x², approximated from below. x is a sum of terms.

    x is split into one segment for each tangent, which ends where the next tangent takes over. There is a
    fixed number of segments, so refining changes only their bounds and coefficients, in linopy's arrays.

    `highest_price` is the most money that one unit of `value` can cost. With `flat_beyond_minimum`, the
    curve stays level past its lowest point.
    """

    def __init__(
        self,
        problem: "Problem",
        name: str,
        x: Sequence[Term],
        slope: float,
        curvature: Data,
        *,
        highest_price: float,
        flat_beyond_minimum: bool = False,
    ) -> None:
        self._x = x
        self._slope = slope
        self._curvature_data = curvature
        self._highest_price = highest_price
        self._flat_beyond_minimum = flat_beyond_minimum
        dims = {x[0][1].dim: len(x[0][1].labels)}
        self.value = problem.variable(name, dims=dims)
        self._segments = problem.variable(
            f"{name}_segment", dims=dims | {"tangent": FIRST_TANGENTS + SPARE_TANGENTS}
        )
        self.labels = self._segments.labels.ravel()
        start = Derived(self._place_first_tangents)
        problem.constraint(f"{name}_segments", [*x, *scaled([(1, self._segments)], -1)], "=", start)
        self._row = problem.constraint(f"{name}_tangents", [(1, self._segments), (-1, self.value)], "=")
        problem.rows_with_data.append(self._row)
        problem.bind(self._row.rhs, Derived(lambda _: -self._exact(self._x_min)))
        problem.approximations.append(self)

    def _place_first_tangents(self, window: Window) -> Array:
        """Spreads the first tangents evenly over what x can be, and returns its lower bound."""
        size = len(self.value.labels)
        self._x_min, self._x_max = (np.broadcast_to(end, size) for end in extent(self._x, window))
        data = self._curvature_data
        self._curvature = np.full(size, data(window) if callable(data) else data)
        with np.errstate(divide="ignore", invalid="ignore"):
            lowest_at = np.nan_to_num(-self._slope / (2 * self._curvature), nan=0, posinf=np.inf)
        self._flat_from = lowest_at if self._flat_beyond_minimum else np.full(size, np.inf)
        self.value.lower[:] = self._exact(np.clip(lowest_at, self._x_min, self._x_max))
        self.value.upper[:] = np.maximum(self._exact(self._x_min), self._exact(self._x_max))
        last = np.clip(self._flat_from, self._x_min, self._x_max)
        spread = np.concatenate([np.linspace(0, 1, FIRST_TANGENTS), np.ones(SPARE_TANGENTS)])
        self._points = self._x_min[:, None] + (last - self._x_min)[:, None] * spread
        self._spares_used = np.zeros(size, dtype=int)
        self._write_tangents()
        return self._x_min

    def _exact(self, x: Array) -> Array:
        """The quadratic term itself."""
        x = np.minimum(x, self._flat_from)
        return np.asarray((self._slope + self._curvature * x) * x)

    def _write_tangents(self) -> None:
        """Writes each tangent's segment width and slope into the model."""
        order = np.argsort(self._points, axis=1, kind="stable")
        points = np.take_along_axis(self._points, order, axis=1)
        # Two tangents of a parabola meet halfway between their points. Equal points share one segment.
        ends = np.column_stack([(points[:, :-1] + points[:, 1:]) / 2, self._x_max])
        ends[:, :-1][points[:, :-1] == points[:, 1:]] = np.inf
        ends = np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1]
        widths = np.diff(ends, axis=1, prepend=self._x_min[:, None])
        np.put_along_axis(self._segments.upper, order, np.maximum(widths, 0), axis=1)
        touch = np.minimum(self._points, self._flat_from[:, None])
        self._row.coefficients[:, :-1] = self._slope + 2 * self._curvature[:, None] * touch

    def _x_in(self, solution: Array) -> Array:
        """The value of x in a solution."""
        return np.asarray(self._x_min + solution[self._segments.labels].sum(axis=1))

    def errors(self, solution: Array) -> Array:
        """The most money by which the tangents can understate a solution, in each row."""
        understated = np.maximum(self._exact(self._x_in(solution)) - solution[self.value.labels], 0)
        return np.asarray(self._highest_price * understated)

    def refine(self, solution: Array, negligible: float) -> None:
        """Adds tangents at the solution and halfway to its neighbours, where the error is not negligible."""
        x = np.minimum(self._x_in(solution), self._flat_from)[:, None]
        below = np.where(self._points < x, self._points, self._points[:, :1]).max(axis=1, keepdims=True)
        above = np.where(self._points > x, self._points, np.maximum(x, self._points[:, [FIRST_TANGENTS - 1]]))
        new = np.hstack([(below + x) / 2, x, (x + above.min(axis=1, keepdims=True)) / 2])
        rows = np.flatnonzero(self.errors(solution) > negligible)
        slots = FIRST_TANGENTS + (self._spares_used[rows, None] + np.arange(3)) % SPARE_TANGENTS
        self._points[rows[:, None], slots] = new[rows]
        self._spares_used[rows] += 3
        self._write_tangents()
