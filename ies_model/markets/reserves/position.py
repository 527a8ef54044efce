"""A site's reserves as a settled position. A reserve earns in each step in which all of it is kept."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from ies_model.core.base import NEGLIGIBLE, Array, Fields
from ies_model.core.window import Window
from ies_model.devices.device import Device
from ies_model.events import Code, Event
from ies_model.markets.position import Activity, StepPosition
from ies_model.markets.reserves.allocation import Allocation
from ies_model.markets.reserves.formulation import formulate_reserves
from ies_model.markets.reserves.reserve import DIRECTION_NAMES, Reserve, claims_of

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem

KEPT = "kept"  # 1 where a reserve is kept, else 0. The ledger has its mean over a step's decisions


def reserve_key(name: str) -> str:
    return f"reserves.{name}"


class Reserves(StepPosition):
    """All reserves of a site. They are one position because they share the devices' headroom."""

    cost_part = "reserves"

    def __init__(self, reserves: Mapping[str, Reserve], devices: Mapping[str, Device]) -> None:
        self._reserves, self._devices = reserves, devices
        self.claims = claims_of(reserves, devices)
        self.holders = {claim.device for claim in self.claims}
        # The devices that an aggregator may activate, and those whose failure some reserve covers.
        sold = [claim for claim in self.claims if reserves[claim.reserve].is_sold]
        self.sellers = list(dict.fromkeys(claim.device for claim in sold))
        self.covered = {name for reserve in reserves.values() for name in reserve.covers}

    def allocation(
        self, fields: Mapping[str, Fields], window: Window, *, judges_start: bool = True
    ) -> Allocation:
        return Allocation(
            self._reserves, self.claims, self._devices, fields, window, judges_start=judges_start
        )

    def formulate(self, problem: "Problem") -> None:
        formulate_reserves(problem, self._reserves, self.claims, self._devices)
        # No price decides whether a reserve is kept, so its income is a constant.
        problem.constant_cost(
            lambda window: -sum(r.income_per_hour(window) @ window.hours for r in self._reserves.values())
        )

    @property
    def decided_fields(self) -> dict[str, list[str]]:
        return {reserve_key(name): [KEPT] for name, reserve in self._reserves.items() if reserve.is_sold}

    def derived(self, fields: Mapping[str, Fields], window: Window) -> dict[str, Fields]:
        missing = self.allocation(fields, window).missing_kw if self.decided_fields else {}
        return {reserve_key(name): {KEPT: (kw <= NEGLIGIBLE).astype(float)} for name, kw in missing.items()}

    def step_costs(self, activity: Activity) -> Array:
        costs = np.zeros(activity.window.steps)
        for name, reserve in self._reserves.items():
            if reserve.is_sold:
                is_kept = activity.quantities[reserve_key(name)][KEPT] > 1 - 1e-9
                costs -= np.where(
                    is_kept, activity.window.hours * reserve.income_per_hour(activity.window), 0
                )
        return costs

    def figures_kw(self, fields: Mapping[str, Fields], window: Window) -> dict[str, Fields]:
        """For pages and dashboards, by reserve: what is held in each direction, and what is missing."""
        allocation = self.allocation(fields, window)
        nothing = np.zeros(window.steps)
        figures = {
            name: {"up_kw": nothing, "down_kw": nothing, "missing_kw": kw}
            for name, kw in allocation.missing_kw.items()
        }
        for claim, share_kw in allocation.shares_kw.items():
            held, key = figures[claim.reserve], f"{DIRECTION_NAMES[claim.direction]}_kw"
            held[key] = held[key] + share_kw
        return figures

    def warnings(self, fields: Mapping[str, Fields], window: Window) -> Iterator[Event]:
        for name, missing_kw in self.allocation(fields, window).missing_kw.items():
            if (short := missing_kw > NEGLIGIBLE).any():
                text = f"{name} lacks up to {missing_kw[short].max():.6g} kW {window.when(short)}"
                yield Event(Code.RESERVE_SHORT, text, name)
            elif (unknown := np.isnan(missing_kw)).any():
                yield Event(Code.RESERVE_SHORT, f"{name} cannot be checked {window.when(unknown)}", name)
