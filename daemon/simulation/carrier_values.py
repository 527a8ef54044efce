"""What a kWh of each carrier is worth at a site, without a plan.

A backtest needs it to rank units, and to price what no bill shows: energy left in stores, unmet load
and dumped energy.
"""

from typing import NamedTuple

import numpy as np

from ies_model.accounts import flows
from ies_model.core.base import LARGEST, NEGLIGIBLE, Array, Fields
from ies_model.core.window import Window
from ies_model.devices.component import EMITTED_KG, ENERGY_COST, MAINTENANCE_COST, Role
from ies_model.markets.ladder import KG_PER_T
from ies_model.site import Site

# A carrier's price is set by the first of these groups in which it has a source.
SOURCES = ((Role.SUPPLY,), (Role.CONVERTER, Role.BACKUP), (Role.COGENERATION,))
UNMET_FACTOR = 2
POSITIONS_COST = "cost.positions"  # what settled positions, such as a bonus, add to a source's running cost


class CarrierSource(NamedTuple):
    name: str
    role: Role
    flows: Fields  # into each account, per kWh of the carrier that it gives


class CarrierValues:
    def __init__(self, site: Site, window: Window) -> None:
        self._site, self._nothing = site, np.zeros(window.steps)
        self.sources = {carrier: _sources(site, carrier, window) for carrier in site.carriers}
        self.prices = dict.fromkeys(site.carriers, self._nothing)  # per kWh, in each step
        for _ in site.carriers:  # each pass settles one more link of a chain such as gas, heat, cooling
            self.prices = {carrier: self._price(carrier) for carrier in site.carriers}

    def _price(self, carrier: str) -> Array:
        for roles in SOURCES:
            if costs := [self.cost(own, self.prices) for own in self.sources[carrier] if own.role in roles]:
                return np.asarray(np.min(costs, axis=0))
        return self._nothing

    def cost(self, source: CarrierSource, prices: Fields) -> Array:
        """What one kWh from a source costs in each step, less what its by-products are worth."""
        rates = {
            ENERGY_COST: 1,
            MAINTENANCE_COST: 1,
            POSITIONS_COST: 1,
            EMITTED_KG: self._site.carbon.price_per_t / KG_PER_T,
        }
        rates_and_prices: dict[str, Array | float] = {**rates, **{key: -own for key, own in prices.items()}}
        return sum(
            (rates_and_prices.get(account, 0) * flow for account, flow in source.flows.items()), self._nothing
        )

    def kept_per_kwh(self, carrier: str) -> float:
        """Energy left in a store, or load still owed: the mean cost of getting it."""
        return max(float(self.prices[carrier].mean()), 0.0)

    def unmet_per_kwh(self, carrier: str) -> float:
        """Dearer than any way of meeting the load in any step, so that leaving it unmet never pays."""
        costs = [float(self.cost(source, self.prices).max()) for source in self.sources[carrier]]
        return (
            UNMET_FACTOR * max(costs, default=0) if max(costs, default=0) > 0 else self._site.penalty_per_kwh
        )

    def dumped_per_kwh(self, carrier: str) -> Array:
        """The most that making a kWh only to dump it could earn, as a CHP does when power is dear."""
        gains = [-self.cost(source, self.prices) for source in self.sources[carrier]]
        return np.asarray(np.max([self._nothing, *gains], axis=0))


def _sources(site: Site, carrier: str, window: Window) -> list[CarrierSource]:
    found = []
    for name, device in site.devices.items():
        role = device.role(carrier)
        if role is None or not any(role in roles for roles in SOURCES):
            continue
        for index in range(window.steps):  # up to the first step in which it is in service
            step = window.step(index, window.state).of(name)
            full = device.deliver(carrier, LARGEST, {"on": 1.0}, step)
            if device.flow_kw(carrier, full, step) > NEGLIGIBLE:
                fields = {field: np.full(window.steps, value) for field, value in full.items()}
                posted = {key: own[name] for key, own in flows(site, {name: fields}, window).items()}
                for position in site.positions:
                    if (cost := position.running_cost(name, full, window)) is not None:
                        posted[POSITIONS_COST] = posted.get(POSITIONS_COST, 0) + cost
                given_kw = posted.pop(carrier)
                found.append(
                    CarrierSource(name, role, {key: flow / given_kw for key, flow in posted.items()})
                )
                break
    return found
