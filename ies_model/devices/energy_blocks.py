"""Energy blocks: a price that steps up or down with what a supply has delivered in the billing month.

cost = Σ per_kwh × max(the month's kWh − above_kwh, 0), booked in the steps that import them
"""

from typing import NamedTuple

import numpy as np

from ies_model.core.base import Amount, Array, Number, Strict
from ies_model.core.calendar import BillingPeriod
from ies_model.core.window import Window


class EnergyBlock(Strict):
    """A surcharge or a discount on each kWh that a billing month imports above a threshold."""

    above_kwh: Amount
    """The threshold."""
    per_kwh: Number
    """Added to the price of each kWh above it, on top of lower blocks. Negative in a declining tariff."""


class BlockTariff(NamedTuple):
    """A supply's energy blocks and their arithmetic. A `window` here is the supply's view of it."""

    blocks: list[EnergyBlock]
    period: BillingPeriod

    def cost(self, month_kwh: Array) -> Array:
        """What the blocks add to a month that imports so much."""
        costs = (block.per_kwh * np.maximum(month_kwh - block.above_kwh, 0) for block in self.blocks)
        return sum(costs, np.zeros(month_kwh.shape))

    def expected_kwh(self, window: Window) -> Array:
        """Each month's import without the window's steps: what is booked, and the rest at the recent mean."""
        state = window.device_state
        return window.periods(self.period).outside_window(
            state.value("month_import_kwh"), state.value("mean_import_kw")
        )

    def marginal_per_kwh(self, window: Window) -> Array:
        """What one more kWh adds in each step, by the block in which its month is expected to close."""
        holds_step = window.periods(self.period).holds_step
        in_window_kwh = window.device_state.value("mean_import_kw") * (holds_step @ window.hours)
        closing_kwh = (self.expected_kwh(window) + in_window_kwh) @ holds_step
        prices = (block.per_kwh * (closing_kwh >= block.above_kwh) for block in self.blocks)
        return sum(prices, np.zeros(window.steps))

    def step_costs(self, import_kw: Array, window: Window) -> Array:
        """What each step adds to its month's bill."""
        periods = window.periods(self.period)
        booked_kwh = periods.outside_window(window.device_state.value("month_import_kwh"), 0)
        return periods.step_costs(window.hours * import_kw, booked_kwh, self.cost)
