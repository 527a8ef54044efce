"""Shares out the devices' headroom among the reserves, at given flows, and finds what is missing.

The audit, the alarm, the fallbacks, balancing and the accounts all go by this. The reserves choose in their
order. Where that leaves one short although they compete for a device, a small LP looks for a better way.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ies_model.core.base import LARGEST, NEGLIGIBLE, Array, Fields, after
from ies_model.core.window import Window
from ies_model.devices.device import Device
from ies_model.markets.reserves.reserve import START_TOLERANCE, UP, Claim, Reserve, span_kw, utmost_kw


class Headroom(NamedTuple):
    """What a device could give to one claim in each step, if there were no other. What is unknown is zero."""

    power_kw: Array
    span_kw: Array  # see `reserve.span_kw`
    energy_kwh: Array  # at the site's side; `LARGEST` if it stores nothing
    carried_kw: Array  # the present flow, if the energy must last for that too


class Need(NamedTuple):
    """The shares of these claims must add up to so much."""

    claims: list[Claim]
    kw: Array


class Allocation:
    """Each claim's `shares_kw`, and each reserve's `missing_kw`, in every step of a window.

    What is missing is NaN where the requirement is unknown. Without `judges_start`, only the energy at a
    step's end counts, which is all that a controller can still change.
    """

    def __init__(
        self,
        reserves: Mapping[str, Reserve],
        claims: list[Claim],
        devices: Mapping[str, Device],
        fields: Mapping[str, Fields],
        window: Window,
        *,
        judges_start: bool = True,
    ) -> None:
        self._reserves, self._claims, self._devices = reserves, claims, devices
        self._fields, self._window, self._judges_start = fields, window, judges_start
        self.headroom = {claim: self._headroom(claim) for claim in claims}
        self._needs = {
            (name, direction): self._needs_of(name, direction)
            for name, reserve in reserves.items()
            for direction in reserve.directions
        }
        self.shares_kw: dict[Claim, Array] = {}
        for needs in self._needs.values():
            self._choose(needs)
        if len({claim.pool for claim in claims}) < len(claims):
            for step in np.flatnonzero(np.max(list(self._short_kw().values()), axis=0) > NEGLIGIBLE):
                self._share_by_lp(int(step))
        self.missing_kw = self._short_kw()
        self._leave_room_at_the_meter()

    def _flow_kw(self, name: str, carrier: str) -> Array:
        """What a device puts into a carrier."""
        links = [link for link in self._devices[name].links(1) if link.account == carrier]
        flows_kw = (self._window.values(rate) * self._fields[name][field] for _, field, rate in links)
        return sum(flows_kw, np.zeros(self._window.steps))

    def _headroom(self, claim: Claim) -> Headroom:
        device, fields, window = (
            self._devices[claim.device],
            self._fields[claim.device],
            self._window.of(claim.device),
        )
        flow_kw, furthest_kw = self._flow_kw(claim.device, claim.carrier), utmost_kw(claim, device, window)
        on = fields["on"] if device.switches else np.ones(window.steps)
        power_kw = on * furthest_kw - claim.direction * flow_kw
        if claim.is_standby:
            stops = np.maximum(after(window.device_state.on, on) - on, 0)
            resting_steps = device.resting_steps(window.step_hours)
            rests = np.convolve(stops, np.ones(resting_steps))[: window.steps] if resting_steps else 0
            power_kw += np.maximum(furthest_kw, 0) * device.may_start(window) * (1 - on - rests)
        energy_kwh = window.values(LARGEST)
        if storage := device.storage:
            limit = storage.soc_limits(window)[0 if claim.direction == UP else 1]
            spare = claim.direction * (fields["soc"] - limit)
            if self._judges_start:
                measured = claim.direction * (storage.start_soc(window) - limit[0]) + START_TOLERANCE
                spare = np.minimum(spare, after(measured, spare))
            balance = storage.balance
            at_the_site = balance.discharge_from if claim.direction == UP else balance.charge_to_add
            energy_kwh = at_the_site(storage.capacity_kwh * spare)
        return Headroom(
            np.where(device.suspect_steps(window), 0.0, np.fmax(power_kw, 0)),
            span_kw(claim, device, window),
            np.fmax(energy_kwh, 0),
            np.nan_to_num(flow_kw) * claim.must_go_on,
        )

    def _needs_of(self, name: str, direction: int) -> list[Need]:
        reserve = self._reserves[name]
        claims = [claim for claim in self._claims if (claim.reserve, claim.direction) == (name, direction)]
        needs = [
            Need(
                [claim for claim in claims if claim.device != failed], self._flow_kw(failed, reserve.carrier)
            )
            for failed in reserve.covered(direction)
        ]
        asked_kw = reserve.asked_kw(direction)
        return [*needs, Need(claims, self._window.values(asked_kw))] if asked_kw else needs

    def sustained_kw(self, claim: Claim) -> Array:
        """The power for which a storage device keeps energy."""
        return np.asarray(np.maximum(self.shares_kw[claim] + self.headroom[claim].carried_kw, 0))

    def _choose(self, needs: list[Need]) -> None:
        """Lets one reserve take all that is left in one direction, and give back what it can spare."""
        claims = list(dict.fromkeys(claim for need in needs for claim in need.claims))
        self.shares_kw |= {claim: self._left_kw(claim) for claim in claims}

        def wanted_back(claim: Claim) -> tuple[int, bool]:
            rivals = sum(other.pool == claim.pool for other in self._claims)
            return rivals, bool(self._devices[claim.device].storage)  # storage has most else to do

        for claim in sorted(claims, key=wanted_back, reverse=True):
            spare_kw = np.min([self._spare_kw(need) for need in needs if claim in need.claims], axis=0)
            least_kw = np.minimum(-self.headroom[claim].carried_kw, 0)
            self.shares_kw[claim] = np.maximum(self.shares_kw[claim] - np.fmax(spare_kw, 0), least_kw)

    def _left_kw(self, claim: Claim) -> Array:
        """The largest share that the earlier claims leave."""
        power_kw, span, energy_kwh, carried_kw = self.headroom[claim]
        for other, share_kw in self.shares_kw.items():
            if other.pool == claim.pool:
                taken_kw = other.power_factor * np.maximum(share_kw, 0)
                power_kw = power_kw - taken_kw * span / self.headroom[other].span_kw
                energy_kwh = energy_kwh - other.hours * self.sustained_kw(other)
        by_energy_kw = np.maximum(energy_kwh, 0) / claim.hours - carried_kw if claim.hours else np.inf
        return np.asarray(np.minimum(np.maximum(power_kw, 0) / claim.power_factor, by_energy_kw))

    def _spare_kw(self, need: Need) -> Array:
        return np.asarray(sum(self.shares_kw[claim] for claim in need.claims) - need.kw)

    def _short_kw(self) -> Fields:
        """By how much each reserve's shares fall short of its needs, both directions together."""
        short_kw = {name: np.zeros(self._window.steps) for name in self._reserves}
        for (name, _), needs in self._needs.items():
            short_kw[name] += np.maximum(-np.min([self._spare_kw(need) for need in needs], axis=0), 0)
        return short_kw

    def _share_by_lp(self, step: int) -> None:
        """Replaces one step's shares by some that meet every need, if there are any."""
        from scipy.optimize import linprog  # slow to import, and seldom needed

        # Each claim has three columns: its share, the power that it takes up, and the power that it sustains.
        count = len(self._claims)
        columns = dict(zip(self._claims, np.eye(3 * count).reshape(count, 3, -1), strict=True))
        rows = []
        for claim, (share, power, sustained) in columns.items():
            power_kw, span, energy_kwh, carried_kw = (values[step] for values in self.headroom[claim])
            rivals = [other for other in self._claims if other.pool == claim.pool]
            taken = sum(
                other.power_factor * span / self.headroom[other].span_kw[step] * columns[other][1]
                for other in rivals
                if claim.is_standby or not other.is_standby
            )
            rows += [(share - power, 0), (share - sustained, -carried_kw), (taken, power_kw)]
            rows.append((sum(other.hours * columns[other][2] for other in rivals), energy_kwh))
        for need in (need for needs in self._needs.values() for need in needs):
            rows.append((-sum(columns[claim][0] for claim in need.claims), NEGLIGIBLE / 10 - need.kw[step]))
        matrix, limits = zip(*rows, strict=True)
        costs = np.tile([0, 1, 1], len(columns))
        result = linprog(
            costs, np.array(matrix), limits, bounds=[(None, None), (0, None), (0, None)] * len(columns)
        )
        if result.success:
            for claim, share_kw in zip(columns, result.x[::3], strict=True):
                self.shares_kw[claim][step] = share_kw

    def _leave_room_at_the_meter(self) -> None:
        """Counts as missing what the supplies could not carry if it were activated."""
        taken_kw: dict[tuple[str, int], Array | float] = defaultdict(float)
        for name, direction in self._needs:
            reserve = self._reserves[name]
            supplies = [
                key
                for key, device in self._devices.items()
                if device.connection and device.connection.carrier == reserve.carrier
            ]
            if not supplies or not reserve.passes_the_meter(direction, self._devices):
                continue
            room_kw = -taken_kw[reserve.carrier, direction]
            for supply in supplies:
                ends_kw = self._devices[supply].flow_range_kw(reserve.carrier, self._window.of(supply))
                limit_kw = ends_kw[0 if direction == UP else 1]
                room_kw = room_kw + direction * (self._flow_kw(supply, reserve.carrier) - limit_kw)
            asked_kw = self._window.values(reserve.asked_kw(direction))
            self.missing_kw[name] = np.maximum(self.missing_kw[name], asked_kw - np.maximum(room_kw, 0))
            taken_kw[reserve.carrier, direction] += asked_kw
