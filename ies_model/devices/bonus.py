"""A bonus: a payment for a device's output, up to a budget of full-load hours in each period.

The budget goes to the first kWh that are paid, and a plan can save it only by making less. What is left after
the horizon is valued by its later uses, which the state lists. That is its opportunity cost.
"""

from abc import abstractmethod
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from ies_model.algebra.terms import Derived, Term, Var, product, scaled
from ies_model.core.base import Amount, Array, Fields, StepFields, Strict, after
from ies_model.core.calendar import Settlement
from ies_model.core.signals import AmountSignal, Signal
from ies_model.core.window import Data, Window, lasting
from ies_model.devices.device import Device
from ies_model.state import MOST_LATER_USES

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem

EXPORTED = "exported_kw"  # the part of its output that leaves the site


class Bonus(Strict):
    """A payment for each kWh of a device's output, such as a CHP bonus or a feed-in premium."""

    per_kwh: AmountSignal
    """Paid for each kWh of a CHP's power or a renewable's output."""
    export_per_kwh: AmountSignal | None = None
    """Paid instead for the part that is exported."""
    full_load_hours: Amount | None = None
    """The most full-load hours that are paid in a period. Unpaid output does not count."""
    settlement: Settlement | None = None
    """The period of `full_load_hours`."""

    @model_validator(mode="after")
    def _budget_has_a_period(self) -> Self:
        if (self.full_load_hours is None) != (self.settlement is None):
            raise ValueError(
                'a budget needs both full_load_hours and settlement, such as "year"; add the other'
            )
        return self

    @property
    def rates(self) -> list[Signal]:
        """The rate for output that stays on site and, if there is another, that for exported output."""
        return [self.per_kwh] if self.export_per_kwh is None else [self.per_kwh, self.export_per_kwh]


class Budget(NamedTuple):
    """The full-load hours for which a bonus is paid in each period. A `window` is the device's view."""

    hours: float
    settlement: Settlement
    full_load_kw: float

    def left_kwh(self, window: Window) -> Array:
        """For each step, what its period has left before the window."""
        periods = window.periods(self.settlement)
        left_hours = np.maximum(self.hours - periods.outside_window(window.device_state.bonus_hours, 0), 0)
        return np.asarray(self.full_load_kw * left_hours @ periods.holds_step)

    def _earlier_kwh(self, kwh: Array, window: Window) -> Array:
        """For each step, the sum over the steps before it in its period."""
        holds_step = window.periods(self.settlement).holds_step
        return np.asarray((holds_step * np.cumsum(holds_step * kwh, axis=1)).sum(axis=0) - kwh)

    def paid_kwh(self, rates: Array, made_kwh: Array, window: Window) -> Array:
        """The output that is paid, by [rate, step]. Where the budget runs out, the higher rate is first."""
        paying_kwh = made_kwh * (rates > 0)
        left_kwh = self.left_kwh(window) - self._earlier_kwh(paying_kwh.sum(axis=0), window)
        is_lower_rate = np.arange(len(rates))[:, None] != rates.argmax(axis=0)
        ahead_kwh = is_lower_rate * paying_kwh[::-1]  # of the two rates, the reversed row is the other
        return np.asarray(np.clip(left_kwh - ahead_kwh, 0, paying_kwh))

    def formulate(
        self, problem: "Problem", output: Var, made: list[tuple[Signal, Var]]
    ) -> list[tuple[Signal, Var]]:
        """Adds the budget's balance. Takes the output at each rate, and returns the part that is paid."""
        paid = [(rate, problem.variable(f"paid_{index}_kw")) for index, (rate, _) in enumerate(made)]
        unpaid: list[Term] = []
        for index, ((rate, made_kw), (_, paid_kw)) in enumerate(zip(made, paid, strict=True)):
            unpaid_at_rate: list[Term] = [(_pays(rate), made_kw), (-1, paid_kw)]
            problem.constraint(f"paid_{index}", unpaid_at_rate, ">=")
            unpaid += unpaid_at_rate

        def continues_period(window: Window) -> Array:
            period_index = window.periods(self.settlement).holds_step.argmax(axis=0)
            return np.asarray(period_index == after(-1, period_index))

        left = problem.variable("budget_left_kwh", upper=self.left_kwh)
        spent = scaled([(1, var) for _, var in paid], lasting)
        change = [(1, left), (product(-1, continues_period), left.previous()), *spent]
        problem.constraint(
            "budget", change, "=", lambda window: self.left_kwh(window) * ~continues_period(window)
        )
        skipped = self._formulate_unpaid(problem, output, [rate for rate, _ in made], unpaid)
        problem.mutual_exclusion("budget_spent", skipped, left)
        self._formulate_later_uses(problem, left)
        return paid

    def _formulate_unpaid(
        self, problem: "Problem", output: Var, rates: list[Signal], unpaid: list[Term]
    ) -> Var:
        """Adds and returns the output that goes unpaid, which it may only once the budget is spent.

        If every kWh has the same value, the order does not matter, and the variable is held at zero.
        """

        def most_unpaid_kw(window: Window) -> Array:
            most_kwh = output.upper * window.hours
            may_run_out = self._earlier_kwh(most_kwh, window) + most_kwh > self.left_kwh(window)
            return np.asarray(output.upper * may_run_out)

        def order_matters(window: Window) -> float:
            values = np.array([window.values(rate) for rate in rates])
            best = max([values.max(), *(use.per_kwh for use in window.device_state.bonus_outlook)])
            return float((values[values > 0] < best).any())

        skipped = problem.variable("unpaid_kw", upper=Derived(most_unpaid_kw))
        problem.constraint("unpaid", [(-1, skipped), *scaled(unpaid, order_matters)], "=")
        return skipped

    def _formulate_later_uses(self, problem: "Problem", left: Var) -> None:
        """Adds the terminal value of the budget that is left at the horizon's end."""

        def uses(window: Window) -> Array:
            """A row of kWh and a row of their value, best first. Zero if the period ends in the window."""
            found = np.zeros((2, MOST_LATER_USES))
            if window.periods(self.settlement).hours_after_window.any():
                best_first = sorted(window.device_state.bonus_outlook, key=lambda use: -use.per_kwh)
                for index, use in enumerate(best_first):
                    found[:, index] = use.full_load_hours * self.full_load_kw, use.per_kwh
            return found

        def value_if_unspent(window: Window) -> float:
            kwh, per_kwh = uses(window)
            return float(np.diff(np.minimum(np.cumsum(kwh), self.left_kwh(window)[-1]), prepend=0) @ per_kwh)

        dims = {"end": 1, "later_use": MOST_LATER_USES}
        saved = problem.variable("saved_kwh", upper=lambda window: uses(window)[0], dims=dims)
        problem.constraint("saved", [(1, saved), (-1, left.last("end"))], "<=")
        problem.cost(lambda window: -uses(window)[1], saved)
        problem.constant_cost(value_if_unspent)  # so that the relative gap refers to the horizon's cost alone


