"""Wind, PV or solar heat: output + curtailed = available."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
from pydantic import model_validator

from ies_model.algebra.terms import Var
from ies_model.core.base import (
    LARGEST,
    NEGLIGIBLE,
    Array,
    Carrier,
    Fields,
    Positive,
    StepFields,
    clip,
    outside,
)
from ies_model.core.signals import AmountSignal, GenerationSignal
from ies_model.core.window import Window
from ies_model.devices.bonus import BonusEarner
from ies_model.devices.capabilities import WeatherDriven
from ies_model.devices.component import CURTAILMENT_COST, GREEN_KW, MAINTENANCE_COST, Link, Role

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem


class Renewable(BonusEarner):
    """A generator that gives what the weather allows, unless it is curtailed: wind, PV or solar heat."""

    has_headroom = True

    type: Literal["renewable"]
    carrier: Carrier = "electricity"
    """What it gives: `heat` or `waste_heat` for solar thermal."""
    available_kw: GenerationSignal
    """What the weather allows."""
    rated_kw: Positive | None = None
    """Rated output. A forecast or a reading far above it is rejected."""
    curtailment_per_kwh: AmountSignal = 0
    """Cost per kWh left unused."""
    maintenance_per_kwh: AmountSignal = 0
    """Cost per kWh of output."""

    @model_validator(mode="after")
    def _has_a_full_load(self) -> Self:
        if self.bonus and self.bonus.full_load_hours is not None and self.rated_kw is None:
            raise ValueError("bonus.full_load_hours needs the full load; add rated_kw")
        return self

    @property
    def weather_driven(self) -> WeatherDriven:
        return WeatherDriven(self.carrier, self.available_kw, self.rated_kw)

    @property
    def paid_flow(self) -> tuple[str, str]:
        return self.carrier, "output_kw"

    @property
    def full_load_kw(self) -> float:
        return self.rating_kw

    @property
    def fields(self) -> tuple[str, ...]:
        return ("output_kw", "curtailed_kw")

    @property
    def metered_fields(self) -> tuple[str, ...]:
        return ("output_kw",)

    @property
    def commanded_fields(self) -> tuple[str, ...]:
        return ()

    @property
    def rating_kw(self) -> float:
        return self.rated_kw or LARGEST

    def available(self, window: Window) -> Array:
        """The kW that the weather allows in each step; zero while it is not usable."""
        return self.limit(self.available_kw, window)

    def flow_range_kw(self, carrier: str, window: Window) -> tuple[Array, Array]:
        return np.zeros(window.steps), self.available(window)

    def declare_links(self, step_hours: float) -> list[Link]:
        return [
            Link(self.carrier, "output_kw", 1),
            Link(GREEN_KW, "output_kw", float(self.carrier == "electricity")),
            Link(MAINTENANCE_COST, "output_kw", self.maintenance_per_kwh),
            Link(CURTAILMENT_COST, "curtailed_kw", self.curtailment_per_kwh),
        ]

    def derived(self, fields: Fields, window: Window) -> Fields:
        return {"curtailed_kw": np.maximum(self.available(window) - fields["output_kw"], 0)}

    def meter_for(self, quantity: str) -> str | None:
        return "output_kw"

    def formulate(self, problem: "Problem") -> dict[str, Var]:
        variables = {field: problem.variable(field, upper=self.available) for field in self.fields}
        problem.constraint("available", [(1, var) for var in variables.values()], "=", self.available)
        return variables

    def violations(self, fields: Fields, window: Window) -> Iterator[tuple[str, Array]]:
        available_kw = self.available(window)
        yield "output range", outside(fields["output_kw"], 0, available_kw)
        yield "curtailment", np.abs(fields["output_kw"] + fields["curtailed_kw"] - available_kw)

    def role(self, account: str) -> Role | None:
        return Role.RENEWABLE if account == self.carrier else None

    def follow(self, setpoint: StepFields, window: Window) -> StepFields:
        """Gives what the weather allows. The setpoint is a ceiling only if it asks for curtailment."""
        curtails = setpoint.get("curtailed_kw", 0.0) > NEGLIGIBLE
        return self.deliver(self.carrier, setpoint["output_kw"] if curtails else np.inf, {}, window)

    def deliver(self, account: str, wanted_kw: float, now: StepFields, window: Window) -> StepFields:
        available_kw = float(self.available(window)[0])
        output_kw = clip(wanted_kw, 0, available_kw)
        return {"output_kw": output_kw, "curtailed_kw": available_kw - output_kw}
