"""Finds a load that is so far off its forecast that the plan does harm, and measures by how much.

An ordinary forecast error is left to the grid, the boilers and real-time balancing. A load is taken as
measured only once its supply is past a limit, or it goes unmet. It stays so while it is off its forecast.
"""

from collections.abc import Collection

import numpy as np

from daemon.inputs.device_signals import DeviceSignals
from ies_model.core.base import Array
from ies_model.devices.component import load_name
from ies_model.events import Code, Event

PERSISTS_S = 60
LIMIT_TOLERANCE = 0.01  # of the supply's limit, or of twice the load if that is less
UNMET_TOLERANCE = 0.05  # of the load; heat meters are no better
UNMETERED_LOAD_SHARE = 0.5  # of its forecast: what a load that has no meter is taken to be at least


def served_kw(signals: DeviceSignals, carrier: str, times: Array, without: Collection[str] = ()) -> Array:
    """The net output of all devices into a carrier at each time: as measured, else as commanded."""
    total_kw = np.zeros(len(times))
    supplies = signals.settings.supplies(carrier)
    for name, device in signals.settings.devices.items():
        if name in without:
            continue
        meter = signals.of(name)
        if name in supplies:  # its links would leave out an export that is forbidden
            total_kw += meter.flow_kw("import_kw", times) - meter.flow_kw("export_kw", times)
            continue
        for link in device.links(1):
            if link.account == carrier:
                total_kw += signals.window.now(link.rate) * meter.flow_kw(link.field, times)
    return total_kw


def unmet_load_kw(signals: DeviceSignals, carrier: str, times: Array) -> Array:
    """A carrier's load at each time, less what its devices serve."""
    load = signals.of(load_name(carrier))
    measured_kw = load.measured("demand_kw", times)
    assumed_kw = UNMETERED_LOAD_SHARE * load.commanded("demand_kw", times)
    load_kw = np.where(np.isnan(measured_kw), assumed_kw, measured_kw)
    if carrier not in signals.settings.loads:
        load_kw = np.zeros(len(times))
    return np.asarray(np.nan_to_num(load_kw - served_kw(signals, carrier, times)))


def goes_by_load_meter(load: DeviceSignals, carrier: str) -> bool:
    """Whether a load is judged by its own meter: if it has no supply, or has a meter and none in service."""
    if not load.settings.supplies(carrier):
        return True
    return load.fresh("demand_kw") is not None and bool(load.is_islanded(carrier, np.array([load.now]))[0])


def load_surprise(load: DeviceSignals, carrier: str, *, was_corrected: bool) -> tuple[float, list[Event]]:
    """How much to add to a load's forecast for the rest of the step, and warnings of the harm done."""
    forecast_kw = float(load.window.now(load.settings.loads[carrier].demand_kw))
    supplies = load.settings.supplies(carrier)
    if not goes_by_load_meter(load, carrier):
        meters = [load.of(name) for name in supplies]
        times = _last_minute(meters[0], "import_kw")
        if not len(times) or any(meter.fresh("import_kw") is None for meter in meters):
            return 0.0, []
        warnings = [event for meter in meters for event in _past_its_limit(meter, times, forecast_kw)]
        is_harmed = bool(warnings)
        measured_kw = served_kw(load, carrier, times) if is_harmed or was_corrected else times[:0]
    else:
        times = _last_minute(load, "demand_kw")
        measured_kw = load.measured("demand_kw", times)
        slack_kw = UNMET_TOLERANCE * measured_kw
        is_off = len(times) and (measured_kw - forecast_kw > slack_kw).all()
        unmet_kw = measured_kw - served_kw(load, carrier, times, without=supplies)
        is_unmet = len(times) and (load.is_islanded(carrier, times) & (unmet_kw > slack_kw)).all()
        is_harmed = bool(is_off and is_unmet)
        warnings = _measured_shortfall(load, carrier, unmet_kw[-1]) if is_unmet else []
    if not (len(measured_kw) and (is_harmed or was_corrected)) or np.isnan(forecast_kw):
        return 0.0, warnings
    level_kw = float(np.median(measured_kw))
    is_plausible = level_kw > -UNMET_TOLERANCE * forecast_kw  # a reversed meter makes a load negative
    # The correction ends once the error is too small to do that harm again.
    harmless_share = UNMET_TOLERANCE if goes_by_load_meter(load, carrier) else 2 * LIMIT_TOLERANCE
    if is_plausible and (is_harmed or abs(level_kw - forecast_kw) > harmless_share * forecast_kw):
        return level_kw - forecast_kw, warnings
    return 0.0, warnings


def _measured_shortfall(load: DeviceSignals, carrier: str, unmet_kw: float) -> list[Event]:
    """The alarm for an electric island, if every source has a meter. Heat has a buffer in its pipes."""
    if carrier != "electricity":
        return []
    for name, device in load.settings.devices.items():
        for link in device.links(1):
            is_source = link.account == carrier and not device.connection and load.window.now(link.rate) > 0
            if is_source and load.of(name).fresh(link.field) is None:
                return []
    return [Event(Code.SHORTFALL, f"{unmet_kw:.0f} kW of {carrier} is not met, by the meters", load.name)]


def _last_minute(signals: DeviceSignals, field: str) -> Array:
    """The times of the readings that span the last `PERSISTS_S`. None if they are old or too few."""
    times = signals.valid(field).times
    if len(times) < 2 or times[-1] < signals.now - 2 * PERSISTS_S:
        return times[:0]
    first = int(np.searchsorted(times, times[-1] - PERSISTS_S, side="right")) - 1
    return times[first:] if first >= 0 and times[first] >= signals.now - 5 * PERSISTS_S else times[:0]


def _past_its_limit(meter: DeviceSignals, times: Array, load_kw: float) -> list[Event]:
    supply, window = meter.settings.connections[meter.name], meter.window.of(meter.name)
    import_max_kw, export_max_kw = window.now(supply.import_max_kw), window.now(supply.export_max_kw)
    net_kw = meter.measured("import_kw", times) - np.nan_to_num(meter.measured("export_kw", times))
    slack_kw = LIMIT_TOLERANCE * np.fmin(import_max_kw, 2 * load_kw)
    for side, flow_kw, limit_kw in (("imports", net_kw, import_max_kw), ("exports", -net_kw, export_max_kw)):
        if (flow_kw > limit_kw + slack_kw).all():
            text = f"{meter.name} {side} {flow_kw[-1]:.0f} kW, against a limit of {limit_kw:.0f}"
            return [Event(Code.LIMIT_EXCEEDED, text, meter.name)]
    return []