def _pays(rate: Signal) -> Data:
    """1 in the steps where a rate is above zero, and 0 in the others."""
    return lambda window: (window.values(rate) > 0).astype(float)


class BonusClaim(NamedTuple):
    """The capability of earning a bonus on one of a device's fields. A `window` is the device's view."""

    bonus: Bonus
    carrier: str
    field: str
    full_load_kw: float

    @property
    def budget(self) -> Budget | None:
        if self.bonus.full_load_hours is None or self.bonus.settlement is None:
            return None
        return Budget(self.bonus.full_load_hours, self.bonus.settlement, self.full_load_kw)

    def rates_per_kwh(self, window: Window) -> Array:
        """The bonus's rates, by [rate, step]."""
        return np.array([window.values(rate) for rate in self.bonus.rates])

    def _paid_kwh(self, rates: Array, fields: Fields | StepFields, window: Window) -> Array:
        """The output that is paid at each rate, by [rate, step]."""
        output_kw = fields[self.field]
        parts_kw = [output_kw] if len(rates) == 1 else [output_kw - fields[EXPORTED], fields[EXPORTED]]
        made_kwh = np.array([part_kw * window.hours for part_kw in parts_kw])
        return self.budget.paid_kwh(rates, made_kwh, window) if self.budget else made_kwh

    def earned(self, fields: Fields, window: Window) -> Array:
        """The bonus of each step. With a rate for exports, the fields must hold `EXPORTED`."""
        rates = self.rates_per_kwh(window)
        return np.asarray((rates * self._paid_kwh(rates, fields, window)).sum(axis=0))

    def budget_hours(self, fields: Fields | StepFields, window: Window) -> Array:
        """The full-load hours that each step is paid for."""
        rates = self.rates_per_kwh(window)
        return np.asarray(
            ((rates > 0) * self._paid_kwh(rates, fields, window)).sum(axis=0) / self.full_load_kw
        )


class BonusEarner(Device):
    """A device whose site-file table may give it a bonus."""

    bonus: Bonus | None = None
    """A payment for its output."""

    @property
    @abstractmethod
    def paid_flow(self) -> tuple[str, str]:
        """The carrier and the field that a bonus is paid on."""

    @property
    @abstractmethod
    def full_load_kw(self) -> float:
        """The output that a full-load hour refers to."""

    @property
    def bonus_claim(self) -> BonusClaim | None:
        return BonusClaim(self.bonus, *self.paid_flow, self.full_load_kw) if self.bonus else None
