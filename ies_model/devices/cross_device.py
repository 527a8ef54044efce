"""Rules across devices: limits on a sum of flows, and devices that exclude each other."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from ies_model.algebra.terms import Term, scaled
from ies_model.core.base import NEGLIGIBLE, Array, Fields, Name, StepFields, Strict
from ies_model.core.ranks import CROSS_DEVICE_LIMITS
from ies_model.core.signals import Signal, within
from ies_model.core.varying import HIGHEST, LOWEST, largest, smallest
from ies_model.core.window import Window, lasting
from ies_model.devices.component import Component
from ies_model.events import Code, Event

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem

Components = Mapping[str, Component]
Flows = Mapping[str, Fields] | Mapping[str, StepFields]


class Limit(Strict):
    """A limit on a weighted sum of flows, such as those through a shared transformer or inverter."""

    sum: dict[str, Annotated[float, Field(ge=-1e6, le=1e6)]] = Field(min_length=1, max_length=1000)
    """Flows with their weights, such as `{ "grid.export_kw" = 1, "pv.output_kw" = -1 }`."""
    max_kw: Annotated[Signal, within(binding=LOWEST)] | None = None
    """The sum's upper limit."""
    min_kw: Annotated[Signal, within(binding=HIGHEST)] | None = None
    """The sum's lower limit."""

    @field_validator("sum", mode="before")
    @classmethod
    def _flat(cls, weights: Any) -> Any:
        """Joins nested keys with a dot. Without its quotes, TOML reads `grid.export_kw` as a nested table."""
        if not isinstance(weights, dict):
            return weights
        flat: dict[str, Any] = {}
        for key, entry in weights.items():
            if isinstance(entry, dict):
                flat |= {f"{key}.{field}": weight for field, weight in entry.items()}
            else:
                flat[key] = entry
        return flat

    @model_validator(mode="after")
    def _has_a_range(self) -> Self:
        if self.max_kw is None and self.min_kw is None:
            raise ValueError("give max_kw, min_kw or both")
        if (
            self.min_kw is not None
            and self.max_kw is not None
            and smallest(self.min_kw) > largest(self.max_kw)
        ):
            raise ValueError("min_kw is above max_kw; lower it")
        return self

    @property
    def flows(self) -> list[tuple[str, str, float]]:
        """The component, field and weight of each flow in the sum."""
        flows = []
        for key, weight in self.sum.items():
            name, _, field = key.rpartition(".")
            flows.append((name, field, weight))
        return flows

    @property
    def _sides(self) -> list[tuple[str, int, Signal]]:
        """The name, sign and value of each bound that is given."""
        sides = (("max", 1, self.max_kw), ("min", -1, self.min_kw))
        return [(side, sign, bound) for side, sign, bound in sides if bound is not None]

    def check(self, key: str, components: Components) -> None:
        """Raises ValueError if the sum names a device or a flow that the site lacks."""
        for name, field, _ in self.flows:
            if name not in components:
                raise ValueError(
                    f'{key}.sum: "{name or field}" is no device; write "<device>.<field>" with one of '
                    f"{', '.join(components)}"
                )
            known = [metered for metered in components[name].metered_fields if metered.endswith("_kw")]
            if field not in known:
                raise ValueError(f"{key}.sum: {name} has no flow {field}; use one of {', '.join(known)}")

    def formulate(self, problem: "Problem", components: Components) -> None:
        """Adds its constraints, with a slack that is held at zero unless the window's limits are soft."""
        terms: list[Term] = []
        for name, field, weight in self.flows:
            terms += scaled(components[name].terms(field, problem.fields[name]), weight)
        beyond = problem.variable("beyond_kw", upper=lambda window: np.inf if window.limits_are_soft else 0.0)
        problem.soft_limit(CROSS_DEVICE_LIMITS, lasting, beyond)
        for side, sign, bound in self._sides:
            problem.constraint(side, [(-sign, beyond), *terms], "<=" if sign > 0 else ">=", bound)

    def sum_kw(self, fields: Flows) -> Array:
        return np.asarray(sum(weight * fields[name][field] for name, field, weight in self.flows))

    def bounds_kw(self, window: Window) -> Fields:
        return {f"{side}_kw": window.values(bound) for side, _, bound in self._sides}

    def excess_kw(self, fields: Flows, window: Window) -> Array:
        """How far the sum is out of its range in each step. Zero where either is unknown."""
        excess_kw = np.zeros(window.steps)
        for _, sign, bound in self._sides:
            excess_kw = np.fmax(excess_kw, sign * (self.sum_kw(fields) - window.values(bound)))
        return excess_kw

    def breach(self, fields: Flows, components: Components, window: Window) -> Array:
        """For the audit: the violation in each step. A soft limit has none; it is priced and warned of."""
        return np.zeros(window.steps) if window.limits_are_soft else self.excess_kw(fields, window)

    def penalty(self, fields: Mapping[str, Fields], window: Window) -> Array:
        """What the violation of a soft limit costs in each step."""
        return np.asarray(CROSS_DEVICE_LIMITS.penalty(window) * window.hours * self.excess_kw(fields, window))

    def warnings(self, name: str, fields: Mapping[str, Fields], window: Window) -> Iterator[Event]:
        excess_kw = self.excess_kw(fields, window)
        if (steps := excess_kw > NEGLIGIBLE).any():
            yield Event(
                Code.LIMIT_BROKEN,
                f"{name} is missed by up to {excess_kw.max():.6g} kW {window.when(steps)}",
                name,
            )


class Exclusion(Strict):
    """Devices that never work at the same time, such as the two modes of a reversible heat pump."""

    devices: list[Name] = Field(min_length=2, max_length=50)
    """Units, storage devices or supplies, of which at most one works in a step."""

    def check(self, key: str, components: Components) -> None:
        """Raises ValueError if a device is listed twice, or is none that can be excluded."""
        able = [name for name, component in components.items() if component.working_fields]
        for name in self.devices:
            if name not in able:
                raise ValueError(f"{key}.devices: {name} is no unit, store or supply; use {', '.join(able)}")
            if self.devices.count(name) > 1:
                raise ValueError(f"{key}.devices: {name} is listed twice; remove one")

    def formulate(self, problem: "Problem", components: Components) -> None:
        working = [self._working(problem, name, components[name]) for name in self.devices]
        problem.constraint("at_most_one", working, "<=", 1)

    def _working(self, problem: "Problem", name: str, device: Component) -> Term:
        """A binary that is 1 while a device works: its status, or else a new indicator."""
        variables = problem.fields[name]
        if "on" in variables:
            return 1, variables["on"]
        flows = [variables[field] for field in device.working_fields if field in variables]
        works = problem.variable(f"{name}_works", binary=True)
        problem.only_while(f"{name}_rests", flows, works)
        return 1, works

    def breach(self, fields: Flows, components: Components, window: Window) -> Array:
        """For the audit: how many devices too many work in each step."""
        return sum((components[name].works(fields[name]) for name in self.devices), np.full(window.steps, -1))
