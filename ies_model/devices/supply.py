"""A connection to a grid, which imports or exports but never both in one step.

energy cost = (price × import − export_price × export) / kwh_per_unit
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ies_model.algebra.terms import Var
from ies_model.core.base import (
    Array,
    Carrier,
    Fields,
    Label,
    Name,
    Positive,
    StepFields,
    Strict,
    clip,
    outside,
)
from ies_model.core.calendar import Settlement, billing_period
from ies_model.core.signals import AmountSignal, LimitSignal, Signal
from ies_model.core.varying import largest
from ies_model.core.window import Window
from ies_model.devices.capabilities import GridConnection
from ies_model.devices.commitment import Commitment
from ies_model.devices.component import (
    EMITTED_KG,
    ENERGY_COST,
    GRID_KW,
    STANDING_CHARGE_COST,
    BilledPeak,
    Link,
    Role,
)
from ies_model.devices.demand_charge import DemandCharge, Peak, Tariff
from ies_model.devices.device import Device
from ies_model.devices.energy_blocks import BlockTariff, EnergyBlock

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem


class StandingCharge(Strict):
    """A fixed charge for each day, month or year of a connection."""

    price: Tariff
    """Paid for each period whatever is used, and booked evenly over its hours. A number, or dated."""
    settlement: Settlement
    """The period."""

    def step_costs(self, window: Window, billing_day: int) -> Array:
        periods = window.periods(billing_period(self.settlement, billing_day))
        return np.asarray(window.values(self.price) * window.hours / (periods.hours @ periods.holds_step))


class Supply(Device):
    """A connection from which the site buys a carrier, and to which it may sell: the grid, or a gas main."""

    has_headroom = True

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
    demand_charges: dict[Name, DemandCharge] = Field(default_factory=dict, max_length=50)
    """Several demand charges, by name. Each takes the keys of `demand_charge`."""
    standing_charge: StandingCharge | None = None
    """A fixed charge for each day, month or year."""
    commitments: dict[Name, Commitment] = Field(default_factory=dict, max_length=50)
    """Schedules or baselines for the net import, by name."""
    energy_blocks: list[EnergyBlock] = Field(default_factory=list, max_length=20)
    """Surcharges or discounts on what a billing month imports above some thresholds."""
    billing_day: int = Field(default=1, ge=1, le=31)
    """The day on which each billing month begins, or a shorter month's last day."""

    @model_validator(mode="after")
    def _peaks_never_pay(self) -> Self:
        for peak in self._charges:
            if peak.charge.is_rebate:
                peak.charge.check_rebate(peak.site_key, [other.charge for other in self._charges])
        return self

    @property
    def _charges(self) -> list[Peak]:
        charges = {"": self.demand_charge, **self.demand_charges}
        return [
            Peak(name, charge, self.carrier, billing_period(charge.settlement, self.billing_day))
            for name, charge in charges.items()
            if charge
        ]

    @property
    def peaks(self) -> list[Peak]:
        """Its demand charges, without the rebates on them."""
        return [peak for peak in self._charges if not peak.charge.is_rebate]

    @property
    def connection(self) -> GridConnection:
        return GridConnection(
            self,
            self.carrier,
            self.import_max_kw,
            self.export_max_kw,
            self.price,
            self.export_price,
            self.kwh_per_unit,
            self.emission_kg_per_kwh,
            self.contract_kg_per_kwh,
            self.emission_source,
            self.peaks,
            [peak for peak in self._charges if peak.charge.is_rebate],
            BlockTariff(self.energy_blocks, billing_period("month", self.billing_day)),
            self.commitments,
        )

    @property
    def working_fields(self) -> tuple[str, ...]:
        return self.fields

    @property
    def fields(self) -> tuple[str, ...]:
        return ("import_kw", "export_kw")

    @property
    def rating_kw(self) -> float:
        return max(largest(self.import_max_kw), largest(self.export_max_kw))

    @property
    def billed_peaks(self) -> dict[str, BilledPeak]:
        return {
            peak.charge.quantity: BilledPeak("import_kw", 60 * peak.charge.interval_minutes)
            for peak in self.peaks
            if peak.charge.interval_minutes
        }

    def flow_range_kw(self, carrier: str, window: Window) -> tuple[Array, Array]:
        return -self.limit(self.export_max_kw, window), self.limit(self.import_max_kw, window)

    def declare_links(self, step_hours: float) -> list[Link]:
        connection = self.connection
        links = [
            Link(self.carrier, "import_kw", 1),
            Link(ENERGY_COST, "import_kw", connection.import_price_per_kwh),
            Link(EMITTED_KG, "import_kw", self.emission_kg_per_kwh),
            Link(GRID_KW, "import_kw", float(self.carrier == "electricity")),
        ]
        exports = [
            Link(self.carrier, "export_kw", -1),
            Link(ENERGY_COST, "export_kw", lambda window: -connection.export_price_per_kwh(window)),
        ]
        return links + exports if self.export_max_kw else links

    def other_costs(self, fields: Fields, window: Window) -> dict[str, Array]:
        if self.standing_charge is None:
            return {}
        return {STANDING_CHARGE_COST: self.standing_charge.step_costs(window, self.billing_day)}

    def formulate(self, problem: "Problem") -> dict[str, Var]:
        imports = problem.rated("import_kw", lambda window: self.limit(self.import_max_kw, window))
        variables = {"import_kw": imports}
        if self.export_max_kw:
            exports = problem.rated("export_kw", lambda window: self.limit(self.export_max_kw, window))
            variables["export_kw"] = exports
            problem.mutual_exclusion("importing", imports, exports)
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
