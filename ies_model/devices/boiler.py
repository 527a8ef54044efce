"""A boiler.

heat = efficiency × fuel
waste heat on offer = waste_heat_recovery × max(fuel − heat, 0)
"""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import model_validator

from ies_model.algebra.terms import mapped
from ies_model.core.base import Array, Fields, Fraction
from ies_model.core.signals import Signal, within
from ies_model.core.varying import smallest
from ies_model.core.window import Window
from ies_model.devices.component import GAS_UNITS_KW, WASTE_HEAT, Link, Role, UnitCarrier
from ies_model.devices.modulating import Heater

HIGHEST_EFFICIENCY = 1.2


class Boiler(Heater):
    """A boiler, which burns a fuel to make heat. It may offer part of its losses as waste heat."""

    type: Literal["boiler"]
    fuel: UnitCarrier = "gas"
    """The carrier that the boiler burns."""
    efficiency: Annotated[Signal, within(0.01, HIGHEST_EFFICIENCY)]
    """Heat per kWh of fuel. A condensing boiler exceeds 1 on the lower heating value."""
    waste_heat_recovery: Fraction = 0
    """Share of the boiler's losses offered as waste heat."""

    @model_validator(mode="after")
    def _conserves_energy(self) -> Self:
        if self.fuel == self.heat_carrier:
            raise ValueError("fuel and heat_carrier are the same carrier; change one")
        if any(point.factor * smallest(self.efficiency) > HIGHEST_EFFICIENCY for point in self.part_load):
            raise ValueError(f"part_load: a factor times efficiency is above {HIGHEST_EFFICIENCY}; lower it")
        return self

    @property
    def rating_kw(self) -> float:
        """Its largest flow. With a part-load curve the fuel is a field too, and may be the largest."""
        lowest_efficiency = smallest(self.efficiency) * self.factors().min() if self.part_load else 1
        return float(super().rating_kw / min(lowest_efficiency, 1))

    @property
    def curve_fields(self) -> tuple[str, ...]:
        return ("fuel_kw", "waste_heat_kw") if self.waste_heat_recovery else ("fuel_kw",)

    def _waste_per_heat(self, efficiency: Array | float) -> Array:
        return np.asarray(self.waste_heat_recovery * np.maximum(1 / efficiency - 1, 0))

    def per_load(self, window: Window) -> Fields:
        efficiency = window.values(self.efficiency)[:, None] * self.factors()
        return {"fuel_kw": 1 / efficiency, "waste_heat_kw": self._waste_per_heat(efficiency)}

    @property
    def input_carrier(self) -> str:
        return self.fuel

    def declare_links(self, step_hours: float) -> list[Link]:
        if self.part_load:
            fuel, waste = Link(self.fuel, "fuel_kw", -1), Link(WASTE_HEAT, "waste_heat_kw", 1)
        else:
            fuel = Link(self.fuel, "heat_kw", mapped(lambda efficiency: -1 / efficiency, self.efficiency))
            waste = Link(WASTE_HEAT, "heat_kw", mapped(self._waste_per_heat, self.efficiency))
        offered = [waste] if self.waste_heat_recovery else []
        return [*super().declare_links(step_hours), fuel, *offered, Link(GAS_UNITS_KW, "heat_kw", 1)]

    def role(self, account: str) -> Role | None:
        return Role.BACKUP if account == self.heat_carrier else None
