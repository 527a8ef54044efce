"""Storage of any carrier: a battery, a heat tank, a gas holder.

Its energy balance is in `energy_balance.py`. It never charges and discharges in one step. The state of charge
(SoC) stays within its limits, or no further outside than it started, and ends at or above `soc_final`.
Time outside the limits and a missed end are soft constraints, with a penalty.
A device may be too slow to follow limits that change, so only the widest of them so far is a hard constraint.
"""

from abc import abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ies_model.algebra.terms import Derived, Var, scaled
from ies_model.core.base import (
    NEGLIGIBLE,
    Amount,
    Array,
    Carrier,
    Efficiency,
    Fields,
    Fraction,
    Positive,
    StepFields,
    after,
    clip,
    outside,
)
from ies_model.core.calendar import Settlement, iso
from ies_model.core.ranks import END_TARGETS, SOC_LIMITS
from ies_model.core.signals import AmountSignal, CeilingSignal, FloorSignal, LimitSignal
from ies_model.core.varying import largest, smallest
from ies_model.core.window import Release, Window, lasting
from ies_model.devices.balancing import ExchangeLimits
from ies_model.devices.component import MAINTENANCE_COST, PENALTY_COST, Link, Role
from ies_model.devices.device import Device
from ies_model.devices.energy_balance import EnergyBalance
from ies_model.devices.energy_storage import FLOWS, EnergyStorage
from ies_model.devices.taper import TaperSteps
from ies_model.events import Code, Event
from ies_model.state import DeviceState

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem


