"""Whether a device does as it is told."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel

from daemon.inputs.device_signals import DeviceSignals
from daemon.inputs.state_of_charge import Movement, is_free
from ies_model.core.base import LARGEST, Array
from ies_model.core.calendar import HOUR_S, iso
from ies_model.core.window import Window
from ies_model.devices.component import Role, load_name
from ies_model.devices.energy_storage import FLOWS, EnergyStorage
from ies_model.operation import closes_balance
from ies_model.state import DeviceState

LASTING_S = 120  # a shorter departure may be a glitch
SLOW_BEAT = 2 / 3  # of a step: a logger this slow gives only one reading to judge by
SURE_LOAD_SHARE = 0.5  # of its forecast: what a load that has no meter is taken to be at least
CLEAR_MOVE = 3  # level tolerances
NOT_COMMANDED = (Role.SUPPLY, Role.RENEWABLE)  # the balance and the weather decide their flows


class Fault(BaseModel):
    what: str
    until: int  # when it is tried again
    count: int  # failures in a row


class Departure(NamedTuple):
    field: str
    what: str
    is_the_meters: bool = False  # the device's other readings side with the setpoint


def paused(signals: DeviceSignals, what: str, last: Fault | None) -> Fault:
    settings, step_s = signals.settings, signals.window.step_s
    longest_s = settings.supervision.longest_pause_hours * HOUR_S
    count = last.count + 1 if last and signals.now - last.until <= longest_s else 1
    pause_s = min(60 * settings.supervision.first_pause_minutes * 2 ** min(count - 1, 30), longest_s)
    return Fault(what=what, until=settings.step_start(signals.plan_start + pause_s + step_s - 1), count=count)


def judged_fields(signals: DeviceSignals) -> list[str]:
    """None of a dump's, since it takes whatever is left over."""
    device = signals.device
    roles = {device.role(carrier) for carrier in signals.settings.carriers}
    if roles & {*NOT_COMMANDED, Role.DUMP}:
        return []
    return [field for field in device.commanded_fields if field in device.metered_fields and field != "on"]


def tolerance_kw(signals: DeviceSignals, field: str) -> float:
    """Where the rating is a series or stands for no limit, the recent setpoints give the scale."""
    device = signals.device
    largest_kw = unit.max_kw if (unit := device.dispatchable) else device.rating_kw
    if largest_kw >= 1e-6 * LARGEST:
        largest_kw = max(
            (own.step.get(signals.name, {}).get(field, 0) for own in signals.commands.issued), default=0
        )
    return signals.tolerance_kw(largest_kw)


def departure(signals: DeviceSignals, soc: float | None, since: int) -> Departure | None:
    """How its flows have lately departed from their setpoints, by the readings after `since`."""
    for field in judged_fields(signals):
        if len(times := _departing(signals, field, soc, since)):
            told_kw, last_kw = signals.commanded(field, times[-1:])[0], signals.valid(field).values[-1]
            what = f"is {last_kw:.4g} at {iso(times[-1])}, against a setpoint of {told_kw:.4g}"
            return Departure(field, what, _others_obey(signals, field, times))
    if (storage := signals.device.storage) and all(signals.fresh(field) is None for field in FLOWS):
        return _stands_still(signals, storage, soc, since)
    return None


def _departing(signals: DeviceSignals, field: str, soc: float | None, since: int) -> Array:
    """The readings since it last matched its setpoint that no lag explains, if they are enough."""
    times, values, _ = signals.valid(field)
    if signals.fresh(field) is None:
        return times[:0]
    slack_kw = tolerance_kw(signals, field)
    low_kw, high_kw = signals.commands.span(signals.name, field, times, _lag_s(signals))
    told_kw = signals.commanded(field, times)
    is_off = (
        ((values < low_kw - slack_kw) | (values > high_kw + slack_kw))
        & (times > since)
        & np.isfinite(told_kw)
    )
    if not is_off[-1]:
        return times[:0]
    is_fine = (np.abs(values - told_kw) <= slack_kw) | _is_excused(
        signals, field, times, values > told_kw, soc
    )
    run: Array = times[is_off & (times > times[is_fine].max(initial=0))]
    is_slow = len(times) < 2 or times[-1] - times[-2] >= SLOW_BEAT * signals.window.step_s
    return run if len(run) and (run[-1] - run[0] >= LASTING_S or is_slow) else times[:0]


def _lag_s(signals: DeviceSignals) -> float:
    unit = signals.device.dispatchable
    if unit and unit.ramp_kw_per_hour:
        return signals.lag_s + min(HOUR_S * unit.max_kw / unit.ramp_kw_per_hour, signals.window.step_s)
    return signals.lag_s


def _is_excused(
    signals: DeviceSignals, field: str, times: Array, is_above: Array, soc: float | None
) -> Array:
    """A plant may depart from a setpoint to close a balance, and a store stops at the ends of its band."""
    storage, gives_more = signals.device.storage, is_above != (field == "charge_kw")
    excused = np.zeros(len(times), dtype=bool)
    if carrier := closes_balance(signals.settings, signals.name):
        excused = gives_more | (_unmet_kw(signals, carrier, times) <= tolerance_kw(signals, field))
    elif storage:
        excused = _supplies_are_spent(
            signals, storage.carrier, times, gives_more, tolerance_kw(signals, field)
        )
    if storage and signals.name in signals.settings.balancing_storages:
        excused |= _holds_an_edge(signals, storage.carrier, times, gives_more, tolerance_kw(signals, field))
    if storage:
        excused |= np.where(gives_more, *_at_ends(signals, storage, soc)[::-1])
    return excused


