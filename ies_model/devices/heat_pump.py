"""An electric heat pump: heat = cop × electricity."""

from typing import Literal

from ies_model.core.base import Fields
from ies_model.core.signals import RatioSignal
from ies_model.core.window import Window
from ies_model.devices.component import Link, Role
from ies_model.devices.modulating import Heater


class HeatPump(Heater):
    """An electric heat pump, whose coefficient of performance (COP) may follow the weather."""

    type: Literal["heat_pump"]
    cop: RatioSignal
    """Heat per kWh of electricity."""

    @property
    def curve_fields(self) -> tuple[str, ...]:
        return ("input_kw",)

    def per_load(self, window: Window) -> Fields:
        return {"input_kw": 1 / (window.values(self.cop)[:, None] * self.factors())}

    @property
    def input_carrier(self) -> str:
        return "electricity"

    def declare_links(self, step_hours: float) -> list[Link]:
        electricity = (
            Link("electricity", "input_kw", -1)
            if self.part_load
            else Link("electricity", "heat_kw", lambda window: -1 / window.values(self.cop))
        )
        return [*super().declare_links(step_hours), electricity]

    def role(self, account: str) -> Role | None:
        return Role.CONVERTER if account == self.heat_carrier else None
