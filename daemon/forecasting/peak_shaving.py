"""Peak shaving under a demand charge: the import ceiling to hold, and the stored energy that it takes.

A mean forecast has no spikes, so this replays past days as they really were. Arrays of days are by
[day, step], and `is_billed` marks the steps that count towards the charge.
"""

from typing import NamedTuple

import numpy as np

from ies_model.core.base import Array
from ies_model.devices.energy_balance import EnergyBalance

CEILINGS = 80  # candidates, from the mean load to the highest
DRIFTS = np.array([-1.28, -0.52, 0, 0.52, 1.28])  # the middles of a normal distribution's fifths
SAME_SHARE = 1e-4  # expected peaks that differ by less are equal


class PooledStorage(NamedTuple):
    """The storage devices that balance one carrier, as one. Energy is counted as it comes out."""

    usable_kwh: float
    charge_kw: float
    discharge_kw: float
    round_trip: float  # efficiency

    @property
    def balance(self) -> EnergyBalance:
        """Its energy is counted as what it can give, so the whole round trip's loss falls on charging."""
        return EnergyBalance(charge_efficiency=self.round_trip)

    def drawn_kw(self, output_kw: Array) -> Array:
        """How fast its energy falls while it gives this power. Below zero it charges."""
        return np.asarray(-self.balance.net_gain_kw(np.maximum(-output_kw, 0), np.maximum(output_kw, 0)))


class RestOfDay(NamedTuple):
    """Scenarios for the rest of the present day, and the energy that is stored now."""

    scenarios_kw: Array  # [scenario, step]
    is_billed: Array
    stored_kwh: float


def peaks_under(
    days_kw: Array,
    is_billed: Array,
    ceilings_kw: Array,
    storage: PooledStorage,
    step_hours: float,
    stored_kwh: float | None = None,
) -> Array:
    """Each day's peak import by [day, ceiling], if the storage holds that ceiling for as long as it can.

    The storage starts full, or with `stored_kwh`.
    """
    peaks_kw = np.tile(ceilings_kw, (len(days_kw), 1))
    left_kwh = np.full(peaks_kw.shape, storage.usable_kwh if stored_kwh is None else stored_kwh, dtype=float)
    for load_kw, billed in zip(days_kw.T[:, :, None], is_billed.T[:, :, None], strict=True):
        over_kw = np.where(billed, load_kw - peaks_kw, -np.inf)
        output_kw = np.clip(over_kw, 0, np.minimum(storage.discharge_kw, left_kwh / step_hours))
        left_kwh += step_hours * storage.balance.net_gain_kw(
            np.clip(-over_kw, 0, storage.charge_kw), output_kw
        )
        left_kwh = np.minimum(left_kwh, storage.usable_kwh)
        peaks_kw += np.maximum(over_kw - output_kw, 0)
    return peaks_kw


class CeilingOptimiser:
    """Chooses the ceiling with the lowest expected peak at the billing period's end.

    This is stochastic dynamic programming over the days left, each drawn from the past ones. Too low a
    ceiling empties the storage before the spike; too high a one is paid for in any case.
    """

    def __init__(
        self, days_kw: Array, is_billed: Array, weights: Array, storage: PooledStorage, step_hours: float
    ) -> None:
        billed_kw = days_kw[is_billed]
        self._candidates_kw = np.linspace(max(billed_kw.mean(), 0), max(billed_kw.max(), 0), CEILINGS)
        self._peaks_kw = peaks_under(days_kw, is_billed, self._candidates_kw, storage, step_hours)
        self._weights = weights / weights.sum()
        self._storage, self._step_hours = storage, step_hours
        # Days are not independent: the weeks ahead may all be lighter or heavier, as past weeks have been.
        least_kw = self._peaks_kw.min(axis=1)
        weeks_kw = least_kw[len(least_kw) % 7 :].reshape(-1, 7).max(axis=1)
        self._drifts_kw = DRIFTS * np.std(weeks_kw, ddof=1)
        # The value function: by [further days, peak so far], the expected peak at the period's end.
        self._final_peaks_kw = [self._candidates_kw]

    def best_kw(self, days_left: int, reached_kw: float, today: RestOfDay | None = None) -> float:
        """The best ceiling for today, given the peak that the period has reached so far.

        A day that looks light may lower it. One that looks heavy is for the plan to answer, since a
        forecast with a past day's errors on top overstates the spikes.
        """
        while len(self._final_peaks_kw) < days_left:
            expected_kw = self._weights @ np.interp(
                self._peaks_kw, self._candidates_kw, self._final_peaks_kw[-1]
            )
            # Each day, any ceiling at or above the peak so far may be chosen.
            self._final_peaks_kw.append(np.minimum.accumulate(expected_kw[::-1])[::-1])
        ceilings_kw = np.append(reached_kw, self._candidates_kw[self._candidates_kw > reached_kw])
        peaks_kw = np.array(
            [np.interp(ceilings_kw, self._candidates_kw, day_peaks_kw) for day_peaks_kw in self._peaks_kw]
        )
        best = self._best_index(np.maximum(peaks_kw, ceilings_kw), self._weights, days_left)
        if today and best:
            lower_kw = ceilings_kw[: best + 1]
            peaks_kw = peaks_under(
                today.scenarios_kw,
                today.is_billed,
                lower_kw,
                self._storage,
                self._step_hours,
                today.stored_kwh,
            )
            best = self._best_index(peaks_kw, np.full(len(peaks_kw), 1 / len(peaks_kw)), days_left)
        return float(ceilings_kw[best])

    def _best_index(self, peaks_kw: Array, weights: Array, days_left: int) -> int:
        """The index of the best ceiling. Of equal ones the highest, which leaves the storage most free."""
        final_kw = [
            self._final_peak_kw(peaks_kw - drift_kw, days_left) + drift_kw for drift_kw in self._drifts_kw
        ]
        expected_kw = weights @ np.mean(final_kw, axis=0)
        return int(np.flatnonzero(expected_kw <= expected_kw.min() + SAME_SHARE * abs(expected_kw.min()))[-1])

    def _final_peak_kw(self, peaks_kw: Array, days_left: int) -> Array:
        """The expected peak at the period's end, if today ends with these peaks."""
        return np.asarray(
            np.maximum(
                np.interp(peaks_kw, self._candidates_kw, self._final_peaks_kw[days_left - 1]), peaks_kw
            )
        )


def needed_kwh(
    days_kw: Array, is_billed: Array, ceiling_kw: float, storage: PooledStorage, step_hours: float
) -> Array:
    """By [day, step]: the energy needed at the step's end, to hold the ceiling from then on."""
    over_kw = np.where(is_billed, days_kw - ceiling_kw, -np.inf)
    drawn_kw = storage.drawn_kw(np.clip(over_kw, -storage.charge_kw, storage.discharge_kw))
    # The most that the running total of what is drawn will yet rise.
    drawn_kwh = step_hours * np.cumsum(drawn_kw.ravel())
    ahead_kwh = np.maximum.accumulate(drawn_kwh[::-1])[::-1] - drawn_kwh
    return np.asarray(np.minimum(ahead_kwh, storage.usable_kwh).reshape(days_kw.shape))
