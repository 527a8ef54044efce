"""Setpoint tracking: finds devices whose flows do not follow their setpoints, and sets when to retry them.

A deviation counts if it is beyond the tolerance, outlasts the device's lag, and is not one that the plant's
own control is allowed to make. Retries use exponential back-off. The lag counts from when the command
reached the device.

Until the retry, a device that gives less than asked is planned with that output as its cap. One that gives
nothing, or more than asked, is planned as fixed at what it does. Neither assumption is sent to it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel

from daemon.inputs.device_signals import DeviceSignals
from daemon.inputs.excuses import activation_range_kw, offered_share, outages, stand_in_kw
from daemon.inputs.load_surprise import unmet_load_kw
from daemon.inputs.state_of_charge import EnergyCount, is_self_regulating
from ies_model.core.base import LARGEST, Array
from ies_model.core.calendar import HOUR_S, iso
from ies_model.devices.component import Role
from ies_model.devices.energy_storage import FLOWS, EnergyStorage
from ies_model.operation import closes_balance
from ies_model.state import DeviceState

DEBOUNCE_S = 120  # a shorter deviation may be a glitch
SHORT_REST_SHARE = 2 / 3  # of the lag: a burner may rest this long at any time
SLOW_LOGGER_SHARE = 2 / 3  # of a step: a sampling interval this long gives only one reading to judge by
CLEAR_SOC_CHANGE = 3  # in SoC tolerances: a change that a working sensor must show
NOT_COMMANDED = (Role.SUPPLY, Role.RENEWABLE)  # the balance and the weather decide their flows


class Fault(BaseModel):
    """A device's last failure to follow its setpoint. The journal stores it."""

    what: str  # what it did, in words that follow its name in a warning
    until: int  # when it is tried again
    count: int  # failures in a row
    at: int = 0  # when it was found
    caps_kw: dict[str, float] = {}  # by field, if it only gave less than it was asked to


class TrackingDeviation(NamedTuple):
    """A reading that has departed from its setpoint."""

    field: str
    description: str  # follows the field's name in a warning
    is_meter_fault: bool = False  # the device's other readings side with the setpoint
    cap_kw: float | None = None  # what it gives, if that is less than asked but not nothing


def back_off(signals: DeviceSignals, what: str, caps_kw: dict[str, float], last: Fault | None) -> Fault:
    """Record a failure, with a pause that doubles for each one in a row and ends on a step's boundary."""
    settings = signals.settings
    longest_s = settings.supervision.longest_pause_hours * HOUR_S
    count = last.count + 1 if last and signals.now - last.until <= longest_s else 1
    pause_s = min(60 * settings.supervision.first_pause_minutes * 2 ** min(count - 1, 30), longest_s)
    until = settings.step_start(signals.plan_start + pause_s + signals.window.step_s - 1)
    return Fault(what=what, until=until, count=count, at=signals.now, caps_kw=caps_kw)


def follows_again(signals: DeviceSignals, fault: Fault) -> bool:
    """Whether a unit that failed has since held a setpoint that asks more of it than it then gave."""
    unit = signals.device.dispatchable
    if not unit or signals.fresh(unit.load_field) is None:
        return False
    times, values, _ = signals.valid(unit.load_field)
    recent = slice(max(int(np.searchsorted(times, times[-1] - DEBOUNCE_S, side="right")) - 1, 0), None)
    times, values = times[recent], values[recent]
    slack_kw, setpoint_kw = tolerance_kw(signals, unit.load_field), signals.commanded(unit.load_field, times)
    gave_kw = np.nan_to_num(signals.measured(unit.load_field, np.array([fault.at]))[0])
    is_clear = (np.abs(values - setpoint_kw) <= slack_kw) & (
        values > max([gave_kw, *fault.caps_kw.values()]) + slack_kw
    )
    return bool(times[0] > fault.at and is_clear.all())


def judged_fields(signals: DeviceSignals) -> list[str]:
    """The flows that are compared with their setpoints. A dump has none, as it takes what is left over."""
    device = signals.device
    roles = {device.role(carrier) for carrier in signals.settings.carriers}
    if roles & {*NOT_COMMANDED, Role.DUMP}:
        return []
    return [field for field in device.commanded_fields if field in device.metered_fields and field != "on"]


