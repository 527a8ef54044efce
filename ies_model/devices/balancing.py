"""Real-time balancing: how a storage device answers a forecast error within a step.

It keeps its planned power while the supply's net import stays within the grid exchange limits, and departs
from it as far as needed to keep them. There are two upper limits, since a peak may justify a deeper discharge
than the price does. The service and the simulated plant share this rule.
"""

from typing import NamedTuple

from ies_model.core.base import StepFields


class ExchangeLimits(NamedTuple):
    """The grid exchange limits, which are further setpoint fields of a storage device that balances."""

    exchange_min_kw: float  # below this net import it charges more,
    exchange_soc_max: float  # up to this SoC
    exchange_max_kw: float  # above this it discharges more,
    exchange_soc_min: float  # down to this SoC
    peak_max_kw: float  # above this it discharges more in any case,
    peak_soc_min: float  # down to this SoC
    charge_limit_kw: float  # what the site's other rules leave it
    discharge_limit_kw: float

    @classmethod
    def of(cls, setpoint: StepFields) -> "ExchangeLimits | None":
        """The limits in a setpoint, if it has them all."""
        has_all = setpoint.keys() >= set(cls._fields)
        return cls(*(setpoint[field] for field in cls._fields)) if has_all else None


class Stock(NamedTuple):
    """A storage device's SoC, and the power that changes it by 1 before the rule is next applied."""

    soc: float
    given_kw: float  # the discharge that would take it from full to empty
    taken_kw: float  # the charge that would take it from empty to full


def balancing_kw(planned_kw: float, limits: ExchangeLimits, net_load_kw: float, stock: Stock) -> float:
    """The power to discharge, or below zero to charge. `net_load_kw` is the import without this device."""

    def to_upper_limit_kw(limit_kw: float, lowest_soc: float) -> float:
        """The discharge that brings the import to an upper limit, as far as the SoC and rating allow."""
        spare_kw = max(stock.soc - lowest_soc, 0) * stock.given_kw
        return min(net_load_kw - limit_kw, spare_kw, limits.discharge_limit_kw)

    room_kw = max(limits.exchange_soc_max - stock.soc, 0) * stock.taken_kw
    to_lower_limit_kw = max(net_load_kw - limits.exchange_min_kw, -room_kw, -limits.charge_limit_kw)
    return max(
        min(planned_kw, to_lower_limit_kw),
        to_upper_limit_kw(limits.exchange_max_kw, limits.exchange_soc_min),
        to_upper_limit_kw(limits.peak_max_kw, limits.peak_soc_min),
    )
