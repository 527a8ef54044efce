"""The log of the setpoints that were sent to the plant. The journal stores it."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel

from ies_model.core.base import Array, StepFields
from ies_model.operation import Step

HANDOVER_S = 120  # a plant holds an expired setpoint this long, while it waits for the next
KEPT_S = 4 * 3600  # how long a command stays in the log


def given(step: Mapping[str, StepFields]) -> Step:
    """The setpoints that a decision's step gives. Fields that it leaves out (NaN) are dropped."""
    return {
        name: {key: value for key, value in fields.items() if math.isfinite(value)}
        for name, fields in step.items()
    }


class Command(BaseModel):
    """One decision's setpoints, and the time for which they were in force."""

    start: int  # in Unix seconds, like every time in this package
    end: int  # when it expired, or the next command replaced it
    step: dict[str, dict[str, float]]  # setpoints by device and field; a field that was left out is absent
    switched: list[str] = []  # the units that it started or stopped


class SwitchCommand(NamedTuple):
    """A command to start or stop a unit."""

    on: bool
    time: int


class Commands(BaseModel):
    """The recent commands in order, none overlapping, and each unit's last start or stop however old."""

    issued: list[Command] = []

    def adding(self, new: Command) -> "Commands":
        """The log with a new command, which replaces all others from its start on. Old ones are dropped."""
        earlier = [
            command.model_copy(update={"end": new.start}) if command.end > new.start else command
            for command in self.issued
            if command.start < new.start
        ]
        # A command that this one replaces whole may have switched a unit all the same.
        replaced = [name for command in self.issued[len(earlier) :] for name in command.switched]
        issued = [*earlier, new.model_copy(update={"switched": sorted({*new.switched, *replaced})})]
        last_switches = {name: command.start for command in issued for name in command.switched}.values()
        oldest = new.start - KEPT_S
        return Commands(
            issued=[command for command in issued if command.end > oldest or command.start in last_switches]
        )

    def shifted(self, by_s: int) -> "Commands":
        """The same log, moved in time."""
        return Commands(
            issued=[
                command.model_copy(update={"start": command.start + by_s, "end": command.end + by_s})
                for command in self.issued
            ]
        )

    def covers(self, step_start: int) -> bool:
        """Whether this step has had a command already."""
        return bool(self.issued) and self.issued[-1].end > step_start

    def last(self, name: str) -> dict[str, float] | None:
        """A device's last setpoint, expired or not."""
        return self.issued[-1].step.get(name) if self.issued else None

    def in_force(self, name: str, now: int) -> dict[str, float]:
        """A device's last setpoint while the plant still holds it, else nothing."""
        if self.issued and now <= self.issued[-1].end + HANDOVER_S:
            return self.last(name) or {}
        return {}

    def last_switch(self, name: str) -> SwitchCommand | None:
        """The last command that started or stopped this unit."""
        for command in reversed(self.issued):
            if name in command.switched and "on" in command.step.get(name, {}):
                return SwitchCommand(command.step[name]["on"] > 0.5, command.start)
        return None

    def values(self, name: str, field: str, times: Array) -> Array:
        """The setpoint in force from each time on; NaN where there was none."""
        setpoints = [np.nan] * (2 * len(self.issued) + 1)  # before, in and after each command
        setpoints[1::2] = [command.step.get(name, {}).get(field, np.nan) for command in self.issued]
        return np.array(setpoints)[np.searchsorted(self.boundaries, times, side="right")]

    def setpoint_range(self, name: str, field: str, times: Array, lag_s: float) -> tuple[Array, Array]:
        """The lowest and highest setpoint within the lag before each time; NaN if at first there was none."""
        # Even with no lag, a reading at a command's start belongs to the command before it.
        low = high = self.values(name, field, times - (lag_s or 1))
        for command in self.issued:
            overlaps = (command.start < times) & (command.end > times - lag_s)
            value = command.step.get(name, {}).get(field, np.nan)
            low = np.where(overlaps, np.minimum(low, value), low)
            high = np.where(overlaps, np.maximum(high, value), high)
        return low, high

    @property
    def boundaries(self) -> list[int]:
        """The start and end of each command, in order."""
        return [time for command in self.issued for time in (command.start, command.end)]