def tolerance_kw(signals: DeviceSignals, field: str) -> float:
    """How far a flow may be from its setpoint, going by the device's rating.

    Where the rating is a series or stands for no limit, the recent setpoints give the scale.
    """
    device = signals.device
    largest_kw = unit.max_kw if (unit := device.dispatchable) else device.rating_kw
    if largest_kw >= 1e-6 * LARGEST:
        setpoints = [command.step.get(signals.name, {}) for command in signals.commands.issued]
        largest_kw = max((setpoint.get(field, 0) for setpoint in setpoints), default=0)
    return signals.tolerance_kw(largest_kw)


def find_deviation(signals: DeviceSignals, soc: float | None, since: int) -> TrackingDeviation | None:
    """The first of a device's flows that is off its setpoint, by the readings after `since`."""
    for field in judged_fields(signals):
        if len(times := _deviating_times(signals, field, soc, since)):
            setpoint_kw = signals.commanded(field, times[-1:])[0]
            last_kw = signals.valid(field).values[-1]
            description = f"is {last_kw:.4g} at {iso(times[-1])}, against a setpoint of {setpoint_kw:.4g}"
            is_weak = tolerance_kw(signals, field) / 2 < last_kw < setpoint_kw
            cap_kw = max(last_kw, unit.min_kw if (unit := signals.device.dispatchable) else 0)
            is_meter_fault = _is_meter_fault(signals, field, times)
            return TrackingDeviation(field, description, is_meter_fault, float(cap_kw) if is_weak else None)
    if (storage := signals.device.storage) and all(signals.fresh(field) is None for field in FLOWS):
        return _frozen_soc(signals, storage, soc, since)
    return None


def _deviating_times(signals: DeviceSignals, field: str, soc: float | None, since: int) -> Array:
    """The times of the latest run of readings that no lag explains. Empty unless the run is long enough."""
    times, values, _ = signals.valid(field)
    if signals.fresh(field) is None:
        return times[:0]
    slack_kw = tolerance_kw(signals, field)
    low_kw, high_kw = signals.commands.setpoint_range(signals.name, field, times, _response_time_s(signals))
    setpoint_kw = signals.commanded(field, times)
    down_kw, up_kw = activation_range_kw(signals, field, times)
    down_kw = down_kw - (1 - offered_share(signals, times)) * np.nan_to_num(setpoint_kw)
    is_outside = (values < low_kw + down_kw - slack_kw) | (values > high_kw + up_kw + slack_kw)
    deviates = is_outside & (times > since) & np.isfinite(setpoint_kw)
    if not deviates[-1]:
        return times[:0]
    is_on_target = (values >= setpoint_kw + down_kw - slack_kw) & (values <= setpoint_kw + up_kw + slack_kw)
    is_fine = is_on_target | _is_allowed(signals, field, times, values > setpoint_kw, soc)
    run: Array = times[deviates & (times > times[is_fine].max(initial=0))]
    is_slow = len(times) < 2 or times[-1] - times[-2] >= SLOW_LOGGER_SHARE * signals.window.step_s
    if not len(run) or (run[-1] - run[0] < DEBOUNCE_S and not is_slow):
        return times[:0]
    is_rest = not is_slow and _may_be_a_rest(signals, times, values - setpoint_kw, is_fine)
    return times[:0] if is_rest else run


def _may_be_a_rest(signals: DeviceSignals, times: Array, excess_kw: Array, is_fine: Array) -> bool:
    """Whether a unit that closes a balance may only be cycling, as a burner does below its minimum load.

    Such a unit is judged by its mean: a short rest is allowed, and so is one that it has made up for before.
    """
    if signals.device.storage or not closes_balance(signals.settings, signals.name):
        return False
    rests_since = int(times[is_fine].max(initial=times[0]))
    if signals.now - rests_since < SHORT_REST_SHARE * signals.lag_s:
        return True
    energy_kws = np.nan_to_num(excess_kw[:-1]) * np.diff(times)
    before = (times[:-1] <= rests_since) & (times[:-1] > rests_since - HOUR_S)
    firing_starts = times[:-1][before & (excess_kw[:-1] < 0)].max(initial=0)
    made_up_kws = energy_kws[before & (times[:-1] > firing_starts)].sum()
    return bool(
        made_up_kws + energy_kws[times[:-1] > rests_since].sum() > 0
        and signals.now - rests_since < 2 * signals.lag_s
    )


