"""What all devices share: being in or out of service."""

from typing import Self

import numpy as np
from pydantic import AwareDatetime, Field, model_validator

from ies_model.core.base import Array, Strict
from ies_model.core.signals import AmountSignal
from ies_model.core.window import Data, Window
from ies_model.devices.component import Component


class Hold(Strict):
    on: bool
    """True keeps a unit running; false keeps any device off."""
    start: AwareDatetime = Field(alias="from")
    """A time with its offset, such as `2027-03-01T06:00:00+01:00`."""
    until: AwareDatetime
    """The hold covers every step that overlaps the span."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.until <= self.start:
            raise ValueError("until must come after from")
        return self


class Device(Component):
    in_service: AmountSignal = 1
    """The device is out of service in any step where this is below 1."""
    holds: list[Hold] = Field(default=[], max_length=1000)
    """Spans for which an operator holds it on or off."""

    @property
    def switches(self) -> bool:
        """Whether it has an on/off status."""
        return False

    @model_validator(mode="after")
    def _can_be_held_on(self) -> Self:
        if not self.switches and any(hold.on for hold in self.holds):
            raise ValueError("only a unit with a minimum load can be held on; give it one, or drop the hold")
        return self

    def held(self, on: bool, window: Window) -> Array:
        held = np.zeros(window.steps, dtype=bool)
        for hold in self.holds:
            if hold.on == on:
                held |= (window.times + window.step_s > hold.start.timestamp()) & (
                    window.times < hold.until.timestamp()
                )
        return held

    def usable(self, window: Window) -> Array:
        """The steps in which it is in service, has not tripped and is not held off."""
        # An unknown signal compares false, and so takes nothing out of service.
        out = window.values(self.in_service) < 1 - 1e-9
        if self.holds:
            out |= self.held(False, window)
        return ~out & window.own.in_service

    def limit(self, rating: Data, window: Window) -> Array:
        """A rating in the steps where the device is usable, else zero."""
        return np.where(self.usable(window), window.values(rating), 0.0)
