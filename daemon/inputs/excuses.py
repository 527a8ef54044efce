"""When a device has to leave its setpoint: to carry an island, for a reserve, or for want of input."""

from collections.abc import Iterator

import numpy as np

from daemon.inputs.device_signals import DeviceSignals
from daemon.inputs.load_surprise import served_kw
from ies_model.core.base import Array
from ies_model.devices.component import ACTIVATION, OFFERS
from ies_model.operation import closers

LINGERS_S = 120  # readings of one moment may be stamped this far apart


def outages(signals: DeviceSignals, times: Array) -> Iterator[tuple[str, Array]]:
    """Each carrier that this device must balance while its supplies are out, and at which times they are."""
    settings = signals.settings
    for carrier in dict.fromkeys(supply.carrier for supply in settings.connections.values()):
        is_out = np.all([_is_out(signals.of(name), times) for name in settings.supplies(carrier)], axis=0)
        if is_out.any() and signals.name in closers(settings, carrier):
            yield carrier, is_out


def _is_out(supply: DeviceSignals, times: Array) -> Array:
    """Whether a supply was out of service at each time, by its own report or as planned."""
    reported_at, in_service, _ = supply.valid("in_service")
    flags = np.append(1, in_service)[np.searchsorted(reported_at, times, side="right")]
    return np.asarray((flags == 0) | supply.commands.knew_of_outage(supply.name, times))


def activation_range_kw(signals: DeviceSignals, field: str, times: Array) -> tuple[Array, Array]:
    """How far an activation around each time may have moved a flow down (at most 0) and up (at least 0)."""
    reported_at, activations_kw, _ = signals.valid(ACTIVATION)
    if not activations_kw.any():
        return np.zeros(len(times)), np.zeros(len(times))
    holds_until = np.append(reported_at[1:], reported_at[-1] + signals.max_age_s)
    is_changed = np.append(True, np.diff(activations_kw) != 0)
    starts, ends = reported_at[is_changed], holds_until[np.roll(is_changed, -1)]
    is_near = (starts <= times[:, None] + LINGERS_S) & (ends > times[:, None] - LINGERS_S)
    moves_kw = is_near * activations_kw[is_changed] * _field_per_activation(signals, field)
    return moves_kw.min(axis=1, initial=0), moves_kw.max(axis=1, initial=0)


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
            offered_kw = served_kw(signals, account, times) - rate_now * signals.flow_kw(field, times)
            planned_kw = -rate_now * np.nan_to_num(signals.commanded(field, times))
            is_short = planned_kw > np.maximum(offered_kw, 0)
            share[is_short] = np.minimum(share[is_short], offered_kw[is_short] / planned_kw[is_short])
    return np.maximum(share, 0)


def was_driven(signals: DeviceSignals, within_s: float) -> bool:
    """Whether an outage or an activation may have moved the device within the last seconds."""
    times = np.linspace(signals.now - within_s, signals.now, int(within_s // 60) + 2)
    reported_at, activations_kw, _ = signals.valid(ACTIVATION)
    first = max(int(np.searchsorted(reported_at, times[0], side="right")) - 1, 0)
    return bool(activations_kw[first:].any()) or any(outages(signals, times))
