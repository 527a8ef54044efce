"""Estimates a storage device's state of charge (SoC) by energy counting, like coulomb counting in a battery.

The estimator is a predictor and corrector. From the last accepted reading it integrates the charge and
discharge power, and predicts both the SoC and the range that the next reading should lie in. A reading in
that range replaces the prediction. A reading is suspect, and the prediction goes on without it, if it:

- jumps out of the range. That lasts until it is back or it persists, as after a recalibration.
- stands still while the meters move the SoC. That lasts until it moves.

A fault smaller than `supervision.level_tolerance` goes unseen.
"""

from typing import Literal

import numpy as np
from pydantic import BaseModel

from daemon.inputs.device_signals import DeviceSignals
from daemon.inputs.excuses import was_driven
from daemon.inputs.observation import RECENT_S
from ies_model.core.base import LARGEST, Array
from ies_model.core.calendar import HOUR_S, MINUTE_S, iso
from ies_model.devices.energy_storage import FLOWS, EnergyStorage
from ies_model.operation import closes_balance

FLOW_ERROR = 0.1  # of the energy counted: meters and efficiencies are never exact
STANDBY_SHARE = 0.02  # of the rating; below that a meter shows noise or standby
DENSE_INTERVAL_S = 360  # readings at most this far apart show what a self-regulating device did
READINGS_TO_RECALIBRATE = 3  # so many that agree with each other overrule the SoC they jumped from
RECALIBRATION_S = 900  # and so does one that stays for this long while the device rests

# What `EnergyCount` integrates. The first four are changes of SoC: the best estimate, that by the setpoints
# alone, and the lowest and highest possible. The last two are above zero if the device was ever so.
Integral = Literal["best", "commanded", "low", "high", "working", "unmetered"]


class SocEstimate(BaseModel):
    """The estimated state of charge at one time, and what its sensor last showed. The journal stores it."""

    soc: float  # the best estimate, from 0 to 1
    low: float  # the bottom of the range that the next reading is checked against
    high: float  # the top of that range
    at: int  # the time of those three
    read_at: int  # the time of the last reading that was accepted
    shown: float  # the sensor's last reading, accepted or not
    shown_at: int  # the time of that reading
    doubt: str = ""  # why the sensor is suspect; empty while it is not
    rivals: int = 0  # how many suspect readings in a row agree with each other
    is_confirmed: bool = False  # whether more than one reading backs the estimate

    @classmethod
    def from_reading(cls, time: int, soc: float, *, is_confirmed: bool) -> "SocEstimate":
        """The estimate that takes a reading as exact."""
        return cls(
            soc=soc,
            low=soc,
            high=soc,
            at=time,
            read_at=time,
            shown=soc,
            shown_at=time,
            is_confirmed=is_confirmed,
        )


def is_self_regulating(signals: DeviceSignals, storage: EnergyStorage) -> bool:
    """Whether the device may leave its setpoint at any moment, to balance its carrier or for a reserve."""
    always = storage.balances_in_real_time or bool(closes_balance(signals.settings, signals.name))
    return always or was_driven(signals, within_s=signals.window.step_s + signals.lag_s)


