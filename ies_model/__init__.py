"""The dispatch model. It has no clock, network or files. Only these names are public."""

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
    return getattr(import_module(f"ies_model.{'errors' if name.endswith('Error') else name.lower()}"), name)
