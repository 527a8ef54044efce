"""A connection to a grid, which imports or exports but never both in one step.

energy cost = (price × import − export_price × export) / kwh_per_unit
demand charge = price_per_kw × the rise of each period's highest import above the peak already reached
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal

import numpy as np

from ies_model.algebra.terms import Var
from ies_model.core.base import (
    Amount,
    Array,
    Carrier,
    Fields,
    Label,
    Positive,
    StepFields,
    Strict,
    clip,
    outside,
)
from ies_model.core.calendar import Settlement, most_periods, period
from ies_model.core.signals import AmountSignal, LimitSignal, Signal, largest
from ies_model.core.window import Window
from ies_model.devices.component import (
    DEMAND_CHARGE_COST,
    EMITTED_KG,
    ENERGY_COST,
    GRID_KW,
    BilledPeak,
    Link,
    Role,
)
from ies_model.devices.device import Device
from ies_model.state import DeviceState

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem


class DemandCharge(Strict):
    price_per_kw: Amount
    """Price of each kW of the period's highest import, as a mean over one interval."""
    interval_minutes: Literal[5, 10, 15, 20, 30, 60] | None = None
    """The bill's interval, by which the ledger books the peak. Without it, a step."""
    settlement: Settlement = "month"
    """The period."""
    expected_peak_kw: Amount = 0
    """A peak that the period will reach anyway. Plans spend nothing to stay below it; it is still charged."""

    @property
    def quantity(self) -> str:
        """What the ledger calls the import that this charge is on."""
        return f"import_{self.interval_minutes}min_kw" if self.interval_minutes else "import_kw"

    def reached_kw(self, window: Window) -> Array:
        """Each period's peak before the window."""
        return window.periods(self.settlement).outside_window(window.own.peak_kw, 0)

    def formulate(self, problem: "Problem", imports: Var) -> None:
        def unavoidable_kw(window: Window) -> Array:
            return np.maximum(self.reached_kw(window), self.expected_peak_kw)

        def holds_step(window: Window) -> Array:
            return -1.0 * window.periods(self.settlement).holds_step.T

        count = most_periods(problem.steps * problem.step_hours, self.settlement)
        peak = problem.variable("peak_kw", unavoidable_kw, dims={f"{self.settlement}": count})
        problem.constraint("peak", [(1, imports), (holds_step, peak.for_each("step", problem.steps))], "<=")
        problem.cost(self.price_per_kw, peak)
        problem.constant_cost(lambda window: -self.price_per_kw * unavoidable_kw(window))

    def step_costs(self, import_kw: Array, window: Window) -> Array:
        by_period = np.column_stack(
            [self.reached_kw(window), window.periods(self.settlement).holds_step * import_kw]
        )
        return np.asarray(self.price_per_kw * np.diff(np.maximum.accumulate(by_period, axis=1)).sum(axis=0))


class Supply(Device):
    type: Literal["supply"]
    carrier: Carrier
    """What it supplies."""
    import_max_kw: LimitSignal
    """Import limit. A series can carry a grid operator's curtailment order."""
    export_max_kw: LimitSignal = 0
    """Export limit."""
    price: Signal
    """Price of an imported unit."""
    export_price: Signal = 0
    """Payment for an exported unit."""
    kwh_per_unit: Positive = 1
    """Size of the unit that prices refer to, such as 9.88 for a cubic metre of gas."""
    emission_kg_per_kwh: AmountSignal = 0
    """CO2 of imports. Exports earn no credit."""
    contract_kg_per_kwh: AmountSignal | None = None
    """The contract's own CO2 factor, for market-based scope 2. Plans and the ladder do not use it."""
    emission_source: Label | None = None
    """Where the CO2 factors come from, for the ledger's statement."""
    demand_charge: DemandCharge | None = None
    """A charge on the peak import."""

    @property
    def fields(self) -> tuple[str, ...]:
        return ("import_kw", "export_kw")

    @property
    def rating_kw(self) -> float:
        return max(largest(self.import_max_kw), largest(self.export_max_kw))

    @property
    def booked_fields(self) -> tuple[str, ...]:
        return ("import_kw",) if self.demand_charge else ()

    @property
    def billed_peaks(self) -> dict[str, BilledPeak]:
        charge = self.demand_charge
        if charge is None or charge.interval_minutes is None:
            return {}
        return {charge.quantity: BilledPeak("import_kw", 60 * charge.interval_minutes)}

    def declare_links(self, step_hours: float) -> list[Link]:
        links = [
            Link(self.carrier, "import_kw", 1),
            Link(ENERGY_COST, "import_kw", lambda window: window.values(self.price) / self.kwh_per_unit),
            Link(EMITTED_KG, "import_kw", self.emission_kg_per_kwh),
            Link(GRID_KW, "import_kw", float(self.carrier == "electricity")),
        ]
        exports = [
            Link(self.carrier, "export_kw", -1),
            Link(
                ENERGY_COST, "export_kw", lambda window: -window.values(self.export_price) / self.kwh_per_unit
            ),
        ]
        return links + exports if self.export_max_kw else links

    def other_costs(self, fields: Fields, window: Window) -> dict[str, Array]:
        if (charge := self.demand_charge) is None:
            return {}
        billed_kw = fields.get(charge.quantity, fields["import_kw"])
        return {DEMAND_CHARGE_COST: charge.step_costs(billed_kw, window)}

    def booked_after(self, fields: StepFields, window: Window) -> dict[str, float]:
        if (charge := self.demand_charge) is None:
            return {}
        return {"peak_kw": max(window.own.peak_kw, fields.get(charge.quantity, fields["import_kw"]))}

    def booked_at(self, state: DeviceState, booked: int, window: Window) -> dict[str, float]:
        if self.demand_charge is None:
            return {}
        start, _ = period(window.times[0], self.demand_charge.settlement, window.zone)
        return {"peak_kw": state.peak_kw if booked >= start else 0.0}

    def formulate(self, problem: "Problem") -> dict[str, Var]:
        imports = problem.rated("import_kw", lambda window: self.limit(self.import_max_kw, window))
        variables = {"import_kw": imports}
        if self.export_max_kw:
            exports = problem.rated("export_kw", lambda window: self.limit(self.export_max_kw, window))
            variables["export_kw"] = exports
            problem.either_or("importing", imports, exports)
        if self.demand_charge:
            self.demand_charge.formulate(problem, imports)
        return variables

    def read(self, solution: Fields, window: Window) -> Fields:
        return super().read({"export_kw": np.zeros(window.steps)} | solution, window)

    def violations(self, fields: Fields, window: Window) -> Iterator[tuple[str, Array]]:
        yield "import range", outside(fields["import_kw"], 0, self.limit(self.import_max_kw, window))
        yield "export range", outside(fields["export_kw"], 0, self.limit(self.export_max_kw, window))
        yield "import and export at once", np.minimum(fields["import_kw"], fields["export_kw"])

    def role(self, account: str) -> Role | None:
        return Role.SUPPLY if account == self.carrier else None

    def follow(self, setpoint: StepFields, window: Window) -> StepFields:
        net_kw = setpoint.get("import_kw", 0.0) - setpoint.get("export_kw", 0.0)
        return self.deliver(self.carrier, net_kw, {}, window)

    def deliver(self, account: str, wanted_kw: float, now: StepFields, window: Window) -> StepFields:
        return {
            "import_kw": clip(wanted_kw, 0, self.limit(self.import_max_kw, window)[0]),
            "export_kw": clip(-wanted_kw, 0, self.limit(self.export_max_kw, window)[0]),
        }
