"""The safety gate. Every command passes through it, whoever made it: a plan, a fallback or balancing.

It trusts neither the planner nor the balancing controller. It can only move a setpoint towards what local
control would do, or towards what an operator has asked for. docs/safety.md has the rules.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from ies_model.core.base import StepFields
from ies_model.core.window import Window
from ies_model.devices.component import FieldKind
from ies_model.devices.device import Device
from ies_model.operation import Step
from ies_model.site import Site

POWER_LIMITS = ("charge_limit_kw", "discharge_limit_kw")


def checked_step(site: Site, window: Window, planned: Step, wanted: Step) -> Step:
    """The commands for a step.

    `planned` rests on what the window assumes about suspect devices. `wanted` is the same step if all of them
    were sound.
    """
    commands = dict(planned)
    for name, device in site.devices.items():
        view, command = window.of(name), planned[name]
        stuck, capped = view.device_state.stuck, view.device_state.capped
        # What a plan assumes about a suspect device is never sent to it (S3).
        if stuck and device.storage:
            command = _at_rest(device, command)
        elif device.dispatchable and (stuck or (capped and _is_at_cap(command, capped.flows_kw))):
            command = {
                field: math.nan if math.isnan(command[field]) else wanted[name][field] for field in command
            }
        # The operator wins (S6).
        if device.held(False, view)[0]:
            command = _at_rest(device, command)
        commands[name] = command
    return commands


def _is_at_cap(command: StepFields, caps_kw: Mapping[str, float]) -> bool:
    return any(command[field] >= 0.99 * cap_kw for field, cap_kw in caps_kw.items())


def _at_rest(device: Device, command: StepFields) -> StepFields:
    working = [field for field in device.commanded_fields if device.kind_of(field) != FieldKind.SOC]
    return command | {field: 0.0 for field in (*working, *POWER_LIMITS) if field in command}


class Room(NamedTuple):
    """How much all storage on a carrier may charge and discharge before its supply is past a limit."""

    charge_kw: float = math.inf
    discharge_kw: float = math.inf


class SocState(NamedTuple):
    """A storage device's state of charge, and the limits that its own keys and the reserves set."""

    soc: float
    lowest: float
    highest: float
    range_kw: tuple[float, float] = (-math.inf, math.inf)  # of its net discharge


def checked_powers(
    powers_kw: Mapping[str, float], room: Room, socs: Mapping[str, SocState]
) -> dict[str, float]:
    """One carrier's storage powers, cut back to keep the limits and reserves (S2). Below zero is charging."""
    checked = dict(powers_kw)
    for name, (soc, lowest, highest, (min_kw, max_kw)) in socs.items():
        checked[name] = min(max(checked[name], min_kw), max_kw)
        if (checked[name] > 0 and soc <= lowest) or (checked[name] < 0 and soc >= highest):
            checked[name] = 0.0
    total_kw = sum(checked.values())
    excess_kw = total_kw - min(max(total_kw, -max(room.charge_kw, 0)), max(room.discharge_kw, 0))
    causing_kw = sum(kw for kw in checked.values() if kw * excess_kw > 0)
    return {
        name: kw - excess_kw * kw / causing_kw if kw * excess_kw > 0 else kw for name, kw in checked.items()
    }
