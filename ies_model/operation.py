"""One step of the plant without the solver: how it follows setpoints, and the rule-based fallback.

Both let devices take up each carrier's imbalance in a fixed merit order, by their `Role`.
An unknown series is NaN here, and so is every flow that depends on it.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ies_model.core.base import NEGLIGIBLE, Fields, StepFields
from ies_model.core.window import Window
from ies_model.devices.balancing import ExchangeLimits, balancing_kw
from ies_model.devices.component import OFFERS, Role, load_name
from ies_model.repair import Step as Step
from ies_model.repair import imbalance_kw, soc_limits_ahead, within_rules
from ies_model.site import Site
from ies_model.state import State

PASSES = 4  # balancing one carrier can unbalance another; real plants settle in two


def step_of(fields: Mapping[str, Mapping[str, Sequence[float]] | Fields], index: int) -> Step:
    """One step of each component's fields."""
    return {
        name: {field: float(values[index]) for field, values in arrays.items()}
        for name, arrays in fields.items()
    }


def as_fields(steps: Sequence[Step]) -> dict[str, Fields]:
    """Joins steps into an array for each field. The inverse of `step_of`."""
    return {
        name: {field: np.array([step[name][field] for step in steps]) for field in fields}
        for name, fields in steps[0].items()
    }


def state_after(site: Site, step: Step, window: Window) -> State:
    """The window's state with the devices moved on by its first step. Positions stay as they are."""
    devices = {}
    for name, component in site.components.items():
        view = window.of(name)
        devices[name] = view.device_state.model_copy(update=component.state_after(step[name], view))
    return window.state.model_copy(update={"devices": devices})


