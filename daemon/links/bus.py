"""A link over a field bus: it repeats the setpoints while they are valid, and polls the meters."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import structlog

from daemon.database.base import Points
from daemon.links.base import Bus, LinkDownError, PointError, as_message
from daemon.logs import redacted
from daemon.runtime import Runtime
from daemon.settings.links import BusSettings, LinkPoint, ModbusLink, OpcUaLink, ValueRangeError, fitted
from ies_model.events import Code, Event

log = structlog.get_logger(__name__)
HEARTBEAT_MAX = 127  # the heartbeat counts from 1 to this, which every type of number holds
Polled = dict[tuple[str, str], float]  # by device and field


def open_bus(link: BusSettings[Any]) -> Bus:
    """The driver for a link's protocol, imported late since its library is optional and slow to load."""
    if isinstance(link, ModbusLink):
        from daemon.links.modbus import Modbus

        return Modbus(link)
    from daemon.links.opcua import OpcUa

    assert isinstance(link, OpcUaLink)
    return OpcUa(link)


def read_value(bus: Bus, point: LinkPoint) -> float | None:
    """Read a point and scale it to iesd's unit. None if the plant says that it has no value."""
    number = bus.read(point)
    return None if _means_absent(point, number) or not math.isfinite(number) else number / point.scale


def _means_absent(point: LinkPoint, number: float) -> bool:
    """Whether a number is the point's code for "no value"."""
    if point.absent is None:
        return False
    tolerance = 0 if float(point.absent).is_integer() else 1e-7  # a float32 rounds a fraction
    return math.isclose(number, point.absent, rel_tol=tolerance)


class Setpoint(NamedTuple):
    """The numeric fields of one device's setpoint, and the time from which it applies."""

    start: int
    fields: dict[str, float]

    @classmethod
    def of(cls, points: Points) -> "Setpoint":
        fields = {key: value for key, value in as_message(points).items() if not isinstance(value, str)}
        return cls(int(fields.pop("time")), fields)

    def is_valid_at(self, now: float) -> bool:
        return self.start <= now < self.fields["valid_until"]


class BusLink:
    """A `PlantLink` over any `Bus`. It passes each poll's time and values to `record`."""

    def __init__(
        self,
        name: str,
        link: BusSettings[Any],
        bus: Bus,
        record: Callable[[int, Polled], None],
        runtime: Runtime,
    ) -> None:
        self._name, self._link, self._record = name, link, record
        self._bus, self._runtime = bus, runtime
        self._lock = runtime.lock()
        self._is_closed = False
        self._setpoints: dict[str, Setpoint] = {}
        self._heartbeat: int | None = None
        self._troubles: dict[str, list[Event]] = {"write": [], "read": []}

    @property
    def troubles(self) -> list[Event]:
        return list(dict.fromkeys(self._troubles["write"] + self._troubles["read"]))

    def publish(self, setpoints: list[Points]) -> list[Event]:
        if setpoints:
            self._setpoints = self._setpoints | {
                points.tags["device"]: Setpoint.of(points) for points in setpoints
            }
            self.repeat()
        return self.troubles

    def repeat(self) -> None:
        """Write the setpoints that are still valid, and then the heartbeat."""
        self._attempt("write", self._write)

    def poll(self) -> None:
        self._attempt("read", self._read)

    def _attempt(self, job: str, work: Callable[[], Iterator[Event]]) -> None:
        """Run a read or a write, and keep its warnings. Log only when trouble starts or ends."""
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
            if troubles and not self._troubles[job]:
                log.warning("link in trouble", link=self._name, job=job, reasons=troubles)
            elif self._troubles[job] and not troubles:
                log.info("link clear", link=self._name, job=job, reasons=troubles)
            self._troubles[job] = troubles

    def _read(self) -> Iterator[Event]:
        """Poll every point, and yield warnings. What was read is recorded even if the link then fails."""
        now = int(self._runtime.now())
        polled = {}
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
        """Write every point, and yield warnings.

        The heartbeat comes last, and only if no point was left with an old value.
        """
        setpoints = self._setpoints
        all_current = True

        def valid_setpoints() -> dict[str, dict[str, float]]:
            """Check validity before each write, since a slow link may run past the step's end."""
            return {
                device: setpoint.fields
                for device, setpoint in setpoints.items()
                if setpoint.is_valid_at(self._runtime.now())
            }

        for (device, field), point in self._link.written.items():
            if not (setpoint_fields := valid_setpoints()):
                return
            is_current, trouble = self._write_field(point, setpoint_fields.get(device, {}).get(field))
            all_current &= is_current
            if trouble:
                consequence = "" if is_current or not self._link.heartbeat else "; the heartbeat stops"
                yield Event(
                    Code.LINK_REFUSED,
                    f"{self._name} cannot write {device}.{field} at {point}: {trouble}{consequence}",
                    self._name,
                )
        if all_current and self._link.heartbeat and valid_setpoints():
            try:
                self._write_heartbeat(self._link.heartbeat)
            except PointError as error:
                yield Event(
                    Code.LINK_REFUSED, f"{self._name} cannot write its heartbeat: {error}", self._name
                )

    def _write_field(self, point: LinkPoint, value: float | None) -> tuple[bool, str]:
        """Write a value, or else the code for none. Return whether either was written, and any fault."""
        try:
            kind = self._bus.kind(point)
            trouble = ""
            if value is not None:
                try:
                    self._bus.write(point, _plant_number(point, value, kind))
                    return True, ""
                except ValueRangeError as error:
                    trouble = str(error)
            if point.absent is None:
                return (
                    False,
                    trouble or "it is left to local control, and the point has no `absent` to say so",
                )
            self._bus.write(point, fitted(point.absent, kind))
            return True, f"{trouble}; it is left to local control" if trouble else ""
        except (PointError, ValueRangeError) as error:
            return False, str(error)

    def _write_heartbeat(self, point: LinkPoint) -> None:
        """Toggle a bit or count up a number, for the PLC's watchdog."""
        if self._heartbeat is None:  # go on from the PLC's value, so that a single run changes it too
            try:
                self._heartbeat = int(self._bus.read(point))
            except PointError:  # it can only be written
                self._heartbeat = int(self._runtime.now())
        kind = self._bus.kind(point)
        self._heartbeat = int(not self._heartbeat) if kind == "bool" else self._heartbeat % HEARTBEAT_MAX + 1
        self._bus.write(point, fitted(self._heartbeat, kind))

    def close(self) -> None:
        with self._lock:
            if not self._is_closed:
                self._bus.close()
            self._is_closed = True


def _plant_number(point: LinkPoint, value: float, kind: str) -> float:
    """Scale a value to the plant's unit, and fit it to the point's type."""
    number = fitted(value * point.scale, kind)
    if _means_absent(point, number):
        raise ValueRangeError(f"{number:g} is its code for no value")
    return number
