"""What the cycles of a step assumed and commanded. It stands in for meters that stay silent."""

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
    start: int
    end: int
    series: dict[str, float]
    quantities: Step  # over the whole step, by component; empty in advisory mode
    commands: list[IssuedCommand] = []  # left out where a single one held throughout
    terms: str | None = None  # the digest of the site file that was in force

    @classmethod
    def of(cls, site: Site, window: Window, commands: list[IssuedCommand], terms: str | None) -> Self:
        start, end = int(window.times[0]), int(window.times[0]) + window.step_s
        series = {name: float(own[0]) for name, own in window.series.items() if math.isfinite(own[0])}
        is_plain = [command.since for command in commands] == [start]
        return cls(
            start=start,
            end=end,
            series=series,
            quantities=commands[0].quantities if is_plain else _over_step(site, commands, start, end),
            commands=[] if is_plain else commands,
            terms=terms,
        )

    @property
    def all_commands(self) -> list[IssuedCommand]:
        return self.commands or [IssuedCommand(since=self.start, quantities=self.quantities)]


def known(step: Step) -> Step:
    return {
        name: {key: value for key, value in own.items() if math.isfinite(value)} for name, own in step.items()
    }


def _over_step(site: Site, commands: list[IssuedCommand], start: int, end: int) -> Step:
    """Each command counts for the time that it held."""
    held_s = [later - earlier for earlier, later in pairwise([*(own.since for own in commands), end])]
    step: Step = {}
    for name in dict.fromkeys(name for command in commands for name in command.quantities):
        told = [command.quantities.get(name, {}) for command in commands]
        step[name] = {}
        for key in dict.fromkeys(key for own in told for key in own):
            spells = [(own[key], seconds) for own, seconds in zip(told, held_s, strict=True) if key in own]
            # While nothing was commanded, no instruction was followed; but a flow went on, most likely so.
            is_instruction = name in site.components and site.components[name].meter_for(key) is None
            over_s = end - start if is_instruction else sum(seconds for _, seconds in spells)
            step[name][key] = sum(value * seconds for value, seconds in spells) / over_s
        statuses = [round(own["on"]) for own in told if "on" in own]
        for key in SWITCHES.keys() & step[name].keys():
            changes = [later - earlier for earlier, later in pairwise(statuses)]
            step[name][key] = next(own[key] for own in told if key in own) + changes.count(SWITCHES[key])
    return step
