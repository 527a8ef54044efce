"""Emissions and their price.

net = emitted − allowance − offset
A plan is charged what it adds to the cost of each settlement period that it touches.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ies_model.algebra.outer_approximation import OuterApproximation
from ies_model.algebra.terms import Term, extent, mapped
from ies_model.core.base import LARGEST, Amount, Array, Number, Strict
from ies_model.core.calendar import Settlement
from ies_model.core.signals import AmountSignal
from ies_model.core.varying import largest
from ies_model.core.window import Window, lasting
from ies_model.devices.component import EMITTED_KG, GAS_UNITS_KW, GRID_KW
from ies_model.markets.ladder import KG_PER_T, Ladder
from ies_model.markets.periods import period_position
from ies_model.markets.position import Activity, Position, RunningTotals

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem

NET_ROW = "carbon.net"  # the constraint whose dual is the shadow price of carbon
DEAREST_PER_T = 1e4  # stands in for the highest price of a series, to judge an approximation's error


class Quadratic(Strict):
    """Emissions as quadratic curves of the grid import and of the gas units' output."""

    grid: tuple[Number, Number, Amount] = (0, 0, 0)
    """[a, b, c]: a + bG + cG² kg an hour at G kW of imported electricity."""
    gas_units: tuple[Number, Number, Amount] = (0, 0, 0)
    """The same for the output of the units that burn gas."""

    @property
    def curves(self) -> dict[str, tuple[float, float, float]]:
        return {GRID_KW: self.grid, GAS_UNITS_KW: self.gas_units}


class Allowance(Strict):
    """The emissions that are free of charge."""

    grid_kg_per_kwh: Amount = 0
    """Granted per kWh of imported electricity."""
    gas_units_kg_per_kwh: Amount = 0
    """Granted per kWh of output of the units that burn gas."""
    kg_per_period: Amount = 0
    """A fixed grant for each settlement period, credited evenly over its hours."""

    @property
    def rates(self) -> dict[str, float]:
        return {GRID_KW: self.grid_kg_per_kwh, GAS_UNITS_KW: self.gas_units_kg_per_kwh}


class Carbon(Strict):
    """Carbon trading: how emissions are counted, and what the net amount of each period costs."""

    price_per_t: AmountSignal = 0.0
    """Base price. Each step is charged at the price of its time."""
    settlement: Settlement = "day"
    """The period over which emissions add up."""
    optimize: bool = True
    """If false, carbon is accounted and priced but left out of the objective."""
    ladder: Ladder | None = None
    """A price that rises in tiers. Without it, the price is flat."""
    quadratic: Quadratic | None = None
    """Emission curves that replace the supplies' factors."""
    allowance: Allowance = Allowance()
    """Free allowance."""

    def emitted_kg_per_hour(self, total: Callable[[str], Array]) -> Array:
        """The emissions in each step. `total` gives the sum of the flows into an account."""
        if self.quadratic is None:
            return total(EMITTED_KG)
        curves = self.quadratic.curves.items()
        return np.asarray(sum(a + (b + c * total(account)) * total(account) for account, (a, b, c) in curves))

    def granted_kg_per_hour(self, window: Window) -> Array:
        """The fixed grant in each step, spread evenly over its period."""
        periods = window.periods(self.settlement)
        return np.asarray(self.allowance.kg_per_period / (periods.hours @ periods.holds_step))

    def price_per_kg(self, window: Window) -> Array:
        """The base price in each step."""
        return window.values(self.price_per_t) / KG_PER_T

    def at_base_price_kg(self, position_kg: Array) -> Array:
        """The position that would cost the same without the ladder."""
        return self.ladder.at_base_price_kg(position_kg) if self.ladder else position_kg

    def tier(self, position_kg: float) -> int:
        """The ladder's tier at this position; 0 without a ladder."""
        return self.ladder.tier(position_kg) if self.ladder else 0

    def outside_window(self, window: Window) -> Array:
        """Each period's expected net kg without the window's steps."""
        state = window.state.carbon
        return window.periods(self.settlement).outside_window(state.position_kg, state.rate_kg_per_hour)

    def planned_price_per_kg(self, window: Window) -> Array:
        """The base price as a plan sees it: zero if carbon is left out of the objective."""
        return self.price_per_kg(window) if self.optimize else np.zeros(window.steps)


