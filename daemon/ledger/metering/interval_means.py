"""Interval means: from one meter's valid samples to a reading for each step.

Each kind of meter has a class. `edges` are the times that bound the intervals, in order.
"""

from typing import NamedTuple, Protocol

import numpy as np

from daemon.inputs.averaging import Held, changes_held
from daemon.inputs.forecasts import WHOLE
from daemon.inputs.meter_means import (
    INTERVAL_SLACK,
    SLOWEST_INTERVAL_S,
    USUAL,
    gap_s,
    meter_means,
    missed_samples,
    on_boundaries,
)
from daemon.ledger.records.issued import SWITCHES
from ies_model.core.base import Array

# The reading that closes a step often comes just after the cycle. The next cycle reads the step again.
NEARLY_WHOLE = 0.9


class IntervalMeans(NamedTuple):
    """One meter's reading in each interval. See `StepReading` for the meaning of the fields."""

    means: Array
    whole: Array
    settled: Array

    def with_suspects(self, suspects: Held, edges: Array) -> "IntervalMeans":
        """A copy in which no interval that holds a suspect sample is whole."""
        if not len(suspects.starts):
            return self
        return self._replace(whole=self.whole & (suspects.means(edges)[1] == 0))


class Samples(Protocol):
    """The valid samples of one meter, of any kind."""

    def interval_means(self, edges: Array) -> IntervalMeans: ...

    @property
    def sampling_interval_s(self) -> float:
        """The shortest time over which the samples show a mean."""


class PowerSamples(NamedTuple):
    """The samples of a power meter that reports at a sampling interval."""

    times: Array
    values_kw: Array

    @classmethod
    def of(cls, times: Array, values_kw: Array, boundary: int, step_s: int) -> "PowerSamples":
        """Drops unknown values, and snaps jittering timestamps to the steps' boundaries."""
        known = np.isfinite(values_kw)
        return cls(on_boundaries(times[known], boundary, step_s), values_kw[known])

    def interval_means(self, edges: Array) -> IntervalMeans:
        return IntervalMeans(
            *meter_means(self.times, self.values_kw, edges), ~missed_samples(self.times, edges)
        )

    @property
    def sampling_interval_s(self) -> float:
        return gap_s(self.times, USUAL)


class OnChangeSamples(NamedTuple):
    """A power or a status that is logged on change, so each value holds until the next (zero-order hold)."""

    times: Array
    values: Array
    least_coverage: float  # the share of an interval that must be known

    @classmethod
    def of(cls, times: Array, values: Array, is_status: bool) -> "OnChangeSamples":
        known = np.isfinite(values)
        return cls(times[known], values[known], np.finfo(float).eps if is_status else NEARLY_WHOLE)

    def interval_means(self, edges: Array) -> IntervalMeans:
        means, covered = changes_held(self.times, self.values, edges[-1]).means(edges)
        return IntervalMeans(means, covered >= self.least_coverage, covered >= self.least_coverage)

    def switches(self, edges: Array) -> dict[str, IntervalMeans]:
        """The number of starts and of stops in each interval, for an on/off status."""
        whole = self.interval_means(edges).whole
        by_quantity = {}
        for quantity, change in SWITCHES.items():
            counts = np.diff(np.searchsorted(self.times[1:][np.diff(self.values) == change], edges))
            by_quantity[quantity] = IntervalMeans(np.where(whole, counts, np.nan), whole, whole)
        return by_quantity

    @property
    def sampling_interval_s(self) -> float:
        return 0


class CounterSamples(NamedTuple):
    """The mean power between the totals of an energy counter."""

    power: Held
    trusted_until: float  # a counter that has fallen to zero and stays there may yet show its old total

    def interval_means(self, edges: Array) -> IntervalMeans:
        # Across a long silence the energy is right, but when it flowed is a guess, unless none did.
        starts, ends, values_kw = self.power
        is_timely = (ends - starts <= SLOWEST_INTERVAL_S) | (values_kw == 0)
        covered = Held(starts, ends, np.where(is_timely, values_kw, np.nan)).means(edges)[1]
        trusted = edges[1:] <= self.trusted_until
        return IntervalMeans(
            self.power.means(edges)[0], trusted & (covered >= NEARLY_WHOLE), covered >= WHOLE
        )

    @property
    def sampling_interval_s(self) -> float:
        flowing_s = (self.power.ends - self.power.starts)[self.power.values > 0]
        return float(np.median(flowing_s)) if len(flowing_s) else 0


def billed_peak(samples: Samples, edges: Array, interval_s: int, boundary: int) -> IntervalMeans:
    """The peak demand of each step: the highest mean of the billing intervals that end in it.

    One of those intervals starts at `boundary`.
    """
    first, last = (time - (time - boundary) % interval_s for time in (edges[0], edges[-1]))
    steps = len(edges) - 1
    peaks = IntervalMeans(np.zeros(steps), np.ones(steps, dtype=bool), np.ones(steps, dtype=bool))
    if first == last:
        return peaks
    bill_edges = np.arange(first, last + 1, interval_s)
    intervals = samples.interval_means(bill_edges)
    step = np.searchsorted(edges, bill_edges[1:]) - 1  # in which each billing interval ends
    is_fine_enough = samples.sampling_interval_s <= (1 + INTERVAL_SLACK) * interval_s
    peaks.means[step] = np.nan
    np.fmax.at(peaks.means, step, intervals.means)
    np.logical_and.at(peaks.whole, step, intervals.whole & is_fine_enough)
    np.logical_and.at(peaks.settled, step, intervals.settled)
    return peaks
