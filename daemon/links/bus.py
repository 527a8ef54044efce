"""A link over a field bus: it repeats the setpoints while they are valid, and polls the meters."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import structlog

from daemon.database.base import Points
from daemon.links.base import Bus, LinkDownError, PointError, as_message
from daemon.logs import redacted
from daemon.settings.links import BusSettings, LinkPoint, ModbusLink, OpcUaLink, ValueRangeError, fitted
from ies_model.events import Code, Event

log = structlog.get_logger(__name__)
LAST_BEAT = 127  # the heartbeat counts from 1 to this, which every type of number holds
Polled = dict[tuple[str, str], float]  # by device and field


def open_bus(link: BusSettings[Any]) -> Bus:
    """The libraries are optional, and slow to import."""
    if isinstance(link, ModbusLink):
        from daemon.links.modbus import Modbus

        return Modbus(link)
    from daemon.links.opcua import OpcUa

    assert isinstance(link, OpcUaLink)
    return OpcUa(link)


def read_value(bus: Bus, point: LinkPoint) -> float | None:
    """In iesd's unit. None if the plant says that it has none."""
    number = bus.read(point)
    return None if _means_absent(point, number) or not math.isfinite(number) else number / point.scale


def _means_absent(point: LinkPoint, number: float) -> bool:
    is_fraction = point.absent is not None and not float(point.absent).is_integer()  # which 32 bits round
    return point.absent is not None and math.isclose(number, point.absent, rel_tol=1e-7 * is_fraction)


class Setpoint(NamedTuple):
    start: int
    fields: dict[str, float]

    @classmethod
    def of(cls, points: Points) -> "Setpoint":
        fields = {key: own for key, own in as_message(points).items() if not isinstance(own, str)}
        return cls(int(fields.pop("time")), fields)

    def holds_now(self) -> bool:
        return self.start <= time.time() < self.fields["valid_until"]


class BusLink:
    def __init__(self, name: str, link: BusSettings[Any], record: Callable[[int, Polled], None]) -> None:
        self._name, self._link, self._record = name, link, record
        self._bus, self._lock, self._is_closed = open_bus(link), threading.Lock(), False
        self._setpoints: dict[str, Setpoint] = {}
        self._beat: int | None = None
        self._troubles: dict[str, list[Event]] = {"write": [], "read": []}

    @property
    def troubles(self) -> list[Event]:
        return list(dict.fromkeys(self._troubles["write"] + self._troubles["read"]))

    def publish(self, setpoints: list[Points]) -> list[Event]:
        if setpoints:
            self._setpoints = self._setpoints | {own.tags["device"]: Setpoint.of(own) for own in setpoints}
            self.repeat()
        return self.troubles

    def repeat(self) -> None:
        self._try("write", self._write)

    def poll(self) -> None:
        self._try("read", self._read)

    def _try(self, job: str, work: Callable[[], Iterator[Event]]) -> None:
        with self._lock:
            if self._is_closed:
                return
            try:
                troubles = list(work())
            except LinkDownError as error:
                troubles = [Event(Code.LINK_DOWN, f"{self._name}: {error}", self._name)]
            except Exception as error:  # whatever a library makes of a strange answer, the cycle goes on
                troubles = [
                    Event(
                        Code.LINK_DOWN, redacted(f"{self._name}: {type(error).__name__}: {error}"), self._name
                    )
                ]
            if bool(troubles) != bool(self._troubles[job]):  # not with each repeat
                say = log.warning if troubles else log.info
                say(
                    "link in trouble" if troubles else "link clear",
                    link=self._name,
                    job=job,
                    reasons=troubles,
                )
            self._troubles[job] = troubles

    def _read(self) -> Iterator[Event]:
        polled, now = {}, int(time.time())
        try:
            for (device, field), point in self._link.polled.items():
                try:
                    if (value := read_value(self._bus, point)) is not None:
                        polled[device, field] = value
                except PointError as error:
                    yield Event(
                        Code.LINK_REFUSED,
                        f"{self._name} cannot read {device}.{field} at {point}: {error}",
                        self._name,
                    )
        finally:
            self._record(now, polled)

    def _write(self) -> Iterator[Event]:
        """The heartbeat comes last. It vouches that no point holds an old value."""
        setpoints, is_whole = self._setpoints, True

        def valid() -> dict[str, dict[str, float]]:
            """Asked before each write, since a slow link may take it past the step's end."""
            return {device: own.fields for device, own in setpoints.items() if own.holds_now()}

        for (device, field), point in self._link.written.items():
            if not (told := valid()):
                return
            is_said, trouble = self._write_field(point, told.get(device, {}).get(field))
            is_whole &= is_said
            if trouble:
                then = "" if is_said or not self._link.heartbeat else "; the heartbeat stops"
                yield Event(
                    Code.LINK_REFUSED,
                    f"{self._name} cannot write {device}.{field} at {point}: {trouble}{then}",
                    self._name,
                )
        if is_whole and self._link.heartbeat and valid():
            try:
                self._write_heartbeat(self._link.heartbeat)
            except PointError as error:
                yield Event(
                    Code.LINK_REFUSED, f"{self._name} cannot write its heartbeat: {error}", self._name
                )

    def _write_field(self, point: LinkPoint, value: float | None) -> tuple[bool, str]:
        """Whether the point now holds the value or the code for none, and what went wrong."""
        try:
            kind, trouble = self._bus.kind(point), ""
            if value is not None:
                try:
                    self._bus.write(point, _number(point, value, kind))
                    return True, ""
                except ValueRangeError as error:
                    trouble = str(error)
            if point.absent is None:
                return (
                    False,
                    trouble or "it is left to local control, and the point has no `absent` to say so",
                )
            self._bus.write(point, fitted(point.absent, kind))
            return True, trouble and f"{trouble}; it is left to local control"
        except (PointError, ValueRangeError) as error:
            return False, str(error)

    def _write_heartbeat(self, point: LinkPoint) -> None:
        if self._beat is None:  # on from what stands there, so that a single run changes it too
            try:
                self._beat = int(self._bus.read(point))
            except PointError:  # it can only be written
                self._beat = int(time.time())
        kind = self._bus.kind(point)
        self._beat = int(not self._beat) if kind == "bool" else self._beat % LAST_BEAT + 1
        self._bus.write(point, fitted(self._beat, kind))

    def close(self) -> None:
        with self._lock:
            if not self._is_closed:
                self._bus.close()
            self._is_closed = True


def _number(point: LinkPoint, value: float, kind: str) -> float:
    number = fitted(value * point.scale, kind)
    if _means_absent(point, number):
        raise ValueRangeError(f"{number:g} is its code for no value")
    return number