class Operation:
    """One step of the plant while it is being balanced without the solver.

    It starts from what the devices make of their setpoints in the window's first step. A caller then moves
    devices with `command`, `adjust` and `take_up`, and calls `finish` for the flows.
    """

    def __init__(
        self, site: Site, setpoints: Mapping[str, StepFields], window: Window, fixed: Step | None = None
    ) -> None:
        """Devices in `fixed` keep to those setpoints, whatever the balances ask of them. So do stuck ones."""
        self.site, self.window = site, window
        self.step: Step = {name: {} for name in site.components}
        # By account, what each component puts into it.
        self._flows_kw: dict[str, dict[str, float]] = {account: {} for account in (*OFFERS, *site.carriers)}
        self._rates: dict[str, list[tuple[str, str, float]]] = {}  # by component: account, field and rate
        self._fixed: Step = dict(fixed or {})
        for name, component in site.components.items():
            links = [link for link in component.links(window.step_hours) if link.account in self._flows_kw]
            self._rates[name] = [
                (account, field, window.of(name).now(rate)) for account, field, rate in links
            ]
            # A stuck device keeps its pinned flows, and rests once something has stopped it (NaN).
            if pinned := step_of({name: component.pinned(window.of(name))}, 0)[name]:
                self._fixed[name] = {} if np.isnan(sum(pinned.values())) else {"on": 1.0, **pinned}
        # Of devices that exclude each other, one that is fixed or running is commanded first, and so wins.
        for name in sorted(
            site.components, key=lambda name: (name not in self._fixed, not window.of(name).device_state.on)
        ):
            self.command(name, setpoints.get(name, {}))

    def _seen_by(self, name: str) -> Window:
        """A device's view of the window. It is out of service there while a device that excludes it works."""
        view = self.window.of(name)
        for rule in self.site.exclusions.values():
            others = [other for other in rule.devices if other != name and self.step[other]]
            if name in rule.devices and any(
                self.site.devices[other].works(self.step[other]) for other in others
            ):
                return replace(view, device_state=view.device_state.model_copy(update={"in_service": False}))
        return view

    def command(self, name: str, setpoint: StepFields) -> None:
        """Gives a device a setpoint, which it follows as far as its limits allow."""
        setpoint = self._fixed.get(name, setpoint)
        self._set(name, self.site.components[name].follow(setpoint, self._seen_by(name)))

    def _set(self, name: str, fields: StepFields) -> None:
        component, view = self.site.components[name], self.window.of(name)
        if beyond := {key: float(kw[0]) for key, kw in component.caps(view).items() if fields[key] > kw[0]}:
            fields = component.follow({"on": 1.0, **beyond}, view)
        self.step[name] = fields
        for account, _, _ in self._rates[name]:
            self._flows_kw[account][name] = 0.0
        for account, field, rate in self._rates[name]:
            if fields[field]:  # no flow adds nothing, even at an unknown rate
                self._flows_kw[account][name] += rate * fields[field]

    def excess_kw(self, account: str) -> float:
        """An account's imbalance: what goes into it, less what is taken out."""
        return sum(self._flows_kw[account].values())

    def having(self, role: Role, account: str) -> list[str]:
        """The devices that have this role in an account."""
        return [name for name, device in self.site.devices.items() if device.role(account) == role]

    def adjust(self, account: str, roles: Iterable[Role]) -> None:
        """Lets the devices of each role in turn take up what is left of an account's imbalance."""
        for name in (name for role in roles for name in self.having(role, account)):
            excess_kw = self.excess_kw(account)
            if abs(excess_kw) < 1e-9 or (account in OFFERS and excess_kw > 0):
                return
            self.take_up(name, account)

    def take_up(self, name: str, account: str) -> None:
        """Lets one device take up as much of an account's imbalance as it can."""
        if name in self._fixed:
            return
        wanted_kw = self._flows_kw[account][name] - self.excess_kw(account)
        device = self.site.devices[name]
        self._set(name, device.deliver(account, wanted_kw, self.step[name], self._seen_by(name)))

    def balance_in_real_time(self, carrier: str, setpoints: Mapping[str, StepFields]) -> None:
        """Lets each storage device keep its setpoint's exchange limits, before a supply takes the rest."""
        supplies = self.having(Role.SUPPLY, carrier)
        for name in self.having(Role.STORAGE, carrier):
            storage = self.site.devices[name].storage
            setpoint = setpoints.get(name, {})
            if storage and (limits := ExchangeLimits.of(setpoint)):
                view = self.window.of(name)
                supplied_kw = sum(self._flows_kw[carrier][source] for source in (name, *supplies))
                net_load_kw = supplied_kw - self.excess_kw(carrier)
                stock = storage.stock(storage.start_soc(view), view.hours[0])
                planned_kw = setpoint["discharge_kw"] - setpoint["charge_kw"]
                net_kw = balancing_kw(planned_kw, limits, net_load_kw, stock)
                self.command(name, {"discharge_kw": max(net_kw, 0), "charge_kw": max(-net_kw, 0)})

    def idle(self, account: str, roles: Iterable[Role]) -> None:
        """Takes the devices of these roles down to their minimum load, without switching any off."""
        for name in (name for role in roles for name in self.having(role, account)):
            self.command(name, {"on": self.step[name].get("on", 0.0)})

    def accounts(self) -> list[str]:
        """The carriers and offers, in the order in which to balance them.

        Carriers that are made on site come first, since making them draws on those that are bought.
        """
        return [
            *sorted(self.site.carriers, key=lambda carrier: bool(self.having(Role.SUPPLY, carrier))),
            *OFFERS,
        ]

    def finish(self) -> Step:
        """Returns the step, with what could not be balanced as shortfall or surplus."""
        for carrier in self.site.carriers:
            excess_kw = self.excess_kw(carrier)
            excess_kw = 0.0 if abs(excess_kw) < NEGLIGIBLE else excess_kw
            slack = {
                "shortfall_kw": float(np.maximum(-excess_kw, 0)),
                "surplus_kw": float(np.maximum(excess_kw, 0)),
            }
            self.step[load_name(carrier)] = self.step[load_name(carrier)] | slack
        return dict(self.step)


def run_plant(
    site: Site, setpoints: Mapping[str, StepFields], window: Window, *, keeps_reserves: bool = False
) -> Step:
    """Simulates what the plant does with setpoints, in a window that holds the true loads and weather.

    A supply closes its carrier's balance. Without one in service, the storage devices and then the boilers
    do; without boilers, the converters and gensets; and last the running CHPs and the units that cover a
    failure. Everything else follows its setpoint, with its exchange limits if it has any, unless that would
    break a limit across devices.
    """
    balance = partial(_with_balances_closed, site, setpoints, window)
    return within_rules(site, window, balance, keeps_reserves=keeps_reserves)


