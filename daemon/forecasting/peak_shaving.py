"""What a site's past days say of its peak: the ceiling worth holding, and the energy that it takes.

A mean forecast has no spikes, so this works on the days as they really were.
"""

from typing import NamedTuple

import numpy as np

from ies_model.core.base import Array
from ies_model.devices.energy_balance import EnergyBalance

CEILINGS = 80  # candidates, from the mean load to the highest
DRIFTS = np.array([-1.28, -0.52, 0, 0.52, 1.28])  # the middles of a normal distribution's fifths
SAME_SHARE = 1e-4


class PooledStorage(NamedTuple):
    """The stores that regulate on one carrier, as one. Energy is counted as it comes out."""

    usable_kwh: float
    charge_kw: float
    discharge_kw: float
    round_trip: float

    @property
    def balance(self) -> EnergyBalance:
        """Its energy is counted as what it can give, so the whole round trip's loss falls on charging."""
        return EnergyBalance(charge_efficiency=self.round_trip)

    def drawn_kw(self, given_kw: Array) -> Array:
        """How fast its energy falls while it gives this power. Below zero it charges."""
        return np.asarray(-self.balance.net_gain_kw(np.maximum(-given_kw, 0), np.maximum(given_kw, 0)))


class Today(NamedTuple):
    futures_kw: Array  # [future, step]
    counts: Array
    stock_kwh: float


def peaks_under(
    days_kw: Array,
    counts: Array,
    ceilings_kw: Array,
    buffer: PooledStorage,
    hours: float,
    stock_kwh: float | None = None,
) -> Array:
    """By [day, ceiling]: the peak of a day that starts full, or as given, and holds it while it can."""
    peaks_kw = np.tile(ceilings_kw, (len(days_kw), 1))
    left_kwh = np.full(peaks_kw.shape, buffer.usable_kwh if stock_kwh is None else stock_kwh, dtype=float)
    for load_kw, is_billed in zip(days_kw.T[:, :, None], counts.T[:, :, None], strict=True):
        over_kw = np.where(is_billed, load_kw - peaks_kw, -np.inf)
        given_kw = np.clip(over_kw, 0, np.minimum(buffer.discharge_kw, left_kwh / hours))
        left_kwh += hours * buffer.balance.net_gain_kw(np.clip(-over_kw, 0, buffer.charge_kw), given_kw)
        left_kwh = np.minimum(left_kwh, buffer.usable_kwh)
        peaks_kw += np.maximum(over_kw - given_kw, 0)
    return peaks_kw


class Ceilings:
    """The days to come are drawn from the past ones. Too low a ceiling empties the stores before the
    spike; too high a one is paid for in any case."""

    def __init__(
        self, days_kw: Array, counts: Array, weights: Array, buffer: PooledStorage, hours: float
    ) -> None:
        billed_kw = days_kw[counts]
        self._candidates_kw = np.linspace(max(billed_kw.mean(), 0), max(billed_kw.max(), 0), CEILINGS)
        self._peaks_kw = peaks_under(days_kw, counts, self._candidates_kw, buffer, hours)
        self._weights = weights / weights.sum()
        self._buffer, self._hours = buffer, hours
        # Days are not independent: the weeks ahead may all be lighter or heavier, as past weeks have been.
        least_kw = self._peaks_kw.min(axis=1)
        weeks_kw = least_kw[len(least_kw) % 7 :].reshape(-1, 7).max(axis=1)
        self._drifts_kw = DRIFTS * np.std(weeks_kw, ddof=1)
        self._later_kw = [self._candidates_kw]  # by further days, the expected close from each peak so far

    def best_kw(self, days_left: int, reached_kw: float, today: Today | None = None) -> float:
        """A day that looks light may lower it. One that looks heavy is for the plan to answer, since a
        forecast with a past day's errors on top overstates the spikes."""
        while len(self._later_kw) < days_left:
            closing_kw = self._weights @ np.interp(self._peaks_kw, self._candidates_kw, self._later_kw[-1])
            # Each day, any ceiling at or above the peak so far may be chosen.
            self._later_kw.append(np.minimum.accumulate(closing_kw[::-1])[::-1])
        ceilings_kw = np.append(reached_kw, self._candidates_kw[self._candidates_kw > reached_kw])
        peaks_kw = np.array([np.interp(ceilings_kw, self._candidates_kw, own) for own in self._peaks_kw])
        best = self._best(np.maximum(peaks_kw, ceilings_kw), self._weights, days_left)
        if today and best:
            lower_kw = ceilings_kw[: best + 1]
            peaks_kw = peaks_under(
                today.futures_kw, today.counts, lower_kw, self._buffer, self._hours, today.stock_kwh
            )
            best = self._best(peaks_kw, np.full(len(peaks_kw), 1 / len(peaks_kw)), days_left)
        return float(ceilings_kw[best])

    def _best(self, peaks_kw: Array, weights: Array, days_left: int) -> int:
        """Of equally good ceilings the highest, which leaves the stores most free."""
        closes_kw = [
            self._close_kw(peaks_kw - drift_kw, days_left) + drift_kw for drift_kw in self._drifts_kw
        ]
        expected_kw = weights @ np.mean(closes_kw, axis=0)
        return int(np.flatnonzero(expected_kw <= expected_kw.min() + SAME_SHARE * abs(expected_kw.min()))[-1])

    def _close_kw(self, peaks_kw: Array, days_left: int) -> Array:
        return np.asarray(
            np.maximum(np.interp(peaks_kw, self._candidates_kw, self._later_kw[days_left - 1]), peaks_kw)
        )


def needed_kwh(
    days_kw: Array, counts: Array, ceiling_kw: float, buffer: PooledStorage, hours: float
) -> Array:
    """By [day, step]: the stock at the step's end without which that ceiling would have been broken later."""
    over_kw = np.where(counts, days_kw - ceiling_kw, -np.inf)
    drawn_kw = buffer.drawn_kw(np.clip(over_kw, -buffer.charge_kw, buffer.discharge_kw))
    # The most that the running total of what is drawn will yet rise.
    drawn_kwh = hours * np.cumsum(drawn_kw.ravel())
    ahead_kwh = np.maximum.accumulate(drawn_kwh[::-1])[::-1] - drawn_kwh
    return np.asarray(np.minimum(ahead_kwh, buffer.usable_kwh).reshape(days_kw.shape))
