"""Combined heat and power.

(power, heat, fuel) = derate × Σ weight × point, with weights >= 0 that sum to `on`
With `part_load` in place of `points`, only two neighbouring points have weight.
waste heat on offer = waste_heat_recovery × (fuel − power − heat)
"""

import itertools
import math
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
from pydantic import Discriminator, Field, Tag, model_validator

from ies_model.algebra.terms import Var, mapped, product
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
from ies_model.core.signals import AmountSignal, Signal, within
from ies_model.core.varying import LOWEST, largest, smallest
from ies_model.core.window import Data, Window
from ies_model.devices.bonus import BonusEarner
from ies_model.devices.capabilities import Cogeneration
from ies_model.devices.component import (
    CHP_HEAT,
    GAS_UNITS_KW,
    MAINTENANCE_COST,
    WASTE_HEAT,
    Link,
    Role,
    UnitCarrier,
)
from ies_model.devices.part_load import MOST_POINTS, along, formulate_curve
from ies_model.devices.unit import Unit
from ies_model.events import Code, Event

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem

FLOWS = ("power_kw", "heat_kw", "fuel_kw")
POWER, HEAT, FUEL = range(3)
HIGHEST_DERATE = 1.5  # a gas turbine exceeds its rating on a cold day
OFF_CURVE_SHARE = 0.005  # of the fuel; a data sheet is no more exact than this

HeatCarriers = Annotated[
    Annotated[UnitCarrier, Tag("<word>")]
    | Annotated[dict[UnitCarrier, Annotated[float, Field(gt=0, le=1)]], Tag("<shares>")],
    Discriminator(lambda given: "<shares>" if isinstance(given, dict) else "<word>"),
]


def _derated_kw(corners_kw: Array, derate: Array) -> Array:
    """One flow at each corner after the derate, by [step, corner]."""
    return np.multiply.outer(derate, corners_kw)


class Point(Strict):
    """An operating point of a CHP: its power, heat and fuel."""

    power_kw: Amount
    """Electric output."""
    heat_kw: Amount
    """Heat output."""
    fuel_kw: Positive
    """Fuel input."""

    @model_validator(mode="after")
    def _conserves_energy(self) -> Self:
        if self.power_kw + self.heat_kw > self.fuel_kw * (1 + 1e-12):
            raise ValueError(
                f"this point gives {self.power_kw + self.heat_kw:g} kW of power and heat from "
                f"{self.fuel_kw:g} kW of fuel; raise fuel_kw or lower the outputs"
            )
        return self


