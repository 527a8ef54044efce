"""The load of one carrier, and the slack that keeps its balance feasible.

demand = baseline + price response + substitution + shifted in − shifted out − curtailed
|demand − baseline| <= max_change × baseline
owed(t) = owed(t−1) + Δ × (shifted out − shifted in), and is zero when due
"""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field

from ies_model.algebra.terms import Var, scaled
from ies_model.core.bands import Bands
from ies_model.core.base import NEGLIGIBLE, Array, Fields, Fraction, StepFields, Strict, clip, outside
from ies_model.core.ranks import EARLY_UNMET_LOAD, END_TARGETS, SURPLUS, UNMET_LOAD
from ies_model.core.signals import AmountSignal
from ies_model.core.window import Window, lasting
from ies_model.devices.component import (
    DEMAND_RESPONSE_COST,
    ELECTRIC_DEMAND_KW,
    PENALTY_COST,
    Component,
    Link,
)
from ies_model.devices.demand_response import Curtail, PriceResponse, Shift, Substitution
from ies_model.events import Code, Event
from ies_model.state import DeviceState

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem

SLACKS = {"shortfall_kw": UNMET_LOAD, "surplus_kw": SURPLUS}
# The fields by which demand response changes the demand, each with its sign.
CHANGES = {"substitution_kw": 1, "shifted_in_kw": 1, "shifted_out_kw": -1, "curtailed_kw": -1}


def _hours_by_earliness(window: Window) -> Array:
    """Each step's hours, times the share of the steps that are left at its start."""
    return np.asarray(window.hours * np.arange(window.steps, 0, -1) / window.steps)


class LoadSettings(Strict):
    """The demand for one carrier, and the demand response that it offers."""

    demand_kw: AmountSignal
    """The demand, before any demand response."""
    max_change: Fraction = 1
    """The largest share by which demand response may change it."""
    substitutable_share: Fraction = 0
    """Share of the demand that can switch to or from other carriers."""
    price_response: PriceResponse | None = None
    """How users react to a time-of-use tariff."""
    shift: Shift | None = None
    """Load that the optimiser may move within a day."""
    curtail: Curtail | None = None
    """Load that the optimiser may drop."""


