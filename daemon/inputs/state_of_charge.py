"""A store's level: its readings, checked against its flows and moved on by them."""

import numpy as np
from pydantic import BaseModel

from daemon.inputs.device_signals import DeviceSignals
from daemon.inputs.observation import RECENT_S
from ies_model.core.base import LARGEST, Array
from ies_model.core.calendar import HOUR_S, MINUTE_S, iso
from ies_model.devices.energy_storage import FLOWS, EnergyStorage
from ies_model.operation import closes_balance

FLOW_ERROR = 0.1  # of what has moved: meters and efficiencies are never exact
WORKING_SHARE = 0.02  # of its rating; below that a meter shows noise or standby
DENSE_S = 360
AGREEING = 3  # live readings that overrule the level they jumped from, as after a recalibration


class SocEstimate(BaseModel):
    soc: float
    low: float  # the range that the next reading is checked against
    high: float
    at: int  # the time of those three
    read_at: int  # of the last reading that was believed
    shown: float  # the last reading, believed or not
    shown_at: int
    doubt: str = ""
    rivals: int = 0  # doubted readings in a row that agree with each other
    is_confirmed: bool = False  # by a second reading

    @classmethod
    def from_reading(cls, time: int, soc: float, *, is_confirmed: bool) -> "SocEstimate":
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


def is_free(signals: DeviceSignals, storage: EnergyStorage) -> bool:
    """Whether it may depart from its setpoint at any moment."""
    return storage.balances_in_real_time or bool(closes_balance(signals.settings, signals.name))


class Movement:
    """How far the level moves between two times: by the meters, else by the setpoint, else not at all."""

    def __init__(self, signals: DeviceSignals, storage: EnergyStorage, start: int) -> None:
        self._storage, end = storage, max(signals.now, signals.plan_start, start) + 1
        stamps = np.concatenate([signals.valid(field).times for field in FLOWS])
        cuts = [
            np.array([start, end, *signals.commands.edges]),
            stamps,
            stamps + MINUTE_S,
            stamps + signals.max_age_s,
        ]
        self._cuts = np.unique(np.clip(np.concatenate(cuts), start, end))
        at = self._cuts[:-1]
        told = [signals.commands.values(signals.name, field, at) for field in FLOWS]
        measured = [signals.measured(field, at) for field in FLOWS]
        following = [signals.measured(field, self._cuts[1:]) for field in FLOWS]
        best = self._net_kw([self._best_kw(signals, *own) for own in zip(FLOWS, told, measured, strict=True)])
        options = np.array([best, *map(self._net_kw, (told, measured, following))])
        is_metered = np.isfinite(options[2])
        if is_free(signals, storage) and len(stamps):  # between slow readings it may have done anything
            beats = np.unique(stamps)
            is_metered &= np.diff(beats, append=end)[np.searchsorted(beats, at, side="right") - 1] <= DENSE_S
        rated_kw = min(storage.device.rating_kw, LARGEST)
        standby_kw = WORKING_SHARE * min(rated_kw, storage.capacity_kwh)
        # With its meter at odds with a setpoint of rest, a level that stands still is the better witness.
        may_work = (np.abs(np.nan_to_num(options[1], nan=1)) > 0) | is_free(signals, storage)
        self._totals = {
            "best": best,
            "told": np.nan_to_num(options[1]),
            "low": np.where(is_metered, np.nanmin(options, axis=0), -storage.balance.drawn(rated_kw)),
            "high": np.where(is_metered, np.nanmax(options, axis=0), storage.balance.added(rated_kw)),
            "worked": may_work * (np.minimum(np.abs(best), np.abs(options[2])) > standby_kw),
            "unmetered": ~is_metered,
        }
        shares = np.diff(self._cuts) / HOUR_S / storage.capacity_kwh
        self._totals = {key: np.append(0, np.cumsum(own * shares)) for key, own in self._totals.items()}

    def _net_kw(self, flows_kw: list[Array]) -> Array:
        return np.asarray(self._storage.balance.net_gain_kw(*flows_kw))

    def _best_kw(self, signals: DeviceSignals, field: str, told_kw: Array, measured_kw: Array) -> Array:
        """A reading stands until the next, unless it is of the time before the setpoint took effect."""
        (times, values, _), at = signals.valid(field), self._cuts[:-1]
        if not len(times):
            return np.nan_to_num(told_kw)
        last = np.searchsorted(times, at, side="right") - 1
        read_at, next_kw = times[last], np.append(values, np.nan)[last + 1]
        before_kw = np.nan_to_num(signals.commanded(field, read_at - signals.lag_s))
        is_superseded = np.nan_to_num(signals.commands.values(signals.name, field, read_at)) != told_kw
        is_lagging = (np.abs(measured_kw - before_kw) < np.abs(measured_kw - told_kw)) & (
            at - read_at >= MINUTE_S
        )
        is_lagging &= ~(np.abs(next_kw - told_kw) > np.abs(next_kw - measured_kw))  # unless it never follows
        by_meter = np.isfinite(measured_kw) & (np.isnan(told_kw) | ~(is_superseded | is_lagging))
        return np.where(by_meter, measured_kw, np.nan_to_num(told_kw))

    def between(self, what: str, start: float, end: float) -> float:
        before, after = np.interp((start, end), self._cuts, self._totals[what])
        return float(after - before)

    def moved(self, level: SocEstimate, time: int) -> SocEstimate:
        if time <= level.at:
            return level
        kept = self._storage.balance.kept_share((time - level.at) / HOUR_S)
        best, low, high = (self.between(what, level.at, time) for what in ("best", "low", "high"))
        update = {
            "soc": min(max(kept * level.soc + best, 0), 1),
            "low": min(kept * level.low + low - FLOW_ERROR * abs(low), 1),
            "high": max(level.high + high + FLOW_ERROR * abs(high), 0),
            "at": time,
        }
        return level.model_copy(update=update)


