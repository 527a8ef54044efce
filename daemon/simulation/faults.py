"""Fault injection: how a simulated plant falls short of its site file. The rates are assumptions."""

import random
from dataclasses import dataclass, replace
from typing import Any

from ies_model.core.calendar import DAY_S, HOUR_S
from ies_model.site import Site


@dataclass(frozen=True)
class InjectedFaults:
    """The sizes and rates of a plant's faults. The same seed gives the same faults."""

    seed: int = 0
    longest_lag_minutes: int = 0  # from a command to its effect
    flow_noise: float = 0  # standard deviation, as a share of the value
    soc_noise: float = 0  # standard deviation, as a share of the capacity
    longest_delivery_s: int = 0  # from a reading to the database
    failed_starts: float = 0  # share of all starts
    no_data: float = 0  # share of all readings
    efficiency_loss: float = 0  # at most, as a share
    # Mean number of spells a day, for each device or sensor
    trips: float = 0
    manual_spells: float = 0
    stuck_sensors: float = 0
    late_sensors: float = 0


LAGGING = InjectedFaults(longest_lag_minutes=3, flow_noise=0.01, soc_noise=0.002, longest_delivery_s=20)
# The choices of `--plant`.
PLANTS = {
    "ideal": None,
    "lagging": LAGGING,
    "imperfect": replace(
        LAGGING,
        failed_starts=0.05,
        no_data=0.001,
        efficiency_loss=0.04,
        trips=0.07,
        manual_spells=0.07,
        stuck_sensors=0.03,
        late_sensors=0.05,
    ),
}


class Spells:
    """The random periods in which one fault is present.

    The gaps between them are exponentially distributed. Each lasts from a sixth of `longest_hours` to all of
    it.
    """

    def __init__(self, seed: str, per_day: float, longest_hours: float) -> None:
        self._random = random.Random(seed)
        self._per_day = per_day
        self._longest_s = longest_hours * HOUR_S
        self._start = self._end = 0.0

    def is_on(self, time: int) -> bool:
        """Whether the fault is present at this time. Times must come in order.

        The answer depends on nothing else, so all controllers meet the same faults.
        """
        if not self._per_day:
            return False
        while self._end <= time:
            self._start = (self._end or time) + DAY_S * self._random.expovariate(self._per_day)
            self._end = self._start + self._longest_s * self._random.uniform(1 / 6, 1)
        return self._start <= time


def as_built(site: Site, faults: InjectedFaults) -> tuple[Site, dict[str, float]]:
    """The site with worse efficiencies than its file says, and the factor on each CHP's fuel use."""
    content: dict[str, Any] = site.changed().model_dump(by_alias=True)
    fuel_factors = {}
    for name, device in content["devices"].items():
        efficiency_factor = 1 - random.Random(f"{faults.seed} {name}").uniform(0, faults.efficiency_loss)
        for key in ("efficiency", "charge_efficiency", "discharge_efficiency", "cop"):
            if isinstance(device.get(key), float) and device[key] * efficiency_factor >= 0.01:
                device[key] *= efficiency_factor
        for point in device.get("points", ()):
            point["fuel_kw"] /= efficiency_factor
            fuel_factors[name] = 1 / efficiency_factor
    return Site.model_validate(content), fuel_factors