def _with_balances_closed(
    site: Site, setpoints: Mapping[str, StepFields], window: Window, fixed: Step
) -> Step:
    """The step from these setpoints, with every balance closed as far as it can be."""
    plant = Operation(site, setpoints, window, fixed)
    for pass_index in range(PASSES):
        before = dict(plant.step)
        for account in plant.accounts():
            if account in OFFERS:
                plant.adjust(account, [Role.DUMP])
            elif pass_index == 0 or abs(plant.excess_kw(account)) > NEGLIGIBLE:
                plant.balance_in_real_time(account, setpoints)
                _close_carrier(plant, account)
        if plant.step == before:
            break
    return plant.finish()


def closers(site: Site, carrier: str) -> list[str]:
    """The devices that close a carrier's balance in `run_plant` while it has no supply, in their order."""
    roles = {name: device.role(carrier) for name, device in site.devices.items()}
    maker = Role.BACKUP if Role.BACKUP in roles.values() else Role.CONVERTER
    names = [name for wanted in (Role.STORAGE, maker) for name, role in roles.items() if role == wanted]
    if carrier == "electricity":
        names += [name for name, device in site.devices.items() if device.cogeneration and not roles[name]]
    return list(dict.fromkeys([*names, *_covering_units(site, carrier)]))


def _covering_units(site: Site, carrier: str) -> list[str]:
    """The units that a reserve counts on to take over from a device that fails."""
    reserves = [
        reserve for reserve in site.reserves.values() if reserve.carrier == carrier and reserve.covers
    ]
    return [name for reserve in reserves for name in reserve.holders if site.devices[name].dispatchable]


def closes_balance(site: Site, name: str) -> str | None:
    """The carrier, if any, that has no supply at all and whose balance this device closes."""
    unsupplied = (carrier for carrier in site.carriers if not site.supplies(carrier))
    return next((carrier for carrier in unsupplied if name in closers(site, carrier)), None)


def _close_carrier(plant: Operation, carrier: str) -> None:
    """Closes one carrier's balance, in the order that `run_plant` describes."""
    if not plant.site.is_islanded(carrier, plant.window):
        plant.adjust(carrier, [Role.SUPPLY, Role.STORAGE, Role.DUMP, Role.RENEWABLE])
        return
    maker = Role.BACKUP if plant.having(Role.BACKUP, carrier) else Role.CONVERTER
    plant.idle(carrier, [Role.BACKUP, Role.DUMP])
    plant.adjust(carrier, [Role.STORAGE, maker, Role.STORAGE, Role.DUMP, Role.RENEWABLE])
    _follow_island_with_chps(plant, carrier)
    for name in _covering_units(plant.site, carrier):
        if plant.excess_kw(carrier) < -NEGLIGIBLE:
            plant.take_up(name, carrier)


def _follow_island_with_chps(plant: Operation, carrier: str) -> None:
    """Lets the running CHPs take up the electricity that nothing else on an island can."""
    if carrier == "electricity" and plant.site.is_islanded(carrier, plant.window):
        for name, device in plant.site.devices.items():
            if device.cogeneration and abs(plant.excess_kw(carrier)) > NEGLIGIBLE:
                plant.take_up(name, carrier)


def rule_based_step(site: Site, window: Window, *, keeps_reserves: bool = True) -> Step:
    """The rule-based fallback: the window's first step, with storage idle and demand followed.

    A CHP keeps its status unless switching it, where its minimum times allow, is what balances the heat. On
    an island it is not stopped in favour of a genset that has yet to start. A storage device works only to
    keep a limit or a reserve, to carry an island that the units cannot, or to be in time for SoC limits that
    move within the window.
    """
    soc_limits = {name: (low[0], high[0]) for name, (low, high) in soc_limits_ahead(site, window).items()}
    first = window.step(0, window.state)
    return within_rules(
        site, first, partial(_with_best_commitment, site, first), soc_limits, keeps_reserves=keeps_reserves
    )


