"""What the plant has been told."""

import math
from collections.abc import Mapping

import numpy as np
from pydantic import BaseModel

from ies_model.core.base import Array, StepFields
from ies_model.operation import Step

HANDOVER_S = 120  # a plant holds an expired setpoint this long, while it waits for the next
KEPT_S = 4 * 3600


def given(step: Mapping[str, StepFields]) -> Step:
    """A decision's step without the fields that it leaves out."""
    return {name: {key: own[key] for key in own if math.isfinite(own[key])} for name, own in step.items()}


class Command(BaseModel):
    """One decision's setpoints. A field that was left out is absent."""

    start: int
    end: int
    step: dict[str, dict[str, float]]
    switched: list[str] = []  # the units that it started or stopped


class Commands(BaseModel):
    """The recent commands in order, none overlapping, and each unit's last start or stop however old."""

    issued: list[Command] = []

    def adding(self, new: Command) -> "Commands":
        earlier = [own for own in self.issued if own.start < new.start]
        cut = [own.model_copy(update={"end": new.start}) if own.end > new.start else own for own in earlier]
        # A command that this one replaces whole may have switched a unit all the same.
        replaced = [name for own in self.issued[len(earlier) :] for name in own.switched]
        issued = [*cut, new.model_copy(update={"switched": sorted({*new.switched, *replaced})})]
        last_switches = {name: own.start for own in issued for name in own.switched}.values()
        return Commands(
            issued=[own for own in issued if own.end > new.start - KEPT_S or own.start in last_switches]
        )

    def shifted(self, by_s: int) -> "Commands":
        return Commands(
            issued=[
                own.model_copy(update={"start": own.start + by_s, "end": own.end + by_s})
                for own in self.issued
            ]
        )

    def covers(self, step_start: int) -> bool:
        """Whether this step has had a command already."""
        return bool(self.issued) and self.issued[-1].end > step_start

    def last(self, name: str) -> dict[str, float] | None:
        """A device's last setpoint, expired or not."""
        return self.issued[-1].step.get(name) if self.issued else None

    def in_force(self, name: str, now: int) -> dict[str, float]:
        return self.last(name) or {} if self.issued and now <= self.issued[-1].end + HANDOVER_S else {}

    def last_switch(self, name: str) -> tuple[bool, int] | None:
        """Whether it was a start, and when."""
        for own in reversed(self.issued):
            if name in own.switched and "on" in own.step.get(name, {}):
                return own.step[name]["on"] > 0.5, own.start
        return None

    def values(self, name: str, field: str, times: Array) -> Array:
        """What was in force from each time on; NaN where nothing was."""
        levels = [np.nan] * (2 * len(self.issued) + 1)  # before, in and after each command
        levels[1::2] = [own.step.get(name, {}).get(field, np.nan) for own in self.issued]
        return np.array(levels)[np.searchsorted(self.edges, times, side="right")]

    def span(self, name: str, field: str, times: Array, lag_s: float) -> tuple[Array, Array]:
        """The least and most that was asked in the lag before each time; NaN if at first nothing was."""
        low = high = self.values(name, field, times - lag_s - (lag_s == 0))
        for own in self.issued:
            bears = (own.start < times) & (own.end > times - lag_s)
            value = own.step.get(name, {}).get(field, np.nan)
            low, high = (
                np.where(bears, np.minimum(low, value), low),
                np.where(bears, np.maximum(high, value), high),
            )
        return low, high

    @property
    def edges(self) -> list[int]:
        return [time for own in self.issued for time in (own.start, own.end)]
