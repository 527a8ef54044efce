"""Cuts: valid inequalities that every feasible solution keeps, but that the LP relaxation would violate."""

import numpy as np

from ies_model.algebra.problem import Problem
from ies_model.algebra.terms import MutualExclusion, Row
from ies_model.solver.matrices import Matrices


def discharge_cuts(problem: Problem, model: Matrices, exclusion: MutualExclusion) -> list[Row]:
    """Cuts against charging and discharging at once, or likewise against importing and exporting.

    Storage that discharges does not charge. So in its carrier's balance, for each step and each unit:

        discharge <= fixed load + other consumption − min(the unit's minimum load, fixed load) × on

    One more cut leaves out the unit. Without them a tank wastes heat by doing both at once, and only
    branching on each step stops it.
    """
    cuts = []
    for balance in problem.balances:
        columns, rates = balance.variables, balance.coefficients
        is_first = columns == exclusion.first.labels[:, None]
        is_second = columns == exclusion.second.labels[:, None]
        if not (is_first.any() and is_second.any()) or (model.lower[columns] < 0).any():
            continue
        if (rates[is_first] <= 0).any():
            continue
        consumes = (rates < 0) & ~is_second
        is_fixed = model.lower[columns] == model.upper[columns]
        load_kw = np.where(consumes & is_fixed, -rates * model.lower[columns], 0).sum(axis=1)
        kept = np.where(is_first | (consumes & ~is_fixed), rates, 0)
        cuts.append(balance._replace(coefficients=kept, rhs=load_kw, sign="<="))
        for on, flow, minimum_kw in problem.minimum_loads:
            rate = np.where(columns == flow.labels[:, None], rates, 0).sum(axis=1)
            if (rate > 0).all():
                variables = np.column_stack([columns, on.labels])
                coefficients = np.column_stack([kept, np.minimum(rate * minimum_kw, load_kw)])
                cuts.append(Row(balance.labels, variables, coefficients, load_kw, "<=", balance.dim))
    return cuts
