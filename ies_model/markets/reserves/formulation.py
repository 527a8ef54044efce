"""The constraints of reserves in the MILP. For the upward direction, in each step:

Σ shares + missing >= up_kw
Σ shares of the others + missing >= the output of each covered device
flow + Σ power_factor × shares <= the device's highest flow, over all reserves
floor + Σ hours × shares / discharge_efficiency <= stored energy, at both ends of the step
net import − Σ (up_kw − missing) >= −export limit

The downward direction is the mirror image. `missing` is a soft limit that ranks below load.
"""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ies_model.algebra.terms import Derived, Term, Var, product, scaled
from ies_model.core.base import Array, after
from ies_model.core.ranks import RESERVES
from ies_model.core.window import Window, lasting
from ies_model.devices.device import Device
from ies_model.devices.energy_storage import EnergyStorage
from ies_model.markets.reserves.reserve import (
    DIRECTION_NAMES,
    START_TOLERANCE,
    UP,
    Claim,
    Reserve,
    span_kw,
    utmost_kw,
)

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem

ORDER_WEIGHT = 0.01  # by which an earlier reserve outweighs the next, where not both can be kept


def formulate_reserves(
    problem: "Problem", reserves: Mapping[str, Reserve], claims: list[Claim], devices: Mapping[str, Device]
) -> None:
    """Adds all reserves. The devices must have been formulated."""
    pools: dict[tuple[str, int], list[Claim]] = defaultdict(list)
    for claim in claims:
        pools[claim.pool].append(claim)
    shares: dict[Claim, Var] = {}
    for (name, _), rivals in pools.items():
        problem.owner = name
        shares |= _formulate_pool(problem, devices[name], rivals)

    through_meter: dict[tuple[str, int], list[tuple[Reserve, Var]]] = defaultdict(list)
    for index, (name, reserve) in enumerate(reserves.items()):
        problem.owner = f"reserves.{name}"
        for direction in reserve.directions:
            word = DIRECTION_NAMES[direction]
            held = {
                claim.device: share
                for claim, share in shares.items()
                if (claim.reserve, claim.direction) == (name, direction)
            }
            missing = problem.variable(f"missing_{word}_kw")
            weight = 1 + ORDER_WEIGHT * (len(reserves) - 1 - index)
            problem.soft_limit(RESERVES, product(weight, lasting), missing)
            if asked_kw := reserve.asked_kw(direction):
                problem.constraint(word, [(1, missing), *((1, var) for var in held.values())], ">=", asked_kw)
            for failed in reserve.covered(direction):
                others = [(1.0, share) for holder, share in held.items() if holder != failed]
                output = _flow(problem, failed, devices[failed], reserve.carrier)
                problem.constraint(f"covers_{failed}", [(1, missing), *others, *scaled(output, -1)], ">=")
            if reserve.passes_the_meter(direction, devices):
                through_meter[reserve.carrier, direction].append((reserve, missing))
    problem.owner = "reserves"
    for (carrier, direction), passing in through_meter.items():
        _formulate_room_at_the_meter(problem, devices, carrier, direction, passing)


def _flow(problem: "Problem", name: str, device: Device, carrier: str) -> list[Term]:
    """What a device puts into a carrier."""
    links = [link for link in device.links(problem.step_hours) if link.account == carrier]
    return [(link.rate, problem.fields[name][link.field]) for link in links]


def _label(claim: Claim) -> str:
    return f"reserve_{claim.reserve}_{DIRECTION_NAMES[claim.direction]}"


def _formulate_pool(problem: "Problem", device: Device, rivals: list[Claim]) -> dict[Claim, Var]:
    """Adds the claims on one device that move it the same way. Returns each one's share."""

    def unless_suspect(window: Window) -> Array:
        return np.where(device.suspect_steps(window), 0.0, np.inf)

    powers = {claim: problem.variable(f"{_label(claim)}_kw", upper=unless_suspect) for claim in rivals}
    for claim in {(claim.carrier, claim.is_standby): claim for claim in rivals}.values():
        counted = {other: var for other, var in powers.items() if claim.is_standby or not other.is_standby}
        _formulate_headroom(problem, device, claim, counted)
    if not device.storage:
        return powers

    shares, sustained = dict(powers), dict(powers)
    for claim in rivals:
        if claim.must_go_on:  # its share is below zero if it cannot even keep up its present discharge
            shares[claim] = problem.variable(f"{_label(claim)}_share_kw", -np.inf)
            sustained[claim] = problem.variable(f"{_label(claim)}_sustained_kw")
            flow = _flow(problem, claim.device, device, claim.carrier)
            problem.constraint(f"{_label(claim)}_share", [(1, shares[claim]), (-1, powers[claim])], "<=")
            problem.constraint(
                f"{_label(claim)}_sustained", [(1, shares[claim]), *flow, (-1, sustained[claim])], "<="
            )
    _formulate_energy(problem, device.storage, sustained)
    return shares


