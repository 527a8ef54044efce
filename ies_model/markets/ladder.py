"""Ladder carbon trading: a piecewise linear price, in tiers.

Tier k costs the base price × (1 + k × growth) when buying, and pays the base price ×
(1 + k × reward_growth) when selling. The last tier has no end.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field

from ies_model.algebra.terms import Derived, Term, Var
from ies_model.core.base import Amount, Array, Positive, Strict
from ies_model.core.window import Data, Window

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem

KG_PER_T = 1000
Farthest = Callable[[int, Window], Array]  # how far each period can close on one side of zero


class Ladder(Strict):
    """A carbon price that rises in tiers as the period's net position moves away from zero."""

    tier_t: Positive
    """Width of a tier."""
    growth: Amount = 0
    """Rise of the price from tier to tier, as a share of the base price."""
    tiers: int = Field(default=5, ge=1, le=50)
    """Number of tiers."""
    reward_growth: Amount = 0
    """The same rise for selling an unused allowance."""

    @property
    def tier_kg(self) -> float:
        return self.tier_t * KG_PER_T

    def at_base_price_kg(self, position_kg: Array) -> Array:
        """The position that would cost the same at a flat price."""
        thresholds_kg = self.tier_kg * np.arange(1, self.tiers)
        beyond_kg = np.maximum(np.abs(position_kg)[..., None] - thresholds_kg, 0).sum(axis=-1)
        return np.asarray(
            position_kg + np.where(position_kg > 0, self.growth, -self.reward_growth) * beyond_kg
        )

    def tier(self, position_kg: float) -> int:
        """The tier of a position. 0 is the base tier, and deeper tiers on the selling side are negative."""
        tier = min(int(abs(position_kg) / self.tier_kg), self.tiers - 1)
        return tier if position_kg >= 0 else -tier

    def formulate(
        self,
        problem: "Problem",
        position: Var,
        price_per_kg: Callable[[Window], Array],
        farthest_kg: Farthest,
    ) -> None:
        """Splits each period's position into tiers, and adds their costs. Only selling needs binaries."""

        def by_tier(factors: Array) -> Data:
            return lambda window: np.outer(price_per_kg(window), factors)

        periods = {position.dim: len(position.labels)}
        tiers = periods | {"tier": self.tiers - 1}
        rank = np.arange(1, self.tiers)
        base = problem.variable(
            "base_tier_kg", -self.tier_kg if self.reward_growth else -np.inf, self.tier_kg, dims=periods
        )
        bought = problem.variable(
            "bought_kg", upper=np.where(rank < rank[-1], self.tier_kg, np.inf), dims=tiers
        )
        parts: list[Term] = [(-1, position), (1, base), (1, bought)]
        problem.cost(price_per_kg, base)
        problem.cost(by_tier(1 + self.growth * rank), bought)
        if self.reward_growth:
            sold = problem.variable("sold_kg", dims=tiers)
            parts.append((-1, sold))
            problem.cost(by_tier(-1 - self.reward_growth * rank), sold)
            selling = problem.variable("selling", binary=True, dims=tiers)
            self._sell_in_order(problem, selling, base, bought, sold, farthest_kg)
        problem.constraint("tiers", parts, "=")

    def _sell_in_order(
        self,
        problem: "Problem",
        selling: Var,
        base: Var,
        bought: Var,
        sold: Var,
        farthest_kg: Farthest,
    ) -> None:
        """Opens a selling tier only once the one before is full.

        That takes binaries, since deeper tiers pay more.
        """
        most_sold, most_bought = Derived(partial(farthest_kg, -1)), Derived(partial(farthest_kg, 1))
        problem.constraint("sell_or_buy", [(1, bought), (most_bought, selling.part(0))], "<=", most_bought)
        problem.constraint(
            "tier_0_full", [(1, base), (2 * self.tier_kg, selling.part(0))], "<=", self.tier_kg
        )
        for tier in range(1, self.tiers):
            is_last = tier == self.tiers - 1
            width_kg: Data = most_sold if is_last else self.tier_kg
            problem.constraint(
                f"tier_{tier}_open", [(width_kg, selling.part(tier - 1)), (-1, sold.part(tier - 1))], ">="
            )
            if not is_last:
                full = [(1, sold.part(tier - 1)), (-self.tier_kg, selling.part(tier))]
                problem.constraint(f"tier_{tier}_full", full, ">=")
