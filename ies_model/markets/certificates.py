"""Green certificates, one for each MWh.

earned = renewable electricity used or exported; owed = quota_share × electricity demand
A period's surplus D costs −(price − χD) × D, flat beyond the D at which revenue peaks, with
χ = (1 − price_ratio) × price / the period's quota.
"""

from typing import TYPE_CHECKING, Literal, Self

import numpy as np
from pydantic import model_validator

from ies_model.algebra.outer_approximation import OuterApproximation
from ies_model.algebra.terms import Term, scaled
from ies_model.core.base import Amount, Array, Fraction, Strict
from ies_model.core.calendar import Settlement
from ies_model.core.window import Window
from ies_model.devices.component import ELECTRIC_DEMAND_KW, GREEN_KW
from ies_model.devices.loads import Load
from ies_model.markets.periods import period_position
from ies_model.markets.position import Activity, Position, RunningTotals

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem

KWH_PER_CERTIFICATE = 1000


class Certificates(Strict):
    """A market for green certificates, with a quota and a price that may fall as the site sells (Cournot)."""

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
        """What a period costs that closes at this surplus. Selling gives a negative cost."""
        best_surplus = np.divide(self.price, 2 * price_slope, where=price_slope > 0, out=price_slope + np.inf)
        sold = np.minimum(surplus, best_surplus)
        return np.asarray(-(self.price - price_slope * sold) * sold)


class CertificatePosition(Position):
    """The surplus of certificates in a settlement period so far."""

    cost_part = "certificates"

    def __init__(self, market: Certificates, electric_load: Load | None) -> None:
        self._market, self._load = market, electric_load

    @property
    def settlements(self) -> tuple[Settlement, ...]:
        return (self._market.settlement,)

    @property
    def tallies(self) -> set[str]:
        return {GREEN_KW, ELECTRIC_DEMAND_KW}

    def _mean_load_kw(self, window: Window) -> float:
        return float(self._load.baseline(window).mean()) if self._load else 0.0

    def _price_slopes(self, window: Window) -> Array:
        """χ for each period of a window, with the quota estimated from the window's load."""
        period_hours = window.periods(self._market.settlement).hours
        return self._market.price_slope(self._mean_load_kw(window), period_hours)

    def _outside_window(self, window: Window) -> Array:
        state = window.state.certificates
        return window.periods(self._market.settlement).outside_window(state.position, state.rate_per_hour)

    def formulate(self, problem: "Problem") -> None:
        market, slopes = self._market, self._price_slopes
        problem.owner = "certificates"
        surplus: list[Term] = [
            *problem.amounts(GREEN_KW, market.earned_per_kwh),
            *problem.amounts(ELECTRIC_DEMAND_KW, -market.owed_per_kwh),
        ]
        if market.price_ratio == 1 or market.price == 0 or not surplus:
            for term in scaled(surplus, -market.price):
                problem.cost(*term)
            return
        position = period_position(problem, surplus, market.settlement, self._outside_window)
        curve = OuterApproximation(
            problem,
            "cost",
            [(1, position)],
            -market.price,
            slopes,
            highest_price=1,
            flat_beyond_minimum=True,
        )
        problem.cost(1, curve.value)
        problem.constant_cost(lambda window: -market.cost(self._outside_window(window), slopes(window)))

    def step_costs(self, activity: Activity) -> Array:
        market, window = self._market, activity.window
        surplus = activity.certificates["earned"] - activity.certificates["owed"]
        slopes = self._price_slopes(window)[:, None]
        return window.periods(market.settlement).step_costs(
            surplus, self._outside_window(window), lambda total: market.cost(total, slopes)
        )

    def carry(self, before: RunningTotals, opening: RunningTotals, window: Window) -> None:
        if before.count_in(self._market.settlement, window):
            opening.certificates, opening.certificate_cost = before.certificates, before.certificate_cost
            opening.load_kwh, opening.load_hours = before.load_kwh, before.load_hours

    def book(self, step: Activity, totals: RunningTotals) -> float:
        """Moves the totals on by one step, and returns the change in the period's cost.

        The quota is known only when the period ends, so each step values the whole position anew.
        """
        market, window = self._market, step.window
        totals.certificates += float(step.certificates["earned"][0] - step.certificates["owed"][0])
        totals.load_kwh += window.step_hours * self._mean_load_kw(window)
        totals.load_hours += window.step_hours
        period_hours = window.periods(market.settlement).hours[:1]
        slope = market.price_slope(totals.load_kwh / totals.load_hours, period_hours)
        cost_before = totals.certificate_cost
        totals.certificate_cost = float(market.cost(np.array([totals.certificates]), slope)[0])
        return totals.certificate_cost - cost_before
