"""The one interface of whatever is settled over a period, such as carbon, demand charges and reserves.

A position is priced in three places, and `Site.positions` lists them for all three:

- the plan calls `formulate`;
- the accounts of a plan, of a ledger entry and of a backtest call `step_costs`;
- the ledger hands the `RunningTotals` from step to step, with `carry` and `book`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, ClassVar, NamedTuple

from pydantic import BaseModel

from ies_model.core.base import Array, Fields, StepFields
from ies_model.core.calendar import BillingPeriod, period
from ies_model.core.window import Window
from ies_model.events import Event

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem


class Activity(NamedTuple):
    """What happened in each step of a window, from which positions are priced."""

    quantities: Mapping[str, Fields]  # by component
    carbon: Fields  # emitted_kg, allowance_kg, offset_kg, net_kg
    certificates: Fields  # earned, owed
    window: Window


class RunningTotals(BaseModel):
    """Where each settlement period stands after the step that starts at `booked`. It is stored as JSON."""

    booked: int = 0
    carbon_kg: float = 0
    certificates: float = 0
    certificate_cost: float = 0
    load_kwh: float = 0  # the baseline over `load_hours`, from which the period's quota is estimated
    load_hours: float = 0
    devices: dict[str, dict[str, float]] = {}  # keys of their states, such as a supply's peak

    def count_in(self, settlement: BillingPeriod, window: Window) -> bool:
        """Whether these totals are of the period in which the window starts."""
        return self.booked >= period(window.times[0], settlement, window.zone)[0]


class Position(ABC):
    """An amount that builds up over a settlement period, and whose cost depends on where it stands."""

    cost_part: ClassVar[str]  # where its cost is shown; one of `accounts.COST_PARTS`

    @property
    def device(self) -> str | None:
        """The device on whose bill it stands, if any. It is formulated together with that device."""
        return None

    @property
    @abstractmethod
    def settlements(self) -> tuple[BillingPeriod, ...]:
        """The periods over which it counts."""

    @property
    def tallies(self) -> set[str]:
        """The accounts that it is priced from. The ledger needs a meter for each flow into them."""
        return set()

    @property
    def booked_fields(self) -> dict[str, list[str]]:
        """By device, the fields that it is priced from. The ledger keeps totals for each of these devices."""
        return {}

    @property
    def decided_fields(self) -> dict[str, list[str]]:
        """By key, those of its `derived` quantities that no meter shows. The ledger books them as decided."""
        return {}

    def derived(self, fields: Mapping[str, Fields], window: Window) -> dict[str, Fields]:
        """Its quantities that follow from the components' fields, under keys that name no component."""
        return {}

    def warnings(self, fields: Mapping[str, Fields], window: Window) -> Iterator[Event]:
        """What an operator should be told about it, under a plan or a fallback with these fields."""
        yield from ()

    @abstractmethod
    def formulate(self, problem: "Problem") -> None:
        """Adds its variables, constraints and cost to the MILP."""

    @abstractmethod
    def step_costs(self, activity: Activity) -> Array:
        """What each step adds to the cost of its period, from the totals in the window's state."""

    @abstractmethod
    def carry(self, before: RunningTotals, opening: RunningTotals, window: Window) -> None:
        """Enters in `opening` what still counts of the totals `before`, at the window's start."""

    @abstractmethod
    def book(self, step: Activity, totals: RunningTotals) -> float | None:
        """Moves the totals on by one step. Returns the step's cost if that is not its `step_costs`."""

    def running_cost(self, device: str, flows_kw: StepFields, window: Window) -> Array | None:
        """The least that it adds to an hour of running a device so, in each step. It ranks units by cost."""
        return None


class StepPosition(Position):
    """A position that is settled step by step, and so has no running total."""

    @property
    def settlements(self) -> tuple[BillingPeriod, ...]:
        return ()

    def carry(self, before: RunningTotals, opening: RunningTotals, window: Window) -> None:
        return None

    def book(self, step: Activity, totals: RunningTotals) -> None:
        return None