class Chp(Unit, BonusEarner):
    """A combined heat and power (CHP) unit, which runs within a convex region or along a part-load curve."""

    load_field = "power_kw"

    type: Literal["chp"]
    points: list[Point] = Field(default=[], max_length=50)
    """Corners of the operating region. The unit may run at any mix of them."""
    part_load: list[Point] = Field(default=[], max_length=MOST_POINTS)
    """In place of `points`: a data sheet's points by rising power. The unit runs on the line through them."""
    derate: Annotated[Signal, within(0, HIGHEST_DERATE, LOWEST)] = 1
    """Scales every flow of every point, as warm air or poor gas does."""
    fuel: UnitCarrier = "gas"
    """The carrier it burns."""
    heat_carrier: HeatCarriers = "heat"
    """Its heat's carrier, or shares such as `{ steam = 0.45, hot_water = 0.55 }`. The rule-based fallback
    follows the first."""
    waste_heat_recovery: Fraction = 0
    """Share of its losses offered as waste heat."""
    maintenance_per_kwh: AmountSignal = 0
    """Cost per kWh of power."""
    heat_maintenance_per_kwh: AmountSignal = 0
    """Cost per kWh of heat."""

    @model_validator(mode="after")
    def _has_one_shape(self) -> Self:
        if bool(self.points) == bool(self.part_load):
            raise ValueError(
                "give either points, the corners of a region, or part_load, a data sheet's curve; "
                "to drop one that is inherited, set it to []"
            )
        if any(b.power_kw <= a.power_kw or b.heat_kw < a.heat_kw for a, b in pairwise(self.part_load)):
            raise ValueError("part_load: give each point more power than the one before, and no less heat")
        if abs(sum(self.heat_shares.values()) - 1) > 1e-6:
            raise ValueError(
                f"heat_carrier: the shares add up to {sum(self.heat_shares.values()):g}; make it 1"
            )
        if self.fuel in self.heat_shares:
            raise ValueError("fuel and heat_carrier are the same carrier; change one")
        if largest(self.derate) == 0:
            raise ValueError("derate is always 0; to keep the unit off, set in_service = 0")
        if self.bonus and not self.full_load_kw:
            raise ValueError("bonus: no point has any power to pay it on; remove it")
        return self

    @property
    def heat_shares(self) -> dict[str, float]:
        """The share of its heat that goes into each carrier."""
        return self.heat_carrier if isinstance(self.heat_carrier, dict) else {self.heat_carrier: 1}

    @property
    def corners(self) -> Array:
        """Its operating points in kW, by [point, flow]."""
        points = self.points or self.part_load
        return np.array([[point.power_kw, point.heat_kw, point.fuel_kw] for point in points])

    @property
    def _powers_kw(self) -> list[float]:
        return [point.power_kw for point in self.points or self.part_load]

    @property
    def range_kw(self) -> tuple[float, float]:
        return min(self._powers_kw) * smallest(self.derate), self.full_load_kw * largest(self.derate)

    @property
    def load_range(self) -> tuple[Data, Data]:
        return product(min(self._powers_kw), self.derate), product(self.full_load_kw, self.derate)

    @property
    def full_load_kw(self) -> float:
        return max(self._powers_kw)

    @property
    def paid_flow(self) -> tuple[str, str]:
        return "electricity", "power_kw"

    @property
    def heat_fields(self) -> tuple[str, ...]:
        return ("heat_kw",)

    @property
    def cogeneration(self) -> Cogeneration:
        return Cogeneration(self.fuel, FLOWS, self.corners)

    @property
    def rating_kw(self) -> float:
        return float(self.corners[:, FUEL].max()) * largest(self.derate)

    @property
    def switches(self) -> bool:
        return True

    @property
    def fields(self) -> tuple[str, ...]:
        return ("on", *FLOWS)

    @property
    def pinnable_fields(self) -> tuple[str, ...]:
        return FLOWS

    @property
    def input_carrier(self) -> str:
        return self.fuel

    def declare_links(self, step_hours: float) -> list[Link]:
        recovery = self.waste_heat_recovery
        return [
            *super().declare_links(step_hours),
            Link("electricity", "power_kw", 1),
            *(Link(carrier, "heat_kw", share) for carrier, share in self.heat_shares.items()),
            Link(self.fuel, "fuel_kw", -1),
            Link(CHP_HEAT, "heat_kw", float(self.heat_shares.get("heat", 0))),
            Link(WASTE_HEAT, "fuel_kw", recovery),
            Link(WASTE_HEAT, "power_kw", -recovery),
            Link(WASTE_HEAT, "heat_kw", -recovery),
            Link(GAS_UNITS_KW, "power_kw", 1),
            Link(GAS_UNITS_KW, "heat_kw", 1),
            Link(MAINTENANCE_COST, "power_kw", self.maintenance_per_kwh),
            Link(MAINTENANCE_COST, "heat_kw", self.heat_maintenance_per_kwh),
        ]

    def _points(self, window: Window) -> Fields:
        """Each flow by [step, point]."""
        return dict(zip(FLOWS, self.corners.T[:, None] * window.values(self.derate)[:, None], strict=True))

    def operating_points(self, window: Window) -> list[Fields]:
        derate = window.values(self.derate)
        return [dict(zip(FLOWS, np.outer(corner, derate), strict=True)) for corner in self.corners]

    def formulate(self, problem: "Problem") -> dict[str, Var]:
        variables = self.formulate_switching(problem)
        if self.part_load:
            flows = {field: self._flow(problem, field) for field in FLOWS}
            formulate_curve(problem, flows, variables["on"], self._points, len(self.part_load))
        else:
            flows = self._formulate_region(problem, variables["on"])
        for field, min_kw in zip(FLOWS, self.corners.min(axis=0).tolist(), strict=True):
            problem.at_least_while(flows[field], product(min_kw, self.derate), variables["on"])
        self.formulate_ramp(problem, variables | flows)
        return variables | flows

    def _flow(self, problem: "Problem", field: str) -> Var:
        return problem.variable(field, upper=product(self.corners[:, FLOWS.index(field)].max(), self.derate))

    def _formulate_region(self, problem: "Problem", on: Var) -> dict[str, Var]:
        """Adds the flows as a convex combination of the corners, and returns them."""
        weights = problem.variable("weight", dims={"step": problem.steps, "point": len(self.points)})
        problem.constraint("weights", [(1, weights), (-1, on)], "=")
        flows = {}
        for field, corners_kw in zip(FLOWS, self.corners.T, strict=True):
            flows[field] = self._flow(problem, field)
            derated_kw = mapped(partial(_derated_kw, corners_kw), self.derate)
            problem.constraint(f"region_{field}", [(derated_kw, weights), (-1, flows[field])], "=")
        return flows

    def violations(self, fields: Fields, window: Window) -> Iterator[tuple[str, Array]]:
        yield from super().violations(fields, window)
        flows_kw = np.column_stack([fields[field] for field in FLOWS])
        derate = window.values(self.derate)
        nearest_kw = np.zeros_like(flows_kw)
        running = (fields["on"] > 0.5) & (derate > 0)
        nearest_kw[running] = derate[running, None] * self._nearest(flows_kw[running] / derate[running, None])
        yield "operating region", np.abs(flows_kw - nearest_kw).max(axis=1)

    def warnings(self, name: str, fields: Fields, window: Window) -> Iterator[Event]:
        yield from super().warnings(name, fields, window)
        if len(self.points) > 2 and (np.diff(self.corners, axis=0) > 0).all():  # as on a data sheet
            fuel_kw = along(self._points(window), "power_kw", fields["power_kw"], ["fuel_kw"])["fuel_kw"]
            short_kw = fields["on"] * fuel_kw - fields["fuel_kw"]
            if (steps := short_kw > OFF_CURVE_SHARE * fuel_kw).any():
                yield Event(
                    Code.OFF_CURVE,
                    f"{name} mixes its points and burns up to {short_kw.max():.4g} kW less than "
                    f"on their line {window.when(steps)}; if they are a curve, call them part_load",
                    name,
                )

    def _on_curve(self, axis: int, wanted_kw: Array | float) -> Array:
        """The three flows on the part-load curve, where the one numbered `axis` is `wanted_kw`."""
        corners = self.corners
        return np.stack([np.interp(wanted_kw, corners[:, axis], flow) for flow in corners.T], axis=-1)

    def _nearest(self, flows_kw: Array) -> Array:
        """The points of the operating region nearest to each row of `flows_kw`, before any derate."""
        if self.part_load:
            return self._on_curve(POWER, flows_kw[:, POWER])
        from scipy.optimize import nnls  # slow to import, and not needed to read a site file

        corners = self.corners
        heavy = 1e3 * corners.max()  # makes the weights sum to one
        system = np.vstack([corners.T, np.full(len(corners), heavy)])
        rows = [tuple(row) for row in flows_kw.tolist()]
        solved = {row: nnls(system, np.array([*row, heavy]))[0] for row in set(rows)}  # most steps repeat
        weights = np.array([solved[row] for row in rows]).reshape(-1, len(corners))
        return np.asarray(weights / weights.sum(axis=1, keepdims=True) @ corners)

    def _least_fuel_point(self, axis: int, wanted_kw: float) -> Array:
        """The point with the least fuel among those nearest to a power or a heat output."""
        corners = self.corners
        wanted_kw = clip(wanted_kw, corners[:, axis].min(), corners[:, axis].max())
        if self.part_load:
            first = np.flatnonzero(corners[:, axis] == wanted_kw)  # heat may stay flat as power rises
            return np.asarray(corners[first[0]]) if len(first) else self._on_curve(axis, wanted_kw)
        candidates = [
            low + (high - low) * (wanted_kw - low[axis]) / (high[axis] - low[axis] or 1)
            for low, high in itertools.product(corners, corners)
            if low[axis] <= wanted_kw <= high[axis]
        ]
        return np.asarray(min(candidates, key=lambda point: point[FUEL]))

    def most_given_kw(self, carrier: str) -> float:
        if carrier == "electricity":
            return float(self.corners[:, POWER].max())
        return float(self.corners[:, HEAT].max()) * self.heat_shares.get(carrier, 0)

    def role(self, account: str) -> Role | None:
        if not any(point.heat_kw for point in self.points or self.part_load):  # it is a genset
            return Role.CONVERTER if account == "electricity" else None
        return Role.COGENERATION if account == next(iter(self.heat_shares)) else None

    def follow(self, setpoint: StepFields, window: Window) -> StepFields:
        if not self.runs(setpoint.get("on", 0) > 0.5, window):
            return dict.fromkeys(self.fields, 0.0)
        if math.isnan(derate := window.now(self.derate)):
            return {"on": 1.0} | dict.fromkeys(FLOWS, math.nan)
        rated = {field: setpoint[field] / derate for field in FLOWS if field in setpoint}
        if "power_kw" in rated and "fuel_kw" not in rated:  # as where only its power is metered
            rated = dict(zip(FLOWS, self._least_fuel_point(POWER, rated["power_kw"]), strict=True)) | rated
        flows_kw = derate * self._nearest(np.array([[rated.get(field, 0.0) for field in FLOWS]]))[0]
        power_kw = self.reachable_kw(flows_kw[POWER], window)
        if abs(power_kw - flows_kw[POWER]) > NEGLIGIBLE:
            flows_kw = derate * self._least_fuel_point(POWER, power_kw / derate)
        return {"on": 1.0, **dict(zip(FLOWS, flows_kw.tolist(), strict=True))}

    def deliver(self, account: str, wanted_kw: float, now: StepFields, window: Window) -> StepFields:
        """Gives the heat or power wanted, on the least fuel. Only a unit without heat starts for it."""
        derate = window.now(self.derate) or 1  # at zero it does not run anyway
        axis = POWER if account == "electricity" else HEAT
        rated_kw = wanted_kw / self.heat_shares.get(account, 1) / derate
        flows_kw = derate * self._least_fuel_point(axis, float(np.nan_to_num(rated_kw)))
        starts = self.role(account) == Role.CONVERTER and wanted_kw > NEGLIGIBLE
        return self.follow(
            {"on": 1.0 if starts else now["on"], **dict(zip(FLOWS, flows_kw.tolist(), strict=True))}, window
        )