class EnergyCount:
    """Integrates a storage device's power over time, as a change of SoC.

    The power is taken from the meters, else from the setpoint, else as zero. Time is cut into intervals
    at each reading and command, so that the power is constant within each.
    """

    def __init__(self, signals: DeviceSignals, storage: EnergyStorage, start: int) -> None:
        self._storage = storage
        end = max(signals.now, signals.plan_start, start) + 1
        stamps = np.concatenate([signals.valid(field).times for field in FLOWS])
        cuts = [
            np.array([start, end, *signals.commands.boundaries]),
            stamps,
            stamps + MINUTE_S,  # from here a lagging reading gives way to the setpoint
            stamps + signals.max_age_s,  # from here a reading is stale
        ]
        self._cuts = np.unique(np.clip(np.concatenate(cuts), start, end))
        starts, ends = self._cuts[:-1], self._cuts[1:]

        commanded_kw = self._net_kw([signals.commands.values(signals.name, field, starts) for field in FLOWS])
        measured_kw = self._net_kw([signals.measured(field, starts) for field in FLOWS])
        next_measured_kw = self._net_kw([signals.measured(field, ends) for field in FLOWS])
        best_kw = self._net_kw([_best_flow_kw(signals, field, starts) for field in FLOWS])
        candidates_kw = np.array([best_kw, commanded_kw, measured_kw, next_measured_kw])

        is_metered = np.isfinite(measured_kw)
        self_regulates = is_self_regulating(signals, storage)
        if self_regulates and len(stamps):  # between slow readings it may have done anything
            read_at = np.unique(stamps)
            gaps_s = np.diff(read_at, append=end)
            is_metered &= gaps_s[np.searchsorted(read_at, starts, side="right") - 1] <= DENSE_INTERVAL_S
        rated_kw = min(storage.device.rating_kw, LARGEST)
        standby_kw = STANDBY_SHARE * min(rated_kw, storage.capacity_kwh)
        # If the meter shows power under a setpoint of zero, an SoC that stands still outweighs the meter.
        may_work = (np.abs(np.nan_to_num(commanded_kw, nan=1)) > 0) | self_regulates
        rates: dict[Integral, Array] = {
            "best": best_kw,
            "commanded": np.nan_to_num(commanded_kw),
            "low": np.where(is_metered, np.nanmin(candidates_kw, axis=0), -storage.balance.drawn(rated_kw)),
            "high": np.where(is_metered, np.nanmax(candidates_kw, axis=0), storage.balance.added(rated_kw)),
            "working": may_work & (np.minimum(np.abs(best_kw), np.abs(measured_kw)) > standby_kw),
            "unmetered": ~is_metered,
        }
        soc_per_kw = np.diff(self._cuts) / HOUR_S / storage.capacity_kwh
        self._integrals = {key: np.append(0, np.cumsum(rate * soc_per_kw)) for key, rate in rates.items()}

    def _net_kw(self, flows_kw: list[Array]) -> Array:
        return np.asarray(self._storage.balance.net_gain_kw(*flows_kw))

    def between(self, integral: Integral, start: float, end: float) -> float:
        """How much one of the integrals grows between two times."""
        before, after = np.interp((start, end), self._cuts, self._integrals[integral])
        return float(after - before)

    def predict(self, earlier: SocEstimate, time: int) -> SocEstimate:
        """The prediction step: an estimate carried forward to a later time, with its range widened."""
        if time <= earlier.at:
            return earlier
        kept_share = self._storage.balance.kept_share((time - earlier.at) / HOUR_S)
        best = self.between("best", earlier.at, time)
        low = self.between("low", earlier.at, time)
        high = self.between("high", earlier.at, time)
        update = {
            "soc": min(max(kept_share * earlier.soc + best, 0), 1),
            "low": min(kept_share * earlier.low + low - FLOW_ERROR * abs(low), 1),
            "high": max(earlier.high + high + FLOW_ERROR * abs(high), 0),
            "at": time,
        }
        return earlier.model_copy(update=update)


def _best_flow_kw(signals: DeviceSignals, field: str, at: Array) -> Array:
    """The best estimate of the charge or discharge power from each time on.

    A reading holds until the next (zero-order hold). The setpoint takes its place if the reading is from
    before that setpoint took effect.
    """
    commanded_kw = signals.commands.values(signals.name, field, at)
    times, values, _ = signals.valid(field)
    if not len(times):
        return np.nan_to_num(commanded_kw)
    measured_kw = signals.measured(field, at)
    last = np.searchsorted(times, at, side="right") - 1
    read_at = times[last]
    next_kw = np.append(values, np.nan)[last + 1]
    old_setpoint_kw = np.nan_to_num(signals.commanded(field, read_at - signals.lag_s))
    is_superseded = np.nan_to_num(signals.commands.values(signals.name, field, read_at)) != commanded_kw
    shows_old_setpoint = np.abs(measured_kw - old_setpoint_kw) < np.abs(measured_kw - commanded_kw)
    never_follows = np.abs(next_kw - commanded_kw) > np.abs(next_kw - measured_kw)
    is_lagging = shows_old_setpoint & (at - read_at >= MINUTE_S) & ~never_follows
    by_meter = np.isfinite(measured_kw) & (np.isnan(commanded_kw) | ~(is_superseded | is_lagging))
    return np.where(by_meter, measured_kw, np.nan_to_num(commanded_kw))