def _formulate_headroom(problem: "Problem", device: Device, claim: Claim, powers: dict[Claim, Var]) -> None:
    """Keeps these powers within the device's headroom, as seen on the carrier of `claim`."""

    def converted(other: Claim, window: Window) -> Array:
        return np.asarray(span_kw(claim, device, window) / span_kw(other, device, window))

    def by_starting_kw(window: Window) -> Array:
        return np.asarray(np.maximum(utmost(window), 0) * device.may_start(window))

    utmost = partial(utmost_kw, claim, device)
    variables = problem.fields[claim.device]
    terms: list[Term] = [
        (other.power_factor if other.carrier == claim.carrier else partial(converted, other), var)
        for other, var in powers.items()
    ]
    terms += scaled(_flow(problem, claim.device, device, claim.carrier), claim.direction)
    name = f"{_label(claim)}_headroom"
    if not device.switches:
        problem.constraint(name, terms, "<=", utmost)
        return
    terms.append((product(-1, utmost), variables["on"]))
    if not claim.is_standby:
        problem.constraint(name, terms, "<=")
        return
    terms.append((by_starting_kw, variables["on"]))
    if resting_steps := device.resting_steps(problem.step_hours):
        stops = variables["stops"].recent(resting_steps)
        terms.append((lambda window: by_starting_kw(window)[:, None], stops))
    problem.constraint(name, terms, "<=", by_starting_kw)


def _formulate_energy(problem: "Problem", storage: EnergyStorage, powers: dict[Claim, Var]) -> None:
    """Keeps the energy for these powers, or the room for it, at both ends of each step."""
    first = next(iter(powers))
    direction, stored = first.direction, problem.fields[first.device]["level_kwh"]
    stored_per_kwh = storage.balance.drawn(1) if direction == UP else storage.balance.added(1)
    name = f"reserve_{DIRECTION_NAMES[direction]}"

    def limit_kwh(window: Window) -> Array:
        return np.asarray(storage.capacity_kwh * storage.soc_limits(window)[0 if direction == UP else 1])

    def farthest_kwh(window: Window) -> Array:
        bound_kwh = stored.lower if direction == UP else stored.upper
        return np.asarray(np.maximum(direction * (limit_kwh(window) - bound_kwh), 0))

    def at_start_kwh(window: Window) -> Array:
        spare_kwh = direction * (storage.start_kwh(window) - limit_kwh(window)[0])
        measured_kwh = max(spare_kwh + START_TOLERANCE * storage.capacity_kwh, 0)
        return after(measured_kwh, -direction * limit_kwh(window))

    # A device may start outside its SoC limits. This slack costs more than any share that it could feign.
    outside = problem.variable(f"{name}_outside_kwh", upper=Derived(farthest_kwh))
    shortest_hours = max(min(claim.hours for claim in powers), 0.01)
    problem.soft_limit(RESERVES, 10 * problem.step_hours / shortest_hours / stored_per_kwh, outside)
    needed: list[Term] = [(claim.hours * stored_per_kwh, var) for claim, var in powers.items()]
    at_end = [*needed, (-direction, stored), (-1, outside)]
    problem.constraint(f"{name}_at_end", at_end, "<=", product(-direction, limit_kwh))
    at_start = [*needed, (-direction, stored.previous()), (-1, outside.previous())]
    problem.constraint(f"{name}_at_start", at_start, "<=", at_start_kwh)


def _formulate_room_at_the_meter(
    problem: "Problem",
    devices: Mapping[str, Device],
    carrier: str,
    direction: int,
    passing: list[tuple[Reserve, Var]],
) -> None:
    """Keeps the supplies' room for an activation. `passing` has each reserve, and what is missing of it."""
    supplies = {
        name: device
        for name, device in devices.items()
        if device.connection and device.connection.carrier == carrier
    }
    if not supplies:
        return

    def beyond_the_limit_kw(window: Window) -> Array:
        """What would pass the limit if the net import were zero."""
        side = 0 if direction == UP else 1
        limit_kw = sum(
            device.flow_range_kw(carrier, window.of(name))[side] for name, device in supplies.items()
        )
        asked_kw = sum(window.values(reserve.asked_kw(direction)) for reserve, _ in passing)
        return np.asarray(asked_kw + direction * limit_kw)

    terms: list[Term] = [(1, missing) for _, missing in passing]
    for name, device in supplies.items():
        terms += scaled(_flow(problem, name, device, carrier), direction)
    problem.constraint(f"{carrier}_{DIRECTION_NAMES[direction]}", terms, ">=", beyond_the_limit_kw)
