"""A supply's demand charge as a settled position. Its arithmetic is in `devices/demand_charge.py`."""

from typing import TYPE_CHECKING

from ies_model.core.base import Array
from ies_model.core.calendar import BillingPeriod
from ies_model.core.window import Window
from ies_model.devices.demand_charge import Peak
from ies_model.markets.position import Activity, Position, RunningTotals
from ies_model.state import DeviceState

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem


class DemandChargePosition(Position):
    """The highest import of a billing period so far."""

    cost_part = "demand_charge"

    def __init__(self, supply: str, peak: Peak, peaks: list[Peak]) -> None:
        """`peaks` are all of the supply's demand charges, of which a rebate lowers some."""
        self._supply, self._peak, self._peaks = supply, peak, peaks

    @property
    def device(self) -> str:
        return self._supply

    @property
    def settlements(self) -> tuple[BillingPeriod, ...]:
        return (self._peak.period,)

    @property
    def booked_fields(self) -> dict[str, list[str]]:
        return {self._supply: ["import_kw"]}

    def formulate(self, problem: "Problem") -> None:
        variables = problem.fields[self._supply]
        if self._peak.charge.is_rebate:
            self._peak.formulate_rebate(problem, variables, self._peaks)
        else:
            variables[self._peak.key()] = self._peak.formulate(problem, variables["import_kw"])

    def step_costs(self, activity: Activity) -> Array:
        fields = activity.quantities[self._supply]
        billed_kw = fields.get(self._peak.charge.quantity, fields["import_kw"])
        return self._peak.step_costs(billed_kw, activity.window.of(self._supply))

    def carry(self, before: RunningTotals, opening: RunningTotals, window: Window) -> None:
        state = DeviceState.model_validate(before.devices.get(self._supply, {}))
        opening.devices[self._supply] |= self._peak.booked_at(state, before.booked, window)

    def book(self, step: Activity, totals: RunningTotals) -> None:
        fields = {field: float(values[0]) for field, values in step.quantities[self._supply].items()}
        totals.devices[self._supply] |= self._peak.booked_after(fields, step.window.of(self._supply))
