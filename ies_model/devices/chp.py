"""Combined heat and power.

(power, heat, fuel) = Σ weight × point, with weights >= 0 that sum to `on`
waste heat on offer = waste_heat_recovery × (fuel − power − heat)
"""

import math
from collections.abc import Iterator
from itertools import product
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ies_model.algebra.terms import Var
from ies_model.core.base import (
    NEGLIGIBLE,
    Amount,
    Array,
    Fields,
    Fraction,
    Positive,
    StepFields,
    Strict,
    clip,
)
from ies_model.core.window import Window
from ies_model.devices.component import CHP_HEAT, GAS_UNITS_KW, MAINTENANCE_COST, WASTE_HEAT, Link, Role
from ies_model.devices.unit import Unit

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem

FLOWS = ("power_kw", "heat_kw", "fuel_kw")
POWER, HEAT, FUEL = range(3)


class Point(Strict):
    power_kw: Amount
    """Electric output."""
    heat_kw: Amount
    """Heat output."""
    fuel_kw: Positive
    """Gas input."""

    @model_validator(mode="after")
    def _conserves_energy(self) -> Self:
        if self.power_kw + self.heat_kw > self.fuel_kw * (1 + 1e-12):
            raise ValueError(
                f"this point gives {self.power_kw + self.heat_kw:g} kW of power and heat from "
                f"{self.fuel_kw:g} kW of fuel; raise fuel_kw or lower the outputs"
            )
        return self


class Chp(Unit):
    load_field = "power_kw"

    type: Literal["chp"]
    points: list[Point] = Field(min_length=1, max_length=50)
    """Corners of the operating region."""
    waste_heat_recovery: Fraction = 0
    """Share of its losses offered as waste heat."""
    maintenance_per_kwh: Amount = 0
    """Cost per kWh of power."""
    heat_maintenance_per_kwh: Amount = 0
    """Cost per kWh of heat."""

    @property
    def corners(self) -> Array:
        return np.array([[point.power_kw, point.heat_kw, point.fuel_kw] for point in self.points])

    @property
    def range_kw(self) -> tuple[float, float]:
        powers_kw = [point.power_kw for point in self.points]
        return min(powers_kw), max(powers_kw)

    @property
    def rating_kw(self) -> float:
        return max(point.fuel_kw for point in self.points)

    @property
    def switches(self) -> bool:
        return True

    @property
    def fields(self) -> tuple[str, ...]:
        return ("on", *FLOWS)

    @property
    def pinnable_fields(self) -> tuple[str, ...]:
        return FLOWS

    def declare_links(self, step_hours: float) -> list[Link]:
        recovery = self.waste_heat_recovery
        return [
            *super().declare_links(step_hours),
            Link("electricity", "power_kw", 1),
            Link("heat", "heat_kw", 1),
            Link("gas", "fuel_kw", -1),
            Link(CHP_HEAT, "heat_kw", 1),
            Link(WASTE_HEAT, "fuel_kw", recovery),
            Link(WASTE_HEAT, "power_kw", -recovery),
            Link(WASTE_HEAT, "heat_kw", -recovery),
            Link(GAS_UNITS_KW, "power_kw", 1),
            Link(GAS_UNITS_KW, "heat_kw", 1),
            Link(MAINTENANCE_COST, "power_kw", self.maintenance_per_kwh),
            Link(MAINTENANCE_COST, "heat_kw", self.heat_maintenance_per_kwh),
        ]

    def formulate(self, problem: "Problem") -> dict[str, Var]:
        variables = self.formulate_switching(problem)
        weights = problem.variable("weight", dims={"step": problem.steps, "point": len(self.points)})
        problem.constraint("weights", [(1, weights), (-1, variables["on"])], "=")
        for field, corners_kw in zip(FLOWS, self.corners.T, strict=True):
            variables[field] = problem.variable(field, upper=corners_kw.max())
            problem.constraint(f"region_{field}", [(corners_kw, weights), (-1, variables[field])], "=")
        self.formulate_ramp(problem, variables)
        return variables

    def violations(self, fields: Fields, window: Window) -> Iterator[tuple[str, Array]]:
        yield from super().violations(fields, window)
        flows_kw = np.column_stack([fields[field] for field in FLOWS])
        nearest_kw = np.zeros_like(flows_kw)
        running = fields["on"] > 0.5
        nearest_kw[running] = self._nearest(flows_kw[running])
        yield "operating region", np.abs(flows_kw - nearest_kw).max(axis=1)

    def _nearest(self, flows_kw: Array) -> Array:
        """The points of the operating region nearest to each row of `flows_kw`."""
        from scipy.optimize import nnls  # slow to import, and not needed to read a site file

        corners = self.corners
        heavy = 1e3 * corners.max()  # makes the weights sum to one
        system = np.vstack([corners.T, np.full(len(corners), heavy)])
        weights = np.array([nnls(system, np.append(row, heavy))[0] for row in flows_kw]).reshape(
            -1, len(corners)
        )
        return np.asarray(weights / weights.sum(axis=1, keepdims=True) @ corners)

    def _leanest(self, axis: int, wanted_kw: float) -> Array:
        """The point with the least fuel among those nearest to a power or a heat output."""
        corners = self.corners
        wanted_kw = clip(wanted_kw, corners[:, axis].min(), corners[:, axis].max())
        candidates = [
            low + (high - low) * (wanted_kw - low[axis]) / (high[axis] - low[axis] or 1)
            for low, high in product(corners, corners)
            if low[axis] <= wanted_kw <= high[axis]
        ]
        return np.asarray(min(candidates, key=lambda point: point[FUEL]))

    def role(self, account: str) -> Role | None:
        return Role.COGENERATION if account == "heat" else None

    def follow(self, setpoint: StepFields, window: Window) -> StepFields:
        if not self.runs(setpoint.get("on", 0) > 0.5, window):
            return dict.fromkeys(self.fields, 0.0)
        if "power_kw" in setpoint and "fuel_kw" not in setpoint:  # as where only its power is metered
            setpoint = dict(zip(FLOWS, self._leanest(POWER, setpoint["power_kw"]), strict=True)) | setpoint
        flows_kw = self._nearest(np.array([[setpoint.get(field, 0.0) for field in FLOWS]]))[0]
        power_kw = self.reachable_kw(flows_kw[POWER], window)
        if abs(power_kw - flows_kw[POWER]) > NEGLIGIBLE:
            flows_kw = self._leanest(POWER, power_kw)
        return {"on": 1.0, **dict(zip(FLOWS, flows_kw.tolist(), strict=True))}

    def deliver(self, account: str, wanted_kw: float, now: StepFields, window: Window) -> StepFields:
        """Stays on or off as in `now`: whether a start is worth it is the controller's choice."""
        flows_kw = self._leanest(HEAT, 0.0 if math.isnan(wanted_kw) else wanted_kw)
        return self.follow({"on": now["on"], **dict(zip(FLOWS, flows_kw.tolist(), strict=True))}, window)
