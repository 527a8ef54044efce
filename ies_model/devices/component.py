"""The interface of a device or a load. Code outside this package uses nothing else of either."""

from abc import abstractmethod
from collections.abc import Iterator
from enum import Enum, auto
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import AfterValidator

from ies_model.algebra.terms import Term, Var
from ies_model.core.base import LARGEST, NEGLIGIBLE, Array, Carrier, Fields, StepFields, Strict
from ies_model.core.calendar import Settlement
from ies_model.core.window import Data, Window
from ies_model.events import Event
from ies_model.state import DeviceState

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem
    from ies_model.devices.bonus import BonusClaim
    from ies_model.devices.capabilities import Cogeneration, Dispatchable, GridConnection, WeatherDriven
    from ies_model.devices.energy_storage import EnergyStorage

# An account is anything that flows are summed into. Each carrier is one, and must balance. The others:
# a cost is money, a tally is a sum that a market prices, and an offer is heat that may go unused.
# Except for waste heat, their names hold a dot, which a carrier's cannot.
ENERGY_COST = "cost.energy"
MAINTENANCE_COST = "cost.maintenance"
START_STOP_COST = "cost.start_stop"
CURTAILMENT_COST = "cost.curtailment"
DEMAND_RESPONSE_COST = "cost.demand_response"
STANDING_CHARGE_COST = "cost.standing_charge"
PENALTY_COST = "cost.penalty"
EMITTED_KG = "tally.emitted_kg"
GRID_KW = "tally.grid_kw"  # imported electricity
GAS_UNITS_KW = "tally.gas_units_kw"  # the output of the units that burn gas
GREEN_KW = "tally.green_kw"  # renewable electricity
ELECTRIC_DEMAND_KW = "tally.electric_demand_kw"
CHP_HEAT = "offer.chp_heat"  # the CHPs' heat, which is the most that Kalina units may take
WASTE_HEAT = "waste_heat"
OFFERS = (CHP_HEAT, WASTE_HEAT)
CONDITIONS = ("in_service", "manual")  # flags that any device may report
ACTIVATION = "activation_kw"  # what an aggregator has added to a device's output; below zero, taken from it


def _fuel_or_heat(carrier: str) -> str:
    if carrier in ("electricity", WASTE_HEAT):
        raise ValueError(f"cannot be {carrier}; name another carrier, or use a converter")
    return carrier


# What a unit burns, or gives as heat. Electricity has its own flows, and waste heat is only on offer.
UnitCarrier = Annotated[Carrier, AfterValidator(_fuel_or_heat)]


def load_name(carrier: str) -> str:
    """The name of a carrier's load among the components."""
    return f"load_{carrier}"


class Link(NamedTuple):
    """How a field counts in an account: each hour, `rate` × `field` goes in, as kW or as money."""

    account: str
    field: str
    rate: Data


class BilledPeak(NamedTuple):
    """The highest mean of a field over a bill's intervals that end in a step; zero if none does."""

    field: str
    interval_s: int


class Role(Enum):
    """A device's place in the merit order of a rule-based controller."""

    RENEWABLE = auto()
    COGENERATION = auto()
    STORAGE = auto()
    CONVERTER = auto()
    BACKUP = auto()  # a boiler
    SUPPLY = auto()
    DUMP = auto()


class FieldKind(Enum):
    """What a field holds, which decides how its readings are judged and shown."""

    FLOW = auto()  # in kW
    FLAG = auto()  # 0 or 1. Plants log it when it changes, so a reading holds however old it is
    SOC = auto()  # a state of charge, from 0 to 1
    SIGNED_FLOW = auto()  # in kW, either way
    AMOUNT = auto()  # any other number that is not negative


