"""Decides whether a unit runs, and since when, by a majority vote of its signals.

The signals are its `on` status and its power and fuel meters. On a tie the meter wins, except just after
a command. The time of the last start or stop is what the plan's minimum up and down times count from.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel

from daemon.inputs.commands import SwitchCommand
from daemon.inputs.device_signals import DeviceSignals
from daemon.inputs.sources import NOTHING, Readings
from ies_model.core.base import Array
from ies_model.core.calendar import iso

SIMULTANEOUS_S = 120  # readings this near each other are of one moment
IDLE_SHARE = 0.1  # of the minimum load: up to that, a meter shows that the unit is off
RUNNING_SHARE = 0.5  # of the minimum load: above that, it shows that the unit is on

OnOffSignals = dict[str, Readings]  # by field, as ones and zeros


class UnitStatus(BaseModel):
    """Whether a unit runs. The journal stores it."""

    on: bool
    since: int | None  # when it last started or stopped; None if it is free to switch
    seen_at: int  # the time of the last reading that showed this status


class StatusVote(NamedTuple):
    """The result of the vote, and how far it can be trusted."""

    status: UnitStatus
    is_measured: bool  # else the status is only as last commanded or last seen
    is_assumed: bool = False  # it was commanded to switch, and nothing shows whether it did
    is_reporting: bool = False  # since that command, so that the lag alone is why it has not followed
    is_contested: bool = False  # a tie that the meter won, against the status signal and the setpoint
    outvoted: Mapping[str, str] = {}  # what each losing signal showed, by field


def vote_on_status(signals: DeviceSignals, previous: UnitStatus | None) -> StatusVote | None:
    """A unit's status by the majority of its current signals. None if nothing is known."""
    switch = signals.commands.last_switch(signals.name)
    known = _on_off_signals(signals)
    voters = {field: known[field] for field in known if _is_current(signals, field, known, switch)}
    if not voters:
        vote = _without_signals(signals, previous, switch)
        is_reporting = switch and any(readings.times[-1] > switch.time for readings in known.values())
        if vote and switch and is_reporting and signals.now <= switch.time + signals.lag_s:
            return vote._replace(is_reporting=True)
        return vote

    votes = {field: bool(readings.values[-1]) for field, readings in voters.items()}
    margin = 2 * sum(votes.values()) - len(votes)  # votes for "on" less those for "off"
    is_settling = switch is not None and signals.now <= switch.time + signals.lag_s
    if margin:
        on = margin > 0
    elif switch and is_settling:
        on = switch.on
    else:
        meter_votes = [vote for field, vote in votes.items() if field != "on"]
        on = meter_votes[0]

    winners = {field: readings for field, readings in voters.items() if votes[field] == on}
    status = UnitStatus(
        on=on,
        since=_last_switch_time(signals, on, voters, previous, switch),
        seen_at=max(int(readings.times[-1]) for readings in winners.values()),
    )
    outvoted = {
        field: f"shows it {'off' if on else 'on'} at {iso(voters[field].times[-1])}, "
        f"against {' and '.join(winners)}; taking it as {'on' if on else 'off'}"
        for field in voters
        if field not in winners and not is_settling
    }
    setpoint = signals.commands.in_force(signals.name, signals.now).get("on")
    is_contested = margin == 0 and setpoint != on and bool(signals.commands.issued)
    return StatusVote(status, is_measured=True, is_contested=is_contested, outvoted=outvoted)


def _without_signals(
    signals: DeviceSignals, previous: UnitStatus | None, switch: SwitchCommand | None
) -> StatusVote | None:
    """With no current signal: the last status if it was seen after the last command, else that command."""
    if previous and switch:
        # A status that differs from the command tells something only once the lag is over.
        lag_s = 0 if previous.on == switch.on else signals.lag_s
        if previous.seen_at >= switch.time + lag_s:
            return StatusVote(previous, is_measured=False)
    if switch:
        assumed = UnitStatus(on=switch.on, since=switch.time, seen_at=switch.time)
        return StatusVote(assumed, is_measured=False, is_assumed=True)
    return StatusVote(previous, is_measured=False) if previous else None


def _on_off_signals(signals: DeviceSignals) -> OnOffSignals:
    """The signals that have readings. A meter abstains while it is between off and a running load."""
    found = {"on": signals.valid("on")}
    if unit := signals.device.dispatchable:
        # With no minimum load, a meter can show that the unit runs, but never that it is off.
        running_kw = RUNNING_SHARE * unit.min_kw if unit.min_kw else IDLE_SHARE * unit.max_kw
        for field in unit.running_meters:
            times, values, _ = signals.valid(field)
            is_off = (values <= IDLE_SHARE * unit.min_kw) & (unit.min_kw > 0)
            is_on = values > running_kw
            is_clear = is_off | is_on
            if len(times) and is_clear[-1]:
                found[field] = Readings(times[is_clear], is_on[is_clear].astype(float))
    return {field: readings for field, readings in found.items() if len(readings.times)}


