"""The rule by which a store answers a surprise within a step. The service and the simulated plant share it.

It keeps the planned power while the supply's net import stays between the edges, and departs from it as
far as needed to hold them. Two upper edges may differ in how much of the level they are worth.
"""

from typing import NamedTuple

from ies_model.core.base import StepFields


class ExchangeLimits(NamedTuple):
    """A regulated store's further setpoint fields."""

    exchange_min_kw: float  # below this net import it charges more,
    exchange_soc_max: float  # up to this level
    exchange_max_kw: float  # above this it discharges more,
    exchange_soc_min: float  # down to this level
    peak_max_kw: float  # above this it discharges more in any case,
    peak_soc_min: float  # down to this level
    charge_limit_kw: float  # what the site's other rules leave it
    discharge_limit_kw: float

    @classmethod
    def of(cls, setpoint: StepFields) -> "ExchangeLimits | None":
        has_all = setpoint.keys() >= set(cls._fields)
        return cls(*(setpoint[field] for field in cls._fields)) if has_all else None


class Stock(NamedTuple):
    soc: float
    given_kw: float  # that would take the level down by 1 until the rule is next applied
    taken_kw: float  # that would take it up by 1


def balancing_kw(planned_kw: float, edges: ExchangeLimits, rest_kw: float, stock: Stock) -> float:
    """What to give, or below zero to take, when the site would import `rest_kw` without this store."""

    def above(edge_kw: float, lowest_soc: float) -> float:
        spare_kw = max(stock.soc - lowest_soc, 0) * stock.given_kw
        return min(rest_kw - edge_kw, spare_kw, edges.discharge_limit_kw)

    room_kw = max(edges.exchange_soc_max - stock.soc, 0) * stock.taken_kw
    below_kw = max(rest_kw - edges.exchange_min_kw, -room_kw, -edges.charge_limit_kw)
    return max(
        min(planned_kw, below_kw),
        above(edges.exchange_max_kw, edges.exchange_soc_min),
        above(edges.peak_max_kw, edges.peak_soc_min),
    )
