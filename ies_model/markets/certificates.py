"""Green certificates, one for each MWh.

earned = renewable electricity used or exported; owed = quota_share × electricity demand
A period's surplus D costs −(price − χD) × D, flat beyond the D at which revenue peaks, with
χ = (1 − price_ratio) × price / the period's quota.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
from pydantic import model_validator

from ies_model.algebra.outer_approximation import OuterApproximation
from ies_model.algebra.terms import Term, scaled
from ies_model.core.base import Amount, Array, Fraction, Strict
from ies_model.core.calendar import Settlement
from ies_model.core.window import Window
from ies_model.devices.component import ELECTRIC_DEMAND_KW, GREEN_KW
from ies_model.markets.positions import period_position

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem

KWH_PER_CERTIFICATE = 1000


class Certificates(Strict):
    price: Amount
    """Price of one certificate when the site neither buys nor sells."""
    price_ratio: Fraction = 1
    """Share of that price left when it sells as many as its quota. 1 is a fixed price."""
    quota_share: Fraction = 0
    """Share of electricity demand for which certificates are owed."""
    offset_kg_per_certificate: Amount = 0
    """CO2 that one certificate offsets."""
    offset_basis: Literal["quota", "generated"] = "quota"
    """Whether the certificates owed or those earned give the offset."""
    settlement: Settlement = "day"
    """The period over which the surplus is priced."""

    @model_validator(mode="after")
    def _has_a_quota_to_scale_by(self) -> Self:
        if self.price_ratio < 1 and self.quota_share == 0:
            raise ValueError("a price_ratio below 1 is relative to the quota; set quota_share above 0")
        return self

    @property
    def earned_per_kwh(self) -> float:
        return 1 / KWH_PER_CERTIFICATE

    @property
    def owed_per_kwh(self) -> float:
        return self.quota_share / KWH_PER_CERTIFICATE

    @property
    def offset(self) -> tuple[str, float]:
        """The account that earns the carbon offset, and its kg per kWh."""
        if self.offset_basis == "quota":
            return ELECTRIC_DEMAND_KW, self.offset_kg_per_certificate * self.owed_per_kwh
        return GREEN_KW, self.offset_kg_per_certificate * self.earned_per_kwh

    def price_slope(self, mean_load_kw: float, period_hours: Array) -> Array:
        """χ for each period. With no load there is no quota, and the price is fixed."""
        quota = self.owed_per_kwh * mean_load_kw * period_hours
        return np.asarray((1 - self.price_ratio) * self.price / np.where(quota > 0, quota, np.inf))

    def cost(self, surplus: Array, price_slope: Array) -> Array:
        best_surplus = np.divide(self.price, 2 * price_slope, where=price_slope > 0, out=price_slope + np.inf)
        sold = np.minimum(surplus, best_surplus)
        return np.asarray(-(self.price - price_slope * sold) * sold)

    def _outside_window(self, window: Window) -> Array:
        state = window.state.certificates
        return window.periods(self.settlement).outside_window(state.position, state.rate_per_hour)

    def step_costs(self, surplus: Array, mean_load_kw: float, window: Window) -> Array:
        periods = window.periods(self.settlement)
        slope = self.price_slope(mean_load_kw, periods.hours)[:, None]
        return periods.step_costs(
            surplus, self._outside_window(window), lambda total: self.cost(total, slope)
        )

    def formulate(self, problem: "Problem", mean_load_kw: Callable[[Window], float]) -> None:
        surplus: list[Term] = [
            *problem.amounts(GREEN_KW, self.earned_per_kwh),
            *problem.amounts(ELECTRIC_DEMAND_KW, -self.owed_per_kwh),
        ]
        if self.price_ratio == 1 or self.price == 0 or not surplus:
            for term in scaled(surplus, -self.price):
                problem.cost(*term)
            return

        def slope(window: Window) -> Array:
            return self.price_slope(mean_load_kw(window), window.periods(self.settlement).hours)

        position = period_position(problem, surplus, self.settlement, self._outside_window)
        curve = OuterApproximation(
            problem, "cost", [(1, position)], -self.price, slope, highest_price=1, flat_beyond_minimum=True
        )
        problem.cost(1, curve.value)
        problem.constant_cost(lambda window: -self.cost(self._outside_window(window), slope(window)))
