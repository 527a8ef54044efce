"""A plan: what every device does in every step, and what it costs."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from ies_model.accounts import Accounts
from ies_model.core.base import Array, Fields, PlanStatus, StepFields
from ies_model.core.calendar import iso
from ies_model.devices.component import load_name
from ies_model.events import Event


@dataclass(frozen=True)
class Cost:
    """A plan's cost over its horizon, by part, in the site's currency."""

    energy: float
    demand_charge: float
    standing_charge: float
    maintenance: float
    start_stop: float
    curtailment: float
    demand_response: float
    bonus: float
    penalty: float
    carbon: float
    certificates: float
    reserves: float
    commitments: float
    total: float


@dataclass(frozen=True)
class CarbonTotals:
    """A plan's CO2 over its horizon: net = emitted − allowance − offset."""

    emitted_kg: float
    allowance_kg: float
    offset_kg: float
    net_kg: float


@dataclass(frozen=True)
class Plan:
    """The audited schedule of every device and load over the horizon, with its costs and emissions.

    `devices["chp"]["power_kw"]`, say, is an array with a value for each step. The controller applies only the
    first step, and then plans again.
    """

    status: PlanStatus
    gap: float  # the relative MIP gap
    times: Array  # step starts, in epoch seconds
    devices: dict[str, Fields]
    loads: dict[str, Fields]  # by carrier
    accounts: Accounts
    marginal_cost: Fields  # shadow prices: per kWh of each carrier, and `carbon_per_t`
    warnings: list[Event]
    # What real-time balancing adds to the first step's setpoints: the grid exchange limits, by device.
    edges: dict[str, StepFields] = field(default_factory=dict)

    @property
    def fields(self) -> dict[str, Fields]:
        """The fields of devices and loads alike, by their names in the database."""
        return self.devices | {load_name(carrier): load for carrier, load in self.loads.items()}

    @property
    def cost(self) -> Cost:
        parts = {part: float(amounts.sum()) for part, amounts in self.accounts.cost.items()}
        return Cost(**parts, total=sum(parts.values()))

    @property
    def carbon(self) -> CarbonTotals:
        return CarbonTotals(**{key: float(amounts.sum()) for key, amounts in self.accounts.carbon.items()})

    def to_dict(self) -> dict[str, Any]:
        """The plan in JSON's types."""
        content = {
            "status": self.status,
            "gap": self.gap,
            "time": [iso(time) for time in self.times],
            "devices": self.devices,
            "loads": self.loads,
            "cost": asdict(self.cost),
            "carbon": asdict(self.carbon),
            "marginal_cost": self.marginal_cost,
            "warnings": self.warnings,
            "edges": self.edges,
        }
        return {key: _rounded(value) for key, value in content.items()}


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | float):
        return (np.round(value, 9) + 0.0).tolist()  # adding zero turns -0.0 into 0.0
    return value
