"""A store of any carrier.

level(t) = (1 − loss_per_hour)^Δ × level(t−1)
           + Δ × (charge_efficiency × charge − discharge / discharge_efficiency)
It never charges and discharges in one step. The level stays within the band, or no further outside
than it started, and ends at or above `soc_final`. Time outside the band and a missed end are penalised.
A band that moves is hard only at its widest so far, since the store may be too slow to follow it.
"""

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
from ies_model.core.signals import AmountSignal, CeilingSignal, FloorSignal, LimitSignal
from ies_model.core.varying import largest, smallest
from ies_model.core.window import Window, lasting
from ies_model.devices.component import MAINTENANCE_COST, PENALTY_COST, Link, Role
from ies_model.devices.daily import DailyLimit
from ies_model.devices.device import Device
from ies_model.devices.taper import Taper, TaperSteps
from ies_model.state import DeviceState

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem

MISSED_END_SHARE = 0.1  # of the site's penalty, per kWh
OUTSIDE_BAND_SHARE = 0.01  # of the site's penalty, per kWh and hour


class Storage(Device):
    type: Literal["storage"]
    carrier: Carrier
    """What it stores."""
    capacity_kwh: Positive
    """Energy at a level of 1."""
    charge_max_kw: LimitSignal
    """Most that it takes from the site."""
    discharge_max_kw: LimitSignal
    """Most that it gives to the site."""
    charge_taper: TaperSteps = Field(default=[])
    """Lower charging limits at higher levels, such as `[{ above_soc = 0.8, max_kw = 25 }]`."""
    max_cycles_per_day: Amount | None = None
    """Most that may be drawn from the level in a local day, in multiples of `capacity_kwh`."""
    charge_efficiency: Efficiency = 1
    """Stored per kWh taken."""
    discharge_efficiency: Efficiency = 1
    """Given per kWh drawn from the level."""
    loss_per_hour: float = Field(default=0, ge=0, lt=1)
    """Share of the level lost each hour."""
    soc_min: FloorSignal = 0
    """Floor of the band. A step's value binds the level at that step's end."""
    soc_max: CeilingSignal = 1
    """Ceiling of the band."""
    soc_final: Fraction = 0.5
    """Least level at the horizon's end."""
    maintenance_per_kwh: AmountSignal = 0
    """Cost per kWh charged or discharged."""

    @model_validator(mode="after")
    def _ends_in_band(self) -> Self:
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
    def fields(self) -> tuple[str, ...]:
        return ("charge_kw", "discharge_kw", "soc")

    @property
    def rating_kw(self) -> float:
        return max(largest(self.charge_max_kw), largest(self.discharge_max_kw))

    @property
    def state_fields(self) -> tuple[str, ...]:
        return ("soc",)

    @property
    def working_fields(self) -> tuple[str, ...]:
        return ("charge_kw", "discharge_kw")

    def declare_links(self, step_hours: float) -> list[Link]:
        return [
            Link(self.carrier, "charge_kw", -1),
            Link(self.carrier, "discharge_kw", 1),
            Link(MAINTENANCE_COST, "charge_kw", self.maintenance_per_kwh),
            Link(MAINTENANCE_COST, "discharge_kw", self.maintenance_per_kwh),
        ]

    def start_kwh(self, window: Window) -> float:
        return self.capacity_kwh * (self.soc_final if window.own.soc is None else window.own.soc)

    def gained_kwh(self, fields: Fields, window: Window) -> dict[str, float]:
        risen_kwh = float(fields["soc"][-1]) * self.capacity_kwh - self.start_kwh(window)
        return {self.carrier: self.discharge_efficiency * risen_kwh}

    def _kept(self, window: Window) -> Array:
        return np.asarray((1 - self.loss_per_hour) ** window.hours)

    @property
    def _taper(self) -> Taper:
        return Taper(self.charge_taper, self.capacity_kwh, self.charge_efficiency)

    # --- The band

    def band(self, window: Window) -> tuple[Array, Array]:
        """Floor and ceiling of the level at each step's end. Where they cross, the ceiling wins.
        One that is unknown is as wide as it can be."""
        ceiling = np.fmin(window.values(self.soc_max), largest(self.soc_max))
        return np.minimum(np.fmax(window.values(self.soc_min), smallest(self.soc_min)), ceiling), ceiling

    def band_ahead(self, window: Window) -> tuple[Array, Array] | None:
        """For a band that moves, the levels from which the store can still keep to it later in the window."""
        if not callable(self.soc_min) and not callable(self.soc_max):
            return None
        low_kwh, high_kwh = (self.capacity_kwh * own for own in self.band(window))
        kept, hours = self._kept(window), window.hours
        charge_kw = np.nan_to_num(self.limit(self.charge_max_kw, window))
        drawn_kwh = (
            np.nan_to_num(self.limit(self.discharge_max_kw, window)) * hours / self.discharge_efficiency
        )
        for step in range(window.steps - 1, 0, -1):
            needed_kwh = self._taper.least_start_kwh(low_kwh[step], charge_kw[step], hours[step]) / kept[step]
            high_kwh[step - 1] = min(high_kwh[step - 1], (high_kwh[step] + drawn_kwh[step]) / kept[step])
            low_kwh[step - 1] = min(max(low_kwh[step - 1], needed_kwh), high_kwh[step - 1])
        return low_kwh / self.capacity_kwh, high_kwh / self.capacity_kwh

    def _floor_kwh(self, window: Window) -> Array:
        """Losses may take the level lower only where nothing can make them up."""
        lowest_kwh = self.capacity_kwh * np.minimum.accumulate(self.band(window)[0])
        helpless = ~self.usable(window) | (window.released >= 1)
        if callable(self.charge_max_kw):
            helpless |= self.charge_max_kw(window) == 0
        floor_kwh = np.minimum(lowest_kwh, self.start_kwh(window))
        return np.asarray(floor_kwh * np.cumprod(self._kept(window) ** helpless))

    def _ceiling_kwh(self, window: Window) -> Array:
        highest_kwh = self.capacity_kwh * np.maximum.accumulate(self.band(window)[1])
        return np.asarray(np.maximum(highest_kwh, self.start_kwh(window)))

    def _final_kwh(self, window: Window) -> float:
        return self.capacity_kwh * min(self.soc_final, float(self.band(window)[1][-1]))

    # --- Cycles a day

    @property
    def _cycles(self) -> DailyLimit | None:
        most = self.max_cycles_per_day
        return None if most is None else DailyLimit("cycles_today", most)

    def _cycles_per_kw(self, window: Window) -> Array:
        return window.hours / self.discharge_efficiency / self.capacity_kwh

    def _cycles_in(self, fields: StepFields, window: Window) -> float:
        return fields["discharge_kw"] * float(self._cycles_per_kw(window)[0])

    @property
    def booked_fields(self) -> tuple[str, ...]:
        return ("discharge_kw",) if self._cycles else ()

    @property
    def settlements(self) -> tuple[Settlement, ...]:
        return ("day",) if self._cycles else ()

    def booked_after(self, fields: StepFields, window: Window) -> dict[str, float]:
        return self._cycles.booked_after(self._cycles_in(fields, window), window) if self._cycles else {}

    def booked_at(self, state: DeviceState, booked: int, window: Window) -> dict[str, float]:
        return self._cycles.booked_at(state, booked, window) if self._cycles else {}

    def state_after(self, fields: StepFields, window: Window) -> dict[str, Any]:
        counted = self._cycles.state_after(self._cycles_in(fields, window), window) if self._cycles else {}
        return super().state_after(fields, window) | counted

    # --- The model

    def formulate(self, problem: "Problem") -> dict[str, Var]:
        def first_kwh(window: Window) -> Array:
            return window.first(self._kept(window)[0] * self.start_kwh(window))

        kept = (1 - self.loss_per_hour) ** problem.step_hours
        charge = problem.rated("charge_kw", lambda window: self.limit(self.charge_max_kw, window))
        discharge = problem.rated("discharge_kw", lambda window: self.limit(self.discharge_max_kw, window))
        level = problem.variable("level_kwh", self._floor_kwh, self._ceiling_kwh)
        taken = [(-self.charge_efficiency, charge), (1 / self.discharge_efficiency, discharge)]
        change = [(1, level), (-kept, level.previous()), *scaled(taken, lasting)]
        problem.constraint("level", change, "=", first_kwh)
        problem.either_or("discharging", discharge, charge)
        self._formulate_penalties(problem, level)
        self._taper.formulate(
            problem, charge, level, ((kept, level.previous()), first_kwh), self.charge_max_kw
        )
        if self._cycles:
            self._cycles.formulate(problem, (self._cycles_per_kw, discharge))
        return {"charge_kw": charge, "discharge_kw": discharge, "level_kwh": level}

    def _formulate_penalties(self, problem: "Problem", level: Var) -> None:
        if largest(self.soc_min) > 0 or smallest(self.soc_max) < 1:
            low_kwh = Derived(lambda window: self.capacity_kwh * self.band(window)[0])
            high_kwh = Derived(lambda window: self.capacity_kwh * self.band(window)[1])
            farthest_kwh = Derived(lambda w: np.maximum(low_kwh(w) - level.lower, level.upper - high_kwh(w)))
            beyond = problem.variable("outside_band_kwh", upper=farthest_kwh)
            problem.constraint("floor", [(1, level), (1, beyond)], ">=", low_kwh)
            problem.constraint("ceiling", [(1, level), (-1, beyond)], "<=", high_kwh)
            problem.cost(lambda window: OUTSIDE_BAND_SHARE * window.penalty_per_kwh * window.hours, beyond)
        missed = problem.variable("missed_end_kwh", dims={"end": 1})
        problem.constraint("end", [(1, missed), (1, level.last("end"))], ">=", self._final_kwh)
        problem.cost(lambda window: MISSED_END_SHARE * window.penalty_per_kwh, missed)

    def read(self, solution: Fields, window: Window) -> Fields:
        return super().read(solution | {"soc": solution["level_kwh"] / self.capacity_kwh}, window)

    def _outside_kwh(self, soc: Array, window: Window) -> Array:
        return self.capacity_kwh * outside(soc, *self.band(window))

    def _missed_kwh(self, soc: Array, window: Window) -> float:
        return float(max(self._final_kwh(window) - self.capacity_kwh * soc[-1], 0))

    def other_costs(self, fields: Fields, window: Window) -> dict[str, Array]:
        if "soc" not in fields:
            return {}
        shares = OUTSIDE_BAND_SHARE * window.hours * self._outside_kwh(fields["soc"], window)
        shares[-1] += MISSED_END_SHARE * self._missed_kwh(fields["soc"], window)
        return {PENALTY_COST: window.penalty_per_kwh * shares}

    def violations(self, fields: Fields, window: Window) -> Iterator[tuple[str, Array]]:
        charge_kw, discharge_kw = fields["charge_kw"], fields["discharge_kw"]
        level_kwh = fields["soc"] * self.capacity_kwh
        kept_kwh = self._kept(window) * after(self.start_kwh(window), level_kwh)
        added_kw = self.charge_efficiency * charge_kw - discharge_kw / self.discharge_efficiency
        most_kw = self._taper.most_kw(kept_kwh, self.limit(self.charge_max_kw, window), window.hours)
        yield "charge range", outside(charge_kw, 0, most_kw)
        yield "discharge range", outside(discharge_kw, 0, self.limit(self.discharge_max_kw, window))
        yield "charge and discharge at once", np.minimum(charge_kw, discharge_kw)
        yield "level", np.abs(level_kwh - kept_kwh - window.hours * added_kw)
        yield "band", outside(level_kwh, self._floor_kwh(window), self._ceiling_kwh(window))
        if self._cycles:
            cycles = discharge_kw * self._cycles_per_kw(window)
            yield "cycles a day", self.capacity_kwh * self._cycles.excess(cycles, window)

    def warnings(self, name: str, fields: Fields, window: Window) -> Iterator[str]:
        outside_kwh = self._outside_kwh(fields["soc"], window)
        if (beyond := outside_kwh > NEGLIGIBLE).any():
            yield f"outside_band: {name} is up to {outside_kwh.max():.6g} kWh outside {window.when(beyond)}"
        if (missed_kwh := self._missed_kwh(fields["soc"], window)) > NEGLIGIBLE:
            end = iso(window.times[-1] + window.step_s)
            yield f"missed_end: {name} is {missed_kwh:.6g} kWh below soc_final at {end}"

    # --- One step without the solver

    def role(self, account: str) -> Role | None:
        return Role.STORE if account == self.carrier else None

    def follow(self, setpoint: StepFields, window: Window) -> StepFields:
        net_kw = setpoint.get("discharge_kw", 0.0) - setpoint.get("charge_kw", 0.0)
        return self.deliver(self.carrier, net_kw, {}, window)

    def reach_kw(self, window: Window) -> tuple[float, float]:
        """The most that it can take and give over the window's first step, within all its limits."""
        hours, level_kwh = window.hours[0], self._kept(window)[0] * self.start_kwh(window)
        low_kwh, high_kwh = (self.capacity_kwh * own[0] for own in self.band(window))
        room_kw = max(high_kwh - level_kwh, 0) / self.charge_efficiency / hours
        stock_kw = max(level_kwh - low_kwh, 0) * self.discharge_efficiency / hours
        if self._cycles:
            stock_kw = min(stock_kw, self._cycles.left(window)[0] / self._cycles_per_kw(window)[0])
        charge_kw = self._taper.most_kw(level_kwh, self.limit(self.charge_max_kw, window)[0], hours)
        return clip(room_kw, 0, float(charge_kw)), clip(
            stock_kw, 0, self.limit(self.discharge_max_kw, window)[0]
        )

    def deliver(self, account: str, wanted_kw: float, now: StepFields, window: Window) -> StepFields:
        hours, level_kwh = float(window.hours[0]), float(self._kept(window)[0]) * self.start_kwh(window)
        takes_kw, gives_kw = self.reach_kw(window)
        charge_kw = 0.0 if wanted_kw >= 0 else clip(-wanted_kw, 0, takes_kw)  # even if a rating is unknown
        discharge_kw = 0.0 if wanted_kw <= 0 else clip(wanted_kw, 0, gives_kw)
        level_kwh += hours * (self.charge_efficiency * charge_kw - discharge_kw / self.discharge_efficiency)
        return {
            "charge_kw": charge_kw,
            "discharge_kw": discharge_kw,
            "soc": clip(level_kwh / self.capacity_kwh, 0, 1),
        }
