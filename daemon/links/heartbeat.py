"""A link's heartbeat. It feeds the PLC's watchdog, and is read back as a delivery receipt.

Writes arrive in order. So once the PLC shows a heartbeat, everything written before it has arrived too,
even through a gateway that acknowledges writes and then delays or loses them.
"""

import math
from collections import deque
from contextlib import suppress
from typing import NamedTuple

from daemon.links.base import Bus, PointError, Setpoint
from daemon.runtime import Runtime
from daemon.settings.links import LinkPoint, fitted

HIGHEST = 127  # it counts from 1 to this, which every type of number holds
LOST_AFTER_S = 30
ECHOES_TO_TRUST = 5  # a PLC that clears the point may be caught before it does, but not so often in a row
Setpoints = dict[str, Setpoint]  # by device


class HeartbeatView(NamedTuple):
    """What a site's PLCs show of their heartbeats."""

    is_echoed: bool  # at least one is, so another writer would be seen
    foreign_at: float  # when someone else last wrote one, on the monotonic clock


class _Beat(NamedTuple):
    number: int
    setpoints: Setpoints  # that were written before it


class Heartbeat:
    """Counts up a number or toggles a bit, and watches what the PLC shows of it."""

    def __init__(self, point: LinkPoint, bus: Bus, runtime: Runtime) -> None:
        self._point, self._bus, self._runtime = point, bus, runtime
        self._number: int | None = None
        self._shown: float | None = None
        self._unconfirmed: deque[_Beat] = deque(maxlen=HIGHEST - 2)
        self._waits_since: float | None = None
        self._echoes = 0  # polls in a row that have found a heartbeat
        self.foreign_at = -math.inf  # when it was last changed by someone else, on the monotonic clock

    @property
    def is_echoed(self) -> bool:
        """Whether the PLC keeps the point for reading. If not, an acknowledged write must do as a receipt."""
        return self._echoes >= ECHOES_TO_TRUST

    @property
    def is_lost(self) -> bool:
        """Whether writes have been acknowledged for a while, and none has arrived."""
        return self._waits_since is not None and self._runtime.monotonic() - self._waits_since > LOST_AFTER_S

    def beat(self, setpoints: Setpoints) -> None:
        """Write the next heartbeat, after these setpoints."""
        kind = self._bus.kind(self._point)
        if self._number is None:  # go on from the PLC's value, so that a single run changes it too
            try:
                self._number = int(self._bus.read(self._point).number)
            except (PointError, ValueError):  # it can only be written, or holds NaN
                self._number = int(self._runtime.now())
        self._number = int(not self._number) if kind == "bool" else self._number % HIGHEST + 1
        if self.is_echoed and self._number == self._shown:  # its arrival would not show
            self._number = self._number % HIGHEST + 1
        self._unconfirmed.append(_Beat(self._number, setpoints))
        self._bus.write(self._point, fitted(self._number, kind))
        if self.is_echoed and self._waits_since is None:
            self._waits_since = self._runtime.monotonic()

    def read_back(self, *, is_just_written: bool = False) -> Setpoints:
        """Read the point. Return the setpoints whose arrival that confirms."""
        before = self._shown
        with suppress(PointError):
            if self._bus.kind(self._point) != "bool":
                self._shown = self._bus.read(self._point).number
        if self._shown is None or not 1 <= self._shown <= HIGHEST:
            self._echoes, self._waits_since = 0, None
            return {}
        if not is_just_written:
            self._echoes += 1
        if self._shown == before:
            return {}
        self._waits_since = None
        if before is not None and all(beat.number != self._shown for beat in self._unconfirmed):
            self.foreign_at = self._runtime.monotonic()
        arrived: Setpoints = {}
        while self._unconfirmed:
            number, arrived = self._unconfirmed.popleft()
            if number == self._shown:
                break
        return arrived
