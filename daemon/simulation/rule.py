"""Rule-based control, as such plants run without an optimiser. It sees the true loads at once, and no price.

A CHP is heat-led: it follows the load, and the tank takes what its minimum load leaves over. Then the tank
discharges, and then the other units run in merit order. A battery keeps surplus power for self-consumption.
The rule keeps the site's limits, and meets SoC limits that move at the last possible moment.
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

MeritOrder = dict[str, list[str]]  # for each carrier, its supplies and units in their order of use


def merit_orders(site: Site, carrier_values: CarrierValues) -> list[MeritOrder]:
    """The merit orders to try, each with the lowest mean cost first.

    A CHP's heat may count as free, which favours an absorption chiller, or at its price. A plant would be set
    up in the better way, so both are tried where they differ.
    """
    free_heat = {
        carrier: 0 * carrier_values.prices[carrier]
        for carrier in site.carriers
        if _is_cogenerated(site, carrier)
    }
    orders: list[MeritOrder] = []
    for prices in (carrier_values.prices, carrier_values.prices | free_heat):
        order = {
            carrier: [
                source.name
                for source in sorted(sources, key=lambda source: carrier_values.cost(source, prices).mean())
                if source.role != Role.COGENERATION
            ]
            for carrier, sources in carrier_values.sources.items()
        }
        if order not in orders:
            orders.append(order)
    return orders


def _is_cogenerated(site: Site, carrier: str) -> bool:
    return any(device.role(carrier) == Role.COGENERATION for device in site.devices.values())


def has_tank_to_fill(site: Site) -> bool:
    """Whether the site has storage for a carrier that a CHP cogenerates."""
    stored = [
        carrier
        for carrier in site.carriers
        for device in site.devices.values()
        if device.role(carrier) == Role.STORAGE
    ]
    return any(_is_cogenerated(site, carrier) for carrier in stored)


def run_rule(
    site: Site, window: Window, order: MeritOrder, progress: Progress, *, fills_tank: bool = False
) -> dict[str, Fields]:
    """Run the plant under the rule, and return each component's fields.

    With `fills_tank`, a running CHP gives all that the load and the tank can take.
    """
    rule = _Rule(site, window, order, fills_tank)
    limits_ahead = soc_limits_ahead(site, window)
    state = window.state
    done = []
    for index in progress(range(window.steps), "Running the rule"):
        now = window.step(index, state)
        soc_limits = {name: (low[index], high[index]) for name, (low, high) in limits_ahead.items()}
        done.append(within_rules(site, now, partial(rule.step, now), soc_limits))
        state = state_after(site, done[-1], now)
    return as_fields(done)


class _Rule:
    """Decides one step at a time: first which CHPs run, and then the dispatch of everything else."""

    def __init__(self, site: Site, span: Window, order: MeritOrder, fills_tank: bool) -> None:
        self._site, self._span, self._order, self._fills_tank = site, span, order, fills_tank
        self._chps = {
            name: carrier
            for name, device in site.devices.items()
            for carrier in site.carriers
            if device.role(carrier) == Role.COGENERATION
        }

    def step(self, window: Window, held: Step) -> Step:
        """Decide a step. The devices in `held` keep the setpoints given there.

        A running CHP goes on until its output has nowhere to go. One that is off starts when the tank no
        longer covers the load.
        """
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
            # A start that is needed must waste no more. Any other switch must waste less.
            margin_kw = NEGLIGIBLE if is_needed else -NEGLIGIBLE
            if self._waste_kw(other, carrier, window) < waste_kw + margin_kw:
                running, best = switched, other
        return best

    def _flow_kw(self, step: Step, names: list[str], carrier: str, window: Window) -> float:
        return sum(self._site.devices[name].flow_kw(carrier, step[name], window) for name in names)

    def _waste_kw(self, step: Step, carrier: str, window: Window) -> float:
        """The step's imbalance plus what is dumped, since a heat-led CHP does not run against a cooler."""
        dumps = [name for name, device in self._site.devices.items() if device.role(carrier) == Role.DUMP]
        return imbalance_kw(step) - self._flow_kw(step, dumps, carrier, window)

    def _balanced(self, running: dict[str, float], window: Window, held: Step) -> Step:
        """Dispatch all carriers with these CHPs on or off, in several passes since the carriers interact."""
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
        """Balance one carrier from scratch: CHP, storage, then the units in merit order."""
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
        else:  # no surplus will ever fill this storage, so it is kept at its first SoC for peaks
            for name in storages:
                fields = {"soc": np.array([plant.step[name]["soc"]])}
                gained_kwh = self._site.devices[name].gained_kwh(fields, self._span.of(name))[carrier]
                plant.command(name, {"charge_kw": -gained_kwh / plant.window.step_hours})
        for name in units:
            if plant.excess_kw(carrier) < -NEGLIGIBLE:
                plant.take_up(name, carrier)
        # If the last unit's minimum load is too much, the others give way.
        if plant.excess_kw(carrier) > NEGLIGIBLE:
            for name in units:
                if self._site.devices[name].role(carrier) != Role.SUPPLY:
                    plant.take_up(name, carrier)
        plant.adjust(carrier, [Role.STORAGE, Role.SUPPLY, Role.DUMP, Role.RENEWABLE])
