"""A supply's energy blocks as a settled position. Their arithmetic is in `devices/energy_blocks.py`."""

from typing import TYPE_CHECKING

from ies_model.algebra.excess import charged_excess, rebated_excess
from ies_model.core.base import Array
from ies_model.core.calendar import BillingPeriod
from ies_model.core.window import Window, lasting
from ies_model.devices.energy_blocks import BlockTariff
from ies_model.markets.periods import period_position
from ies_model.markets.position import Activity, Position, RunningTotals

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem

MEAN_HOURS = 7 * 24  # the time constant of the mean import, at which the rest of a month is expected


class EnergyBlockPosition(Position):
    """The energy that a supply has delivered in its billing month so far."""

    cost_part = "energy"

    def __init__(self, supply: str, tariff: BlockTariff) -> None:
        self._supply, self._tariff = supply, tariff

    @property
    def device(self) -> str:
        return self._supply

    @property
    def settlements(self) -> tuple[BillingPeriod, ...]:
        return (self._tariff.period,)

    @property
    def booked_fields(self) -> dict[str, list[str]]:
        return {self._supply: ["import_kw"]}

    def formulate(self, problem: "Problem") -> None:
        tariff = self._tariff
        imports = problem.fields[self._supply]["import_kw"]
        month_kwh = period_position(problem, [(lasting, imports)], tariff.period, tariff.expected_kwh)
        for index, block in enumerate(tariff.blocks):
            name = f"block_{index}_kwh"
            if block.per_kwh < 0:
                above = rebated_excess(problem, name, [month_kwh], block.above_kwh, lambda _: month_kwh.upper)
            else:
                above = charged_excess(problem, name, month_kwh, block.above_kwh)
            problem.cost(block.per_kwh, above)
        problem.constant_cost(lambda window: -tariff.cost(tariff.expected_kwh(window)))

    def step_costs(self, activity: Activity) -> Array:
        import_kw = activity.quantities[self._supply]["import_kw"]
        return self._tariff.step_costs(import_kw, activity.window.of(self._supply))

    def carry(self, before: RunningTotals, opening: RunningTotals, window: Window) -> None:
        totals = before.devices.get(self._supply, {})
        is_same_month = before.count_in(self._tariff.period, window)
        opening.devices[self._supply] |= {
            "month_import_kwh": totals.get("month_import_kwh", 0.0) if is_same_month else 0.0,
            "mean_import_kw": totals.get("mean_import_kw", 0.0),
            "mean_import_hours": totals.get("mean_import_hours", 0.0),
        }

    def book(self, step: Activity, totals: RunningTotals) -> None:
        state, hours = step.window.of(self._supply).device_state, step.window.step_hours
        import_kw = float(step.quantities[self._supply]["import_kw"][0])
        mean_kw = state.value("mean_import_kw")
        mean_hours = min(state.value("mean_import_hours") + hours, MEAN_HOURS)
        totals.devices[self._supply] |= {
            "month_import_kwh": state.value("month_import_kwh") + hours * import_kw,
            "mean_import_kw": mean_kw + (import_kw - mean_kw) * hours / mean_hours,
            "mean_import_hours": mean_hours,
        }
