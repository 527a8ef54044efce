"""The part of an amount that lies above a threshold, as a tariff in blocks prices it.

excess = max(amount − threshold, 0)
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ies_model.algebra.terms import Derived, Var
from ies_model.core.base import Array
from ies_model.core.window import Window

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem


def charged_excess(problem: "Problem", name: str, amount: Var, threshold: float) -> Var:
    """Adds an excess that costs money. The objective keeps it down, so a lower bound is enough."""
    excess = problem.variable(name, dims={amount.dim: len(amount.labels)})
    problem.constraint(name, [(1, amount), (-1, excess)], "<=", threshold)
    return excess


def rebated_excess(
    problem: "Problem", name: str, amounts: Sequence[Var], threshold: float, most: Callable[[Window], Array]
) -> Var:
    """Adds the excess of the lowest of some amounts, which earns money and so takes a binary.

    No amount is negative, and none needs to be above `most`.
    """
    dims = {amounts[0].dim: len(amounts[0].labels)}
    excess = problem.variable(name, dims=dims)
    is_above = problem.variable(f"{name}_reached", binary=True, dims=dims)
    # With a margin, since a bound that binds would spoil the duals.
    minus_big_m = Derived(lambda window: -np.maximum(most(window) - threshold, 0) - 1)
    problem.constraint(f"{name}_reached", [(1, excess), (minus_big_m, is_above)], "<=")
    for index, amount in enumerate(amounts):
        problem.constraint(f"{name}_{index}", [(1, excess), (threshold, is_above), (-1, amount)], "<=")
    return excess
