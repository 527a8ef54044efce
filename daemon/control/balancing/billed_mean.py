"""Moves the peak limit by what has been imported so far, since a demand charge bills an interval's mean."""

from collections import deque

from daemon.control.balancing.meter import MeterReading
from ies_model.core.base import LARGEST
from ies_model.core.calendar import HOUR_S, step_start
from ies_model.core.window import Window
from ies_model.devices.balancing import ExchangeLimits
from ies_model.devices.capabilities import GridConnection

LONGEST_HOLD_S = 60  # of a reading
MIN_CORRECTION_S = 30  # an excess is spread over at least this, or the last seconds would ask for any power
MARGIN_SHARE = 0.5  # of an interval's margin below the peak may be used; the rest is for a late surprise


class BilledMean:
    """Integrates a supply's import over the last hour."""

    def __init__(self) -> None:
        # At each reading: its time and import, and the running totals of energy and of covered time.
        self._totals: deque[tuple[int, float, float, float]] = deque()
        self._interval_starts: dict[
            int, tuple[int, float, float]
        ] = {}  # by length: the start, and the totals

    def add(self, reading: MeterReading) -> None:
        self._totals.append((reading.time, max(reading.net_kw, 0), *self._totals_at(reading.time)))
        while self._totals[0][0] < reading.time - HOUR_S - LONGEST_HOLD_S:
            self._totals.popleft()

    def _totals_at(self, time: float) -> tuple[float, float]:
        for read_at, import_kw, energy_kws, covered_s in reversed(self._totals):
            if read_at <= time:
                held_s = min(time - read_at, LONGEST_HOLD_S)
                return energy_kws + import_kw * held_s, covered_s + held_s
        return self._totals[0][2:] if self._totals else (0, 0)

    def adjusted(
        self, limits: ExchangeLimits, intervals_s: list[int], window: Window, most_kw: float, now: float
    ) -> ExchangeLimits:
        """If the interval's mean is above the peak limit so far, lower the limit until the mean is back.

        If it is below, `MARGIN_SHARE` of that margin may be used, up to `most_kw`.
        """
        if not intervals_s or limits.peak_max_kw >= most_kw:
            return limits
        allowed_kw = []
        energy_kws, covered_s = self._totals_at(now)
        for interval_s in intervals_s:
            start, *at_start = self._interval_starts.get(interval_s, (0, 0.0, 0.0))
            if not start <= now < start + interval_s:
                start = step_start(now, interval_s, window.zone)
                at_start = list(self._totals_at(start))
                self._interval_starts[interval_s] = start, at_start[0], at_start[1]
            margin_kws = limits.peak_max_kw * (covered_s - at_start[1]) - (energy_kws - at_start[0])
            spread_kw = margin_kws / max(start + interval_s - now, MIN_CORRECTION_S)
            allowed_kw.append(limits.peak_max_kw + min(spread_kw, MARGIN_SHARE * spread_kw))
        peak_kw = min(max(min(allowed_kw), 0), most_kw, LARGEST)
        max_follows_peak = limits.exchange_max_kw >= limits.peak_max_kw
        return limits._replace(
            peak_max_kw=peak_kw,
            exchange_max_kw=peak_kw if max_follows_peak else min(limits.exchange_max_kw, peak_kw),
            exchange_min_kw=min(limits.exchange_min_kw, peak_kw),
        )


def billed_intervals_s(supply: GridConnection, window: Window) -> list[int]:
    """The intervals of the demand charges that count in the window's first step."""
    charges = [peak.charge for peak in supply.peaks if peak.charge.counts(window)[0]]
    return [60 * charge.interval_minutes if charge.interval_minutes else window.step_s for charge in charges]
