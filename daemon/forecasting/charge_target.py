"""How full a store should be when cheap power ends, given all that the day may bring.

A mean forecast has neither the sunny day that wastes the charge nor the dull one that needs it.
"""

from typing import NamedTuple

import numpy as np

from daemon.forecasting.peak_shaving import PooledStorage
from ies_model.core.base import Array

VALUES = 40  # of a stored kWh, between nothing and the dearest price


class Market(NamedTuple):
    """For each step."""

    buy: Array
    sell: Array
    import_max_kw: Array
    export_max_kw: Array
    wear: float  # per kWh in or out

    def after(self, step: int) -> "Market":
        later = slice(step + 1, None)
        return Market(
            self.buy[later], self.sell[later], self.import_max_kw[later], self.export_max_kw[later], self.wear
        )


def best_stock_kwh(
    futures_kw: Array, market: Market, buffer: PooledStorage, hours: float, cost_per_kwh: float
) -> float:
    """The stock whose last kWh is worth its cost, on average over the futures [future, step] of the net load.

    Going back in time, it tracks for each value the stock up to which a kWh is worth that much.
    """
    width = max(market.buy.max(), cost_per_kwh, 1e-9) / VALUES
    values = width * (np.arange(VALUES) + 0.5)

    def stored(price: Array) -> Array:
        return np.asarray((price + market.wear) / buffer.round_trip)

    stocks_kwh = np.tile(buffer.usable_kwh * (values <= stored(market.buy.min())), (len(futures_kw), 1))
    for step in reversed(range(futures_kw.shape[1])):
        buy, sell, net_kw = market.buy[step], market.sell[step], futures_kw[:, step, None]
        # The import at which a store would leave the supply, were its energy worth each value.
        import_kw, export_kw = market.import_max_kw[step], market.export_max_kw[step]
        most_kw = np.select(
            [values <= sell - market.wear, values <= buy - market.wear], [-export_kw, 0], import_kw
        )
        least_kw = np.select([values > stored(buy), values > stored(sell)], [import_kw, 0], -export_kw)
        left_kw = np.clip(net_kw, least_kw, np.maximum(most_kw, least_kw))
        given_kw = np.clip(net_kw - left_kw, -buffer.charge_kw, buffer.discharge_kw)
        drawn_kwh = hours * buffer.drawn_kw(given_kw)
        stocks_kwh = np.clip(stocks_kwh + drawn_kwh, 0, buffer.usable_kwh)
    # A kWh's mean value is `width` for each future and value whose stock reaches it.
    share = cost_per_kwh / (width * VALUES)
    return float(np.quantile(stocks_kwh, 1 - share)) if share < 1 else 0.0
