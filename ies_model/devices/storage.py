"""A store of any carrier.

level(t) = (1 − loss_per_hour)^Δ × level(t−1)
           + Δ × (charge_efficiency × charge − discharge / discharge_efficiency)
It never charges and discharges in one step. The level stays within the band, or no further outside
than it started, and ends at or above `soc_final`. Time outside the band and a missed end are penalised.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ies_model.algebra.terms import Var, scaled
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
from ies_model.core.calendar import iso
from ies_model.core.window import Window, lasting
from ies_model.devices.component import MAINTENANCE_COST, PENALTY_COST, Link, Role
from ies_model.devices.device import Device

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
    charge_max_kw: Amount
    """Most that it takes from the site."""
    discharge_max_kw: Amount
    """Most that it gives to the site."""
    charge_efficiency: Efficiency = 1
    """Stored per kWh taken."""
    discharge_efficiency: Efficiency = 1
    """Given per kWh drawn from the level."""
    loss_per_hour: float = Field(default=0, ge=0, lt=1)
    """Share of the level lost each hour."""
    soc_min: Fraction = 0
    """Floor of the band."""
    soc_max: Fraction = 1
    """Ceiling of the band."""
    soc_final: Fraction = 0.5
    """Least level at the horizon's end."""
    maintenance_per_kwh: Amount = 0
    """Cost per kWh charged or discharged."""

    @model_validator(mode="after")
    def _ends_in_band(self) -> Self:
        if self.soc_min > self.soc_max:
            raise ValueError(f"soc_min ({self.soc_min:g}) is above soc_max ({self.soc_max:g}); lower it")
        if not self.soc_min <= self.soc_final <= self.soc_max:
            raise ValueError(
                f"soc_final ({self.soc_final:g}) is outside the band; "
                f"set it between soc_min ({self.soc_min:g}) and soc_max ({self.soc_max:g})"
            )
        return self

    @property
    def fields(self) -> tuple[str, ...]:
        return ("charge_kw", "discharge_kw", "soc")

    @property
    def rating_kw(self) -> float:
        return max(self.charge_max_kw, self.discharge_max_kw)

    @property
    def state_fields(self) -> tuple[str, ...]:
        return ("soc",)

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

    def _floor_kwh(self, window: Window) -> Array:
        """Losses may take the level lower only where nothing can make them up."""
        floor_kwh = min(self.soc_min * self.capacity_kwh, self.start_kwh(window))
        helpless = ~self.usable(window) | (window.released >= 1)
        return np.asarray(floor_kwh * np.cumprod(self._kept(window) ** helpless))

    def _ceiling_kwh(self, window: Window) -> float:
        return max(self.soc_max * self.capacity_kwh, self.start_kwh(window))

    def formulate(self, problem: "Problem") -> dict[str, Var]:
        kept = (1 - self.loss_per_hour) ** problem.step_hours
        charge = problem.rated("charge_kw", lambda window: self.limit(self.charge_max_kw, window))
        discharge = problem.rated("discharge_kw", lambda window: self.limit(self.discharge_max_kw, window))
        level = problem.variable("level_kwh", self._floor_kwh, self._ceiling_kwh)
        taken = [(-self.charge_efficiency, charge), (1 / self.discharge_efficiency, discharge)]
        change = [(1, level), (-kept, level.previous()), *scaled(taken, lasting)]
        problem.constraint("level", change, "=", lambda w: w.first(self._kept(w)[0] * self.start_kwh(w)))
        problem.either_or("discharging", discharge, charge)
        self._formulate_penalties(problem, level)
        return {"charge_kw": charge, "discharge_kw": discharge, "level_kwh": level}

    def _formulate_penalties(self, problem: "Problem", level: Var) -> None:
        low_kwh, high_kwh = self.soc_min * self.capacity_kwh, self.soc_max * self.capacity_kwh
        if self.soc_min > 0 or self.soc_max < 1:
            beyond = problem.variable(
                "outside_band_kwh",
                upper=lambda window: np.maximum(
                    low_kwh - self._floor_kwh(window), self._ceiling_kwh(window) - high_kwh
                ),
            )
            problem.constraint("floor", [(1, level), (1, beyond)], ">=", low_kwh)
            problem.constraint("ceiling", [(1, level), (-1, beyond)], "<=", high_kwh)
            problem.cost(lambda window: OUTSIDE_BAND_SHARE * window.penalty_per_kwh * window.hours, beyond)
        missed = problem.variable("missed_end_kwh", dims={"end": 1})
        problem.constraint(
            "end", [(1, missed), (1, level.last("end"))], ">=", self.soc_final * self.capacity_kwh
        )
        problem.cost(lambda window: MISSED_END_SHARE * window.penalty_per_kwh, missed)

    def read(self, solution: Fields, window: Window) -> Fields:
        return super().read(solution | {"soc": solution["level_kwh"] / self.capacity_kwh}, window)

    def _outside_kwh(self, soc: Array) -> Array:
        return self.capacity_kwh * outside(soc, self.soc_min, self.soc_max)

    def _missed_kwh(self, soc: Array) -> float:
        return float(self.capacity_kwh * max(self.soc_final - soc[-1], 0))

    def other_costs(self, fields: Fields, window: Window) -> dict[str, Array]:
        if "soc" not in fields:
            return {}
        shares = OUTSIDE_BAND_SHARE * window.hours * self._outside_kwh(fields["soc"])
        shares[-1] += MISSED_END_SHARE * self._missed_kwh(fields["soc"])
        return {PENALTY_COST: window.penalty_per_kwh * shares}

    def violations(self, fields: Fields, window: Window) -> Iterator[tuple[str, Array]]:
        charge_kw, discharge_kw = fields["charge_kw"], fields["discharge_kw"]
        level_kwh = fields["soc"] * self.capacity_kwh
        kept_kwh = self._kept(window) * after(self.start_kwh(window), level_kwh)
        added_kw = self.charge_efficiency * charge_kw - discharge_kw / self.discharge_efficiency
        yield "charge range", outside(charge_kw, 0, self.limit(self.charge_max_kw, window))
        yield "discharge range", outside(discharge_kw, 0, self.limit(self.discharge_max_kw, window))
        yield "charge and discharge at once", np.minimum(charge_kw, discharge_kw)
        yield "level", np.abs(level_kwh - kept_kwh - window.hours * added_kw)
        yield "band", outside(level_kwh, self._floor_kwh(window), self._ceiling_kwh(window))

    def warnings(self, name: str, fields: Fields, window: Window) -> Iterator[str]:
        outside_kwh = self._outside_kwh(fields["soc"])
        if (beyond := outside_kwh > NEGLIGIBLE).any():
            yield f"outside_band: {name} is up to {outside_kwh.max():.6g} kWh outside {window.when(beyond)}"
        if (missed_kwh := self._missed_kwh(fields["soc"])) > NEGLIGIBLE:
            end = iso(window.times[-1] + window.step_s)
            yield f"missed_end: {name} is {missed_kwh:.6g} kWh below soc_final at {end}"

    def role(self, account: str) -> Role | None:
        return Role.STORE if account == self.carrier else None

    def follow(self, setpoint: StepFields, window: Window) -> StepFields:
        net_kw = setpoint.get("discharge_kw", 0.0) - setpoint.get("charge_kw", 0.0)
        return self.deliver(self.carrier, net_kw, {}, window)

    def deliver(self, account: str, wanted_kw: float, now: StepFields, window: Window) -> StepFields:
        hours, usable = float(window.hours[0]), bool(self.usable(window)[0])
        level_kwh = float(self._kept(window)[0]) * self.start_kwh(window)
        room_kw = max(self.soc_max * self.capacity_kwh - level_kwh, 0) / self.charge_efficiency / hours
        stock_kw = max(level_kwh - self.soc_min * self.capacity_kwh, 0) * self.discharge_efficiency / hours
        charge_kw = clip(-wanted_kw, 0, usable * min(room_kw, self.charge_max_kw))
        discharge_kw = clip(wanted_kw, 0, usable * min(stock_kw, self.discharge_max_kw))
        level_kwh += hours * (self.charge_efficiency * charge_kw - discharge_kw / self.discharge_efficiency)
        return {
            "charge_kw": charge_kw,
            "discharge_kw": discharge_kw,
            "soc": clip(level_kwh / self.capacity_kwh, 0, 1),
        }
