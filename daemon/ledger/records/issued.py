"""The setpoints and forecasts that a step's cycles issued. They substitute for meters that stay silent."""

import math
from itertools import pairwise
from typing import Self

from pydantic import BaseModel

from ies_model.core.window import Window
from ies_model.operation import Step
from ies_model.site import Site

SWITCHES = {"starts": 1, "stops": -1}  # counted from these changes of `on`, not averaged over time


class IssuedCommand(BaseModel):
    """One decision's quantities, which hold until the next decision or the step's end."""

    since: int
    quantities: Step


class Issued(BaseModel):
    """What was commanded in one step, and the values of the series that its last decision assumed."""

    start: int
    end: int
    series: dict[str, float]
    quantities: Step  # over the whole step, by component; empty in advisory mode
    commands: list[IssuedCommand] = []  # left out where a single one held throughout
    terms: str | None = None  # the digest of the site file that was in force

    @classmethod
    def of(cls, site: Site, window: Window, commands: list[IssuedCommand], terms: str | None) -> Self:
        """Combines the decisions of the window's first step."""
        start = int(window.times[0])
        end = start + window.step_s
        series = {
            name: float(values[0]) for name, values in window.series.items() if math.isfinite(values[0])
        }
        is_single_command = [command.since for command in commands] == [start]
        return cls(
            start=start,
            end=end,
            series=series,
            quantities=commands[0].quantities
            if is_single_command
            else _time_weighted(site, commands, start, end),
            commands=[] if is_single_command else commands,
            terms=terms,
        )

    @property
    def all_commands(self) -> list[IssuedCommand]:
        """The step's commands, also where a single one was left out of `commands`."""
        return self.commands or [IssuedCommand(since=self.start, quantities=self.quantities)]


def without_unknowns(step: Step) -> Step:
    """The quantities without those that are NaN or infinite."""
    return {
        name: {key: value for key, value in fields.items() if math.isfinite(value)}
        for name, fields in step.items()
    }


def _time_weighted(site: Site, commands: list[IssuedCommand], start: int, end: int) -> Step:
    """The mean of each quantity over the step, with each command weighted by the time that it held."""
    held_s = [later - earlier for earlier, later in pairwise([*(command.since for command in commands), end])]
    step: Step = {}
    for name in dict.fromkeys(name for command in commands for name in command.quantities):
        setpoints = [command.quantities.get(name, {}) for command in commands]
        step[name] = {}
        for key in dict.fromkeys(key for setpoint in setpoints for key in setpoint):
            spells = [
                (setpoint[key], seconds)
                for setpoint, seconds in zip(setpoints, held_s, strict=True)
                if key in setpoint
            ]
            # While nothing was commanded, no instruction was followed; but a flow went on, most likely so.
            is_instruction = name in site.components and site.components[name].meter_for(key) is None
            over_s = end - start if is_instruction else sum(seconds for _, seconds in spells)
            step[name][key] = sum(value * seconds for value, seconds in spells) / over_s
        statuses = [round(setpoint["on"]) for setpoint in setpoints if "on" in setpoint]
        for key in SWITCHES.keys() & step[name].keys():
            changes = [later - earlier for earlier, later in pairwise(statuses)]
            step[name][key] = next(
                setpoint[key] for setpoint in setpoints if key in setpoint
            ) + changes.count(SWITCHES[key])
    return step
