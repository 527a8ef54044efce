"""The bonuses of a site's devices.

No meter says whose power is exported. It counts as that of the devices with a rate for it, in the order
of the site file, each up to its output.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ies_model.algebra.terms import Derived, Var, product
from ies_model.core.base import Array, Fields
from ies_model.core.window import lasting
from ies_model.devices.bonus import EXPORTED, Bonus, Earner
from ies_model.devices.device import Device
from ies_model.devices.supply import Supply

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem

Devices = Mapping[str, Device]


def bonuses(devices: Devices) -> list[tuple[str, Earner, Bonus]]:
    return [(name, own, own.bonus) for name, own in devices.items() if isinstance(own, Earner) and own.bonus]


def exporters(devices: Devices, carrier: str) -> list[str]:
    supplies = {name: own for name, own in devices.items() if isinstance(own, Supply)}
    return [name for name, own in supplies.items() if own.carrier == carrier and own.export_max_kw]


def with_exported(devices: Devices, quantities: Mapping[str, Fields]) -> dict[str, Fields]:
    """The quantities, and how much of its output each device with a rate for that exports."""
    result = dict(quantities)
    rest_kw: dict[str, Array | int] = {}
    for name, device, bonus in bonuses(devices):
        if bonus.export_per_kwh is not None:
            carrier, field = device.paid_flow
            if carrier not in rest_kw:
                rest_kw[carrier] = sum(quantities[own]["export_kw"] for own in exporters(devices, carrier))
            exported_kw = np.minimum(quantities[name][field], rest_kw[carrier])
            result[name] = quantities[name] | {EXPORTED: exported_kw}
            rest_kw[carrier] = rest_kw[carrier] - exported_kw
    return result


def formulate_bonuses(devices: Devices, problem: "Problem") -> None:
    unclaimed: dict[str, list[Var]] = {}  # by carrier, the exports that are no earlier device's
    for name, device, bonus in bonuses(devices):
        problem.owner, (carrier, field) = name, device.paid_flow
        output = problem.fields[name][field]
        made = [(bonus.per_kwh, output)]
        if bonus.export_per_kwh is not None:
            exports = [problem.fields[own]["export_kw"] for own in exporters(devices, carrier)]
            used, exported, rest = _split(problem, output, unclaimed.get(carrier, exports))
            made, unclaimed[carrier] = [(bonus.per_kwh, used), (bonus.export_per_kwh, exported)], [rest]
        for rate, paid in device.budget.formulate(problem, output, made) if device.budget else made:
            problem.cost(product(product(-1, rate), lasting), paid)


def _split(problem: "Problem", output: Var, exports: list[Var]) -> tuple[Var, Var, Var]:
    """exported = min(output, exports). Returns what is used on site, that, and the other exports."""
    used = problem.variable("used_kw", upper=Derived(lambda _: output.upper))
    exported = problem.variable(EXPORTED)
    rest = problem.variable("other_exports_kw", upper=Derived(lambda _: sum(own.upper for own in exports)))
    problem.constraint("output_split", [(1, used), (1, exported), (-1, output)], "=")
    problem.constraint("export_split", [(1, rest), (1, exported), *((-1, own) for own in exports)], "=")
    problem.mutual_exclusion("using", used, rest)
    return used, exported, rest