def _response_time_s(signals: DeviceSignals) -> float:
    """The lag, plus up to a step for a unit that must ramp."""
    unit = signals.device.dispatchable
    if unit and unit.ramp_kw_per_hour:
        return signals.lag_s + min(HOUR_S * unit.max_kw / unit.ramp_kw_per_hour, signals.window.step_s)
    return signals.lag_s


def _is_allowed(
    signals: DeviceSignals, field: str, times: Array, is_above: Array, soc: float | None
) -> Array:
    """Whether the plant's own control may deviate in this direction at each time.

    A device that closes its carrier's balance, always or in an outage, may do anything but leave the load
    unmet or a battery to stand in. A storage device may step in for a supply at its limit, balance the grid
    exchange, and stop at its SoC limits.
    """
    storage = signals.device.storage
    gives_more = ~is_above if field == "charge_kw" else is_above  # to the site, than its setpoint asks
    slack_kw = tolerance_kw(signals, field)
    allowed = np.zeros(len(times), dtype=bool)
    if carrier := closes_balance(signals.settings, signals.name):
        allowed = gives_more | (_left_to_others_kw(signals, carrier, times) <= slack_kw)
    elif storage:
        allowed = _supplies_at_limit(signals, storage.carrier, times, gives_more, slack_kw)
    for carrier, is_out in outages(signals, times):
        allowed |= is_out & (gives_more | (_left_to_others_kw(signals, carrier, times) <= slack_kw))
    if storage:
        if signals.name in signals.settings.balancing_storages:
            allowed |= _holds_exchange_limit(signals, storage.carrier, times, gives_more, slack_kw)
        may_be_empty, may_be_full = _at_soc_limits(signals, storage, soc)
        allowed |= np.where(gives_more, may_be_full, may_be_empty)
    return allowed


def _left_to_others_kw(signals: DeviceSignals, carrier: str, times: Array) -> Array:
    """The unmet load at each time and, for a unit that makes power, what the batteries give in its place."""
    unmet_kw = unmet_load_kw(signals, carrier, times)
    if carrier != "electricity" or signals.device.storage:
        return unmet_kw
    return np.asarray(np.maximum(unmet_kw, 0) + stand_in_kw(signals, carrier, times))


def _at_soc_limits(signals: DeviceSignals, storage: EnergyStorage, soc: float | None) -> tuple[bool, bool]:
    """Whether the device may be empty, and whether it may be full."""
    if soc is None:
        return True, True
    floor, ceiling = (float(limit[0]) for limit in storage.soc_limits(signals.window))
    slack = signals.tolerances.level_tolerance
    return soc <= floor + slack, soc >= ceiling - slack


def _supplies_at_limit(
    signals: DeviceSignals, carrier: str, times: Array, importing: Array, slack_kw: float
) -> Array:
    """Whether every supply of a carrier is at its import limit or, where not `importing`, its export one."""
    at_limit = np.ones(len(times), dtype=bool)
    for name, supply in signals.settings.supplies(carrier).items():
        meter = signals.of(name)
        net_kw = meter.flow_kw("import_kw", times) - meter.flow_kw("export_kw", times)
        window = signals.window.of(name)
        import_max_kw, export_max_kw = supply.import_limit_kw(window)[0], supply.export_limit_kw(window)[0]
        at_limit &= np.where(
            importing, net_kw >= import_max_kw - slack_kw, net_kw <= slack_kw - export_max_kw
        )
    return at_limit


def _holds_exchange_limit(
    signals: DeviceSignals, carrier: str, times: Array, gives_more: Array, slack_kw: float
) -> Array:
    """Whether a balancing device may be holding the grid exchange at a limit. With no grid meter, it may."""
    (supply,) = map(signals.of, signals.settings.supplies(carrier))
    net_kw = supply.measured("import_kw", times) - np.nan_to_num(supply.measured("export_kw", times))
    is_within = np.where(
        gives_more,
        net_kw < signals.commanded("exchange_max_kw", times) - slack_kw,
        net_kw > signals.commanded("exchange_min_kw", times) + slack_kw,
    )
    # iesd's controller steers a mean, so it may hold the import well below the limit.
    is_steered = signals.settings.balancing_storages[signals.name].regulation == "iesd"
    return np.asarray(~is_within | (gives_more & is_steered))


