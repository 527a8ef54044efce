"""The bonuses of a site's devices.

No meter says whose power is exported. It counts as that of the devices with a rate for it, in the order
of the site file, each up to its output.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ies_model.algebra.terms import Derived, Var, product
from ies_model.core.base import Array, Fields, StepFields
from ies_model.core.calendar import Settlement
from ies_model.core.window import Window, lasting
from ies_model.devices.bonus import EXPORTED
from ies_model.devices.device import Device
from ies_model.markets.position import Activity, Position, RunningTotals

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem


class Bonuses(Position):
    """All bonuses of a site, and the full-load hours that each has used of its budget.

    They are one position because they share the site's exports.
    """

    cost_part = "bonus"

    def __init__(self, devices: Mapping[str, Device]) -> None:
        self.claims = {name: claim for name, device in devices.items() if (claim := device.bonus_claim)}
        self._budgets = {name: claim.budget for name, claim in self.claims.items() if claim.budget}
        self._connections = {
            name: supply for name, device in devices.items() if (supply := device.connection)
        }

    def exporters(self, carrier: str) -> list[str]:
        """The supplies that may export a carrier."""
        connections = self._connections.items()
        return [name for name, supply in connections if supply.carrier == carrier and supply.export_max_kw]

    def with_exported(self, quantities: Mapping[str, Fields]) -> dict[str, Fields]:
        """The quantities, and how much of its output each device with a rate for that exports."""
        result = dict(quantities)
        unclaimed_kw: dict[str, Array | int] = {}
        for name, (bonus, carrier, field, _) in self.claims.items():
            if bonus.export_per_kwh is not None:
                if carrier not in unclaimed_kw:
                    exports_kw = (quantities[supply]["export_kw"] for supply in self.exporters(carrier))
                    unclaimed_kw[carrier] = sum(exports_kw)
                exported_kw = np.minimum(quantities[name][field], unclaimed_kw[carrier])
                result[name] = quantities[name] | {EXPORTED: exported_kw}
                unclaimed_kw[carrier] = unclaimed_kw[carrier] - exported_kw
        return result

    @property
    def settlements(self) -> tuple[Settlement, ...]:
        return tuple(budget.settlement for budget in self._budgets.values())

    @property
    def booked_fields(self) -> dict[str, list[str]]:
        return {name: [claim.field] for name, claim in self.claims.items()}

    def formulate(self, problem: "Problem") -> None:
        unclaimed: dict[str, list[Var]] = {}  # by carrier, the exports that are no earlier device's
        for name, (bonus, carrier, field, _) in self.claims.items():
            problem.owner = name
            output = problem.fields[name][field]
            by_rate = [(bonus.per_kwh, output)]
            if bonus.export_per_kwh is not None:
                exports = [problem.fields[supply]["export_kw"] for supply in self.exporters(carrier)]
                used, exported, rest = _split(problem, output, unclaimed.get(carrier, exports))
                by_rate = [(bonus.per_kwh, used), (bonus.export_per_kwh, exported)]
                unclaimed[carrier] = [rest]
            if budget := self._budgets.get(name):
                by_rate = budget.formulate(problem, output, by_rate)
            for rate, paid in by_rate:
                problem.cost(product(product(-1, rate), lasting), paid)

    def step_costs(self, activity: Activity) -> Array:
        quantities, window = self.with_exported(activity.quantities), activity.window
        earned = (claim.earned(quantities[name], window.of(name)) for name, claim in self.claims.items())
        return -sum(earned, np.zeros(window.steps))

    def carry(self, before: RunningTotals, opening: RunningTotals, window: Window) -> None:
        for name, budget in self._budgets.items():
            used_hours = before.devices.get(name, {}).get("bonus_hours", 0.0)
            is_same_period = before.count_in(budget.settlement, window)
            opening.devices[name]["bonus_hours"] = used_hours if is_same_period else 0.0

    def book(self, step: Activity, totals: RunningTotals) -> None:
        quantities = self.with_exported(step.quantities)
        for name in self._budgets:
            window = step.window.of(name)
            used_hours = float(self.claims[name].budget_hours(quantities[name], window)[0])
            totals.devices[name]["bonus_hours"] = window.device_state.bonus_hours + used_hours

    def running_cost(self, device: str, flows_kw: StepFields, window: Window) -> Array | None:
        """The bonus as a negative cost, at its best rate, so that it is a lower bound on the true cost.

        Then dumping energy never seems to pay more than it could.
        """
        if (claim := self.claims.get(device)) is None:
            return None
        return np.asarray(-claim.rates_per_kwh(window).max(axis=0) * flows_kw[claim.field])


def _split(problem: "Problem", output: Var, exports: list[Var]) -> tuple[Var, Var, Var]:
    """Adds exported = min(output, exports). Returns the output used on site, that part, and other exports."""
    used = problem.variable("used_kw", upper=Derived(lambda _: output.upper))
    exported = problem.variable(EXPORTED)
    rest = problem.variable("other_exports_kw", upper=Derived(lambda _: sum(flow.upper for flow in exports)))
    problem.constraint("output_split", [(1, used), (1, exported), (-1, output)], "=")
    problem.constraint("export_split", [(1, rest), (1, exported), *((-1, flow) for flow in exports)], "=")
    problem.mutual_exclusion("using", used, rest)
    return used, exported, rest
