"""One carrier in and one or more out: a chiller, an electrolyser, a fuel cell, an electric boiler.

output of each carrier = its ratio × input
"""

from collections.abc import Iterator
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ies_model.algebra.terms import Term, Var
from ies_model.core.base import Amount, Array, Carrier, Fields, StepFields
from ies_model.core.signals import RatioSignal
from ies_model.core.varying import largest
from ies_model.core.window import Window
from ies_model.devices.component import GAS_UNITS_KW, MAINTENANCE_COST, Link, Role
from ies_model.devices.modulating import Modulating


class Converter(Modulating):
    load_field = "input_kw"

    type: Literal["converter"]
    input: Carrier
    """The carrier it takes."""
    input_max_kw: Amount
    """Rated input."""
    input_min_kw: Amount = 0
    """Least input while on."""
    outputs: dict[Carrier, RatioSignal] = Field(min_length=1, max_length=10)
    """kWh of each carrier per kWh of input. Without a plan it is run for the first."""
    maintenance_per_kwh: Amount = 0
    """Cost per kWh of input."""

    @model_validator(mode="after")
    def _converts(self) -> Self:
        if self.input in self.outputs or "input" in self.outputs:
            raise ValueError(f"an output may not be called {self.input} or input; remove or rename it")
        return self

    @property
    def range_kw(self) -> tuple[float, float]:
        return self.input_min_kw, self.input_max_kw

    @property
    def rating_kw(self) -> float:
        return self.input_max_kw * max(1, *(largest(ratio) for ratio in self.outputs.values()))

    @property
    def fields(self) -> tuple[str, ...]:
        return (*super().fields, *(f"{carrier}_kw" for carrier in self.outputs))

    def declare_links(self, step_hours: float) -> list[Link]:
        return [
            *super().declare_links(step_hours),
            Link(self.input, "input_kw", -1),
            Link(MAINTENANCE_COST, "input_kw", self.maintenance_per_kwh),
            *(Link(carrier, "input_kw", ratio) for carrier, ratio in self.outputs.items()),
            # Or a quadratic emission curve would let it burn gas for nothing.
            *(
                Link(GAS_UNITS_KW, "input_kw", ratio)
                for ratio in self.outputs.values()
                if self.input == "gas"
            ),
        ]

    def _outputs(self, input_kw: Array | float, window: Window) -> Fields:
        return {f"{carrier}_kw": input_kw * window.values(ratio) for carrier, ratio in self.outputs.items()}

    def terms(self, field: str, variables: dict[str, Var]) -> list[Term]:
        return super().terms(field, variables) or [
            (self.outputs[field[: -len("_kw")]], variables["input_kw"])
        ]

    def read(self, solution: Fields, window: Window) -> Fields:
        return super().read(solution | self._outputs(solution["input_kw"], window), window)

    def violations(self, fields: Fields, window: Window) -> Iterator[tuple[str, Array]]:
        yield from super().violations(fields, window)
        for field, expected_kw in self._outputs(fields["input_kw"], window).items():
            yield f"ratio of {field}", np.abs(fields[field] - expected_kw)

    def role(self, account: str) -> Role | None:
        return Role.CONVERTER if account == next(iter(self.outputs)) else None

    def follow(self, setpoint: StepFields, window: Window) -> StepFields:
        done = super().follow(setpoint, window)
        return done | {field: float(kw[0]) for field, kw in self._outputs(done["input_kw"], window).items()}
