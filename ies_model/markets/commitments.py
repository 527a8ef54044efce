"""A supply's commitment as a settled position. Its table is in `devices/commitment.py`.

cost = above_per_kwh × max(net import − kw, 0) + below_per_kwh × max(kw − net import, 0)
     = (above_per_kwh + below_per_kwh) × max(net import − kw, 0) − below_per_kwh × (net import − kw)
"""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from ies_model.algebra.terms import Term, product, scaled
from ies_model.core.base import Array, Fields
from ies_model.core.window import Window
from ies_model.devices.commitment import Commitment
from ies_model.events import Code, Event
from ies_model.markets.position import Activity, StepPosition

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem


class CommitmentPosition(StepPosition):
    """The deviation of a supply's net import from one commitment."""

    cost_part = "commitments"

    def __init__(self, supply: str, name: str, commitment: Commitment) -> None:
        self._supply, self.name, self.commitment = supply, name, commitment

    @property
    def device(self) -> str:
        return self._supply

    def formulate(self, problem: "Problem") -> None:
        commitment, variables = self.commitment, problem.fields[self._supply]

        def committed_kw(window: Window) -> Array:
            return np.nan_to_num(window.values(commitment.kw))

        def above_per_kw(window: Window) -> Array:
            return np.asarray(window.hours * sum(commitment.convex_prices(window)))

        def below_per_kw(window: Window) -> Array:
            return np.asarray(window.hours * commitment.convex_prices(window)[1])

        net_import: list[Term] = [(1, variables["import_kw"])]
        if "export_kw" in variables:
            net_import.append((-1, variables["export_kw"]))
        above = problem.variable(f"above_{self.name}_kw")
        problem.constraint(f"above_{self.name}", [*net_import, (-1, above)], "<=", committed_kw)
        problem.cost(above_per_kw, above)
        for term in scaled(net_import, product(-1, below_per_kw)):
            problem.cost(*term)
        problem.constant_cost(lambda window: below_per_kw(window) * committed_kw(window))

    def step_costs(self, activity: Activity) -> Array:
        commitment, window, fields = self.commitment, activity.window, activity.quantities[self._supply]
        committed_kw = window.values(commitment.kw)
        deviation_kw = fields["import_kw"] - fields.get("export_kw", 0) - committed_kw
        price = np.where(
            deviation_kw > 0, window.values(commitment.above_per_kwh), window.values(commitment.below_per_kwh)
        )
        return np.where(np.isnan(committed_kw), 0.0, window.hours * price * np.abs(deviation_kw))

    def figures_kw(self, fields: Mapping[str, Fields], window: Window) -> Fields:
        """For pages and dashboards: the net import, and what is committed, which is NaN where nothing is."""
        flows = fields[self._supply]
        return {
            "net_import_kw": flows["import_kw"] - flows["export_kw"],
            "kw": window.values(self.commitment.kw),
        }

    def complaint(self, window: Window) -> str | None:
        """Why its prices cannot be planned for in this window, if so."""
        if not (steps := self.commitment.is_concave(window)).any():
            return None
        key = f"devices.{self._supply}.commitments.{self.name}"
        return f"{key}: above_per_kwh + below_per_kwh is negative {window.when(steps)}"

    def warnings(self, fields: Mapping[str, Fields], window: Window) -> Iterator[Event]:
        if complaint := self.complaint(window):
            text = f"{complaint}; the plan takes minus below_per_kwh as above_per_kwh there"
            yield Event(Code.NOT_CONVEX, text, self._supply)
