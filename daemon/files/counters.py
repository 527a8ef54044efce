"""Converts a counter (a meter's running total) to mean power, allowing for resets, gaps and glitches."""

from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daemon.files.lengths import HOUR, usual_step
from daemon.files.numbers import Floats
from daemon.files.rows import MAX_ROWS
from daemon.files.stamps import Times
from ies_model.errors import InputError

_RESET_BELOW = 0.5  # of the last reading
_PLAUSIBLE_RATE = 3  # times the highest rate seen away from any fall
_IMPOSSIBLE_RATE = 100  # times the next highest rate


def classify(times: Times, readings: Floats) -> Literal["counter", "interval"] | None:
    """Whether the values look like a counter or like energy per interval. A short rise gives None."""
    changes = np.diff(readings)
    if not readings.any():
        return "interval"
    rises, falls = int((changes > 0).sum()), int((changes < 0).sum())
    # A counter falls far when it is reset, or very little when it is rounded. A load falls by any amount.
    ratio = readings[1:][changes < 0] / np.maximum(readings[:-1][changes < 0], 1e-12)
    medium_falls = int(((ratio > _RESET_BELOW) & (ratio < 0.999)).sum())
    if falls * 5 <= rises and medium_falls * 50 <= rises and rises >= 3:
        dwarfs_its_rises = np.median(readings) > 200 * np.median(changes[changes > 0])
        if rises >= 48 or (rises >= 6 and (dwarfs_its_rises or times[-1] - times[0] >= 23 * HOUR)):
            return "counter"
    if (medium_falls and medium_falls * 10 >= rises + falls) or (falls >= 3 and falls * 3 >= rises):
        return "interval"
    return None


def counter_to_kw(times: Times, readings_kwh: Floats, name: str, notes: list[str]) -> "pd.Series[float]":
    """A counter's mean power in even steps. Their energy adds up to what it gained, across gaps too."""
    if len(times) < 2:
        raise InputError("a counter needs at least two readings")
    valid = ~_glitches(times, readings_kwh)
    if not valid.all():
        notes.append(f"{name}: left out {(~valid).sum()} readings from which the counter came back.")
    bounds = _step_bounds(times)
    times, readings_kwh = times[valid], readings_kwh[valid]

    gains_kwh = np.diff(readings_kwh)
    fell = gains_kwh < 0
    max_gain_kwh = _plausible_rate_kw(times, readings_kwh) * (np.diff(times) / HOUR)
    reset = fell & (readings_kwh[1:] >= 0) & (readings_kwh[1:] <= max_gain_kwh)
    unknown = (fell & ~reset) | _leaps_up(times, readings_kwh)
    gains_kwh = np.where(reset, readings_kwh[1:], np.where(unknown, 0, gains_kwh))
    if reset.any():
        notes.append(f"{name}: the counter restarts from zero {_when(reset, times)}.")
    if unknown.any():
        notes.append(f"{name}: the counter jumps {_when(unknown, times)}; that interval is left missing.")
    gaps = np.diff(times) > 1.5 * np.median(np.diff(bounds))
    if gaps.any():
        notes.append(f"{name}: the energy of {gaps.sum()} gaps between readings is spread evenly over each.")

    at_h, bounds_h = (times - bounds[0]) / HOUR, (bounds - bounds[0]) / HOUR

    def per_step(gains: Floats) -> Floats:
        total = np.append(0, np.cumsum(gains))
        at_bounds: Floats = np.interp(bounds_h, at_h, total)
        at_bounds[[0, -1]] = total[[0, -1]]  # readings just outside the outer bounds count too
        return at_bounds[1:] - at_bounds[:-1]

    step_kwh = per_step(gains_kwh)
    power_kw = step_kwh / np.diff(bounds_h)
    power_kw[(per_step(unknown.astype(float)) > 0) & (step_kwh == 0)] = np.nan
    return pd.Series(power_kw, index=bounds[:-1])


def _when(events: NDArray[np.bool_], times: Times) -> str:
    first = f"at {times[1:][events][0].astype('datetime64[m]')}Z"
    return first if events.sum() == 1 else f"{events.sum()} times, first {first}"


def _step_bounds(times: Times) -> Times:
    """The boundaries of the output steps: the readings' times if those are regular, else a round grid."""
    step = usual_step(times)
    if step >= 23 * HOUR or (np.isnat(step) and np.diff(times).min() >= 23 * HOUR):
        return times  # days and months are not all as long
    if not np.isnat(step) and not ((times - times[0]) % step).any():
        first, last = times[0], times[-1]
    else:
        typical = np.median(np.diff(times)) if np.isnat(step) else step
        step = next((s for m in (1, 5, 10, 15, 30) if (s := np.timedelta64(m, "m")) >= typical), HOUR)
        first, last = (pd.Timestamp(t).round(pd.Timedelta(step)).to_datetime64() for t in times[[0, -1]])
    steps = max(int((last - first) / step), 1)
    if steps > MAX_ROWS:
        raise InputError(f"the counter spans more than {MAX_ROWS:,} steps; check the first and last time")
    bounds: Times = first + np.arange(steps + 1) * step
    return bounds.astype("datetime64[us]")


def _plausible_rate_kw(times: Times, readings_kwh: Floats) -> float:
    """The highest plausible power: a multiple of the highest rate seen away from any fall."""
    rates_kw = np.diff(readings_kwh) / (np.diff(times) / HOUR)
    rates_kw = rates_kw[rates_kw != 0]
    fell = rates_kw < 0
    if not fell.size:
        return 0.0
    beside_fall = fell | np.append(fell[1:], False) | np.append(False, fell[:-1])
    if (~beside_fall).any():
        return float(_PLAUSIBLE_RATE * rates_kw[~beside_fall].max())
    return float(_PLAUSIBLE_RATE * rates_kw[~fell].min()) if (~fell).any() else 0.0


def _leaps_up(times: Times, readings_kwh: Floats) -> NDArray[np.bool_]:
    """Mark implausible rises: to another meter's far higher total, or from zeros before the first reading."""
    gains_kwh = np.diff(readings_kwh)
    rates_kw = gains_kwh / (np.diff(times) / HOUR)
    rising_kw = np.sort(rates_kw[rates_kw > 0])
    limit_kw = _IMPOSSIBLE_RATE * rising_kw[-2] if len(rising_kw) > 2 else np.inf
    leaps: NDArray[np.bool_] = (rates_kw > limit_kw) & (gains_kwh > readings_kwh[:-1] / 2)
    return leaps


def _glitches(times: Times, readings_kwh: Floats) -> NDArray[np.bool_]:
    """Mark readings that drop or spike and then return. Read as a reset, one would count the total twice."""
    rate_kw = _plausible_rate_kw(times, readings_kwh)
    bad = np.zeros(len(times), bool)
    moves = np.flatnonzero(np.diff(readings_kwh)) + 1

    def leaps(row: int) -> bool:
        gain_kwh = readings_kwh[row] - readings_kwh[row - 1]
        return bool(gain_kwh > rate_kw * ((times[row] - times[row - 1]) / HOUR))

    for index in np.flatnonzero(readings_kwh[moves] < readings_kwh[moves - 1]):
        row = moves[index]
        before, now = readings_kwh[row - 1], readings_kwh[row]
        back = next((r for r in moves[index + 1 : index + 4] if readings_kwh[r] >= before), None)
        rose = moves[index - 1] if index else None
        if back is not None and (leaps(back) or now > 0.9 * before):
            bad[row:back] = True
        elif rose is not None and leaps(rose) and now >= readings_kwh[rose - 1]:
            bad[rose:row] = True
    return bad
