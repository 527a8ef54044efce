"""The state that a plan starts from: measured where it can be, else as the last decision predicts."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from daemon.inputs import sources
from daemon.inputs.averaging import counter_held
from daemon.inputs.plausibility import ambiguity, refusals, telemetry_values
from daemon.inputs.sources import ANY_AGE, FLAGS, Readings, Request
from daemon.settings import Settings
from daemon.stores.base import Store
from ies_model.core.calendar import HOUR_S
from ies_model.state import DeviceState

ESSENTIAL = ("soc", "on")  # without a unit's load, only its first ramp is unchecked
Measured = dict[str, dict[str, Any]]  # keys of a DeviceState, by device


@dataclass
class PlantState:
    devices: dict[str, DeviceState] = field(default_factory=dict)
    read_at: dict[str, int] = field(default_factory=dict)  # when each "device.field" was last measured
    unknown: list[str] = field(default_factory=list)  # essential fields with nothing to go on


def read_telemetry(settings: Settings, store: Store, now: int, warnings: list[str]) -> Measured:
    requests = {
        (name, key): _request(settings, name, key, now)
        for name, device in settings.devices.items()
        for key in (*device.state_fields, "in_service")
    }
    measured: Measured = {name: {} for name in settings.devices}
    for (name, key), readings in sources.read(store, requests).items():
        what = f"{name}.{key}"
        warnings += ambiguity(what, readings)
        if requests[name, key].source.counter:
            held = counter_held(readings.times, readings.values)
            readings = Readings(held.ends, held.values)
        if not len(readings.times):
            continue
        values = telemetry_values(settings.devices[name], key, readings.values)
        if np.isnan(values[-1]):
            warnings += refusals(what, readings.times, readings.values, values, readings.times[-1])
            continue
        measured[name][key] = bool(values[-1]) if key in FLAGS else float(values[-1])
        if key == "on":
            times, status = readings.times[np.isfinite(values)], values[np.isfinite(values)]
            since = times[np.flatnonzero(np.diff(status, prepend=np.nan))[-1]]
            measured[name]["hours_in_state"] = max(settings.step_start(now) - int(since), 0) / HOUR_S
    return measured


def _request(settings: Settings, name: str, key: str, now: int) -> Request:
    source = sources.telemetry_source(settings, name, key)
    if key == "on":  # far enough back to tell whether a minimum time has run
        back_s = int(settings.devices[name].memory_hours * HOUR_S)
        return Request(source, settings.step_start(now) - back_s, now + 1, before_s=ANY_AGE)
    if key in FLAGS or source.on_change:
        return Request(source, None, now + 1, "last")
    fresh_from = now - int(60 * settings.inputs.telemetry_max_age_minutes)
    # A mapped source is read whole, since only that shows whether it mixes several meters.
    return Request(source, fresh_from, now + 1, "last" if source.is_own and not source.counter else None)


def combine(
    settings: Settings, measured: Measured, predicted: PlantState, now: int, warnings: list[str]
) -> PlantState:
    state = PlantState()
    oldest = now - settings.inputs.prediction_max_age_hours * HOUR_S
    for name, device in settings.devices.items():
        expected = predicted.devices.get(name, DeviceState())
        values = {"in_service": expected.in_service} | measured.get(name, {})
        if not values["in_service"]:
            warnings.append(f"tripped: {name} reports that it is out of service")
        for key in device.state_fields:
            what = f"{name}.{key}"
            is_predicted = what in predicted.read_at and getattr(expected, key) is not None
            if key in values:
                state.read_at[what] = now
            elif is_predicted and (key == "on" or predicted.read_at[what] >= oldest):
                state.read_at[what], values[key] = predicted.read_at[what], getattr(expected, key)
                if key == "on":
                    values["hours_in_state"] = expected.hours_in_state
                warnings.append(
                    f"state_predicted: {what} has no usable reading; taking {values[key]:.4g} as planned"
                )
            elif key in ESSENTIAL and values["in_service"]:
                state.unknown.append(what)
                warnings.append(f"state_unknown: {what} has no usable reading and no recent plan to go on")
            elif values["in_service"]:
                warnings.append(
                    f"ramp_unchecked: {what} has no usable reading, so the first step has no ramp limit"
                )
        state.devices[name] = DeviceState(**values)
    return state
