"""When a device has to leave its setpoint: to carry an island, for a reserve, or for want of input."""

from collections.abc import Iterator

import numpy as np

from daemon.inputs.device_signals import DeviceSignals
from daemon.inputs.load_surprise import UNMET_TOLERANCE, served_kw
from ies_model.core.base import Array
from ies_model.devices.component import ACTIVATION, OFFERS, load_name
from ies_model.operation import closers, closes_balance

LINGERS_S = 120  # readings of one moment may be stamped this far apart


def outages(signals: DeviceSignals, times: Array) -> Iterator[tuple[str, Array]]:
    """Each carrier that this device must balance while its supplies are out, and at which times they are."""
    settings = signals.settings
    for carrier in dict.fromkeys(supply.carrier for supply in settings.connections.values()):
        is_out = signals.is_islanded(carrier, times)
        if is_out.any() and signals.name in closers(settings, carrier):
            yield carrier, is_out


def activation_range_kw(signals: DeviceSignals, field: str, times: Array) -> tuple[Array, Array]:
    """How far an activation around each time may have moved a flow down (at most 0) and up (at least 0)."""
    unknown_kw = np.where(np.isnan(signals.activation.at(signals.observation, times)), np.inf, 0)
    reported_at, activations_kw, _ = signals.valid(ACTIVATION)
    if not activations_kw.any():
        return -unknown_kw, unknown_kw
    holds_until = np.append(reported_at[1:], reported_at[-1] + signals.max_age_s)
    is_changed = np.append(True, np.diff(activations_kw) != 0)
    starts, ends = reported_at[is_changed], holds_until[np.roll(is_changed, -1)]
    is_near = (starts <= times[:, None] + LINGERS_S) & (ends > times[:, None] - LINGERS_S)
    moves_kw = is_near * activations_kw[is_changed] * _field_per_activation(signals, field)
    return moves_kw.min(axis=1, initial=0) - unknown_kw, moves_kw.max(axis=1, initial=0) + unknown_kw


def _field_per_activation(signals: DeviceSignals, field: str) -> float:
    """How much a commanded flow changes with each kW of activation, on its first reserve's carrier."""
    device, unit = signals.device, signals.device.dispatchable
    if not unit:
        return -1.0 if field == "charge_kw" else 1.0
    claims = signals.settings.held_reserves.claims
    carrier = next(claim.carrier for claim in claims if claim.device == signals.name)
    points = device.flow_range_kw(carrier, signals.window.of(signals.name))
    span_kw = np.nan_to_num(points[1][0] - points[0][0])
    size = (unit.max_kw - unit.min_kw) / span_kw if span_kw else 1.0
    return float(-size if carrier == device.input_carrier else size)


def offered_share(signals: DeviceSignals, times: Array) -> Array:
    """For a device that runs on the heat of others, the share of its planned input that they offered.

    A boiler follows its load, so its waste heat may be less than was planned. It is 1 for any other device.
    """
    share = np.ones(len(times))
    for account, field, rate in signals.device.links(1):
        if account in OFFERS and (rate_now := signals.window.now(rate)) < 0:
            offered_kw = served_kw(signals, account, times, without=[signals.name])
            planned_kw = -rate_now * np.nan_to_num(signals.commanded(field, times))
            is_short = planned_kw > np.maximum(offered_kw, 0)
            share[is_short] = np.minimum(share[is_short], offered_kw[is_short] / planned_kw[is_short])
    return np.maximum(share, 0)


def was_driven(signals: DeviceSignals, within_s: float) -> bool:
    """Whether an outage or an activation may have moved the device within the last seconds."""
    times = np.linspace(signals.now - within_s, signals.now, int(within_s // 60) + 2)
    return _may_have_been_activated(signals, times[0]) or any(outages(signals, times))


def _may_have_been_activated(signals: DeviceSignals, since: float) -> bool:
    reported_at, activations_kw, _ = signals.valid(ACTIVATION)
    first = max(int(np.searchsorted(reported_at, since, side="right")) - 1, 0)
    return bool(activations_kw[first:].any()) or signals.activation.is_lost(signals.observation)


def may_have_switched_itself(signals: DeviceSignals, *, is_on: bool) -> bool:
    """Whether the plant's own control may have given a unit this status, against its setpoint.

    On an island it may start any unit that it needs, but stop only one that the load can do without.
    """
    if not is_on and _is_missed_on_an_island(signals):
        return False
    return bool(closes_balance(signals.settings, signals.name)) or was_driven(signals, signals.lag_s)


def _is_missed_on_an_island(signals: DeviceSignals) -> bool:
    """Whether an electric island needs the power of a unit that is off.

    It does if the other devices serve less than the load, or serve it only because storage stands in. The
    load is at least its forecast here, since a meter may show only the part that is still served.
    """
    now, carrier = np.array([signals.now]), "electricity"
    if carrier not in signals.settings.loads or not signals.device.most_given_kw(carrier):
        return False
    if not signals.is_islanded(carrier, now)[0]:
        return False
    load = signals.of(load_name(carrier))
    load_kw = np.fmax(load.measured("demand_kw", now), load.commanded("demand_kw", now))
    others_kw = served_kw(signals, carrier, now, without=[signals.name, *signals.settings.supplies(carrier)])
    missing_kw = load_kw - others_kw + stand_in_kw(signals, carrier, now)
    return bool(missing_kw[0] > UNMET_TOLERANCE * load_kw[0])


def stand_in_kw(signals: DeviceSignals, carrier: str, times: Array) -> Array:
    """How much more than their setpoints a carrier's storage devices give at each time."""
    total_kw = np.zeros(len(times))
    for name, storage in signals.settings.storages.items():
        if storage.carrier == carrier:
            device = signals.of(name)
            for field, sign in (("discharge_kw", 1), ("charge_kw", -1)):
                total_kw += sign * np.nan_to_num(
                    device.measured(field, times) - device.commanded(field, times)
                )
    return total_kw
