"""The second objective, which picks the safest and steadiest among plans of equal cost.

It is a second linear solve, with the on/off decisions fixed. The planner leaves it out where forecasts are
built in and no storage balances in real time, since there it raised three sites' costs by 0.5 to 1%.
"""

import numpy as np

from ies_model.algebra.problem import Problem
from ies_model.core.base import Array
from ies_model.devices.component import Role
from ies_model.site import Site

# Of energy stored at the end. It exceeds any step's charging cost here, so a free surplus is not curtailed.
END_VALUE = 3


def second_objective_costs(site: Site, problem: Problem) -> Array:
    """The second objective's cost for each variable.

    A storage device charges as early as it can, and so in one block. It also discharges early, to have room
    for a surplus; but late where being empty would leave a peak unshaved or a balance open. No flow is free,
    so nothing is cycled for nothing.
    """
    costs = np.zeros(len(problem.costs))
    lateness = np.linspace(0, 1, problem.steps)
    for name, storage in site.storages.items():
        variables = problem.fields[name]
        supplies = site.supplies(storage.carrier).values()
        is_backup = (
            any(supply.peaks for supply in supplies) if supplies else not _is_hybrid(site, storage.carrier)
        )
        costs[variables["charge_kw"].labels] = 1 + lateness
        costs[variables["discharge_kw"].labels] = 2 - lateness if is_backup else 1 + lateness
        costs[variables["level_kwh"].labels[-1]] = -END_VALUE / storage.balance.added(problem.step_hours)
    return costs


def _is_hybrid(site: Site, carrier: str) -> bool:
    """Whether a genset backs an island with renewables, whose battery then had better make room for them."""
    roles = {device.role(carrier) for device in site.devices.values()}
    return carrier == "electricity" and {Role.RENEWABLE, Role.CONVERTER} <= roles
