"""A unit whose flows are all proportional to one load: least × on <= load <= most × on."""

import math
from typing import TYPE_CHECKING, Self

from pydantic import model_validator

from ies_model.algebra.terms import Derived, Var
from ies_model.core.base import NEGLIGIBLE, Amount, StepFields
from ies_model.core.window import Window
from ies_model.devices.component import MAINTENANCE_COST, Link
from ies_model.devices.unit import Unit

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem


class Modulating(Unit):
    @model_validator(mode="after")
    def _range_in_order(self) -> Self:
        if self.range_kw[0] > self.range_kw[1]:
            flow = self.load_field.removesuffix("_kw")
            raise ValueError(f"{flow}_min_kw is above {flow}_max_kw; lower it")
        return self

    @property
    def rating_kw(self) -> float:
        return self.range_kw[1]

    def formulate(self, problem: "Problem") -> dict[str, Var]:
        least_kw, most_kw = self.range_kw
        load = problem.rated(self.load_field, lambda window: self.limit(most_kw, window))
        variables = {self.load_field: load}
        if self.switches:
            variables |= self.formulate_switching(problem)
            problem.constraint(
                "most_load", [(1, load), (Derived(lambda _: -load.upper), variables["on"])], "<="
            )
            problem.constraint("least_load", [(1, load), (-least_kw, variables["on"])], ">=")
        self.formulate_ramp(problem, variables)
        return variables

    def follow(self, setpoint: StepFields, window: Window) -> StepFields:
        load_kw = self.reachable_kw(setpoint.get(self.load_field, 0.0), window)
        if not self.switches:
            return {self.load_field: load_kw if self.usable(window)[0] else 0.0}
        on = self.runs(setpoint.get("on", 0) > 0.5, window)
        return {"on": float(on), self.load_field: load_kw if on else 0.0}

    def deliver(self, account: str, wanted_kw: float, now: StepFields, window: Window) -> StepFields:
        load_kw = wanted_kw / self.flow_kw(account, {self.load_field: 1.0}, window)
        if math.isnan(load_kw) and self.runs(True, window):
            return dict.fromkeys(self.fields, math.nan)
        on = now.get("on", 0) > 0.5 or load_kw > NEGLIGIBLE
        return self.follow({"on": float(on), self.load_field: load_kw}, window)


class Heater(Modulating):
    load_field = "heat_kw"

    heat_max_kw: Amount
    """Rated heat output."""
    heat_min_kw: Amount = 0
    """Least heat output while on."""
    maintenance_per_kwh: Amount = 0
    """Cost per kWh of heat."""

    @property
    def range_kw(self) -> tuple[float, float]:
        return self.heat_min_kw, self.heat_max_kw

    def declare_links(self, step_hours: float) -> list[Link]:
        return [
            *super().declare_links(step_hours),
            Link("heat", "heat_kw", 1),
            Link(MAINTENANCE_COST, "heat_kw", self.maintenance_per_kwh),
        ]
