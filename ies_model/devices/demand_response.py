"""Demand response: a load's price response, substitution, shifting and curtailment."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from ies_model.core.bands import Bands
from ies_model.core.base import Array, Carrier, Fraction, Name, Number, Positive, Strict
from ies_model.core.calendar import DAY_MINUTES, Span, span_minutes
from ies_model.core.signals import AmountSignal
from ies_model.core.window import Window


class PriceResponse(Strict):
    """Price-based demand response: users react to a time-of-use tariff by a matrix of elasticities."""

    supply: Name
    """The supply whose time-of-use bands users react to."""
    share: Fraction
    """Share of the load that reacts."""
    reference_price: Positive
    """The price at which nobody reacts."""
    elasticity: dict[Name, dict[Name, Number]]
    """For each band, how its load follows the price of every band."""

    def change(self, tariff: Bands, window: Window) -> Array:
        """The response in each step, as a share of the baseline."""
        matrix = np.array([[self.elasticity[band][other] for other in tariff.bands] for band in tariff.bands])
        by_band = self.share * matrix @ (tariff.prices / self.reference_price - 1)
        return np.asarray(by_band[tariff.by_minute(window)].mean(axis=1))


class Substitution(Strict):
    """Demand that may switch between two carriers, such as cooking with electricity or with gas."""

    source: Carrier = Field(alias="from")
    """The carrier that a forward switch replaces."""
    to: Carrier
    """The carrier that takes its place."""
    ratio: float = Field(ge=0.001, le=1000)
    """kWh of `to` per kWh of `from`."""
    compensation_per_kwh: AmountSignal = 0
    """Paid per kWh removed, in either direction."""

    @model_validator(mode="after")
    def _two_carriers(self) -> Self:
        if self.source == self.to:
            raise ValueError("from and to are the same carrier; change one")
        return self


class Curtail(Strict):
    """Load that may be dropped, for a compensation."""

    max_kw: AmountSignal
    """Most load that may be dropped in a step."""
    compensation_per_kwh: AmountSignal
    """Paid per kWh dropped."""


class Shift(Strict):
    """Load that may be moved to another time within a daily span of hours."""

    max_kw: AmountSignal
    """Most load that may be moved out of or into a step."""
    window: Span = "00:00-24:00"
    """Local hours within which load moves. It is repaid by their end each day."""
    compensation_per_kwh: AmountSignal = 0
    """Paid per kWh moved out of a step."""

    def _is_open(self, window: Window) -> Array:
        """The steps that lie wholly within the daily window."""
        minutes = span_minutes(self.window)
        return np.asarray(
            (window.local()[2] - minutes[0]) % DAY_MINUTES + window.step_s // 60 <= len(minutes)
        )

    def limit_kw(self, window: Window) -> Array:
        """The most that may be moved in each step. It is zero outside the daily window."""
        return np.where(self._is_open(window), window.values(self.max_kw), 0.0)

    def due(self, window: Window) -> Array:
        """The steps after which nothing may be owed: the last open one of each day within the horizon."""
        _, weekday, minute = window.local()
        opened_on = (weekday - (minute < span_minutes(self.window)[0])) % 7
        open_steps = np.flatnonzero(self._is_open(window))
        due = np.zeros(window.steps, dtype=bool)
        due[open_steps] = np.diff(opened_on[open_steps], append=-1) != 0
        return due