def _is_meter_fault(signals: DeviceSignals, field: str, times: Array) -> bool:
    """Whether the device's other readings side with the setpoint, against this one meter."""
    if storage := signals.device.storage:
        return _soc_follows_setpoint(signals, storage, times[0])
    at = times[-1:]
    return _other_meters_follow_setpoint(signals, field, at) or _supply_follows_setpoint(signals, field, at)


def _supply_follows_setpoint(signals: DeviceSignals, field: str, at: Array) -> bool:
    """Whether the balance of a carrier that is bought, such as gas, closes clearly better by the setpoint."""
    settings, departure_kw = signals.settings, (signals.commanded(field, at) - signals.measured(field, at))[0]
    for link in signals.device.links(1):
        if link.field == field and link.account in settings.carriers and settings.supplies(link.account):
            imports_kw = [signals.of(name).fresh("import_kw") for name in settings.supplies(link.account)]
            if link.account not in settings.loads and None not in imports_kw:
                by_meter_kw = unmet_load_kw(signals, link.account, at)[0]
                by_setpoint_kw = by_meter_kw - signals.window.now(link.rate) * departure_kw
                return bool(abs(by_setpoint_kw) < abs(by_meter_kw) / 2)
    return False


def _soc_follows_setpoint(signals: DeviceSignals, storage: EnergyStorage, since: int) -> bool:
    """Whether the SoC has moved clearly more as the setpoints say than as the meters do."""
    times, socs, _ = signals.valid("soc")
    times, socs = times[times >= since], socs[times >= since]
    if len(times) < 2:
        return False
    count = EnergyCount(signals, storage, int(times[0]))
    commanded = count.between("commanded", times[0], times[-1])
    metered = count.between("best", times[0], times[-1])
    change = socs[-1] - socs[0]
    can_tell = abs(commanded - metered) > signals.tolerances.level_tolerance / 2
    return bool(can_tell and abs(change - commanded) < abs(change - metered) / 2)


def _other_meters_follow_setpoint(signals: DeviceSignals, field: str, at: Array) -> bool:
    """Whether each other meter of a unit is clearly nearer its setpoint than what this meter implies."""
    measured_kw = signals.measured(field, at)[0]
    free_running = replace(signals.window, device_state=DeviceState(on=True))  # so it may take any load
    implied_kw = signals.device.follow({"on": float(measured_kw > 0), field: measured_kw}, free_running)
    follows = []
    for other in {*signals.device.metered_fields} - {field, "on"}:
        if not np.isnan(other_kw := signals.measured(other, at)[0]):
            error_kw = abs(other_kw - signals.commanded(other, at)[0])
            follows.append(error_kw < abs(other_kw - implied_kw[other]) / 2)
    return bool(follows) and all(follows)


def _frozen_soc(
    signals: DeviceSignals, storage: EnergyStorage, soc: float | None, since: int
) -> TrackingDeviation | None:
    """The deviation of an unmetered storage device whose SoC stands still under setpoints that move it.

    An idle device cannot be told from a stuck sensor then. In either case the device must rest.
    """
    if signals.fresh("soc") is None or is_self_regulating(signals, storage):
        return None
    readings = signals.valid("soc")
    times, socs, _ = readings
    start = max(readings.last_change_time, since)
    commanded = EnergyCount(signals, storage, start).between("commanded", start, max(times[-1], start))
    if abs(commanded) < CLEAR_SOC_CHANGE * signals.tolerances.level_tolerance:
        return None
    may_be_empty, may_be_full = _at_soc_limits(signals, storage, soc)
    is_at_limit = may_be_full if commanded > 0 else may_be_empty
    if is_at_limit:
        return None
    return TrackingDeviation(
        "soc",
        f"has stood at {socs[-1]:g} since {iso(start)}, against setpoints that move it by {commanded:+.2f}",
    )
