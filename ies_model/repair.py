"""Makes a step that was found without the solver keep the limits across devices.

A limit may be on a flow that no one commands, such as the export. So one device after another is moved
and the step is balanced again, to see what helps. Each is moved no further than needed.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ies_model.core.base import LARGEST, NEGLIGIBLE, Array, StepFields, outside
from ies_model.core.window import Window
from ies_model.devices.component import OFFERS, Role
from ies_model.site import Site

Step = dict[str, StepFields]  # by component
Balance = Callable[[Step], Step]  # a controller's step, with some devices held at given setpoints
Levels = Mapping[str, tuple[float, float]]  # by store, the least and most at the step's end

# What costs least to move comes first.
GIVES_WAY = (
    Role.STORAGE,
    Role.CONVERTER,
    Role.BACKUP,
    Role.DUMP,
    Role.RENEWABLE,
    Role.COGENERATION,
    Role.SUPPLY,
)
KEPT_KW = NEGLIGIBLE / 10
PROBE_KW = 0.1  # a move this small shows how fast the breach falls
MOST_MOVES = 12


def imbalance_kw(step: Step) -> float:
    """Unmet load weighs far more than a surplus. Unknown amounts weigh nothing."""
    return float(
        np.nansum([[100 * own.get("shortfall_kw", 0), own.get("surplus_kw", 0)] for own in step.values()])
    )


def soc_limits_ahead(site: Site, window: Window) -> dict[str, tuple[Array, Array]]:
    """For each store whose band moves, where its level must be to keep to that band."""
    ahead = {name: storage.soc_limits_ahead(window.of(name)) for name, storage in site.storages.items()}
    return {name: limits for name, limits in ahead.items() if limits}


def broken_rules(site: Site, step: Step, window: Window) -> list[str]:
    """The keys of the rules across devices that a step breaks."""
    return [
        key for key, rule in site.rules.items() if rule.breach(step, site.components, window)[0] > NEGLIGIBLE
    ]


def within_rules(site: Site, window: Window, balance: Balance, levels: Levels | None = None) -> Step:
    """As in a plan, load goes unmet for a limit if nothing else helps, but never for a store's level."""
    if not site.limits and not levels:
        return balance({})
    repair = _Repair(site, window, balance, levels or {})
    best = repair.attempt({})
    for may_unbalance in (False, True):
        for _ in range(MOST_MOVES):
            if (better := repair.improved(best, may_unbalance)) is None:
                break
            best = better
    return best.step


class _Attempt(NamedTuple):
    held: Step
    step: Step
    limits_kw: float  # by how much the limits are broken
    levels_kw: float  # by how much the stores would have to work harder

    def breach_kw(self, limits_only: bool) -> float:
        return self.limits_kw if limits_only else self.limits_kw + self.levels_kw / 2  # a limit comes first


class _Repair(NamedTuple):
    site: Site
    window: Window
    balance: Balance
    levels: Levels

    def attempt(self, held: Step) -> _Attempt:
        step, levels_kwh = self.balance(held), 0.0
        for name, band in self.levels.items():
            levels_kwh += self.site.storages[name].capacity_kwh * np.nan_to_num(
                outside(np.array(step[name]["soc"]), *band)
            )
        limits_kw = sum(limit.excess_kw(step, self.window)[0] for limit in self.site.limits.values())
        return _Attempt(held, step, limits_kw, levels_kwh / self.window.hours[0])

    def improved(self, now: _Attempt, may_unbalance: bool) -> _Attempt | None:
        breach_kw = now.breach_kw(may_unbalance)
        if breach_kw < KEPT_KW:
            return None
        for name, goal in self._extremes(now.step):
            for other in self._moves(now, name, goal, may_unbalance):
                is_balanced = imbalance_kw(other.step) < imbalance_kw(now.step) + NEGLIGIBLE
                if other.breach_kw(may_unbalance) < breach_kw - KEPT_KW / 2 and (
                    is_balanced or may_unbalance
                ):
                    return other
        return None

    def _extremes(self, step: Step) -> Iterator[tuple[str, StepFields]]:
        """The ends of each device's range, in the order in which devices give way. Switching comes last."""
        movable = [
            (name, device, account)
            for role in GIVES_WAY
            for name, device in self.site.devices.items()
            for account in (*self.site.carriers, *OFFERS)
            if device.role(account) == role and np.isfinite(list(step[name].values())).all()
        ]
        for name, device, account in movable:
            for wanted_kw in (-LARGEST, LARGEST):
                yield name, device.deliver(account, wanted_kw, step[name], self.window.of(name))
        for name, device, _ in movable:
            if "on" in step[name]:
                yield name, device.follow({"on": 1 - step[name]["on"]}, self.window.of(name))

    def _moves(self, now: _Attempt, name: str, goal: StepFields, limits_only: bool) -> Iterator[_Attempt]:
        """Towards a goal: as far as should end the breach, then less, in case that causes another."""
        start = now.step[name]
        distance_kw = max(abs(goal[field] - start[field]) for field in start)
        if not distance_kw > KEPT_KW:
            return

        def moved(share: float) -> _Attempt:
            setpoint = {field: start[field] + share * (goal[field] - start[field]) for field in start}
            return self.attempt(now.held | {name: setpoint | ({"on": goal["on"]} if "on" in goal else {})})

        probe = min(PROBE_KW / distance_kw, 1)
        breach_kw, probed = now.breach_kw(limits_only), moved(probe)
        fall_kw = breach_kw - probed.breach_kw(limits_only)
        if fall_kw > 1e-9:
            share = min(probe * breach_kw / fall_kw, 1)
            yield from (moved(share / part) for part in (1, 2, 4, 8))
