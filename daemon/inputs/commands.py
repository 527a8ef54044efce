"""The log of the setpoints that were sent to the plant. The journal stores it."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel

from ies_model.core.base import Array, StepFields
from ies_model.operation import Step

HANDOVER_S = 120  # a plant holds an expired setpoint this long, while it waits for the next
KEPT_S = 4 * 3600  # how long a command stays in the log
OPEN = 2**32  # as the end of a gap that lasts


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
    outages: list[str] = []  # the supplies that it took to be out of service


class SwitchCommand(NamedTuple):
    """A command to start or stop a unit."""

    on: bool
    time: int


class Commands(BaseModel):
    """The recent commands in order, none overlapping, and each unit's last start or stop however old.

    A command counts only while it is in force at its device. It is not during a *gap*: before its delivery,
    while its link is down, or while real-time balancing has put another setpoint in its place.
    """

    issued: list[Command] = []
    gaps: dict[str, list[tuple[int, int]]] = {}  # by device, each one's start and end; `OPEN` if it lasts

    def with_gaps(self, devices: Collection[str], since: int, now: int) -> "Commands":
        """The log with a gap open for just these devices. A new one starts at `since`; others end `now`."""
        gaps = {}
        for name in sorted({*self.gaps, *devices}):
            spans = [span for span in self.gaps.get(name, []) if span[1] > now - KEPT_S]
            if name in devices:
                start = min(spans.pop()[0], since) if spans and spans[-1][1] >= since else since
                spans.append((start, OPEN))
            elif spans and spans[-1][1] == OPEN:
                spans[-1] = spans[-1][0], now
            if spans:
                gaps[name] = spans
        return self.model_copy(update={"gaps": gaps})

    def in_force_since(self, name: str) -> int:
        """When a device's last gap ended; `OPEN` while it lasts, and 0 if there was none."""
        return self.gaps[name][-1][1] if name in self.gaps else 0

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
        kept = [command for command in issued if command.end > oldest or command.start in last_switches]
        return Commands(issued=kept, gaps=self.gaps)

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
        if self.issued and self.in_force_since(name) <= now <= self.issued[-1].end + HANDOVER_S:
            return self.last(name) or {}
        return {}

    def last_switch(self, name: str) -> SwitchCommand | None:
        """The last command that started or stopped this unit, with the time of its delivery."""
        for command in reversed(self.issued):
            if name in command.switched and "on" in command.step.get(name, {}):
                gap_ends = [end for start, end in self.gaps.get(name, []) if start <= command.start < end]
                if OPEN not in gap_ends:
                    return SwitchCommand(command.step[name]["on"] > 0.5, max([command.start, *gap_ends]))
        return None

    def values(self, name: str, field: str, times: Array) -> Array:
        """The setpoint in force from each time on; NaN where there was none."""
        setpoints = [np.nan] * (2 * len(self.issued) + 1)  # before, in and after each command
        setpoints[1::2] = [command.step.get(name, {}).get(field, np.nan) for command in self.issued]
        values = np.array(setpoints)[np.searchsorted(self.boundaries, times, side="right")]
        if name in self.gaps:
            is_in_gap = np.searchsorted(np.ravel(self.gaps[name]), times, side="right") % 2 == 1
            return np.where(is_in_gap, np.nan, values)
        return values

    def knew_of_outage(self, supply: str, times: Array) -> Array:
        """Whether the command in force at each time took this supply to be out of service."""
        knew = np.zeros(2 * len(self.issued) + 1, dtype=bool)  # before, in and after each command
        knew[1::2] = [supply in command.outages for command in self.issued]
        return np.asarray(knew[np.searchsorted(self.boundaries, times, side="right")])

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
