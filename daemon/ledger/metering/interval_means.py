"""From one meter's samples to a reading for each step. Each kind of meter has a class."""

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


class Column(NamedTuple):
    """One reading, for each of the spans between some edges. See `Reading`."""

    means: Array
    whole: Array
    settled: Array

    def doubting(self, doubts: Held, edges: Array) -> "Column":
        """Not whole where one of the doubted readings falls."""
        if not len(doubts.starts):
            return self
        return self._replace(whole=self.whole & (doubts.means(edges)[1] == 0))


class Samples(Protocol):
    def column(self, edges: Array) -> Column: ...

    @property
    def beat_s(self) -> float:
        """The shortest time over which they show a mean."""


class PowerSamples(NamedTuple):
    """A meter that reports on a beat."""

    times: Array
    values_kw: Array

    @classmethod
    def of(cls, times: Array, values_kw: Array, boundary: int, step_s: int) -> "PowerSamples":
        known = np.isfinite(values_kw)
        return cls(on_boundaries(times[known], boundary, step_s), values_kw[known])

    def column(self, edges: Array) -> Column:
        return Column(*meter_means(self.times, self.values_kw, edges), ~missed_samples(self.times, edges))

    @property
    def beat_s(self) -> float:
        return gap_s(self.times, USUAL)


class Changes(NamedTuple):
    """A power or a status that holds until it is next logged."""

    times: Array
    values: Array
    least_share: float  # of a step, that must be known

    @classmethod
    def of(cls, times: Array, values: Array, is_status: bool) -> "Changes":
        known = np.isfinite(values)
        return cls(times[known], values[known], np.finfo(float).eps if is_status else NEARLY_WHOLE)

    def column(self, edges: Array) -> Column:
        means, covered = changes_held(self.times, self.values, edges[-1]).means(edges)
        return Column(means, covered >= self.least_share, covered >= self.least_share)

    def switches(self, edges: Array) -> dict[str, Column]:
        """A status also gives the starts and stops."""
        whole, columns = self.column(edges).whole, {}
        for quantity, change in SWITCHES.items():
            counts = np.diff(np.searchsorted(self.times[1:][np.diff(self.values) == change], edges))
            columns[quantity] = Column(np.where(whole, counts, np.nan), whole, whole)
        return columns

    @property
    def beat_s(self) -> float:
        return 0


class Counted(NamedTuple):
    """The power between a counter's totals."""

    power: Held
    trusted_until: float  # a counter that has fallen to zero and stays there may yet show its old total

    def column(self, edges: Array) -> Column:
        # Across a long silence the energy is right, but when it flowed is a guess, unless none did.
        starts, ends, values_kw = self.power
        is_timely = (ends - starts <= SLOWEST_INTERVAL_S) | (values_kw == 0)
        covered = Held(starts, ends, np.where(is_timely, values_kw, np.nan)).means(edges)[1]
        trusted = edges[1:] <= self.trusted_until
        return Column(self.power.means(edges)[0], trusted & (covered >= NEARLY_WHOLE), covered >= WHOLE)

    @property
    def beat_s(self) -> float:
        flowing_s = (self.power.ends - self.power.starts)[self.power.values > 0]
        return float(np.median(flowing_s)) if len(flowing_s) else 0


def billed_peak(samples: Samples, edges: Array, interval_s: int, boundary: int) -> Column:
    """The highest mean of the bill's intervals that end in each step. One of them starts at `boundary`."""
    first, last = (time - (time - boundary) % interval_s for time in (edges[0], edges[-1]))
    peaks = Column(np.zeros(len(edges) - 1), *np.ones((2, len(edges) - 1), dtype=bool))
    if first == last:
        return peaks
    bill_edges = np.arange(first, last + 1, interval_s)
    intervals, step = samples.column(bill_edges), np.searchsorted(edges, bill_edges[1:]) - 1
    is_fine_enough = samples.beat_s <= (1 + INTERVAL_SLACK) * interval_s
    peaks.means[step] = np.nan
    np.fmax.at(peaks.means, step, intervals.means)
    np.logical_and.at(peaks.whole, step, intervals.whole & is_fine_enough)
    np.logical_and.at(peaks.settled, step, intervals.settled)
    return peaks
