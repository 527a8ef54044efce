"""What such plants do without an optimiser. It reacts to the true loads at once, and knows no price.

A CHP is led by heat: it follows the load, and the tank takes what its least load leaves over. Then the
tank gives, and then the other units, cheapest first. A battery keeps surplus power for later.
It keeps the site's limits, and a store follows a band that moves at the last moment.
"""

from functools import partial

import numpy as np

from daemon.simulation.carrier_values import CarrierValues
from daemon.simulation.recording import Progress
from ies_model.core.base import LARGEST, NEGLIGIBLE, Fields
from ies_model.core.window import Window
from ies_model.devices.component import OFFERS, WASTE_HEAT, Role
from ies_model.operation import PASSES, Operation, Step, as_fields, state_after
from ies_model.repair import imbalance_kw, soc_limits_ahead, within_rules
from ies_model.site import Site

Order = dict[str, list[str]]  # for each carrier, its supplies and units in the order that they are used


def merit_orders(site: Site, carrier_values: CarrierValues) -> list[Order]:
    """Cheapest first, by mean cost. A CHP's heat may count as spare, which favours an absorption chiller,
    or at its price. A plant would be set up in the better way, so both are tried where they differ."""
    spare = {
        carrier: 0 * carrier_values.prices[carrier]
        for carrier in site.carriers
        if _is_cogenerated(site, carrier)
    }
    orders: list[Order] = []
    for prices in (carrier_values.prices, carrier_values.prices | spare):
        order = {
            carrier: [
                source.name
                for source in sorted(sources, key=lambda own: carrier_values.cost(own, prices).mean())
                if source.role != Role.COGENERATION
            ]
            for carrier, sources in carrier_values.sources.items()
        }
        orders += [order] * (order not in orders)
    return orders


def _is_cogenerated(site: Site, carrier: str) -> bool:
    return any(device.role(carrier) == Role.COGENERATION for device in site.devices.values())


def has_tank_to_fill(site: Site) -> bool:
    stored = [key for key in site.carriers for own in site.devices.values() if own.role(key) == Role.STORAGE]
    return any(_is_cogenerated(site, carrier) for carrier in stored)


def run_rule(
    site: Site, window: Window, order: Order, progress: Progress, *, fills_tank: bool = False
) -> dict[str, Fields]:
    """With `fills_tank`, a running CHP gives all that the load and the tank can take."""
    rule, state, done = _Rule(site, window, order, fills_tank), window.state, []
    bands = soc_limits_ahead(site, window)
    for index in progress(range(window.steps), "Running the rule"):
        now = window.step(index, state)
        levels = {name: (low[index], high[index]) for name, (low, high) in bands.items()}
        done.append(within_rules(site, now, partial(rule.step, now), levels))
        state = state_after(site, done[-1], now)
    return as_fields(done)


class _Rule:
    def __init__(self, site: Site, whole: Window, order: Order, fills_tank: bool) -> None:
        self._site, self._whole, self._order, self._fills_tank = site, whole, order, fills_tank
        self._chps = {
            name: carrier
            for name, device in site.devices.items()
            for carrier in site.carriers
            if device.role(carrier) == Role.COGENERATION
        }

    def step(self, window: Window, held: Step) -> Step:
        """A running CHP goes on until its output has nowhere to go. A resting one starts when the tank
        no longer covers the load."""
        running = {name: float(window.of(name).device_state.on) for name in self._chps}
        best = self._balanced(running, window, held)
        for name, carrier in self._chps.items():
            is_needed = (
                not running[name] and self._flow_kw(best, self._order[carrier], carrier, window) > NEGLIGIBLE
            )
            waste_kw = self._waste_kw(best, carrier, window)
            if not is_needed and waste_kw < NEGLIGIBLE:
                continue
            switched = running | {name: 1 - running[name]}
            other = self._balanced(switched, window, held)
            if self._waste_kw(other, carrier, window) < waste_kw + (NEGLIGIBLE if is_needed else -NEGLIGIBLE):
                running, best = switched, other
        return best

    def _flow_kw(self, step: Step, names: list[str], carrier: str, window: Window) -> float:
        return sum(self._site.devices[name].flow_kw(carrier, step[name], window) for name in names)

    def _waste_kw(self, step: Step, carrier: str, window: Window) -> float:
        """A heat-led CHP does not run against an emergency cooler."""
        dumps = [name for name, device in self._site.devices.items() if device.role(carrier) == Role.DUMP]
        return imbalance_kw(step) - self._flow_kw(step, dumps, carrier, window)

    def _balanced(self, running: dict[str, float], window: Window, held: Step) -> Step:
        plant = Operation(self._site, {name: {"on": on} for name, on in running.items()}, window, held)
        carriers = [account for account in plant.accounts() if account not in OFFERS]
        for _ in range(PASSES):
            for carrier in carriers:
                self._serve(plant, carrier)
            for name in plant.having(Role.DUMP, WASTE_HEAT):  # it is free, so whatever can use it does
                plant.take_up(name, WASTE_HEAT)
            if all(abs(plant.excess_kw(carrier)) < NEGLIGIBLE for carrier in carriers):
                break
        return plant.finish()

    def _serve(self, plant: Operation, carrier: str) -> None:
        units, storages = self._order[carrier], plant.having(Role.STORAGE, carrier)
        for name in (
            *units,
            *storages,
            *plant.having(Role.DUMP, carrier),
            *plant.having(Role.RENEWABLE, carrier),
        ):
            plant.command(name, {})
        if self._fills_tank and plant.having(Role.COGENERATION, carrier):
            for name in storages:
                plant.command(name, {"charge_kw": LARGEST})
        if any(plant.having(role, carrier) for role in (Role.COGENERATION, Role.RENEWABLE, Role.SUPPLY)):
            plant.adjust(carrier, [Role.COGENERATION, Role.STORAGE])
        else:  # no surplus will ever fill these stores, so they are kept at their level for peaks
            for name in storages:
                level = {"soc": np.array([plant.step[name]["soc"]])}
                gained_kwh = self._site.devices[name].gained_kwh(level, self._whole.of(name))[carrier]
                plant.command(name, {"charge_kw": -gained_kwh / plant.window.step_hours})
        for name in units:
            if plant.excess_kw(carrier) < -NEGLIGIBLE:
                plant.take_up(name, carrier)
        if (
            plant.excess_kw(carrier) > NEGLIGIBLE
        ):  # the last unit's least load is too much: the others give way
            for name in units:
                if self._site.devices[name].role(carrier) != Role.SUPPLY:
                    plant.take_up(name, carrier)
        plant.adjust(carrier, [Role.STORAGE, Role.SUPPLY, Role.DUMP, Role.RENEWABLE])