class Load(LoadSettings, Component):
    """A load as a component: its settings, and what it needs to know of the rest of the site."""

    carrier: str
    tariff: Bands | None = None
    substitutions: dict[str, Substitution] = Field(default_factory=dict)

    def baseline(self, window: Window) -> Array:
        """The demand in kW before any demand response."""
        if extra_kw := window.device_state.extra_kw:
            return np.asarray(np.maximum(window.values(self.demand_kw) + window.first(extra_kw), 0))
        return window.values(self.demand_kw)

    def _price_response_kw(self, window: Window) -> Array:
        if self.price_response is None or self.tariff is None:
            return np.zeros(window.steps)
        change = self.price_response.change(self.tariff, window)
        return np.asarray(np.clip(change, -self.max_change, self.max_change) * self.baseline(window))

    def _demand_limit_kw(self, window: Window, side: int) -> Array:
        """The lowest (side -1) or highest (side 1) demand that `max_change` allows."""
        return (1 + side * self.max_change) * self.baseline(window)

    @property
    def instructions(self) -> tuple[str, ...]:
        """The fields of demand response that the optimiser decides."""
        fields = []
        if self.substitutions:
            fields += ["substitution_kw", *(f"switched_{name}_kw" for name in self.substitutions)]
        if self.shift:
            fields += ["shifted_in_kw", "shifted_out_kw"]
        if self.curtail:
            fields.append("curtailed_kw")
        return tuple(fields)

    def _range_kw(self, field: str, window: Window) -> tuple[Array | float, Array]:
        """The lower and upper bound of one of the `instructions`."""
        if self.shift and field.startswith("shifted_"):
            return 0.0, self.shift.limit_kw(window)
        if self.curtail and field == "curtailed_kw":
            return 0.0, window.values(self.curtail.max_kw)
        most_kw = self.substitutable_share * self.baseline(window)
        lowest_kw = -most_kw if field == "substitution_kw" else 0.0
        return lowest_kw, most_kw

    @property
    def fields(self) -> tuple[str, ...]:
        response = ("price_response_kw",) if self.price_response else ()
        return ("baseline_kw", "demand_kw", "shortfall_kw", "surplus_kw", *response, *self.instructions)

    @property
    def metered_fields(self) -> tuple[str, ...]:
        return ("demand_kw", *(field for field in self.instructions if field != "substitution_kw"))

    def declare_links(self, step_hours: float) -> list[Link]:
        links = [
            Link(self.carrier, "demand_kw", -1),
            Link(self.carrier, "shortfall_kw", 1),
            Link(self.carrier, "surplus_kw", -1),
            Link(ELECTRIC_DEMAND_KW, "demand_kw", float(self.carrier == "electricity")),
            Link(f"substitution.{self.carrier}", "substitution_kw", -1.0 if self.substitutions else 0.0),
        ]
        for name, pair in self.substitutions.items():
            if pair.source == self.carrier:
                other, ratio = pair.to, pair.ratio
            else:
                other, ratio = pair.source, 1 / pair.ratio
            links += [
                Link(f"substitution.{self.carrier}", f"switched_{name}_kw", -1),
                Link(f"substitution.{other}", f"switched_{name}_kw", ratio),
                Link(DEMAND_RESPONSE_COST, f"switched_{name}_kw", pair.compensation_per_kwh),
            ]
        if self.shift:
            links.append(Link(DEMAND_RESPONSE_COST, "shifted_out_kw", self.shift.compensation_per_kwh))
        if self.curtail:
            links.append(Link(DEMAND_RESPONSE_COST, "curtailed_kw", self.curtail.compensation_per_kwh))
        return links

    def meter_for(self, quantity: str) -> str | None:
        return quantity if quantity == "demand_kw" else None

    def formulate(self, problem: "Problem") -> dict[str, Var]:
        variables = {field: self._instruction(problem, field) for field in self.instructions}
        changes = [(-sign, variables[field]) for field, sign in CHANGES.items() if field in variables]

        def responded_kw(window: Window) -> Array:
            return np.asarray(self.baseline(window) + self._price_response_kw(window))

        if changes:
            lowest_kw, highest_kw = (
                partial(self._demand_limit_kw, side=-1),
                partial(self._demand_limit_kw, side=1),
            )
            demand = problem.variable("demand_kw", lowest_kw, highest_kw)
            shortfall = problem.variable("shortfall_kw", upper=highest_kw)
            problem.constraint("demand", [(1, demand), *changes], "=", responded_kw)
            problem.constraint("shortfall", [(1, shortfall), (-1, demand)], "<=")
        else:
            demand = problem.variable("demand_kw", responded_kw, responded_kw)
            shortfall = problem.variable("shortfall_kw", upper=responded_kw)
        if self.shift:
            self._formulate_repayment(problem, self.shift, variables)
        variables |= {
            "demand_kw": demand,
            "shortfall_kw": shortfall,
            "surplus_kw": problem.variable("surplus_kw"),
        }
        for field, rank in SLACKS.items():
            problem.soft_limit(rank, lasting, variables[field])
        problem.soft_limit(EARLY_UNMET_LOAD, _hours_by_earliness, shortfall)
        return variables

    def _instruction(self, problem: "Problem", field: str) -> Var:
        return problem.variable(
            field,
            lambda window: self._range_kw(field, window)[0],
            lambda window: self._range_kw(field, window)[1],
        )

    def _formulate_repayment(self, problem: "Problem", shift: Shift, variables: dict[str, Var]) -> None:
        """Adds the balance of shifted energy that is owed, and a penalty on what is still open when due."""
        owed, unrepaid = problem.variable("owed_kwh", -np.inf), problem.variable("unrepaid_kwh")
        moved = [(-1, variables["shifted_out_kw"]), (1, variables["shifted_in_kw"])]
        change = [(1, owed), (-1, owed.previous()), *scaled(moved, lasting)]
        problem.constraint("owed", change, "=", lambda window: window.first(window.device_state.owed_kwh))
        problem.constraint("owed_at_most", [(1, unrepaid), (-1, owed)], ">=")
        problem.constraint("owed_at_least", [(1, unrepaid), (1, owed)], ">=")
        problem.soft_limit(END_TARGETS, shift.due, unrepaid)

    def read(self, solution: Fields, window: Window) -> Fields:
        known = {"baseline_kw": self.baseline(window), "price_response_kw": self._price_response_kw(window)}
        if self.shift:  # without a compensation the solver may move load out and in at once
            both_kw = np.minimum(solution["shifted_in_kw"], solution["shifted_out_kw"])
            known |= {field: solution[field] - both_kw for field in ("shifted_in_kw", "shifted_out_kw")}
        return super().read(solution | known, window)

    def _unrepaid_kwh(self, fields: Fields, window: Window) -> Array:
        """The shifted energy that is still open in each step where it is due."""
        if self.shift is None:
            return np.zeros(window.steps)
        moved_kwh = np.cumsum(window.hours * (fields["shifted_out_kw"] - fields["shifted_in_kw"]))
        return np.asarray(np.abs(window.device_state.owed_kwh + moved_kwh) * self.shift.due(window))

    def gained_kwh(self, fields: Fields, window: Window) -> dict[str, float]:
        if self.shift is None:
            return {}
        ahead_kw = fields["shifted_in_kw"] - fields["shifted_out_kw"]
        return {self.carrier: window.step_hours * float(ahead_kw.sum())}

    def other_costs(self, fields: Fields, window: Window) -> dict[str, Array]:
        penalty = END_TARGETS.penalty(window) * self._unrepaid_kwh(fields, window)
        for field, rank in SLACKS.items():
            penalty += rank.penalty(window) * window.hours * fields.get(field, 0.0)
        return {PENALTY_COST: penalty}

    def violations(self, fields: Fields, window: Window) -> Iterator[tuple[str, Array]]:
        demand_kw = fields["demand_kw"]
        changes_kw = sum(sign * fields[field] for field, sign in CHANGES.items() if field in fields)
        mismatch_kw = demand_kw - self.baseline(window) - self._price_response_kw(window) - changes_kw
        yield "demand", np.abs(mismatch_kw)
        yield (
            "largest change",
            outside(demand_kw, self._demand_limit_kw(window, -1), self._demand_limit_kw(window, 1)),
        )
        yield "shortfall range", outside(fields["shortfall_kw"], 0, demand_kw)
        yield "surplus range", -fields["surplus_kw"]
        for field in self.instructions:
            yield f"range of {field}", outside(fields[field], *self._range_kw(field, window))

    def warnings(self, name: str, fields: Fields, window: Window) -> Iterator[Event]:
        slacks = (
            (Code.SHORTFALL, "shortfall_kw", "is not met"),
            (Code.SURPLUS, "surplus_kw", "has nowhere to go"),
        )
        for code, field, verb in slacks:
            slack_kw = fields[field]
            if (steps := slack_kw > NEGLIGIBLE).any():
                yield Event(
                    code,
                    f"{slack_kw @ window.hours:.6g} kWh of {self.carrier} {verb} "
                    f"{window.when(steps)}, up to {slack_kw.max():.6g} kW",
                    name,
                )
        unrepaid_kwh = self._unrepaid_kwh(fields, window)
        if (steps := unrepaid_kwh > NEGLIGIBLE).any():
            yield Event(
                Code.UNREPAID, f"{unrepaid_kwh.max():.6g} kWh of {self.carrier} is open {window.when(steps)}"
            )

    @property
    def booked_fields(self) -> tuple[str, ...]:
        return ("shifted_in_kw", "shifted_out_kw") if self.shift else ()

    def booked_after(self, fields: StepFields, window: Window) -> dict[str, float]:
        if self.shift is None:
            return {}
        moved_kwh = window.step_hours * (fields["shifted_out_kw"] - fields["shifted_in_kw"])
        return {"owed_kwh": window.device_state.owed_kwh + moved_kwh}

    def booked_at(self, state: DeviceState, booked: int, window: Window) -> dict[str, float]:
        return {"owed_kwh": state.owed_kwh} if self.shift else {}

    def follow(self, setpoint: StepFields, window: Window) -> StepFields:
        """The demand when users follow the instructions. They cannot give up more than they would use."""
        done = dict.fromkeys(self.fields, 0.0)
        for field in self.instructions:
            done[field] = setpoint.get(field, 0.0)
        done["baseline_kw"] = demand_kw = window.now(self.demand_kw)
        if self.price_response:
            done["price_response_kw"] = float(self._price_response_kw(window)[0])
            demand_kw += done["price_response_kw"]
        for field, sign in CHANGES.items():
            if done.get(field):
                change_kw = clip(sign * done[field], -demand_kw, np.inf)
                done[field] = sign * change_kw
                demand_kw += change_kw
        return done | {"demand_kw": demand_kw}
