"""An electric heat pump: heat = cop × electricity."""

from typing import Literal

from ies_model.core.signals import RatioSignal
from ies_model.devices.component import Link, Role
from ies_model.devices.modulating import Heater


class HeatPump(Heater):
    type: Literal["heat_pump"]
    cop: RatioSignal
    """Heat per kWh of electricity."""

    def declare_links(self, step_hours: float) -> list[Link]:
        electricity = Link("electricity", "heat_kw", lambda window: -1 / window.values(self.cop))
        return [*super().declare_links(step_hours), electricity]

    def role(self, account: str) -> Role | None:
        return Role.CONVERTER if account == "heat" else None
