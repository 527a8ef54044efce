"""One carrier in and one or more out: a chiller, an electrolyser, a fuel cell, an electric boiler.

output of each carrier = its ratio × input
"""

from collections.abc import Iterator
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ies_model.algebra.terms import Term, Var
from ies_model.core.base import Array, Carrier, Fields, StepFields
from ies_model.core.signals import AmountSignal, LimitSignal, RatioSignal, Signal
from ies_model.core.varying import largest
from ies_model.core.window import Window
from ies_model.devices.component import GAS_UNITS_KW, MAINTENANCE_COST, Link, Role
from ies_model.devices.modulating import MinimumLoadSignal, Modulating


class Converter(Modulating):
    """A unit that turns one carrier into others, such as a chiller, an electrolyser or a fuel cell."""

    load_field = "input_kw"

    type: Literal["converter"]
    input: Carrier
    """The carrier it takes."""
    input_max_kw: LimitSignal
    """Rated input."""
    input_min_kw: MinimumLoadSignal = 0
    """Minimum load: the lowest input while on."""
    outputs: dict[Carrier, RatioSignal] = Field(min_length=1, max_length=10)
    """kWh of each carrier per kWh of input. The rule-based fallback follows the first."""
    maintenance_per_kwh: AmountSignal = 0
    """Cost per kWh of input."""

    @model_validator(mode="after")
    def _converts(self) -> Self:
        if self.input in self.outputs or "input" in self.outputs:
            raise ValueError(f"an output may not be called {self.input} or input; remove or rename it")
        if unknown := {carrier for point in self.part_load for carrier in point.outputs} - set(self.outputs):
            raise ValueError(f"part_load: {unknown.pop()} is no output; use one of {', '.join(self.outputs)}")
        if self.part_load and (np.diff(self.load_shares * self.factors(self._main_output)) <= 0).any():
            raise ValueError("part_load: the first output must rise with the load; correct the factors")
        return self

    @property
    def _main_output(self) -> str:
        """The first carrier of `outputs`, for which it runs without a plan."""
        return next(iter(self.outputs))

    @property
    def load_range(self) -> tuple[Signal, Signal]:
        return self.input_min_kw, self.input_max_kw

    @property
    def rating_kw(self) -> float:
        factor = max(self.factors(carrier).max() for carrier in self.outputs) if self.part_load else 1
        highest_ratio = max(factor * largest(ratio) for ratio in self.outputs.values())
        return float(super().rating_kw * max(1, highest_ratio))

    @property
    def _ratios(self) -> dict[str, Signal]:
        return {f"{carrier}_kw": ratio for carrier, ratio in self.outputs.items()}

    @property
    def heat_fields(self) -> tuple[str, ...]:
        # A site names its carriers freely, so only the name says that one is heat.
        return tuple(f"{carrier}_kw" for carrier in self.outputs if "heat" in carrier)

    @property
    def curve_fields(self) -> tuple[str, ...]:
        return tuple(self._ratios)

    @property
    def fields(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*super().fields, *self._ratios]))

    def per_load(self, window: Window) -> Fields:
        return {
            f"{carrier}_kw": window.values(ratio)[:, None] * self.factors(carrier)
            for carrier, ratio in self.outputs.items()
        }

    @property
    def input_carrier(self) -> str:
        return self.input

    def declare_links(self, step_hours: float) -> list[Link]:
        given = [
            Link(carrier, f"{carrier}_kw", 1) if self.part_load else Link(carrier, "input_kw", ratio)
            for carrier, ratio in self.outputs.items()
        ]
        links = [
            *super().declare_links(step_hours),
            Link(self.input, "input_kw", -1),
            Link(MAINTENANCE_COST, "input_kw", self.maintenance_per_kwh),
            *given,
        ]
        if self.input == "gas":  # or a quadratic emission curve would let it burn gas for nothing
            links += [link._replace(account=GAS_UNITS_KW) for link in given]
        return links

    def _proportional(self, input_kw: Array | float, window: Window) -> Fields:
        """The outputs at this input. There are none if a part-load curve sets them."""
        ratios = {} if self.part_load else self._ratios
        return {field: input_kw * window.values(ratio) for field, ratio in ratios.items()}

    def terms(self, field: str, variables: dict[str, Var]) -> list[Term]:
        return super().terms(field, variables) or [(self._ratios[field], variables["input_kw"])]

    def read(self, solution: Fields, window: Window) -> Fields:
        return super().read(solution | self._proportional(solution["input_kw"], window), window)

    def violations(self, fields: Fields, window: Window) -> Iterator[tuple[str, Array]]:
        yield from super().violations(fields, window)
        for field, expected_kw in self._proportional(fields["input_kw"], window).items():
            yield f"ratio of {field}", np.abs(fields[field] - expected_kw)

    def role(self, account: str) -> Role | None:
        return Role.CONVERTER if account == self._main_output else None

    def follow(self, setpoint: StepFields, window: Window) -> StepFields:
        done = super().follow(setpoint, window)
        outputs = self._proportional(done["input_kw"], window)
        return done | {field: float(kw[0]) for field, kw in outputs.items()}