def _at_ends(signals: DeviceSignals, storage: EnergyStorage, soc: float | None) -> tuple[bool, bool]:
    """Whether it may be empty, and whether it may be full."""
    if soc is None:
        return True, True
    floor, ceiling = (float(end[0]) for end in storage.soc_limits(signals.window))
    slack = signals.tolerances.level_tolerance
    return soc <= floor + slack, soc >= ceiling - slack


def _unmet_kw(signals: DeviceSignals, carrier: str, times: Array) -> Array:
    load = signals.of(load_name(carrier))
    measured_kw = load.measured("demand_kw", times)
    unmet_kw = np.where(
        np.isnan(measured_kw), SURE_LOAD_SHARE * load.commanded("demand_kw", times), measured_kw
    )
    for name, device in signals.settings.devices.items():
        for link in (link for link in device.links(1) if link.account == carrier):
            unmet_kw -= signals.window.now(link.rate) * signals.of(name).flow_kw(link.field, times)
    return np.nan_to_num(unmet_kw)


def _supplies_are_spent(
    signals: DeviceSignals, carrier: str, times: Array, importing: Array, slack_kw: float
) -> Array:
    spent = np.ones(len(times), dtype=bool)
    for name, supply in signals.settings.supplies(carrier).items():
        meter, window = signals.of(name), signals.window.of(name)
        net_kw = meter.flow_kw("import_kw", times) - meter.flow_kw("export_kw", times)
        most_in_kw, most_out_kw = supply.import_limit_kw(window)[0], supply.export_limit_kw(window)[0]
        spent &= np.where(importing, net_kw >= most_in_kw - slack_kw, net_kw <= slack_kw - most_out_kw)
    return spent


def _holds_an_edge(
    signals: DeviceSignals, carrier: str, times: Array, gives_more: Array, slack_kw: float
) -> Array:
    """Where the supply has no meter, nothing says that it does not."""
    (supply,) = map(signals.of, signals.settings.supplies(carrier))
    net_kw = supply.measured("import_kw", times) - np.nan_to_num(supply.measured("export_kw", times))
    is_within = np.where(
        gives_more,
        net_kw < signals.commanded("exchange_max_kw", times) - slack_kw,
        net_kw > signals.commanded("exchange_min_kw", times) + slack_kw,
    )
    # The service steers a mean, so it may hold the import well below an edge.
    is_steered = signals.settings.balancing_storages[signals.name].regulation == "iesd"
    return np.asarray(~is_within | (gives_more & is_steered))


def _others_obey(signals: DeviceSignals, field: str, times: Array) -> bool:
    """Whether a store's level, or all of a unit's other meters, side with the setpoint."""
    if storage := signals.device.storage:
        read_at, levels, _ = signals.valid("soc")
        read_at, levels = read_at[read_at >= times[0]], levels[read_at >= times[0]]
        if len(read_at) < 2:
            return False
        movement = Movement(signals, storage, int(read_at[0]))
        told, metered = (movement.between(what, read_at[0], read_at[-1]) for what in ("told", "best"))
        risen = levels[-1] - levels[0]
        return bool(
            abs(told - metered) > signals.tolerances.level_tolerance / 2
            and abs(risen - told) < abs(risen - metered) / 2
        )
    at, nearer = times[-1:], []
    measured_kw = signals.measured(field, at)[0]
    implied = signals.device.follow({"on": float(measured_kw > 0), field: measured_kw}, _running(signals))
    for other in {*signals.device.metered_fields} - {field, "on"}:
        if not np.isnan(own_kw := signals.measured(other, at)[0]):
            nearer.append(abs(own_kw - signals.commanded(other, at)[0]) < abs(own_kw - implied[other]) / 2)
    return bool(nearer) and all(nearer)


def _running(signals: DeviceSignals) -> Window:
    """The window as a unit sees it that is free to take any load."""
    return replace(signals.window, device_state=DeviceState(on=True))


def _stands_still(
    signals: DeviceSignals, storage: EnergyStorage, soc: float | None, since: int
) -> Departure | None:
    """Without meters, a store that does nothing cannot be told from a stuck sensor. Both must rest."""
    times, levels, _ = signals.valid("soc")
    if signals.fresh("soc") is None or is_free(signals, storage):
        return None
    first = max(int(times[np.flatnonzero(np.diff(levels, prepend=np.nan))[-1]]), since)
    told = Movement(signals, storage, first).between("told", first, max(times[-1], first))
    if (
        abs(told) < CLEAR_MOVE * signals.tolerances.level_tolerance
        or _at_ends(signals, storage, soc)[told > 0]
    ):
        return None
    return Departure(
        "soc",
        f"has stood at {levels[-1]:g} since {iso(first)}, against setpoints that move it by {told:+.2f}",
    )
