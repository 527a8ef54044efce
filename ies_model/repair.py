"""A repair heuristic that makes a step found without the solver keep the limits across devices.

A limit may be on a flow that no one commands, such as the export. So this is a greedy local search: one
device after another is moved and the step is balanced again, to see what helps. Each is moved no further
than needed.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ies_model.core.base import LARGEST, NEGLIGIBLE, Array, StepFields, outside
from ies_model.core.window import Window
from ies_model.devices.component import OFFERS, Role
from ies_model.site import Site

Step = dict[str, StepFields]  # the fields of one step, by component
Balance = Callable[[Step], Step]  # works out a controller's step, with some devices fixed at given setpoints
SocLimits = Mapping[str, tuple[float, float]]  # by storage device, its lowest and highest SoC after the step

# The order in which devices are moved. What costs least to move comes first.
MOVE_ORDER = (
    Role.STORAGE,
    Role.CONVERTER,
    Role.BACKUP,
    Role.DUMP,
    Role.RENEWABLE,
    Role.COGENERATION,
    Role.SUPPLY,
)
TOLERANCE_KW = NEGLIGIBLE / 10  # a smaller violation counts as none
PROBE_KW = 0.1  # a move this small shows how fast the violation falls
MOST_MOVES = 12


def imbalance_kw(step: Step) -> float:
    """A step's shortfall and surplus in one number. Shortfall weighs far more, an unknown amount nothing."""
    slacks_kw = [[100 * flows.get("shortfall_kw", 0), flows.get("surplus_kw", 0)] for flows in step.values()]
    return float(np.nansum(slacks_kw))


def soc_limits_ahead(site: Site, window: Window) -> dict[str, tuple[Array, Array]]:
    """For each storage device whose SoC limits move, the SoC range from which it can still keep them."""
    ahead = {name: storage.soc_limits_ahead(window.of(name)) for name, storage in site.storages.items()}
    return {name: limits for name, limits in ahead.items() if limits}


def broken_rules(site: Site, step: Step, window: Window) -> list[str]:
    """The keys of the rules across devices that a step breaks."""
    return [
        key for key, rule in site.rules.items() if rule.breach(step, site.components, window)[0] > NEGLIGIBLE
    ]


def missing_reserve_kw(site: Site, step: Step, window: Window) -> float:
    """What the reserves lack together in a window of one step, going by the energy at its end."""
    if not site.reserves:
        return 0.0
    fields = {name: {key: np.array([value]) for key, value in flows.items()} for name, flows in step.items()}
    allocation = site.held_reserves.allocation(fields, window, judges_start=False)
    return float(np.nansum(list(allocation.missing_kw.values())))


def within_rules(
    site: Site,
    window: Window,
    balance: Balance,
    soc_limits: SocLimits | None = None,
    *,
    keeps_reserves: bool = True,
) -> Step:
    """The step that `balance` gives, repaired to keep the limits across devices, SoC limits and reserves.

    As in a plan, load goes unmet for a limit across devices if nothing else helps, but never for an SoC
    limit or a reserve.
    """
    if not site.limits and not soc_limits and not (keeps_reserves and site.reserves):
        return balance({})
    repair = _Repair(site, window, balance, soc_limits or {}, keeps_reserves)
    best = repair.attempt({})
    for may_unbalance in (False, True):
        for _ in range(MOST_MOVES):
            if (better := repair.improved(best, may_unbalance)) is None:
                break
            best = better
    return best.step


class _Attempt(NamedTuple):
    """A balanced step with some devices fixed, and by how much it violates the limits."""

    fixed: Step
    step: Step
    limits_kw: float  # by how much the limits across devices are violated
    soc_kw: float  # by how much the storage devices would have to work harder to keep their SoC limits
    reserve_kw: float  # what the reserves lack

    def violation_kw(self, limits_only: bool) -> float:
        """What the search minimises. The rest counts half, so that a limit across devices comes first."""
        return self.limits_kw if limits_only else self.limits_kw + (self.soc_kw + self.reserve_kw) / 2


class _Repair(NamedTuple):
    """The local search for one step."""

    site: Site
    window: Window
    balance: Balance
    soc_limits: SocLimits
    keeps_reserves: bool

    def attempt(self, fixed: Step) -> _Attempt:
        """Balances the step with these devices fixed, and measures its violation."""
        step = self.balance(fixed)
        outside_kwh = 0.0
        for name, (lowest, highest) in self.soc_limits.items():
            soc_outside = np.nan_to_num(outside(np.array(step[name]["soc"]), lowest, highest))
            outside_kwh += self.site.storages[name].capacity_kwh * soc_outside
        limits_kw = sum(limit.excess_kw(step, self.window)[0] for limit in self.site.limits.values())
        reserve_kw = missing_reserve_kw(self.site, step, self.window) if self.keeps_reserves else 0.0
        return _Attempt(fixed, step, limits_kw, outside_kwh / self.window.hours[0], reserve_kw)

    def improved(self, current: _Attempt, may_unbalance: bool) -> _Attempt | None:
        """The first move that lessens the violation, if any. It adds imbalance only if `may_unbalance`."""
        violation_kw = current.violation_kw(may_unbalance)
        if violation_kw < TOLERANCE_KW:
            return None
        for name, goal in self._extremes(current.step):
            for other in self._moves(current, name, goal, may_unbalance):
                is_balanced = imbalance_kw(other.step) < imbalance_kw(current.step) + NEGLIGIBLE
                is_better = other.violation_kw(may_unbalance) < violation_kw - TOLERANCE_KW / 2
                if is_better and (is_balanced or may_unbalance):
                    return other
        return None

    def _extremes(self, step: Step) -> Iterator[tuple[str, StepFields]]:
        """The ends of each device's range, in the order in which devices are moved. Switching comes last."""
        movable = [
            (name, device, account)
            for role in MOVE_ORDER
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

    def _moves(self, current: _Attempt, name: str, goal: StepFields, limits_only: bool) -> Iterator[_Attempt]:
        """A line search towards a goal.

        It goes as far as should end the violation, then less, in case that causes another.
        """
        start = current.step[name]
        distance_kw = max(abs(goal[field] - start[field]) for field in start)
        if not distance_kw > TOLERANCE_KW:
            return

        def moved(share: float) -> _Attempt:
            setpoint = {field: start[field] + share * (goal[field] - start[field]) for field in start}
            if "on" in goal:
                setpoint["on"] = goal["on"]
            return self.attempt(current.fixed | {name: setpoint})

        probe = min(PROBE_KW / distance_kw, 1)
        violation_kw = current.violation_kw(limits_only)
        fall_kw = violation_kw - moved(probe).violation_kw(limits_only)
        if fall_kw > 1e-9:
            share = min(probe * violation_kw / fall_kw, 1)
            yield from (moved(share / part) for part in (1, 2, 4, 8))
