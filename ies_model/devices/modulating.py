"""A unit whose flows all follow from one load: minimum load × on <= load <= rating × on.

They are proportional to it, or lie on a part-load curve. With a curve they are fields of their own.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from ies_model.algebra.terms import Var, product
from ies_model.core.base import NEGLIGIBLE, Array, Fields, StepFields
from ies_model.core.signals import AmountSignal, LimitSignal, Signal, within
from ies_model.core.varying import HIGHEST, largest, smallest
from ies_model.core.window import Window
from ies_model.devices.component import MAINTENANCE_COST, Link, UnitCarrier
from ies_model.devices.part_load import LoadPoints, along, formulate_curve
from ies_model.devices.unit import Unit

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem

MinimumLoadSignal = Annotated[Signal, within(0, binding=HIGHEST)]


class Modulating(Unit):
    """A unit whose flows follow from one continuous load: a boiler, heat pump or converter."""

    part_load: LoadPoints = Field(default=[])
    """A data sheet's part-load curve. Flows are linear between its points, and the factor is constant beyond
    them."""

    @model_validator(mode="after")
    def _range_in_order(self) -> Self:
        if self.range_kw[0] > self.range_kw[1]:
            flow = self.load_field.removesuffix("_kw")
            raise ValueError(f"{flow}_min_kw is above {flow}_max_kw; lower it")
        return self

    @property
    def rating_kw(self) -> float:
        return self.range_kw[1]

    @property
    def range_kw(self) -> tuple[float, float]:
        return smallest(self.load_range[0]), largest(self.load_range[1])

    @property
    @abstractmethod
    def load_range(self) -> tuple[Signal, Signal]: ...

    @property
    def has_minimum_load(self) -> bool:
        return largest(self.load_range[0]) > 0

    # --- The part-load curve

    @property
    @abstractmethod
    def curve_fields(self) -> tuple[str, ...]:
        """The flows that a curve sets."""

    @abstractmethod
    def per_load(self, window: Window) -> Fields:
        """Each of the `curve_fields` per kW of load, by [step, point of `load_shares`]."""

    def factors(self, output: str = "") -> Array:
        """The part-load factor at each of the `load_shares`. A converter may name one of its outputs."""
        point_factors = [point.outputs.get(output, point.factor) for point in self.part_load]
        return np.interp(self.load_shares, [point.load for point in self.part_load], point_factors)

    @property
    def load_shares(self) -> Array:
        """The curve's loads as shares of the rating: no load, each point, and full load."""
        return np.array(sorted({0.0, *(point.load for point in self.part_load), 1.0}))

    def _points(self, window: Window) -> Fields:
        """The load and the curve's flows in kW, by [step, point]."""
        load_kw = window.values(self.load_range[1])[:, None] * self.load_shares
        per_load = self.per_load(window)
        return {self.load_field: load_kw} | {field: per_load[field] * load_kw for field in self.curve_fields}

    def on_curve(self, load_kw: Array, window: Window) -> Fields:
        """The flows at these loads. At rest they are zero, even if a signal is unknown."""
        flows = along(self._points(window), self.load_field, load_kw, self.curve_fields)
        return {field: np.where(load_kw == 0, 0.0, flows[field]) for field in self.curve_fields}

    def operating_points(self, window: Window) -> list[Fields]:
        if not self.part_load:
            return super().operating_points(window)
        min_kw, max_kw = map(window.values, self.load_range)
        loads_kw = [np.maximum(share * max_kw, min_kw) for share in self.load_shares]
        return [{self.load_field: load_kw} | self.on_curve(load_kw, window) for load_kw in loads_kw]

    @property
    def fields(self) -> tuple[str, ...]:
        return (*super().fields, *(self.curve_fields if self.part_load else ()))

    # --- The model

    def formulate(self, problem: "Problem") -> dict[str, Var]:
        min_kw, max_kw = self.load_range
        load = problem.rated(self.load_field, lambda window: self.limit(max_kw, window))
        variables = {self.load_field: load}
        if self.switches:
            variables |= self.formulate_switching(problem)
            problem.only_while("most_load", [load], variables["on"])
            problem.constraint("least_load", [(1, load), (product(-1, min_kw), variables["on"])], ">=")
        if self.part_load:
            flows = {field: self._curve_flow(problem, field) for field in self.curve_fields}
            flows[self.load_field] = load
            formulate_curve(problem, flows, variables.get("on"), self._points, len(self.load_shares))
            variables |= flows
        self.formulate_ramp(problem, variables)
        return variables

    def _curve_flow(self, problem: "Problem", field: str) -> Var:
        return problem.variable(field, upper=lambda window: self._points(window)[field].max(axis=1))

    def violations(self, fields: Fields, window: Window) -> Iterator[tuple[str, Array]]:
        yield from super().violations(fields, window)
        if self.part_load:
            for field, expected_kw in self.on_curve(fields[self.load_field], window).items():
                yield f"part-load curve of {field}", np.abs(fields[field] - expected_kw)

    # --- One step without the solver

    def follow(self, setpoint: StepFields, window: Window) -> StepFields:
        on = self.runs(setpoint.get("on", 0) > 0.5, window) if self.switches else self.usable(window)[0]
        load_kw = self.reachable_kw(setpoint.get(self.load_field, 0.0), window) if on else 0.0
        done = {"on": float(on)} if self.switches else {}
        done[self.load_field] = load_kw
        if self.part_load:
            flows = self.on_curve(window.first(load_kw), window)
            done |= {field: float(kw[0]) for field, kw in flows.items()}
        return done

    def _load_for(self, account: str, wanted_kw: float, window: Window) -> float:
        """The load at which it puts `wanted_kw` into an account."""
        if not self.part_load:
            return wanted_kw / self.flow_kw(account, {self.load_field: 1.0}, window)
        points = {field: by_step[0] for field, by_step in self._points(window).items()}
        given_kw = [
            self.flow_kw(account, dict(zip(points, flows, strict=True)), window)
            for flows in zip(*points.values(), strict=True)
        ]
        return float(np.interp(wanted_kw, given_kw, points[self.load_field]))

    def most_given_kw(self, carrier: str) -> float:
        return self.rating_kw if self.role(carrier) else 0.0

    def deliver(self, account: str, wanted_kw: float, now: StepFields, window: Window) -> StepFields:
        load_kw = self._load_for(account, wanted_kw, window)
        if math.isnan(load_kw) and self.runs(True, window):
            return dict.fromkeys(self.fields, math.nan)
        on = now.get("on", 0) > 0.5 or load_kw > NEGLIGIBLE
        return self.follow({"on": float(on), self.load_field: load_kw}, window)


class Heater(Modulating):
    """A modulating unit whose load is its heat output: a boiler or a heat pump."""

    load_field = "heat_kw"

    heat_carrier: UnitCarrier = "heat"
    """What it gives, such as `steam` or another grade of heat."""
    heat_max_kw: LimitSignal
    """Rated heat output."""
    heat_min_kw: MinimumLoadSignal = 0
    """Minimum load: the lowest heat output while on."""
    maintenance_per_kwh: AmountSignal = 0
    """Cost per kWh of heat."""

    @model_validator(mode="after")
    def _has_one_output(self) -> Self:
        if any(point.outputs for point in self.part_load):
            raise ValueError("part_load: only a converter's points take outputs; use factor")
        return self

    @property
    def load_range(self) -> tuple[Signal, Signal]:
        return self.heat_min_kw, self.heat_max_kw

    def declare_links(self, step_hours: float) -> list[Link]:
        return [
            *super().declare_links(step_hours),
            Link(self.heat_carrier, "heat_kw", 1),
            Link(MAINTENANCE_COST, "heat_kw", self.maintenance_per_kwh),
        ]