def track_soc(
    signals: DeviceSignals, storage: EnergyStorage, previous: SocEstimate | None, since: int = 0
) -> tuple[SocEstimate | None, SocEstimate | None]:
    """Run the estimator over the new readings. Return the SoC at the plan's start, and one to remember.

    The one to remember lies back far enough for late readings to count in the next cycle. Nothing counts
    from before `since`, when the device last became available.
    """
    times, values, _ = signals.valid("soc")
    times, values = times[times >= since], values[times >= since]
    if previous and previous.read_at < since:
        previous = None
    if previous and (values[times == previous.shown_at] != previous.shown).any():
        previous = None  # the reading that it rests on has been corrected
    is_last_of_minute = np.append(np.diff(times // MINUTE_S) > 0, True)[: len(times)]
    is_new = is_last_of_minute & (times > (previous.at if previous else 0))
    readings = list(zip(times[is_new].tolist(), values[is_new].tolist(), strict=True))
    if previous is None and not readings:
        return None, None
    estimate = previous or SocEstimate.from_reading(*readings.pop(0), is_confirmed=False)
    count = EnergyCount(signals, storage, estimate.at)
    for time, soc in readings:
        estimate = _correct(estimate, time, soc, count, signals.tolerances.level_tolerance)
    return count.predict(estimate, signals.plan_start), count.predict(estimate, signals.now - RECENT_S // 2)


def _correct(before: SocEstimate, time: int, soc: float, count: EnergyCount, tolerance: float) -> SocEstimate:
    """The correction step: accept a reading, or mark it as suspect and keep the prediction."""
    predicted = count.predict(before, time).model_copy(update={"shown": soc, "shown_at": time})
    is_metered = count.between("unmetered", before.at, time) == 0
    stands_still = soc == before.shown
    is_at_rest = count.between("working", before.read_at, time) == 0
    if stands_still and before.rivals and is_at_rest and time - before.read_at >= RECALIBRATION_S:
        return SocEstimate.from_reading(time, soc, is_confirmed=True)
    if stands_still and (count.between("working", before.at, time) > 0 or (before.doubt and is_metered)):
        # A coarse sensor stands still for a while too, and then the meters know better as well.
        if not before.doubt and abs(predicted.soc - soc) <= tolerance:
            return predicted.model_copy(update={"read_at": time})
        reason = f"has stood at {soc:g} since {iso(before.read_at)} while the store worked"
        return predicted.model_copy(update={"doubt": before.doubt or reason})

    slack = tolerance if is_metered else 2 * tolerance
    if predicted.low - slack <= soc <= predicted.high + slack:
        return SocEstimate.from_reading(time, soc, is_confirmed=True)

    # The reading has jumped. It agrees with the suspect ones before it if it has moved as the flows say.
    if not (before.rivals and abs(soc - before.shown - (predicted.soc - before.soc)) <= slack):
        agreeing = 1
    elif stands_still and before.is_confirmed:  # a frozen sensor must not outvote a confirmed estimate
        agreeing = before.rivals
    else:
        agreeing = before.rivals + 1
    needed = READINGS_TO_RECALIBRATE if before.is_confirmed else READINGS_TO_RECALIBRATE - 1
    if agreeing >= needed:
        return SocEstimate.from_reading(time, soc, is_confirmed=True)
    reason = f"jumped to {soc:g} at {iso(time)}, which its flows cannot explain"
    return predicted.model_copy(update={"doubt": reason, "rivals": agreeing})