class StorageDevice(Device):
    """A device that does nothing but store energy. A subclass gives its keys and its `storage`."""

    has_headroom = True

    @property
    @abstractmethod
    def storage(self) -> EnergyStorage: ...

    # --- Fields and accounts

    @property
    def fields(self) -> tuple[str, ...]:
        return (*FLOWS, "soc")

    @property
    def working_fields(self) -> tuple[str, ...]:
        return FLOWS

    @property
    def setpoint_fields(self) -> tuple[str, ...]:
        return (*self.fields, *ExchangeLimits._fields) if self.storage.balances_in_real_time else self.fields

    @property
    def rating_kw(self) -> float:
        storage = self.storage
        return max(largest(storage.charge_max_kw), largest(storage.discharge_max_kw))

    def declare_links(self, step_hours: float) -> list[Link]:
        storage = self.storage
        return [
            Link(storage.carrier, "charge_kw", -1),
            Link(storage.carrier, "discharge_kw", 1),
            Link(MAINTENANCE_COST, "charge_kw", storage.wear_per_kwh),
            Link(MAINTENANCE_COST, "discharge_kw", storage.wear_per_kwh),
        ]

    def flow_range_kw(self, carrier: str, window: Window) -> tuple[Array, Array]:
        return -self.storage.charge_rating_kw(window), self.storage.discharge_rating_kw(window)

    def gained_kwh(self, fields: Fields, window: Window) -> dict[str, float]:
        storage = self.storage
        risen_kwh = float(fields["soc"][-1]) * storage.capacity_kwh - storage.start_kwh(window)
        return {storage.carrier: storage.balance.discharge_from(risen_kwh)}

    def other_costs(self, fields: Fields, window: Window) -> dict[str, Array]:
        if "soc" not in fields:
            return {}
        penalty = SOC_LIMITS.penalty(window) * window.hours * self._outside_kwh(fields["soc"], window)
        penalty[-1] += END_TARGETS.penalty(window) * self._missed_kwh(fields["soc"], window)
        return {PENALTY_COST: penalty}

    # --- State: the SoC, and the cycles of the day if they are limited

    @property
    def state_fields(self) -> tuple[str, ...]:
        return ("soc",)

    @property
    def booked_fields(self) -> tuple[str, ...]:
        return ("discharge_kw",) if self.storage.cycle_limit else ()

    @property
    def settlements(self) -> tuple[Settlement, ...]:
        return ("day",) if self.storage.cycle_limit else ()

    def _first_step_cycles(self, fields: StepFields, window: Window) -> float:
        return fields["discharge_kw"] * float(self.storage.cycles(window.hours[0]))

    def booked_after(self, fields: StepFields, window: Window) -> dict[str, float]:
        limit = self.storage.cycle_limit
        return limit.booked_after(self._first_step_cycles(fields, window), window) if limit else {}

    def booked_at(self, state: DeviceState, booked: int, window: Window) -> dict[str, float]:
        limit = self.storage.cycle_limit
        return limit.booked_at(state, booked, window) if limit else {}

    def state_after(self, fields: StepFields, window: Window) -> dict[str, Any]:
        state = super().state_after(fields, window)
        if limit := self.storage.cycle_limit:
            state |= limit.state_after(self._first_step_cycles(fields, window), window)
        return state

    # --- The model

    def _hard_floor_kwh(self, window: Window) -> Array:
        """The hard lower bound of the stored energy. Self-discharge lowers it only where it cannot charge."""
        storage = self.storage
        lowest_kwh = storage.capacity_kwh * np.minimum.accumulate(storage.soc_limits(window)[0])
        cannot_charge = ~self.usable(window) | (window.released >= Release.SOC_FLOOR)
        if callable(storage.charge_max_kw):
            cannot_charge |= storage.charge_max_kw(window) == 0
        kept = np.where(cannot_charge, storage.balance.kept_share(window.hours), 1)
        return np.asarray(np.minimum(lowest_kwh, storage.start_kwh(window)) * np.cumprod(kept))

    def _hard_ceiling_kwh(self, window: Window) -> Array:
        """The hard upper bound of the stored energy: the highest SoC limit so far, or the start if higher."""
        storage = self.storage
        highest_kwh = storage.capacity_kwh * np.maximum.accumulate(storage.soc_limits(window)[1])
        return np.asarray(np.maximum(highest_kwh, storage.start_kwh(window)))

    def _final_kwh(self, window: Window) -> float:
        """The terminal target: the energy that it should hold at the horizon's end."""
        storage = self.storage
        return storage.capacity_kwh * min(storage.soc_final, float(storage.soc_limits(window)[1][-1]))

    def formulate(self, problem: "Problem") -> dict[str, Var]:
        storage = self.storage
        balance = storage.balance

        def carried_in_kwh(window: Window) -> Array:
            return window.first(balance.kept_share(window.hours[0]) * storage.start_kwh(window))

        kept = balance.kept_share(problem.step_hours)
        charge = problem.rated("charge_kw", storage.charge_rating_kw)
        discharge = problem.rated("discharge_kw", storage.discharge_rating_kw)
        stored = problem.variable("level_kwh", self._hard_floor_kwh, self._hard_ceiling_kwh)
        net_drawn = [(-balance.added(1), charge), (balance.drawn(1), discharge)]
        change = [(1, stored), (-kept, stored.previous()), *scaled(net_drawn, lasting)]
        problem.constraint("level", change, "=", carried_in_kwh)
        problem.mutual_exclusion("discharging", discharge, charge)
        self._formulate_soft_limits(problem, stored)
        at_start = ((kept, stored.previous()), carried_in_kwh)
        storage.taper.formulate(problem, charge, stored, at_start, storage.charge_max_kw)
        if storage.cycle_limit:
            storage.cycle_limit.formulate(problem, (lambda window: storage.cycles(window.hours), discharge))
        return {"charge_kw": charge, "discharge_kw": discharge, "level_kwh": stored}

    def _formulate_soft_limits(self, problem: "Problem", stored: Var) -> None:
        """Adds penalised slacks for being outside the SoC limits, and for missing `soc_final`."""
        storage = self.storage
        if largest(storage.soc_min) > 0 or smallest(storage.soc_max) < 1:
            low_kwh = Derived(lambda window: storage.capacity_kwh * storage.soc_limits(window)[0])
            high_kwh = Derived(lambda window: storage.capacity_kwh * storage.soc_limits(window)[1])
            farthest_kwh = Derived(
                lambda window: np.maximum(low_kwh(window) - stored.lower, stored.upper - high_kwh(window))
            )
            beyond = problem.variable("outside_band_kwh", upper=farthest_kwh)
            problem.constraint("floor", [(1, stored), (1, beyond)], ">=", low_kwh)
            problem.constraint("ceiling", [(1, stored), (-1, beyond)], "<=", high_kwh)
            problem.soft_limit(SOC_LIMITS, lasting, beyond)
        missed = problem.variable("missed_end_kwh", dims={"end": 1})
        problem.constraint("end", [(1, missed), (1, stored.last("end"))], ">=", self._final_kwh)
        problem.soft_limit(END_TARGETS, 1.0, missed)

    def read(self, solution: Fields, window: Window) -> Fields:
        return super().read(solution | {"soc": solution["level_kwh"] / self.storage.capacity_kwh}, window)

    def _outside_kwh(self, soc: Array, window: Window) -> Array:
        return self.storage.capacity_kwh * outside(soc, *self.storage.soc_limits(window))

    def _missed_kwh(self, soc: Array, window: Window) -> float:
        return float(max(self._final_kwh(window) - self.storage.capacity_kwh * soc[-1], 0))

    def violations(self, fields: Fields, window: Window) -> Iterator[tuple[str, Array]]:
        storage = self.storage
        charge_kw, discharge_kw = fields["charge_kw"], fields["discharge_kw"]
        stored_kwh = fields["soc"] * storage.capacity_kwh
        # The energy balance is written out again on purpose, so that the audit does not share its faults.
        charge_efficiency, discharge_efficiency, loss_per_hour = storage.balance
        kept_kwh = (1 - loss_per_hour) ** window.hours * after(storage.start_kwh(window), stored_kwh)
        added_kw = charge_efficiency * charge_kw - discharge_kw / discharge_efficiency
        most_kw = storage.taper.most_kw(kept_kwh, storage.charge_rating_kw(window), window.hours)
        yield "charge range", outside(charge_kw, 0, most_kw)
        yield "discharge range", outside(discharge_kw, 0, storage.discharge_rating_kw(window))
        yield "charge and discharge at once", np.minimum(charge_kw, discharge_kw)
        yield "level", np.abs(stored_kwh - kept_kwh - window.hours * added_kw)
        yield "band", outside(stored_kwh, self._hard_floor_kwh(window), self._hard_ceiling_kwh(window))
        if storage.cycle_limit:
            cycles = discharge_kw * storage.cycles(window.hours)
            yield "cycles a day", storage.capacity_kwh * storage.cycle_limit.excess(cycles, window)

    def warnings(self, name: str, fields: Fields, window: Window) -> Iterator[Event]:
        outside_kwh = self._outside_kwh(fields["soc"], window)
        if (beyond := outside_kwh > NEGLIGIBLE).any():
            yield Event(
                Code.OUTSIDE_BAND,
                f"{name} is up to {outside_kwh.max():.6g} kWh outside {window.when(beyond)}",
                name,
            )
        if (missed_kwh := self._missed_kwh(fields["soc"], window)) > NEGLIGIBLE:
            end = iso(window.times[-1] + window.step_s)
            yield Event(Code.MISSED_END, f"{name} is {missed_kwh:.6g} kWh below soc_final at {end}", name)

    # --- One step without the solver

    def role(self, account: str) -> Role | None:
        return Role.STORAGE if account == self.storage.carrier else None

    def follow(self, setpoint: StepFields, window: Window) -> StepFields:
        net_kw = setpoint.get("discharge_kw", 0.0) - setpoint.get("charge_kw", 0.0)
        return self.deliver(self.storage.carrier, net_kw, {}, window)

    def deliver(self, account: str, wanted_kw: float, now: StepFields, window: Window) -> StepFields:
        storage = self.storage
        most_charge_kw, most_discharge_kw = storage.step_limits_kw(window)
        # The idle direction is zero even if its rating is unknown.
        charge_kw = 0.0 if wanted_kw >= 0 else clip(-wanted_kw, 0, most_charge_kw)
        discharge_kw = 0.0 if wanted_kw <= 0 else clip(wanted_kw, 0, most_discharge_kw)
        stored_kwh = storage.balance.stored_after_kwh(
            storage.start_kwh(window), charge_kw, discharge_kw, float(window.hours[0])
        )
        soc = clip(stored_kwh / storage.capacity_kwh, 0, 1)
        return {"charge_kw": charge_kw, "discharge_kw": discharge_kw, "soc": soc}


