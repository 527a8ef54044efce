"""Turns an energy counter's totals into power, allowing for glitches, resets and register rollover."""

import math
from typing import NamedTuple

import numpy as np

from ies_model.core.base import Array
from ies_model.core.calendar import HOUR_S

LEAP = 3  # a gain this many times as fast as the counter's others is not consumption
RESET_BELOW = 0.5  # of the old total; after a smaller fall the counter did not start again
ROUNDING = 0.999  # a fall to this share of the total is a logger's rounding
SUSTAINED_S = 300  # over a shorter time, a single tick of a coarse counter looks like a great power
NEARLY_FULL = 0.95  # of a register, from where it may have wrapped
# Where registers wrap: at a number of digits, or of bits with up to three decimals.
REGISTER_SIZES = np.array(
    [10.0**digits for digits in range(3, 13)]
    + [2.0**bits / 10**decimals for bits in (16, 24, 31, 32) for decimals in range(4)]
)


class Totals(NamedTuple):
    """An energy counter's readings. `hours` and `rates_kw` are of the intervals between them."""

    times: Array
    kwh: Array

    def without(self, dropped: Array) -> "Totals":
        return Totals(self.times[~dropped], self.kwh[~dropped])

    @property
    def hours(self) -> Array:
        return np.diff(self.times) / HOUR_S

    @property
    def rates_kw(self) -> Array:
        return np.asarray(np.diff(self.kwh) / self.hours)


def valid_totals(times: Array, totals_kwh: Array, most_kw: float = math.inf) -> Totals:
    """The totals without glitches. Those on both sides of a glitch still give the energy between them."""
    is_last_of_its_time = np.append(np.diff(times) > 0, True)[: len(times)]
    totals = Totals(times, totals_kwh).without(~(np.isfinite(totals_kwh) & is_last_of_its_time))
    totals = totals.without(_spikes(totals))
    totals = totals.without(_dips(totals))
    return totals.without(_plateaus(totals, most_kw))


def _spikes(totals: Totals) -> Array:
    """Readings that jump up, after which the count goes on from where it was."""
    kwh, rates_kw = totals.kwh, totals.rates_kw
    spikes = np.zeros(len(kwh), dtype=bool)
    for back in np.flatnonzero((rates_kw < 0) & (kwh[1:] > 0)) + 1:
        lower = np.flatnonzero((kwh[:back] <= kwh[back]) & ~spikes[:back])
        if not len(lower):
            continue
        left = lower[-1]
        explains_the_fall = kwh[left + 1] - kwh[left] >= kwh[back - 1] - kwh[back]
        others_kw = rates_kw[(rates_kw > 0) & (rates_kw != rates_kw[left])]
        leaps = not len(others_kw) or rates_kw[left] > LEAP * np.median(others_kw)
        may_be_a_reset = kwh[back] < RESET_BELOW * kwh[back - 1]
        if explains_the_fall and (leaps or not may_be_a_reset):
            spikes[left + 1 : back] = True
    return spikes


def _dips(totals: Totals) -> Array:
    """Readings that fall, after which the old total comes back, as while a gateway restarts.

    A counter that counts its way back to the old total was reset.
    """
    kwh, rates_kw = totals.kwh, totals.rates_kw
    dips = np.zeros(len(kwh), dtype=bool)
    for first in np.flatnonzero(rates_kw < 0) + 1:
        old_kwh = kwh[first - 1]
        back = first + int(np.argmax(kwh[first:] >= old_kwh))
        if dips[first] or back == first:
            continue
        low_kwh = kwh[first:back]
        leaps_back = np.ptp(low_kwh) == 0 or rates_kw[back - 1] > LEAP * rates_kw[: back - 1].max()
        if leaps_back or low_kwh.min() > ROUNDING * old_kwh:
            dips[first:back] = True
    return dips


def _plateaus(totals: Totals, most_kw: float) -> Array:
    """A total that stands still at either end, an impossible leap above the rest: a glitch not yet over."""
    kwh, gains_kwh = totals.kwh, np.diff(totals.kwh)
    most_kwh = most_kw * np.maximum(totals.hours, SUSTAINED_S / HOUR_S)
    plateaus = np.zeros(len(kwh), dtype=bool)
    if len(moves := np.flatnonzero(gains_kwh)):
        first, last = moves[0], moves[-1]
        plateaus[last + 1 :] = gains_kwh[last] > most_kwh[last]
        # Unless it fell to what it may have counted since a reset.
        plateaus[: first + 1] = min(-gains_kwh[first], kwh[first + 1]) > most_kwh[first]
    return plateaus


def power_kw(totals: Totals, scale: float = 1) -> Array:
    """The mean power between each two totals; NaN after a fall that is neither a wrap nor a reset.

    `scale` is the kWh of one unit of the register.
    """
    power, hours = totals.rates_kw, totals.hours
    fastest_kw = LEAP * power.max(initial=0)
    for fall in np.flatnonzero(power < 0):
        old_kwh, new_kwh = totals.kwh[fall : fall + 2]
        left_kwh = scale * REGISTER_SIZES - old_kwh
        to_full_kwh = left_kwh[(left_kwh > 0) & (old_kwh >= NEARLY_FULL * scale * REGISTER_SIZES)]
        wrapped_kw = (to_full_kwh.min(initial=math.inf) + new_kwh) / hours[fall]
        restarted_kw = new_kwh / hours[fall] if new_kwh < RESET_BELOW * old_kwh else math.inf
        if 0 <= wrapped_kw <= fastest_kw:
            power[fall] = wrapped_kw
        elif 0 <= restarted_kw <= fastest_kw:
            power[fall] = restarted_kw
        else:  # a total too high for either is a new meter's, and says nothing
            power[fall] = math.nan
    return power


def with_standstills(totals: Totals, until: int) -> Totals:
    """Add the readings that a counter leaves out if it is logged only when it changes.

    It stood still until one sampling interval before each change, and from its last reading to `until`. But a
    gain too large for one interval shows that readings were lost, and stays spread over the silence.
    """
    times, kwh = totals
    gaps_s, gains_kwh = np.diff(times), np.diff(kwh)
    if len(gaps_s):
        interval_s = int(np.quantile(gaps_s, 0.25, method="lower"))
        usual_kwh = gains_kwh[gaps_s <= 2 * interval_s].max()
        rests = np.flatnonzero((gaps_s > 2 * interval_s) & (gains_kwh >= 0) & (gains_kwh <= LEAP * usual_kwh))
        times = np.insert(times, rests + 1, times[rests + 1] - interval_s)
        kwh = np.insert(kwh, rests + 1, kwh[rests])
    if len(times) and times[-1] < until:
        times, kwh = np.append(times, until), np.append(kwh, kwh[-1])
    return Totals(times, kwh)
