"""The test that a meter responds to the balancing loop's own moves, in sign, size and delay.

A load may change at the same moment as a battery, so one failed test proves nothing. The loop then undoes its
move, which is a second test. If that fails in the same way, the meter is suspect. While it is, the batteries
keep their planned power, and a small probe shows whether it has recovered.

A test passes if the meter shows the move within `SOUND_RATIOS`. It waits for an inverter that ramps, and
decides nothing while the load is changing. A meter that is late, but within `PATIENCE`, only gets a warning.
One that is silent, or shows an export that nothing can make, is suspect at once. If the battery's own meter
agrees that the battery gave less, the battery is blamed instead.

The safety gate still cuts a battery back by a suspect meter, unless that is frozen or reversed.
"""

import math
from collections import deque
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from daemon.control.balancing.meter import MeterReading
from ies_model.events import Code, Event

SOUND_RATIOS = (0.65, 1.4)  # of the meter's response to the move
NO_RESPONSE = 0.35
STEADY = 0.1  # of the move: a reading that changes less than this stands still
PATIENCE = 3  # in meter delays: how long it waits for a meter that has not responded yet
STRIKES = 3  # so many failures make a meter suspect even if they differ
MEMORY_S = 600  # for failures, suspicions and warnings


class Response(NamedTuple):
    """What a meter showed of a move."""

    ratio: float  # 1 if all of it, and negative if the wrong way round; NaN if the load hid it
    after_s: float  # from the delivery
    is_frozen: bool = False

    @property
    def is_sound(self) -> bool:
        return _is_sound(self.ratio)


def _is_sound(ratio: float) -> bool:
    return SOUND_RATIOS[0] <= ratio <= SOUND_RATIOS[1]


@dataclass
class Move:
    """A change of the storage devices' total discharge. Small ones in a row count as one."""

    before: MeterReading
    before_kw: dict[str, float]  # each device's power
    size_kw: float
    is_undo: bool = False

    def response(self, readings: list[MeterReading], delivered_at: float, delay_s: float) -> Response | None:
        """Judge it by the readings from `before` on. None while the meter may still respond.

        An inverter may ramp, and a load may drift or jump meanwhile. So only a steady reading fails a test.
        """
        ratios = [(self.before.net_kw - reading.net_kw) / self.size_kw for reading in readings]
        changes = [later - earlier for earlier, later in pairwise(ratios)]
        waited_s, patience_s = readings[-1].time - delivered_at, PATIENCE * delay_s
        is_steady = max(ratios[-3:]) - min(ratios[-3:]) < STEADY
        is_ramping = 0 < ratios[-1] < 1 - STEADY and not is_steady and min(changes[-2:]) > 0
        if is_ramping and waited_s < 2 * patience_s:
            return None
        if _is_sound(ratios[-1]):
            first = next(index for index, ratio in enumerate(ratios) if abs(ratio) >= STEADY)
            return Response(1, readings[first - 1].time - delivered_at)
        if _is_sound_beside_a_load_step(changes):
            return Response(1, 0)
        has_just_begun = not is_steady and all(abs(ratio) < STEADY for ratio in ratios[:-3])
        if has_just_begun:
            return None
        may_yet_respond = -NO_RESPONSE < ratios[-1] < SOUND_RATIOS[0]
        if (may_yet_respond or not is_steady) and waited_s < (patience_s if is_steady else 2 * delay_s):
            return None
        return Response(ratios[-1] if is_steady else math.nan, waited_s, is_frozen=not any(ratios))


def _is_sound_beside_a_load_step(changes: list[float]) -> bool:
    """Whether the move shows as one change of the reading, or as all but one that stands out."""
    if any(map(_is_sound, changes)):
        return True
    *others, largest = sorted(changes, key=abs) or [0]
    return bool(others) and abs(largest) > 2 * abs(others[-1]) and _is_sound(sum(others))


class MeterTrust:
    """Whether a supply's meter can be balanced on, by the responses so far."""

    def __init__(self, name: str, delay_s: float) -> None:
        self._name, self.delay_s = name, delay_s
        self._failures: deque[tuple[float, Response]] = deque()
        self._suspicion, self._suspect_at = "", -math.inf
        self._late_s, self._late_at = 0.0, -math.inf
        self.passed_at = -math.inf
        self.is_useless = False  # frozen or reversed, so that it does not even show which limit is near

    def is_suspect(self, now: float) -> bool:
        return 0 <= now - self._suspect_at < MEMORY_S

    def passed(self, response: Response, move: Move, now: float) -> None:
        self._suspect_at, self.passed_at = -math.inf, now
        if not move.is_undo:
            self._failures.clear()
        if response.after_s >= self.delay_s:
            self._late_s, self._late_at = response.after_s, now

    def failed(self, response: Response, move: Move, now: float) -> None:
        while self._failures and not 0 <= now - self._failures[0][0] < MEMORY_S:
            self._failures.popleft()
        last = self._failures[-1][1].ratio if self._failures and move.is_undo else math.nan
        self._failures.append((now, response))
        # A meter that is very late shows nothing of a move, and then shows it in place of the undoing.
        is_repeated = abs(last) < NO_RESPONSE or abs(response.ratio - last) < NO_RESPONSE * max(1, abs(last))
        is_one_too_many = move.is_undo and len(self._failures) >= STRIKES
        if response.is_frozen or is_repeated or is_one_too_many or self.is_suspect(now):
            is_useless = response.is_frozen or response.ratio < -NO_RESPONSE
            self.suspect(_described(response, move), now, is_useless=is_useless)

    def suspect(self, reason: str, now: float, *, is_useless: bool) -> None:
        self._suspicion, self._suspect_at, self.is_useless = reason, now, is_useless

    def keep_suspecting(self, now: float) -> None:
        self._suspect_at = now

    def events(self, now: float) -> list[Event]:
        if self.is_suspect(now):
            doubt = "" if self.is_useless else ", or a battery does not follow"
            return [
                Event(Code.METER_SUSPECT, f"the meter of {self._name} {self._suspicion}{doubt}", self._name)
            ]
        if 0 <= now - self._late_at < MEMORY_S:
            text = f"the meter of {self._name} is over {self._late_s:.0f} s late; raise meter_delay_s"
            return [Event(Code.METER_LATE, text, self._name)]
        return []


def _described(response: Response, move: Move) -> str:
    size = f"a move of {abs(move.size_kw):.0f} kW"
    if abs(response.ratio) < NO_RESPONSE:
        return f"did not show {size} within {response.after_s:.0f} s: it is frozen or beyond meter_delay_s"
    if response.ratio < 0:
        return f"showed {size} the wrong way round: it is reversed or beyond meter_delay_s"
    return f"showed {size} as {abs(response.ratio * move.size_kw):.0f} kW"
