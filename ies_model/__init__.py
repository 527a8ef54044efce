"""The unit commitment and dispatch MILP of a rolling-horizon model predictive controller.

Given a `Site`, a forecast and a `State`, a `Planner` returns the cheapest `Plan` for the horizon. The package
`daemon` closes the loop: it applies the first step, measures, and plans again. This package has no wall
clock, network or files. Only the names in `__all__` are public. Start with `planner.py`.

    site.py        `Site`: the devices, loads and markets, as a site file describes them
    state.py       `State`: the plant and its accounts at the start of a plan
    planner.py     `Planner`: builds the MILP once, and solves it for each forecast
    plan.py        `Plan`: the schedule, with its costs and warnings
    accounts.py    Costs, emissions and certificates from flows
    operation.py   One step without the solver: the simulated plant and the rule-based fallback
    repair.py      Makes such a step keep the limits across devices
    events.py      The table of warning codes
    errors.py      The exceptions

    core/          Basic types, the calendar, signals, and a plan's data (`Window`)
    devices/       The device types and the loads
    markets/       What is settled over a period: carbon, certificates, bonuses, demand charges
    planning/      The planner's stages, from the forecast to the audit
    algebra/       The linopy model, and the terms that constraints are written in
    solver/        HiGHS, and the search around it
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ies_model.errors import InputError, PlanningError
    from ies_model.plan import Plan
    from ies_model.planner import Planner
    from ies_model.site import Site
    from ies_model.state import State

__all__ = ["InputError", "Plan", "Planner", "PlanningError", "Site", "State"]


def __getattr__(name: str) -> Any:
    # Imported on first use, because linopy takes seconds and most commands never solve.
    if name not in __all__:
        raise AttributeError(name)
    module = "errors" if name.endswith("Error") else name.lower()
    return getattr(import_module(f"ies_model.{module}"), name)
