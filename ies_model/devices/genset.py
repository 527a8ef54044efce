"""A generator set: power = efficiency × fuel."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from ies_model.algebra.terms import mapped
from ies_model.core.base import Fields
from ies_model.core.signals import AmountSignal, LimitSignal, Signal, within
from ies_model.core.varying import smallest
from ies_model.core.window import Window
from ies_model.devices.component import GAS_UNITS_KW, MAINTENANCE_COST, Link, Role, UnitCarrier
from ies_model.devices.modulating import MinimumLoadSignal, Modulating


class Genset(Modulating):
    """An engine that burns a fuel to make electricity, and whose heat is not used."""

    load_field = "power_kw"

    type: Literal["genset"]
    fuel: UnitCarrier = "diesel"
    """The carrier it burns."""
    power_max_kw: LimitSignal
    """Rated electric output."""
    power_min_kw: MinimumLoadSignal = 0
    """Minimum load: the lowest output while on."""
    efficiency: Annotated[Signal, within(0.01, 1)]
    """Electricity per kWh of fuel."""
    maintenance_per_kwh: AmountSignal = 0
    """Cost per kWh generated."""

    @model_validator(mode="after")
    def _conserves_energy(self) -> Self:
        if any(point.outputs for point in self.part_load):
            raise ValueError("part_load: only a converter's points take outputs; use factor")
        if any(point.factor * smallest(self.efficiency) > 1 for point in self.part_load):
            raise ValueError("part_load: a factor times efficiency is above 1; lower it")
        return self

    @property
    def load_range(self) -> tuple[Signal, Signal]:
        return self.power_min_kw, self.power_max_kw

    @property
    def rating_kw(self) -> float:
        """Its largest flow. With a part-load curve the fuel is a field too, and is the largest."""
        lowest_efficiency = smallest(self.efficiency) * self.factors().min() if self.part_load else 1
        return float(super().rating_kw / lowest_efficiency)

    @property
    def input_carrier(self) -> str:
        return self.fuel

    @property
    def curve_fields(self) -> tuple[str, ...]:
        return ("fuel_kw",)

    def per_load(self, window: Window) -> Fields:
        return {"fuel_kw": 1 / (window.values(self.efficiency)[:, None] * self.factors())}

    def declare_links(self, step_hours: float) -> list[Link]:
        if self.part_load:
            fuel = Link(self.fuel, "fuel_kw", -1)
        else:
            fuel = Link(self.fuel, "power_kw", mapped(lambda efficiency: -1 / efficiency, self.efficiency))
        return [
            *super().declare_links(step_hours),
            Link("electricity", "power_kw", 1),
            fuel,
            Link(GAS_UNITS_KW, "power_kw", float(self.fuel == "gas")),
            Link(MAINTENANCE_COST, "power_kw", self.maintenance_per_kwh),
        ]

    def role(self, account: str) -> Role | None:
        return Role.CONVERTER if account == "electricity" else None
