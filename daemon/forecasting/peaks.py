"""What a site's past days say of its peak: the ceiling worth holding, and the energy that it takes.

A mean forecast has no spikes, so this works on the days as they really were.
"""

from typing import NamedTuple

import numpy as np

from ies_model.core.base import Array

CEILINGS = 80  # candidates, from the mean load to the highest


class Buffer(NamedTuple):
    """The stores that regulate on one carrier, as one. Energy is counted as it comes out."""

    usable_kwh: float
    charge_kw: float
    discharge_kw: float
    round_trip: float


def peaks_under(days_kw: Array, counts: Array, ceilings_kw: Array, buffer: Buffer, hours: float) -> Array:
    """By [day, ceiling]: the peak of a day that starts full and holds that ceiling for as long as it can."""
    peaks_kw = np.tile(ceilings_kw, (len(days_kw), 1))
    stock_kwh = np.full(peaks_kw.shape, buffer.usable_kwh, dtype=float)
    for load_kw, is_billed in zip(days_kw.T[:, :, None], counts.T[:, :, None], strict=True):
        over_kw = np.where(is_billed, load_kw - peaks_kw, -np.inf)
        given_kw = np.clip(over_kw, 0, np.minimum(buffer.discharge_kw, stock_kwh / hours))
        stock_kwh += hours * (buffer.round_trip * np.clip(-over_kw, 0, buffer.charge_kw) - given_kw)
        stock_kwh = np.minimum(stock_kwh, buffer.usable_kwh)
        peaks_kw += np.maximum(over_kw - given_kw, 0)
    return peaks_kw


class Ceilings:
    """The days to come are drawn from the past ones. Too low a ceiling empties the stores before the
    spike; too high a one is paid for in any case."""

    def __init__(self, days_kw: Array, counts: Array, weights: Array, buffer: Buffer, hours: float) -> None:
        billed_kw = days_kw[counts]
        self._candidates_kw = np.linspace(max(billed_kw.mean(), 0), max(billed_kw.max(), 0), CEILINGS)
        self._peaks_kw = peaks_under(days_kw, counts, self._candidates_kw, buffer, hours)
        self._weights = weights / weights.sum()
        self._closing_kw = [self._candidates_kw]  # by days left, the expected close for each ceiling today

    def best_kw(self, days_left: int, reached_kw: float) -> float:
        while len(self._closing_kw) <= days_left:
            # From tomorrow on, any ceiling at or above the peak so far may be chosen.
            later_kw = np.minimum.accumulate(self._closing_kw[-1][::-1])[::-1]
            self._closing_kw.append(self._weights @ np.interp(self._peaks_kw, self._candidates_kw, later_kw))
        first = max(int(np.searchsorted(self._candidates_kw, reached_kw, side="right")) - 1, 0)
        best = first + int(np.argmin(self._closing_kw[days_left][first:]))
        return max(float(self._candidates_kw[best]), reached_kw)


def needed_kwh(days_kw: Array, counts: Array, ceiling_kw: float, buffer: Buffer, hours: float) -> Array:
    """By [day, step]: the stock at the step's end without which that ceiling would have been broken later."""
    over_kw = np.where(counts, days_kw - ceiling_kw, -np.inf)
    drawn_kw = np.clip(over_kw, 0, buffer.discharge_kw) - buffer.round_trip * np.clip(
        -over_kw, 0, buffer.charge_kw
    )
    # The most that the running total of what is drawn will yet rise.
    drawn_kwh = hours * np.cumsum(drawn_kw.ravel())
    ahead_kwh = np.maximum.accumulate(drawn_kwh[::-1])[::-1] - drawn_kwh
    return np.asarray(np.minimum(ahead_kwh, buffer.usable_kwh).reshape(days_kw.shape))