def track_soc(
    signals: DeviceSignals, storage: EnergyStorage, kept: SocEstimate | None, since: int = 0
) -> tuple[SocEstimate | None, SocEstimate | None]:
    """The level at the plan's start, and the one to keep: that lies back far enough for late readings.

    Nothing counts from before `since`, when the device last became available.
    """
    times, values, _ = signals.valid("soc")
    times, values = times[times >= since], values[times >= since]
    if kept and kept.read_at < since:
        kept = None
    if kept and (values[times == kept.shown_at] != kept.shown).any():  # the reading has been corrected
        kept = None
    is_new = np.append(np.diff(times // MINUTE_S) > 0, True)[: len(times)] & (
        times > (kept.at if kept else 0)
    )
    readings = list(zip(times[is_new].tolist(), values[is_new].tolist(), strict=True))
    if kept is None and not readings:
        return None, None
    level = kept or SocEstimate.from_reading(*readings.pop(0), is_confirmed=False)
    movement = Movement(signals, storage, level.at)
    for time, soc in readings:
        level = _after_reading(level, time, soc, movement, signals.tolerances.level_tolerance)
    kept_at = signals.now - RECENT_S // 2
    return movement.moved(level, signals.plan_start), movement.moved(level, kept_at)


def _after_reading(
    before: SocEstimate, time: int, soc: float, movement: Movement, tolerance: float
) -> SocEstimate:
    expected = movement.moved(before, time).model_copy(update={"shown": soc, "shown_at": time})
    is_metered = movement.between("unmetered", before.at, time) == 0
    stands_still = soc == before.shown
    if stands_still and (movement.between("worked", before.at, time) > 0 or (before.doubt and is_metered)):
        # A coarse sensor stands still for a while too, and then the meters know better as well.
        if not before.doubt and abs(expected.soc - soc) <= tolerance:
            return expected.model_copy(update={"read_at": time})
        doubt = f"has stood at {soc:g} since {iso(before.read_at)} while the store worked"
        return expected.model_copy(update={"doubt": before.doubt or doubt})
    slack = tolerance if is_metered else 2 * tolerance
    if expected.low - slack <= soc <= expected.high + slack:
        return SocEstimate.from_reading(time, soc, is_confirmed=True)
    agrees = before.rivals and abs(soc - before.shown - (expected.soc - before.soc)) <= slack
    rivals = before.rivals + (not stands_still or not before.is_confirmed) if agrees else 1
    if rivals >= AGREEING - (not before.is_confirmed):
        return SocEstimate.from_reading(time, soc, is_confirmed=True)
    doubt = f"jumped to {soc:g} at {iso(time)}, which its flows cannot explain"
    return expected.model_copy(update={"doubt": doubt, "rivals": rivals})