def _is_current(
    signals: DeviceSignals, field: str, known: OnOffSignals, switch: SwitchCommand | None
) -> bool:
    """Whether this signal's last reading is recent enough to count.

    It is not if it predates the response to the last command. Otherwise a status holds however old it is,
    while a meter's reading must be fresh, and no older than a change of the status.
    """
    times, values, _ = known[field]
    read_at = int(times[-1])
    if switch and values[-1] != switch.on and read_at < switch.time + signals.lag_s:
        has_followed = (values[times >= switch.time] == switch.on).any()
        if not has_followed:
            return False
    if field == "on":
        return True
    if "on" in known and values[-1] != known["on"].values[-1]:
        changed_at = known["on"].last_change_time
        was_commanded = (
            switch and known["on"].values[-1] == switch.on and changed_at - switch.time <= signals.lag_s
        )
        # Debouncing: a status that has just changed by itself waits a moment for the meter's next reading.
        waits = signals.now - changed_at <= SIMULTANEOUS_S and not was_commanded
        if read_at < changed_at - (SIMULTANEOUS_S if waits else 0):
            return False
    return signals.now - read_at <= signals.max_age_s


def _last_switch_time(
    signals: DeviceSignals,
    on: bool,
    voters: OnOffSignals,
    previous: UnitStatus | None,
    switch: SwitchCommand | None,
) -> int | None:
    """When the unit entered its present state: at the first reading of it after the last contrary one.

    The status signal dates a change best. But a lone status reading that a meter contradicts is a glitch.
    """
    meters = [readings for field, readings in voters.items() if field != "on" and readings.values[-1] == on]
    status = voters.get("on", NOTHING)
    contrary_times = status.times[status.values != on]
    for meter in meters:
        contrary_times = contrary_times[~_shows_throughout(meter, on, contrary_times)]
    if not len(status.times) or status.values[-1] != on:
        contrary_times = np.append(contrary_times, meters[0].times[meters[0].values != on])
    if previous and previous.on == on and not (contrary_times > previous.seen_at).any():
        return previous.since  # an earlier cycle has judged the older readings
    last_contrary = int(contrary_times.max(initial=0))
    if previous and previous.on != on:
        last_contrary = max(last_contrary, previous.seen_at - 1)
    for readings in (status, *meters):
        if len(later := readings.times[(readings.times > last_contrary) & (readings.values == on)]):
            return _backdated(signals, on, int(later[0]), readings, switch)
    return max(last_contrary, switch.time if switch else 0)


def _shows_throughout(meter: Readings, on: bool, at: Array) -> Array:
    """Whether a meter shows this state at each time, and in its readings just before and after."""
    current = np.searchsorted(meter.times, at).clip(max=len(meter.times) - 1)
    before = (current - 1).clip(0)
    after = (current + 1).clip(max=len(meter.times) - 1)
    is_near = (meter.times[current] >= at) & (meter.times[current] - at <= SIMULTANEOUS_S)
    shows = meter.values == on
    return np.asarray(is_near & shows[before] & shows[current] & shows[after])


def _backdated(
    signals: DeviceSignals, on: bool, seen_at: int, readings: Readings, switch: SwitchCommand | None
) -> int:
    """The time to count a switch from: that of its command if it followed within the lag, else `seen_at`.

    So minimum times end when the plan said. They lose little by it, since the next switch will lag too.
    """
    if switch and switch.time <= seen_at:
        if switch.on != on:
            return seen_at
        commanded_at = switch.time
    elif np.isnan(signals.commanded("on", np.array([seen_at]))[0]):
        # The command is not on record, but commands come at a step's start.
        commanded_at = signals.settings.step_start(seen_at)
    else:
        return seen_at
    if seen_at - commanded_at <= signals.lag_s:
        return commanded_at

    # A slow logger shows even a prompt switch only at its next sample.
    earlier = readings.times < seen_at
    times, values = readings.times[earlier], readings.values[earlier]
    interval_s = int(times[-1] - times[-2]) if len(times) > 1 and values[-1] == values[-2] else 0
    is_next_sample = (
        0 < interval_s <= signals.window.step_s
        and times[-1] < commanded_at + signals.lag_s
        and seen_at - times[-1] <= 1.1 * interval_s
    )
    return commanded_at if switch and is_next_sample else seen_at