class Component(Strict):
    """A device or a load: one part of the site, with its flows, constraints and state.

    A new one must write the five abstract members: `fields`, `declare_links`, `formulate`, `violations` and
    `follow`. All others have a default that suits a device with no state and no capability. A `window` is the
    component's view of it (`Window.of`).
    """

    # Telemetry that a plan starts from, beside `state_fields`. Read it with `window.device_state.value`.
    state_flags: ClassVar[tuple[str, ...]] = ()
    state_readings: ClassVar[tuple[str, ...]] = ()

    # --- Capabilities. Each is None for a component that lacks it

    @property
    def storage(self) -> "EnergyStorage | None":
        return None

    @property
    def connection(self) -> "GridConnection | None":
        return None

    @property
    def dispatchable(self) -> "Dispatchable | None":
        return None

    @property
    def weather_driven(self) -> "WeatherDriven | None":
        return None

    @property
    def cogeneration(self) -> "Cogeneration | None":
        return None

    @property
    def bonus_claim(self) -> "BonusClaim | None":
        return None

    @property
    def switches(self) -> bool:
        """Whether it has an on/off status, the field `on`."""
        return False

    # --- Headroom, which reserves count on

    has_headroom: ClassVar[bool] = False  # whether it has `flow_range_kw`, and so can keep a reserve

    def flow_range_kw(self, carrier: str, window: Window) -> tuple[Array, Array]:
        """The least and the most that it can put into a carrier in each step, while it is on."""
        raise NotImplementedError

    @property
    def input_carrier(self) -> str | None:
        """The carrier of which a unit takes more as its load rises."""
        return None

    # --- Accounting: what its flows mean for the balances, the costs and carbon

    @property
    @abstractmethod
    def fields(self) -> tuple[str, ...]:
        """Its fields in a plan, a setpoint and telemetry."""

    @abstractmethod
    def declare_links(self, step_hours: float) -> list[Link]:
        """What each field puts into a carrier, a cost or a tally."""

    def links(self, step_hours: float) -> list[Link]:
        """Its links, less those that are always zero: they need no term and no meter."""
        return [link for link in self.declare_links(step_hours) if callable(link.rate) or link.rate]

    def derived(self, fields: Fields, window: Window) -> Fields:
        """Quantities that links refer to and that follow from the fields, such as starts."""
        return {}

    def meter_for(self, quantity: str) -> str | None:
        """The telemetry field that shows a linked quantity; None for an instruction that no meter shows."""
        return quantity

    def other_costs(self, fields: Fields, window: Window) -> dict[str, Array]:
        """Each step's costs that are not proportional to a field, by account."""
        return {}

    def gained_kwh(self, fields: Fields, window: Window) -> dict[str, float]:
        """By carrier, how much more it holds for later after the window than before it."""
        return {}

    def flow_kw(self, account: str, fields: StepFields, window: Window) -> float:
        """What it puts into an account in the window's first step."""
        links = self.links(window.step_hours)
        return sum(window.now(link.rate) * fields[link.field] for link in links if link.account == account)

    # --- Planning: its part of the MILP, and the check of a solution against its rules

    @abstractmethod
    def formulate(self, problem: "Problem") -> dict[str, Var]:
        """Adds its variables and rules. Returns a variable for each field and linked quantity."""

    def terms(self, field: str, variables: dict[str, Var]) -> list[Term]:
        """A metered flow in the variables that `formulate` returned. One that is always zero has none."""
        return [(1, variables[field])] if field in variables else []

    @property
    def working_fields(self) -> tuple[str, ...]:
        """The fields that are all zero while it rests. Without any, it can be in no exclusion."""
        return ()

    def works(self, fields: Fields | StepFields) -> Array:
        """Whether it works, and does not rest, in each step."""
        return np.asarray(
            (np.array([fields[field] for field in self.working_fields]) > NEGLIGIBLE).any(axis=0)
        )

    @property
    def pinnable_fields(self) -> tuple[str, ...]:
        """The flows that a plan can fix (*pin*) while the device is stuck, that is, takes no commands."""
        return ()

    def pinned(self, window: Window) -> Fields:
        """The values at which those flows are fixed in each step, NaN where the plan is free."""
        return {}

    def caps(self, window: Window) -> Fields:
        """The most that those flows may be in each step while it gives less than asked; else NaN."""
        return {}

    def read(self, solution: Fields, window: Window) -> Fields:
        """Its plan fields, from the values of the variables that `formulate` returned."""
        return {field: solution[field] for field in self.fields}

    @abstractmethod
    def violations(self, fields: Fields, window: Window) -> Iterator[tuple[str, Array]]:
        """For the audit: each of its rules, and by how much each step breaks it."""

    def warnings(self, name: str, fields: Fields, window: Window) -> Iterator[Event]:
        """What an operator should be told about its part of a plan."""
        yield from ()

    # --- State: what is measured of it, and what it carries from one step to the next

    @property
    def state_fields(self) -> tuple[str, ...]:
        """Those of its `fields` whose last readings a plan starts from."""
        return ()

    @property
    def state_telemetry(self) -> tuple[str, ...]:
        """All the telemetry that a plan starts from."""
        return (*self.state_fields, *self.state_flags, *self.state_readings)

    @property
    def telemetry_fields(self) -> tuple[str, ...]:
        """All that the plant may report of it."""
        activation = (ACTIVATION,) if self.has_headroom else ()
        return (*self.fields, *self.state_flags, *self.state_readings, *CONDITIONS, *activation)

    def kind_of(self, field: str) -> FieldKind:
        if field == "on" or field in CONDITIONS or field in self.state_flags:
            return FieldKind.FLAG
        if field == ACTIVATION:
            return FieldKind.SIGNED_FLOW
        if field == "soc":
            return FieldKind.SOC
        return FieldKind.AMOUNT if field in self.state_readings else FieldKind.FLOW

    @property
    def rating_kw(self) -> float:
        """The largest flow that it is built for. A reading far above it is a sensor's fault."""
        return LARGEST

    @property
    def memory_hours(self) -> float:
        """How far back its on/off status bears on a plan."""
        return 0

    @property
    def metered_fields(self) -> tuple[str, ...]:
        """The fields whose means over a step the ledger reads from telemetry."""
        return tuple(field for field in self.fields if self.kind_of(field) != FieldKind.SOC)

    @property
    def commanded_fields(self) -> tuple[str, ...]:
        """The fields that track a setpoint. The others follow from the weather and the balances."""
        return self.metered_fields

    @property
    def booked_fields(self) -> tuple[str, ...]:
        """The fields from which the ledger keeps a part of its state, such as a peak."""
        return ()

    @property
    def settlements(self) -> tuple[Settlement, ...]:
        """The periods over which those parts of its state count."""
        return ()

    @property
    def billed_peaks(self) -> dict[str, BilledPeak]:
        """Further quantities that the ledger works out from the meters and passes among the fields."""
        return {}

    def state_after(self, fields: StepFields, window: Window) -> dict[str, Any]:
        """The measurable keys of its state after the window's first step."""
        return {field: fields[field] for field in self.state_fields}

    def booked_after(self, fields: StepFields, window: Window) -> dict[str, float]:
        """The keys of its state that the ledger keeps, after the window's first step."""
        return {}

    def booked_at(self, state: DeviceState, booked: int, window: Window) -> dict[str, float]:
        """Those keys at the window's start, given their state after the step that starts at time `booked`."""
        return {}

    # --- Running: one step without the solver, for the fallbacks and the simulated plant

    @property
    def setpoint_fields(self) -> tuple[str, ...]:
        """The fields that its setpoint may hold."""
        return self.fields

    def most_given_kw(self, carrier: str) -> float:
        """The most that a generator could put into a carrier."""
        return 0.0

    def role(self, account: str) -> Role | None:
        """How it can help to balance an account."""
        return None

    @abstractmethod
    def follow(self, setpoint: StepFields, window: Window) -> StepFields:
        """What it does with a setpoint, as far as its limits allow. An empty setpoint means rest."""

    def deliver(self, account: str, wanted_kw: float, now: StepFields, window: Window) -> StepFields:
        """Changes `now` to put as near to `wanted_kw` into an account as its limits allow.

        Only a device that has a `role` needs it.
        """
        raise NotImplementedError
