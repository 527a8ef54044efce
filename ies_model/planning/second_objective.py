"""Among plans of equal cost, the safest and steadiest: a second objective, which no cost is given up for."""

import numpy as np

from ies_model.algebra.problem import Problem
from ies_model.core.base import Array
from ies_model.site import Site

KEPT_WORTH = 3  # more than any step's charging costs here, so a free surplus is kept rather than curtailed


def preferences(site: Site, problem: Problem) -> Array:
    """A cost for each variable. A store charges as early as it can, and so in one block.

    It also discharges early, to have room for a surplus; but late where an empty one would leave a peak
    unshaved or a balance open. No flow is free, so nothing is cycled for nothing.
    """
    costs, lateness = np.zeros(len(problem.costs)), np.linspace(0, 1, problem.steps)
    for name, storage in site.storages.items():
        variables, supplies = problem.fields[name], site.supplies(storage.carrier).values()
        is_backup = not supplies or any(supply.peaks for supply in supplies)
        costs[variables["charge_kw"].labels] = 1 + lateness
        costs[variables["discharge_kw"].labels] = 2 - lateness if is_backup else 1 + lateness
        costs[variables["level_kwh"].labels[-1]] = -KEPT_WORTH / storage.balance.added(problem.step_hours)
    return costs
