"""A commitment: a net import that a supply has agreed to, with a price on each side of it."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from ies_model.core.base import Array, Strict
from ies_model.core.signals import Series, Signal
from ies_model.core.varying import largest
from ies_model.core.window import Window

ROUNDING_PER_KWH = 1e-12
WHY_CONVEX = (
    "Such a cost is not convex: it would pay to be above and below kw at once. "
    "For an event that pays for a reduction, set above_per_kwh to that payment, "
    "so that one price holds both ways"
)


class Commitment(Strict):
    """A day-ahead schedule, or the baseline of a demand response event. It is priced, and never a limit."""

    kw: Signal
    """The net import agreed; below zero, an export. A step with no value has no commitment."""
    above_per_kwh: Signal = 0
    """Cost of each kWh above `kw`, on top of the usual price. A negative price is a payment."""
    below_per_kwh: Signal = 0
    """Cost of each kWh below `kw`, likewise."""
    nominate_at: str | None = Field(default=None, pattern=r"^([01]\d|2[0-3]):[0-5]\d$")
    """The local time, such as `"11:00"`, at which the service plans the next day and stores it as `kw`."""

    @model_validator(mode="after")
    def _can_be_planned(self) -> Self:
        if largest(self.above_per_kwh) + largest(self.below_per_kwh) < -ROUNDING_PER_KWH:
            raise ValueError(f"above_per_kwh + below_per_kwh is negative. {WHY_CONVEX}")
        if self.nominate_at and not self.followed_series:
            raise ValueError('nominate_at needs a series to store; write kw = { series = "schedule" }')
        return self

    @property
    def followed_series(self) -> Series | None:
        """`kw`, if it is one series in which a nomination can be stored."""
        return self.kw if isinstance(self.kw, Series) and self.kw.scale and not self.kw.curve else None

    def is_concave(self, window: Window) -> Array:
        """The steps with a commitment whose prices are not convex."""
        both = window.values(self.above_per_kwh) + window.values(self.below_per_kwh)
        return np.asarray((both < -ROUNDING_PER_KWH) & np.isfinite(window.values(self.kw)))

    def convex_prices(self, window: Window) -> tuple[Array, Array]:
        """The prices above and below as a plan takes them: convex, and zero where nothing is committed."""
        is_committed = np.isfinite(window.values(self.kw))
        below = np.where(is_committed, window.values(self.below_per_kwh), 0.0)
        return np.where(is_committed, np.maximum(window.values(self.above_per_kwh), -below), 0.0), below

    def marginal_per_kwh(self, net_import_kw: float, window: Window) -> float:
        """What it adds to the price of one more kWh at this net import, in the window's first step."""
        above, below = self.convex_prices(window)
        return float(above[0] if net_import_kw > window.now(self.kw) else -below[0])
