"""A Kalina generator, which makes power from heat.

power = efficiency × (heat + waste heat) <= power_max_kw
All Kalina units together take no more heat than the CHPs give: fed by a heat pump they would make
energy from nothing.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal

import numpy as np

from ies_model.algebra.terms import Var
from ies_model.core.base import Array, Efficiency, Fields, StepFields, clip, outside
from ies_model.core.signals import AmountSignal, LimitSignal
from ies_model.core.varying import largest
from ies_model.core.window import Window
from ies_model.devices.component import CHP_HEAT, MAINTENANCE_COST, WASTE_HEAT, Link, Role
from ies_model.devices.device import Device

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem

INPUTS = {CHP_HEAT: "heat_kw", WASTE_HEAT: "waste_heat_kw"}


class Kalina(Device):
    """A Kalina cycle generator, which makes power from the CHPs' heat and from waste heat."""

    type: Literal["kalina"]
    efficiency: Efficiency
    """Power per kWh of heat."""
    power_max_kw: LimitSignal
    """Rated power."""
    maintenance_per_kwh: AmountSignal = 0
    """Cost per kWh of its power."""

    @property
    def fields(self) -> tuple[str, ...]:
        return ("power_kw", "heat_kw", "waste_heat_kw")

    def declare_links(self, step_hours: float) -> list[Link]:
        return [
            Link("electricity", "power_kw", 1),
            Link("heat", "heat_kw", -1),
            Link(CHP_HEAT, "heat_kw", -1),
            Link(WASTE_HEAT, "waste_heat_kw", -1),
            Link(MAINTENANCE_COST, "power_kw", self.maintenance_per_kwh),
        ]

    def formulate(self, problem: "Problem") -> dict[str, Var]:
        power = problem.rated("power_kw", lambda window: self.limit(self.power_max_kw, window))
        inputs = {field: problem.variable(field) for field in INPUTS.values()}
        problem.constraint(
            "conversion", [(-1, power), *((self.efficiency, var) for var in inputs.values())], "="
        )
        return {"power_kw": power, **inputs}

    def violations(self, fields: Fields, window: Window) -> Iterator[tuple[str, Array]]:
        heat_kw, waste_kw = fields["heat_kw"], fields["waste_heat_kw"]
        yield "power range", outside(fields["power_kw"], 0, self.limit(self.power_max_kw, window))
        yield "negative input", -np.minimum(heat_kw, waste_kw)
        yield "conversion", np.abs(fields["power_kw"] - self.efficiency * (heat_kw + waste_kw))

    def most_given_kw(self, carrier: str) -> float:
        return largest(self.power_max_kw) if carrier == "electricity" else 0.0

    def role(self, account: str) -> Role | None:
        return Role.DUMP if account in INPUTS else None

    def follow(self, setpoint: StepFields, window: Window) -> StepFields:
        most_kw = self.limit(self.power_max_kw, window)[0] / self.efficiency
        waste_kw = clip(setpoint.get("waste_heat_kw", 0.0), 0, most_kw)
        heat_kw = clip(setpoint.get("heat_kw", 0.0), 0, most_kw - waste_kw)
        return {
            "power_kw": self.efficiency * (heat_kw + waste_kw),
            "heat_kw": heat_kw,
            "waste_heat_kw": waste_kw,
        }

    def deliver(self, account: str, wanted_kw: float, now: StepFields, window: Window) -> StepFields:
        return self.follow(now | {INPUTS[account]: -wanted_kw}, window)
