"""Whether a unit runs, and since when: its status and its meters are witnesses, and the majority wins."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel

from daemon.inputs.device_signals import DeviceSignals
from daemon.inputs.sources import NOTHING, Readings
from ies_model.core.base import Array
from ies_model.core.calendar import iso

TOGETHER_S = 120  # readings this near each other are of one moment
IDLE_SHARE = 0.1  # of its least load: below that a meter shows rest
RUNNING_SHARE = 0.5  # of its least load, and no less than IDLE_SHARE of its most


class UnitStatus(BaseModel):
    on: bool
    since: int | None  # None if it is free to switch
    seen_at: int  # the last reading that showed it


class Verdict(NamedTuple):
    status: UnitStatus
    is_seen: bool  # else it is only as last told or last seen
    is_guess: bool = False  # it was told to switch, and nothing shows whether it did
    is_contested: bool = False  # its meter says so, against its status and its setpoint
    doubted: Mapping[str, str] = {}  # why, for each witness that was outvoted


def judge_status(signals: DeviceSignals, kept: UnitStatus | None) -> Verdict | None:
    """None if nothing is known."""
    order = signals.commands.last_switch(signals.name)
    witnesses = _witnesses(signals)
    current = {field: own for field, own in witnesses.items() if _counts(signals, field, witnesses, order)}
    if not current:
        # Seen after the command, and either obeying or past the lag, the last status stands.
        if order and not (kept and kept.seen_at >= order[1] + signals.lag_s * (kept.on != order[0])):
            return Verdict(UnitStatus(on=order[0], since=order[1], seen_at=order[1]), False, is_guess=True)
        return Verdict(kept, False) if kept else None

    votes = {field: bool(own.values[-1]) for field, own in current.items()}
    lead = 2 * sum(votes.values()) - len(votes)
    told = signals.commands.in_force(signals.name, signals.now).get("on")
    is_settling = order is not None and signals.now <= order[1] + signals.lag_s
    by_meter = next((vote for field, vote in votes.items() if field != "on"), None)
    on = lead > 0 if lead else order[0] if order and is_settling else bool(by_meter)
    agreeing = {field: own for field, own in current.items() if votes[field] == on}
    status = UnitStatus(
        on=on,
        since=_since(signals, on, current, kept, order),
        seen_at=max(int(own.times[-1]) for own in agreeing.values()),
    )
    doubted = {
        field: f"shows it {'off' if on else 'on'} at {iso(current[field].times[-1])}, "
        f"against {' and '.join(agreeing)}; taking it as {'on' if on else 'off'}"
        for field in current
        if field not in agreeing and not is_settling
    }
    return Verdict(
        status,
        True,
        is_contested=lead == 0 and told != on and bool(signals.commands.issued),
        doubted=doubted,
    )


def _witnesses(signals: DeviceSignals) -> dict[str, Readings]:
    """Each as ones and zeros. A meter says nothing while it is between rest and a load."""
    unit = signals.device.dispatchable
    found = {"on": signals.valid("on")}
    if unit is None:
        return found if len(found["on"].times) else {}
    least_kw, most_kw = unit.min_kw, unit.max_kw
    for field in unit.running_meters:
        times, values, _ = signals.valid(field)
        rests = (values <= IDLE_SHARE * least_kw) & (least_kw > 0)
        runs = values > max(RUNNING_SHARE * least_kw, IDLE_SHARE * most_kw * (least_kw == 0))
        if len(times) and (rests | runs)[-1]:
            found[field] = Readings(times[rests | runs], runs[rests | runs].astype(float))
    return {field: own for field, own in found.items() if len(own.times)}


def _changed_at(readings: Readings) -> int:
    return int(readings.times[np.flatnonzero(np.diff(readings.values, prepend=np.nan))[-1]])


def _counts(
    signals: DeviceSignals, field: str, witnesses: dict[str, Readings], order: tuple[bool, int] | None
) -> bool:
    """Whether a witness speaks of the present."""
    own = witnesses[field]
    time = int(own.times[-1])
    if order and own.values[-1] != order[0] and time < order[1] + signals.lag_s:
        has_obeyed = (own.values[own.times >= order[1]] == order[0]).any()
        if not has_obeyed:
            return False
    if field == "on":
        return True
    if "on" in witnesses and own.values[-1] != witnesses["on"].values[-1]:
        changed_at = _changed_at(witnesses["on"])
        # A status that has just changed waits a moment for the meter's next reading, unless it obeys.
        waits = signals.now - changed_at <= TOGETHER_S and not (
            order and witnesses["on"].values[-1] == order[0] and changed_at - order[1] <= signals.lag_s
        )
        if time < changed_at - TOGETHER_S * waits:
            return False
    return signals.now - time <= signals.max_age_s


def _since(
    signals: DeviceSignals,
    on: bool,
    witnesses: dict[str, Readings],
    kept: UnitStatus | None,
    order: tuple[bool, int] | None,
) -> int | None:
    """The status dates a change best. Its lone readings against a meter of the same moment are no change."""
    meters = [own for field, own in witnesses.items() if field != "on" and own.values[-1] == on]
    status = witnesses.get("on", NOTHING)
    contrary = status.times[status.values != on]
    for meter in meters:
        contrary = contrary[~_shows_throughout(meter, on, contrary)]
    if not len(status.times) or status.values[-1] != on:
        contrary = np.append(contrary, meters[0].times[meters[0].values != on])
    if kept and kept.on == on and not (contrary > kept.seen_at).any():  # earlier ones have been judged
        return kept.since
    last_contrary = max(int(contrary.max(initial=0)), kept.seen_at - 1 if kept and kept.on != on else 0)
    for own in (status, *meters):
        if len(later := own.times[(own.times > last_contrary) & (own.values == on)]):
            earlier = own.times < later[0]
            return _as_planned(signals, on, int(later[0]), own.times[earlier], own.values[earlier], order)
    return max(last_contrary, order[1] if order else 0)


def _shows_throughout(meter: Readings, on: bool, at: Array) -> Array:
    """Whether a meter shows this state at each time and next after it."""
    first = np.searchsorted(meter.times, at).clip(max=len(meter.times) - 1)
    second = (first + 1).clip(max=len(meter.times) - 1)
    is_near = (meter.times[first] >= at) & (meter.times[first] - at <= TOGETHER_S)
    return np.asarray(
        is_near
        & (meter.values[first] == on)
        & (meter.values[second] == on)
        & (meter.values[(first - 1).clip(0)] == on)
    )


def _as_planned(
    signals: DeviceSignals, on: bool, first: int, times: Array, values: Array, order: tuple[bool, int] | None
) -> int:
    """A switch that follows its command within the lag counts from the command: the next will lag too."""
    if order and order[1] <= first:
        told_at = order[1] if order[0] == on else None
    else:  # the command is not on record, but commands come at a step's start
        told_at = (
            signals.settings.step_start(first)
            if np.isnan(signals.commanded("on", np.array([first]))[0])
            else None
        )
    if told_at is None:
        return first
    # A logger on a slow beat shows even a prompt switch only at its next beat.
    beat_s = int(times[-1] - times[-2]) if len(times) > 1 and values[-1] == values[-2] else 0
    is_next_beat = (
        0 < beat_s <= signals.window.step_s
        and times[-1] < told_at + signals.lag_s
        and first - times[-1] <= 1.1 * beat_s
    )
    return told_at if first - told_at <= signals.lag_s or (order and is_next_beat) else first