class CarbonPosition(Position):
    """The net emissions of a settlement period so far."""

    cost_part = "carbon"

    def __init__(self, carbon: Carbon, offset: tuple[str, float]) -> None:
        """`offset` is the account that earns a carbon offset, and its kg per kWh."""
        self._carbon, self._offset = carbon, offset

    @property
    def settlements(self) -> tuple[Settlement, ...]:
        return (self._carbon.settlement,)

    @property
    def tallies(self) -> set[str]:
        carbon = self._carbon
        emitting = set(carbon.quadratic.curves) if carbon.quadratic else {EMITTED_KG}
        return emitting | {account for account, rate in carbon.allowance.rates.items() if rate}

    def step_costs(self, activity: Activity) -> Array:
        carbon, window = self._carbon, activity.window
        periods = window.periods(carbon.settlement)
        outside_kg = carbon.outside_window(window)
        priced_kg = periods.step_costs(activity.carbon["net_kg"], outside_kg, carbon.at_base_price_kg)
        return np.asarray(carbon.price_per_kg(window) * priced_kg)

    def carry(self, before: RunningTotals, opening: RunningTotals, window: Window) -> None:
        opening.carbon_kg = before.carbon_kg if before.count_in(self._carbon.settlement, window) else 0.0

    def book(self, step: Activity, totals: RunningTotals) -> float:
        opening_kg = totals.carbon_kg
        totals.carbon_kg += float(step.carbon["net_kg"][0])
        before_kg, after_kg = self._carbon.at_base_price_kg(np.array([opening_kg, totals.carbon_kg]))
        return float(self._carbon.price_per_kg(step.window)[0] * (after_kg - before_kg))

    def formulate(self, problem: "Problem") -> None:
        carbon = self._carbon
        offset_account, offset_kg_per_kwh = self._offset
        problem.owner = "carbon"
        if not carbon.optimize or carbon.price_per_t == 0:
            return
        terms = [*self._emitted(problem), *problem.amounts(offset_account, -offset_kg_per_kwh)]
        for account, kg_per_kwh in carbon.allowance.rates.items():
            terms += problem.amounts(account, -kg_per_kwh)

        def fixed_kg(window: Window) -> Array:
            idle_kg_per_hour = carbon.emitted_kg_per_hour(lambda _: np.zeros(window.steps))
            return np.asarray(window.hours * (idle_kg_per_hour - carbon.granted_kg_per_hour(window)))

        net = problem.variable("net_kg", -np.inf)
        problem.constraint("net", [(-1, net), *terms], "=", lambda window: -fixed_kg(window))
        if carbon.ladder is None or carbon.ladder.tiers == 1:
            problem.cost(mapped(lambda per_t: per_t / KG_PER_T, carbon.price_per_t), net)
            return

        def farthest_kg(side: int, window: Window) -> Array:
            """How far each period can close below zero (side -1) or above it (side 1)."""
            lowest_kg, highest_kg = extent(terms, window)
            by_step = (highest_kg if side > 0 else lowest_kg) + fixed_kg(window)
            closing = carbon.outside_window(window) + window.periods(carbon.settlement).holds_step @ by_step
            return np.asarray(np.maximum(side * closing, 0) + 1)  # a bound that binds would spoil the duals

        position = period_position(problem, [(1, net)], carbon.settlement, carbon.outside_window)
        carbon.ladder.formulate(problem, position, self._mean_price_per_kg, farthest_kg)
        problem.constant_cost(
            lambda window: (
                -self._mean_price_per_kg(window) * carbon.at_base_price_kg(carbon.outside_window(window))
            )
        )
        if callable(carbon.price_per_t):
            problem.cost(self._above_mean_per_kg, net)

    def _mean_price_per_kg(self, window: Window) -> Array:
        """Each period's mean base price within the window, at which a plan prices the ladder."""
        prices = self._carbon.price_per_kg(window)
        holds_step = window.periods(self._carbon.settlement).holds_step
        return np.array([prices[steps].mean() if steps.any() else prices[-1] for steps in holds_step])

    def _above_mean_per_kg(self, window: Window) -> Array:
        """What each step's price adds to that mean, in the tier in which its period stands.

        The sum of both is exact unless the price and the tier both change within the window.
        """
        carbon = self._carbon
        holds_step = window.periods(carbon.settlement).holds_step
        outside_kg = carbon.outside_window(window)
        factors = carbon.at_base_price_kg(outside_kg + 1) - carbon.at_base_price_kg(outside_kg)
        above_mean = carbon.price_per_kg(window) - self._mean_price_per_kg(window) @ holds_step
        return np.asarray(above_mean * (factors @ holds_step))

    def _emitted(self, problem: "Problem") -> list[Term]:
        """The terms of each step's emissions in kg. A quadratic curve enters by outer approximation."""
        carbon = self._carbon
        if carbon.quadratic is None:
            return problem.amounts(EMITTED_KG)
        last_tier_rise = 0.0
        if ladder := carbon.ladder:
            last_tier_rise = max(ladder.growth, ladder.reward_growth) * (ladder.tiers - 1)
        highest_per_t = largest(carbon.price_per_t)
        if highest_per_t >= LARGEST:
            highest_per_t = DEAREST_PER_T
        dearest = problem.step_hours * highest_per_t / KG_PER_T * (1 + last_tier_rise)
        terms: list[Term] = []
        for account, (_, slope, curvature) in carbon.quadratic.curves.items():
            if curvature and (flows := problem.terms(account)):
                name = account.removeprefix("tally.").replace("_kw", "_kg_per_hour")
                curve = OuterApproximation(problem, name, flows, slope, curvature, highest_price=dearest)
                terms.append((lasting, curve.value))
            else:
                terms += problem.amounts(account, slope)
        return terms
