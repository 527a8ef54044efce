"""Where each settlement period closes: what lies outside the horizon, plus the plan's own steps."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ies_model.algebra.terms import Derived, Term, Var, extent
from ies_model.core.base import Array
from ies_model.core.calendar import BillingPeriod, most_periods, period_name
from ies_model.core.window import Data, Window

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem


def period_position(
    problem: "Problem",
    amounts: Sequence[Term],
    settlement: BillingPeriod,
    outside_window: Callable[[Window], Array],
) -> Var:
    """Adds and returns a variable for each period's closing position: the sum of `amounts`, and the rest.

    Period boundaries move from plan to plan, so which steps count in which period is data.
    """
    count = most_periods(problem.steps * problem.step_hours, settlement)
    dim = period_name(settlement)

    def in_period(coefficient: Data) -> Data:
        return lambda window: -window.values(coefficient) * window.periods(settlement).holds_step

    def bound(side: int) -> Derived:
        """The position's lower (0) or upper (1) bound."""

        def value(window: Window) -> Array:
            by_step = extent(amounts, window)[side]
            in_window = np.where(window.periods(settlement).holds_step, by_step, 0).sum(axis=1)
            return np.asarray(outside_window(window) + in_window)

        return Derived(value)

    position = problem.variable("position", bound(0), bound(1), dims={dim: count})
    steps = [(in_period(coefficient), var.for_each(dim, count)) for coefficient, var in amounts]
    problem.constraint("position", [(1, position), *steps], "=", outside_window)
    return position
