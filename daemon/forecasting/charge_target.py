"""How much energy it pays to have stored when cheap power ends, given all that the day may bring.

This is a newsvendor problem, solved over scenarios. A mean forecast has neither the sunny day that wastes
the charge nor the dull one that needs it.
"""

from typing import NamedTuple

import numpy as np

from daemon.forecasting.peak_shaving import PooledStorage
from ies_model.core.base import Array

VALUE_STEPS = 40  # marginal values of a stored kWh that are tried, from zero to the dearest price


class SupplyTerms(NamedTuple):
    """A supply's prices per kWh and its limits in each step, and the cost of using the storage."""

    buy: Array
    sell: Array
    import_max_kw: Array
    export_max_kw: Array
    wear: float  # per kWh in or out

    def after(self, step: int) -> "SupplyTerms":
        """The same for the steps after this one."""
        later = slice(step + 1, None)
        return SupplyTerms(
            self.buy[later], self.sell[later], self.import_max_kw[later], self.export_max_kw[later], self.wear
        )


def charge_target_kwh(
    scenarios_kw: Array, terms: SupplyTerms, storage: PooledStorage, step_hours: float, cost_per_kwh: float
) -> float:
    """The stored energy at which the expected value of one more kWh falls to its cost.

    `scenarios_kw` is the net load by [scenario, step]. Backward dynamic programming tracks, for each scenario
    and marginal value, the stored energy up to which a kWh has that value.
    """
    width = max(terms.buy.max(), cost_per_kwh, 1e-9) / VALUE_STEPS
    values = width * (np.arange(VALUE_STEPS) + 0.5)

    def storing_cost(price: Array) -> Array:
        """What a stored kWh costs if it is charged at this price."""
        return np.asarray((price + terms.wear) / storage.round_trip)

    energy_kwh = np.tile(
        storage.usable_kwh * (values <= storing_cost(terms.buy.min())), (len(scenarios_kw), 1)
    )
    for step in reversed(range(scenarios_kw.shape[1])):
        net_kw = scenarios_kw[:, step, None]
        buy, sell = terms.buy[step], terms.sell[step]
        # For each marginal value: the storage discharges above `most_kw`, and charges below `least_kw`.
        import_kw, export_kw = terms.import_max_kw[step], terms.export_max_kw[step]
        most_kw = np.select(
            [values <= sell - terms.wear, values <= buy - terms.wear], [-export_kw, 0], import_kw
        )
        least_kw = np.select(
            [values > storing_cost(buy), values > storing_cost(sell)], [import_kw, 0], -export_kw
        )
        exchange_kw = np.clip(net_kw, least_kw, np.maximum(most_kw, least_kw))
        output_kw = np.clip(net_kw - exchange_kw, -storage.charge_kw, storage.discharge_kw)
        drawn_kwh = step_hours * storage.drawn_kw(output_kw)
        energy_kwh = np.clip(energy_kwh + drawn_kwh, 0, storage.usable_kwh)
    # A kWh's mean value is `width` for each scenario and value whose energy reaches it.
    share = cost_per_kwh / (width * VALUE_STEPS)
    return float(np.quantile(energy_kwh, 1 - share)) if share < 1 else 0.0
