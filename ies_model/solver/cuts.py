"""Rows that every plan keeps anyway, but that a solution with no integers would break."""

import numpy as np

from ies_model.algebra.problem import Problem
from ies_model.algebra.terms import MutualExclusion, Row
from ies_model.solver.matrices import Matrices


def giving_only_what_is_taken(problem: Problem, model: Matrices, rule: MutualExclusion) -> list[Row]:
    """A store that gives takes nothing. So it gives at most what the others take beyond a unit's least load.

    Without these rows a tank wastes heat by doing both at once, and only branching on each step stops it.
    """
    cuts = []
    for balance in problem.balances:
        columns, rates = balance.variables, balance.coefficients
        is_first, is_second = (columns == flow.labels[:, None] for flow in (rule.first, rule.second))
        if not (is_first.any() and is_second.any()) or (model.lower[columns] < 0).any():
            continue
        if (rates[is_first] <= 0).any():
            continue
        takes, is_fixed = (rates < 0) & ~is_second, model.lower[columns] == model.upper[columns]
        load_kw = np.where(takes & is_fixed, -rates * model.lower[columns], 0).sum(axis=1)
        kept = np.where(is_first | (takes & ~is_fixed), rates, 0)
        cuts.append(balance._replace(coefficients=kept, rhs=load_kw, sign="<="))
        for on, flow, least_kw in problem.least_flows:
            rate = np.where(columns == flow.labels[:, None], rates, 0).sum(axis=1)
            if (rate > 0).all():
                variables = np.column_stack([columns, on.labels])
                coefficients = np.column_stack([kept, np.minimum(rate * least_kw, load_kw)])
                cuts.append(Row(balance.labels, variables, coefficients, load_kw, "<=", balance.dim))
    return cuts
