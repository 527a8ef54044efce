"""A store of any carrier.

level(t) = (1 − loss_per_hour)^Δ × level(t−1)
           + Δ × (charge_efficiency × charge − discharge / discharge_efficiency)
It never charges and discharges in one step. The level stays within the band, or no further outside
than it started, and ends at or above `soc_final`. Time outside the band and a missed end are penalised.
A band that moves is hard only at its widest so far, since the store may be too slow to follow it.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ies_model.algebra.terms import Derived, Var, scaled
from ies_model.core.base import (
    NEGLIGIBLE,
    Array,
    Fields,
    StepFields,
    after,
    clip,
    outside,
)
from ies_model.core.calendar import iso
from ies_model.core.varying import largest, smallest
from ies_model.core.window import Window, lasting
from ies_model.devices.component import PENALTY_COST, Role
from ies_model.devices.regulation import Edges, Stock
from ies_model.devices.storage_limits import StorageLimits

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem

MISSED_END_SHARE = 0.1  # of the site's penalty, per kWh
OUTSIDE_BAND_SHARE = 0.01  # of the site's penalty, per kWh and hour


class Storage(StorageLimits):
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
        problem.mutual_exclusion("discharging", discharge, charge)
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

    @property
    def is_regulated(self) -> bool:
        return self.regulation != "fixed"

    @property
    def setpoint_fields(self) -> tuple[str, ...]:
        return (*self.fields, *(Edges._fields if self.is_regulated else ()))

    def stock(self, soc: float, hours: float) -> Stock:
        full_kw = self.capacity_kwh / hours
        return Stock(soc, full_kw * self.discharge_efficiency, full_kw / self.charge_efficiency)
