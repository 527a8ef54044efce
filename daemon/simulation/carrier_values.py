"""Estimates the value of a kWh of each carrier at a site, without solving a plan.

A backtest needs it to rank units, and to price what no bill shows: energy left in storage, unmet load and
dumped energy.
"""

from typing import NamedTuple

import numpy as np

from ies_model.accounts import flows
from ies_model.core.base import LARGEST, NEGLIGIBLE, Array, Fields
from ies_model.core.window import Window
from ies_model.devices.component import EMITTED_KG, ENERGY_COST, MAINTENANCE_COST, Role
from ies_model.site import Site

# A carrier's price is set by the first of these groups in which it has a source.
PRICE_SETTERS = ((Role.SUPPLY,), (Role.CONVERTER, Role.BACKUP), (Role.COGENERATION,))
UNMET_FACTOR = 2  # unmet load costs this many times the dearest way of meeting it
POSITIONS_COST = "cost.positions"  # what settled positions, such as a bonus, add to a source's running cost


class CarrierSource(NamedTuple):
    """A supply or unit that can give a carrier, and what it takes and makes at full load."""

    name: str
    role: Role
    flows: Fields  # into each account, per kWh of the carrier that it gives


class CarrierValues:
    """The price of each carrier in each step, which is the cost of its cheapest source."""

    def __init__(self, site: Site, window: Window) -> None:
        self._site = site
        self._carbon_per_kg = site.carbon.price_per_kg(window)
        self._zeros = np.zeros(window.steps)
        self.sources = {carrier: _sources(site, carrier, window) for carrier in site.carriers}
        self.prices = dict.fromkeys(site.carriers, self._zeros)  # per kWh, in each step
        for _ in site.carriers:  # each pass settles one more link of a chain such as gas, heat, cooling
            self.prices = {carrier: self._price(carrier) for carrier in site.carriers}

    def _price(self, carrier: str) -> Array:
        for roles in PRICE_SETTERS:
            if costs := [
                self.cost(source, self.prices) for source in self.sources[carrier] if source.role in roles
            ]:
                return np.asarray(np.min(costs, axis=0))
        return self._zeros

    def cost(self, source: CarrierSource, prices: Fields) -> Array:
        """What one kWh from a source costs in each step, less the value of its by-products."""
        rates: dict[str, Array | float] = {
            ENERGY_COST: 1,
            MAINTENANCE_COST: 1,
            POSITIONS_COST: 1,
            EMITTED_KG: self._carbon_per_kg,
        }
        rates_and_prices: dict[str, Array | float] = {
            **rates,
            **{carrier: -price for carrier, price in prices.items()},
        }
        return sum(
            (rates_and_prices.get(account, 0) * flow for account, flow in source.flows.items()), self._zeros
        )

    def stored_per_kwh(self, carrier: str) -> float:
        """The value of energy left in storage, or of load still owed: the mean cost of getting it."""
        return max(float(self.prices[carrier].mean()), 0.0)

    def unmet_per_kwh(self, carrier: str) -> float:
        """The cost of unmet load. It is above any way of meeting it, so leaving it unmet never pays."""
        costs = [float(self.cost(source, self.prices).max()) for source in self.sources[carrier]]
        dearest = max(costs, default=0)
        return UNMET_FACTOR * dearest if dearest > 0 else self._site.penalty_per_kwh

    def dumped_per_kwh(self, carrier: str) -> Array:
        """The cost of dumped energy: the most that making it could earn, as for a CHP when power is dear."""
        gains = [-self.cost(source, self.prices) for source in self.sources[carrier]]
        return np.asarray(np.max([self._zeros, *gains], axis=0))


def _sources(site: Site, carrier: str, window: Window) -> list[CarrierSource]:
    """The devices that can give a carrier, each with its flows per kWh at full load."""
    found = []
    for name, device in site.devices.items():
        role = device.role(carrier)
        if role is None or not any(role in roles for roles in PRICE_SETTERS):
            continue
        for index in range(window.steps):  # up to the first step in which it is in service
            step = window.step(index, window.state).of(name)
            full = device.deliver(carrier, LARGEST, {"on": 1.0}, step)
            if device.flow_kw(carrier, full, step) > NEGLIGIBLE:
                fields = {field: np.full(window.steps, value) for field, value in full.items()}
                posted = {
                    key: by_device[name] for key, by_device in flows(site, {name: fields}, window).items()
                }
                for position in site.positions:
                    if (cost := position.running_cost(name, full, window)) is not None:
                        posted[POSITIONS_COST] = posted.get(POSITIONS_COST, 0) + cost
                given_kw = posted.pop(carrier)
                found.append(
                    CarrierSource(name, role, {key: flow / given_kw for key, flow in posted.items()})
                )
                break
    return found