class Storage(StorageDevice):
    """A battery, a heat tank or any other storage of one carrier."""

    type: Literal["storage"]
    carrier: Carrier
    """What it stores."""
    capacity_kwh: Positive
    """Stored energy at a state of charge (SoC) of 1."""
    charge_max_kw: LimitSignal
    """Highest charging power."""
    discharge_max_kw: LimitSignal
    """Highest discharging power."""
    charge_taper: TaperSteps = Field(default=[])
    """Lower charging limits at a higher SoC."""
    max_cycles_per_day: Amount | None = None
    """Most stored energy that may be drawn in a local day, in multiples of `capacity_kwh`."""
    charge_efficiency: Efficiency = 1
    """kWh stored per kWh charged."""
    discharge_efficiency: Efficiency = 1
    """kWh discharged per kWh stored."""
    loss_per_hour: float = Field(default=0, ge=0, lt=1)
    """Share of the stored energy lost each hour."""
    soc_min: FloorSignal = 0
    """Lowest SoC. A step's value binds the SoC at that step's end."""
    soc_max: CeilingSignal = 1
    """Highest SoC."""
    soc_final: Fraction = 0.5
    """Lowest SoC at the horizon's end."""
    maintenance_per_kwh: AmountSignal = 0
    """Cost per kWh charged or discharged."""
    regulation: Literal["fixed", "plant", "iesd"] = "fixed"
    """Who balances the grid exchange with it in real time: nobody, its own controller, or the service."""

    @model_validator(mode="after")
    def _ends_within_its_limits(self) -> Self:
        lowest, highest = smallest(self.soc_min), largest(self.soc_max)
        if lowest > highest:
            raise ValueError(f"soc_min ({lowest:g}) is above soc_max ({highest:g}); lower it")
        if not lowest <= self.soc_final <= highest:
            raise ValueError(
                f"soc_final ({self.soc_final:g}) is outside the band; "
                f"set it between soc_min ({lowest:g}) and soc_max ({highest:g})"
            )
        return self

    @property
    def storage(self) -> EnergyStorage:
        return EnergyStorage(
            self,
            self.carrier,
            self.capacity_kwh,
            self.charge_max_kw,
            self.discharge_max_kw,
            EnergyBalance(self.charge_efficiency, self.discharge_efficiency, self.loss_per_hour),
            self.soc_min,
            self.soc_max,
            self.soc_final,
            self.maintenance_per_kwh,
            self.regulation,
            self.charge_taper,
            self.max_cycles_per_day,
        )