def _with_best_commitment(site: Site, window: Window, fixed: Step) -> Step:
    """Follows demand with each CHP as it is and switched, and keeps whichever leaves less imbalance."""
    running = {name: float(window.of(name).device_state.on) for name in site.devices}
    best = _follow_demand(site, running, window, fixed)
    for name, device in site.devices.items():
        if any(device.role(carrier) == Role.COGENERATION for carrier in site.carriers):
            switched = running | {name: 1 - running[name]}
            other = _follow_demand(site, switched, window, fixed)
            is_better = imbalance_kw(other) < imbalance_kw(best) - NEGLIGIBLE
            if is_better and not _stakes_island_on_a_start(site, window, best, other):
                running, best = switched, other
    return best


def _stakes_island_on_a_start(site: Site, window: Window, step: Step, other: Step) -> bool:
    """Whether `other` moves an island's load to a genset that may not start, only to shed surplus heat."""
    if "electricity" not in site.carriers or not site.is_islanded("electricity", window):
        return False
    slacks = [(load_name(carrier), "shortfall_kw") for carrier in site.carriers]
    slacks.append((load_name("electricity"), "surplus_kw"))
    if any(other[load][slack] < step[load][slack] - NEGLIGIBLE for load, slack in slacks):
        return False
    return any(
        other[name][unit.load_field] > step[name][unit.load_field] + NEGLIGIBLE
        for name, device in site.devices.items()
        if (unit := device.dispatchable) and device.role("electricity") == Role.CONVERTER
        if device.switches and not window.of(name).device_state.on
    )


def _follow_demand(site: Site, running: dict[str, float], window: Window, fixed: Step) -> Step:
    """The step in which the units follow demand, starting from this on/off status.

    Balancing one carrier can unbalance another, so it takes several passes. The CHPs lead in the first two.
    After that they only give way, or one with two heat outputs would never settle.
    """
    plant = Operation(site, {name: {"on": on} for name, on in running.items()}, window, fixed)
    carriers = [account for account in plant.accounts() if account not in OFFERS]
    if not site.is_islanded("electricity", window):  # a genset runs only for what the grid cannot give
        for name in plant.having(Role.CONVERTER, "electricity"):
            plant.command(name, {})
    for carrier in carriers * 2:
        _follow_carrier(plant, carrier, [Role.COGENERATION, Role.CONVERTER, Role.BACKUP])
    best = latest = plant.finish()
    for _ in range(2 * PASSES):
        if imbalance_kw(latest) < NEGLIGIBLE:
            break
        for carrier in carriers:
            _follow_carrier(plant, carrier, [Role.CONVERTER, Role.BACKUP])
            _turn_chps_down(plant, carrier)
        before, latest = latest, plant.finish()
        if imbalance_kw(latest) < imbalance_kw(best) - NEGLIGIBLE / 10:
            best = latest
        if latest == before:
            break
    return best


def _follow_carrier(plant: Operation, carrier: str, makers: list[Role]) -> None:
    """Balances one carrier with its supply, then with the units of these roles, and then with the rest."""
    if plant.having(Role.SUPPLY, carrier):
        plant.adjust(carrier, [Role.SUPPLY])
        if np.isnan(plant.excess_kw(carrier)):
            return
    plant.adjust(carrier, makers)
    for name in plant.having(Role.BACKUP, carrier) + plant.having(Role.CONVERTER, carrier):
        if plant.excess_kw(carrier) > NEGLIGIBLE:  # a minimum load gives more than is wanted
            _stop_if_unneeded(plant, name, carrier)
    if not np.isnan(plant.excess_kw(carrier)):
        if carrier == "electricity" and plant.site.is_islanded(carrier, plant.window):
            plant.adjust(carrier, [Role.STORAGE])
        plant.adjust(carrier, [Role.DUMP, Role.RENEWABLE])
        _follow_island_with_chps(plant, carrier)


def _turn_chps_down(plant: Operation, carrier: str) -> None:
    """Lets the running CHPs give less of a heat that has nowhere to go."""
    for name, device in plant.site.devices.items():
        gives_heat = device.cogeneration and carrier != "electricity" and device.most_given_kw(carrier)
        if gives_heat and plant.excess_kw(carrier) > NEGLIGIBLE:
            plant.take_up(name, carrier)


def _stop_if_unneeded(plant: Operation, name: str, carrier: str) -> None:
    """Stops a unit, unless that leaves the carrier short."""
    before = plant.step[name]
    plant.command(name, {})
    if plant.excess_kw(carrier) < -NEGLIGIBLE:
        plant.command(name, before)
