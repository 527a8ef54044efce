"""What all devices share: outages, operator overrides, and being stuck (taking no commands)."""

from dataclasses import replace
from typing import Self

import numpy as np
from pydantic import AwareDatetime, Field, model_validator

from ies_model.core.base import Array, Fields, Label, Strict
from ies_model.core.signals import LimitSignal
from ies_model.core.window import Data, Release, Window
from ies_model.devices.component import Component
from ies_model.state import DeviceState, Stuck


class Hold(Strict):
    """An operator override, which holds a device on or off for a span of time."""

    on: bool
    """True keeps a unit running; false keeps any device off."""
    start: AwareDatetime = Field(alias="from")
    """A time with its offset, such as `2027-03-01T06:00:00+01:00`."""
    until: AwareDatetime
    """The end. Every step that overlaps the span is covered."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.until <= self.start:
            raise ValueError("until must come after from")
        return self


class Device(Component):
    """Anything in a site file's `[devices]`: a component that can be out of service, overridden or stuck."""

    label: Label | None = None
    """What operators call it, such as `Boiler house 2`. Pages and alarms show it in place of the name."""
    in_service: LimitSignal = 1
    """The device is out of service in any step where this is below 1."""
    holds: list[Hold] = Field(default=[], max_length=1000)
    """Operator overrides that keep it on or off."""

    @model_validator(mode="after")
    def _can_be_held_on(self) -> Self:
        if not self.switches and any(hold.on for hold in self.holds):
            raise ValueError("only a unit with a minimum load can be held on; give it one, or drop the hold")
        return self

    def held(self, on: bool, window: Window) -> Array:
        """The steps in which an operator holds it on, or else off, as `on` asks."""
        held = np.zeros(window.steps, dtype=bool)
        for hold in self.holds:
            if hold.on == on:
                ends_after_start = window.times + window.step_s > hold.start.timestamp()
                held |= ends_after_start & (window.times < hold.until.timestamp())
        return held

    def is_available(self, state: DeviceState) -> bool:
        """Whether its state lets it work at all. A device with `state_flags` may add to this."""
        return state.in_service

    def usable(self, window: Window) -> Array:
        """The steps in which it is in service, has not tripped, and is neither held off nor stuck at rest."""
        # An unknown signal compares false, and so takes nothing out of service.
        out = window.values(self.in_service) < 1 - 1e-9
        if self.holds:
            out |= self.held(False, window)
        if window.device_state.stuck and not any(window.device_state.stuck.flows_kw.values()):
            out |= self.stuck_steps(window)
        return ~out & self.is_available(window.device_state)

    def stuck_steps(self, window: Window) -> Array:
        """The steps in which it is expected to take no commands."""
        return _steps_of(window.device_state.stuck, window)

    def suspect_steps(self, window: Window) -> Array:
        """The steps in which it is expected to be stuck, or to give less than it is asked to."""
        return np.asarray(self.stuck_steps(window) | _steps_of(window.device_state.capped, window))

    def may_start(self, window: Window) -> Array:
        """The steps in which it could be running, as far as outages and its initial state say."""
        return self.usable(window)

    def resting_steps(self, step_hours: float) -> int:
        """For how many steps after a stop it cannot start again."""
        return 0

    def caps(self, window: Window) -> Fields:
        if (capped := window.device_state.capped) is None:
            return {}
        applies = _steps_of(capped, window) & (window.released < Release.MUST_RUN)
        return {field: np.where(applies, kw, np.nan) for field, kw in capped.flows_kw.items()}

    @property
    def pinnable_fields(self) -> tuple[str, ...]:
        return tuple(field for field in self.commanded_fields if field != "on")

    def pinned(self, window: Window) -> Fields:
        """The flows of a stuck device in each step, NaN where the plan is free.

        It keeps its present flows as if they were setpoints, until something stops it, such as a full tank.
        """
        stuck = window.device_state.stuck
        if stuck is None or not any(stuck.flows_kw.values()) or window.released >= Release.MUST_RUN:
            return {}
        flows_kw = {"on": 1.0, **stuck.flows_kw}
        pinned = {field: np.full(window.steps, np.nan) for field in self.pinnable_fields}
        device_state = window.device_state.model_copy(update={"stuck": None})
        for index in range(self.stuck_steps(window).sum()):
            step = replace(window.step(index, window.state), device_state=device_state)
            done = self.follow(flows_kw, step)
            if not any(done[field] for field in pinned):
                break
            for field, values in pinned.items():
                values[index] = done[field]
            device_state = device_state.model_copy(update=self.state_after(done, step))
        return pinned

    def limit(self, rating: Data, window: Window) -> Array:
        """A rating in the steps where the device is usable, else zero."""
        if (
            self.in_service == 1
            and self.is_available(window.device_state)
            and not (self.holds or window.device_state.stuck)
        ):
            return window.values(rating)
        return np.where(self.usable(window), window.values(rating), 0.0)


def _steps_of(trouble: Stuck | None, window: Window) -> Array:
    """The steps that begin before a device's trouble is expected to end."""
    hours = 0.0
    if trouble is not None:
        hours = np.inf if trouble.hours is None else trouble.hours
    return np.asarray(np.cumsum(window.hours) - window.hours < hours - 1e-9)
