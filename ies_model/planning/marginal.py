"""Shadow prices: what one more kWh of each carrier, or tonne of CO2, would cost with the commitment fixed.

These are the duals of a solve with every load a little higher. The plan's own would not do: where
a flow is at zero or at its limit they can be anything between the cost of one kWh less and one more.
"""

import numpy as np

from ies_model.algebra.problem import Problem
from ies_model.core.base import NEGLIGIBLE, Array, Fields
from ies_model.devices.component import load_name
from ies_model.markets.carbon import NET_ROW
from ies_model.markets.ladder import KG_PER_T
from ies_model.site import Site
from ies_model.solver.search import Search, Solution


def marginal_costs(site: Site, problem: Problem, search: Search, solution: Solution, hours: Array) -> Fields:
    """Each step's marginal cost per kWh of each carrier, and per tonne of CO2 as `carbon_per_t`."""
    balances = {carrier: problem.rows[f"balance.{carrier}"] for carrier in site.carriers}
    raised = [(row.rhs, NEGLIGIBLE) for row in balances.values()]
    for load in map(load_name, site.carriers):  # the extra load may go unmet, like any other
        raised.append((problem.fields[load]["shortfall_kw"].upper, 2 * NEGLIGIBLE))
        if row := problem.rows.get(f"{load}.shortfall"):
            raised.append((row.rhs, 2 * NEGLIGIBLE))

    before = [array.copy() for array, _ in raised]
    for array, extra_kw in raised:
        array += extra_kw
    duals = search.shadow_prices(solution)
    for (array, _), values in zip(raised, before, strict=True):
        array[:] = values

    costs = {
        carrier: np.minimum(duals[row.labels] / hours, site.penalty_per_kwh)
        for carrier, row in balances.items()
    }
    net = problem.rows.get(NET_ROW)
    return costs | {"carbon_per_t": -KG_PER_T * duals[net.labels] if net else np.zeros(problem.steps)}
