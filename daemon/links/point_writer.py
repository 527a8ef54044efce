"""Writes single points: a value or the sign of local control, each time or only on change."""

import math
import struct
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from daemon.links.base import Bus, NoValueError, PointError, SilentUnitError
from daemon.links.scaling import plant_number
from daemon.runtime import Runtime
from daemon.settings.links import LinkPoint, ValueRangeError, fitted

RETRY_S = 30  # between the writes of a number that an `on_change` point does not take
ROUNDING_SHARE = 0.01  # a device may keep a number this much coarser than it was written
RELINQUISHED = math.nan  # as the number in a priority slot


class WriteResult(NamedTuple):
    """What became of one point's write."""

    trouble: str = ""
    is_current: bool = True  # else the point was not written, and has an old value
    is_shown: bool = True  # else the point was written and read back, but does not hold the number yet


@dataclass
class _LastWrite:
    """The number that a point which is read back was last given."""

    number: float
    at: float  # on the monotonic clock
    shown: float | None = None  # what the device made of it, once it has arrived
    is_retry: bool = False


def _is_close(one: float, other: float, share: float = 0) -> bool:
    return math.isclose(one, other, rel_tol=share) or (math.isnan(one) and math.isnan(other))


class PointWriter:
    """Writes the points of one link, and counts the writes. A `key` names a point in the link's table."""

    def __init__(self, bus: Bus, runtime: Runtime, *, has_priorities: bool) -> None:
        self._bus, self._runtime, self._has_priorities = bus, runtime, has_priorities
        self._last: dict[str, _LastWrite] = {}
        self.counts: Counter[str] = Counter()  # by key

    def write(self, key: str, point: LinkPoint, value: float | None) -> WriteResult:
        """Write a value. Without one, or if it does not fit, leave the point to local control."""
        try:
            if value is None:
                return self._leave_to_local_control(key, point, self._put)
            try:
                number = plant_number(point, value, self._bus.kind(point), self._bus.exponent(point))
            except ValueRangeError as error:
                result = self._leave_to_local_control(key, point, self._put)
                consequence = "; it is left to local control" if result.is_current else ""
                return result._replace(trouble=f"{error}{consequence}")
            return self._put(key, point, number)
        except (PointError, ValueRangeError) as error:
            return WriteResult(str(error), is_current=False)

    def release(self, key: str, point: LinkPoint) -> WriteResult:
        """Leave a point to local control for good. No repeat will follow, so it is read back."""
        try:
            return self._leave_to_local_control(key, point, self._put_and_read_back)
        except (PointError, ValueRangeError) as error:
            return WriteResult(str(error), is_current=False)

    def forget(self) -> None:
        """Forget what was written, since another service writes the points now."""
        self._last = {}

    def _leave_to_local_control(
        self, key: str, point: LinkPoint, put: Callable[[str, LinkPoint, float], WriteResult]
    ) -> WriteResult:
        if self._has_priorities and (point.absent is None or self._bus.is_commandable(point)):
            return put(key, point, RELINQUISHED)
        if point.absent is None:
            trouble = "it is left to local control, and the point has no `absent` to say so"
            return WriteResult(trouble, is_current=False)
        return put(key, point, fitted(point.absent, self._bus.kind(point)))

    def _send(self, key: str, point: LinkPoint, number: float) -> None:
        if math.isnan(number):
            self._bus.relinquish(point)
        else:
            self._bus.write(point, number)
        self.counts[key] += 1

    def _put(self, key: str, point: LinkPoint, number: float) -> WriteResult:
        if point.on_change:
            return self._put_and_read_back(key, point, number)
        self._last.pop(key, None)
        self._send(key, point, number)
        return WriteResult()

    def _put_and_read_back(self, key: str, point: LinkPoint, number: float) -> WriteResult:
        if self._bus.kind(point) == "float32":  # as it will read back
            (number,) = struct.unpack("f", struct.pack("f", number))
        last, now = self._last.get(key), self._runtime.monotonic()
        held = self._held(point) if last or point.on_change else None  # any other gets a first write anyway
        if self._is_due(last, number, held, now):
            is_retry = bool(last and last.shown is None and _is_close(last.number, number))
            self._send(key, point, number)
            last = self._last[key] = _LastWrite(number, now, is_retry=is_retry)
            held = self._held(point)
        elif last is None or not _is_close(last.number, number):
            last = self._last[key] = _LastWrite(number, now)
        if held is None or _is_close(held, number, ROUNDING_SHARE):
            last.shown = number if held is None else held
            return WriteResult()
        trouble = f"it was given {number:g}, but holds {held:g}" if last.is_retry else ""
        return WriteResult(trouble, is_shown=False)

    @staticmethod
    def _is_due(last: _LastWrite | None, number: float, held: float | None, now: float) -> bool:
        """Whether a point that is read back must be written. `held` is None if that is not known."""
        if last is None or not _is_close(last.number, number):
            is_other_on_its_way = last is not None and last.shown is None
            return held is None or not _is_close(held, number) or is_other_on_its_way
        if held is None or _is_close(held, number):
            return False
        if last.shown is None:
            return not _is_close(held, number, ROUNDING_SHARE) and now - last.at >= RETRY_S
        return not _is_close(held, last.shown)

    def _held(self, point: LinkPoint) -> float | None:
        """The number that the device holds, NaN if it has none. None if the point can only be written."""
        try:
            return self._bus.held(point).number
        except NoValueError:
            return math.nan
        except SilentUnitError:
            raise
        except PointError:
            return None
