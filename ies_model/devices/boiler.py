"""A gas boiler.

heat = efficiency × gas
waste heat on offer = waste_heat_recovery × max(gas − heat, 0)
"""

from typing import Literal

from pydantic import Field

from ies_model.core.base import Fraction
from ies_model.devices.component import GAS_UNITS_KW, WASTE_HEAT, Link, Role
from ies_model.devices.modulating import Heater


class Boiler(Heater):
    type: Literal["boiler"]
    efficiency: float = Field(ge=0.01, le=1.2)
    """Heat per kWh of gas. A condensing boiler exceeds 1 on the lower heating value."""
    waste_heat_recovery: Fraction = 0
    """Share of its losses offered as waste heat."""

    def declare_links(self, step_hours: float) -> list[Link]:
        return [
            *super().declare_links(step_hours),
            Link("gas", "heat_kw", -1 / self.efficiency),
            Link(WASTE_HEAT, "heat_kw", self.waste_heat_recovery * max(1 / self.efficiency - 1, 0)),
            Link(GAS_UNITS_KW, "heat_kw", 1),
        ]

    def role(self, account: str) -> Role | None:
        return Role.BACKUP if account == "heat" else None
