"""Sheds a carrier, as an emergency cooler does: 0 <= input <= input_max_kw."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal

import numpy as np

from ies_model.algebra.terms import Var
from ies_model.core.base import Array, Carrier, Fields, StepFields, clip, outside
from ies_model.core.signals import AmountSignal, LimitSignal
from ies_model.core.window import Window
from ies_model.devices.component import MAINTENANCE_COST, Link, Role
from ies_model.devices.device import Device

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem


class Dump(Device):
    """A sink that gets rid of a surplus of one carrier, such as an emergency cooler or a flare."""

    type: Literal["dump"]
    carrier: Carrier
    """The carrier it sheds."""
    input_max_kw: LimitSignal | None = None
    """The most it can shed. Without it, any amount."""
    maintenance_per_kwh: AmountSignal = 0
    """Cost per kWh shed."""

    @property
    def fields(self) -> tuple[str, ...]:
        return ("input_kw",)

    def _most_kw(self, window: Window) -> Array:
        return self.limit(np.inf if self.input_max_kw is None else self.input_max_kw, window)

    def declare_links(self, step_hours: float) -> list[Link]:
        return [
            Link(self.carrier, "input_kw", -1),
            Link(MAINTENANCE_COST, "input_kw", self.maintenance_per_kwh),
        ]

    def formulate(self, problem: "Problem") -> dict[str, Var]:
        return {"input_kw": problem.rated("input_kw", self._most_kw)}

    def violations(self, fields: Fields, window: Window) -> Iterator[tuple[str, Array]]:
        yield "input range", outside(fields["input_kw"], 0, self._most_kw(window))

    def role(self, account: str) -> Role | None:
        return Role.DUMP if account == self.carrier else None

    def follow(self, setpoint: StepFields, window: Window) -> StepFields:
        return {"input_kw": clip(setpoint.get("input_kw", 0.0), 0, self._most_kw(window)[0])}

    def deliver(self, account: str, wanted_kw: float, now: StepFields, window: Window) -> StepFields:
        return self.follow({"input_kw": -wanted_kw}, window)
