"""The `[horizon]` and `[solver]` tables: how far a plan looks, and how hard it is searched for."""

from typing import Annotated, Literal

from pydantic import Field

from ies_model.core.base import Strict, WholeNumber

MOST_HOURS = 31 * 24


class Horizon(Strict):
    """How far each plan looks ahead, and in what steps."""

    hours: int = Field(default=24, ge=1, le=MOST_HOURS)
    """Elapsed hours that a plan covers."""
    step_minutes: Annotated[Literal[15, 30, 60], WholeNumber] = 60
    """Length of a step, and the time between cycles."""

    @property
    def step_s(self) -> int:
        return self.step_minutes * 60

    @property
    def step_hours(self) -> float:
        return self.step_minutes / 60

    @property
    def steps(self) -> int:
        return self.hours * 60 // self.step_minutes


class Solver(Strict):
    """How long the solver searches, and how near to the optimum it must get."""

    effort: Literal["exact", "quick"] = "exact"
    """`exact` proves the optimum. `quick` stops at a good plan."""
    time_limit_s: float = Field(default=30, gt=0, le=86400)
    """After this time, the best solution so far is used."""
    mip_gap: float = Field(default=1e-4, ge=0, le=1)
    """Relative distance from the optimum at which to stop."""
    marginal_costs: bool = True
    """Whether a plan gives the marginal cost of each carrier and of carbon."""
