"""A link over a field bus: it repeats the setpoints while they are valid, and polls the meters."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import structlog

from daemon.database.base import Points
from daemon.links.base import Bus, LinkDownError, PointError, Receipt, Setpoint
from daemon.links.heartbeat import Heartbeat, Setpoints
from daemon.links.process_image import Polled
from daemon.logs import redacted
from daemon.runtime import Runtime
from daemon.settings.links import BusSettings, LinkPoint, ModbusLink, OpcUaLink, ValueRangeError, fitted
from ies_model.events import Code, Event

log = structlog.get_logger(__name__)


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
        self._polled, self._written = link.polled, link.written
        self._lock = runtime.lock()
        self._is_closed = False
        self._setpoints: Setpoints = {}
        self.heartbeat = Heartbeat(link.heartbeat, bus, runtime) if link.heartbeat else None
        self.receipts: dict[str, Receipt] = {}
        self._failed_devices: set[str] = set()  # that the last attempt to write did not serve
        self._troubles: dict[str, list[Event]] = {"write": [], "read": []}

    @property
    def troubles(self) -> list[Event]:
        return list(dict.fromkeys(self._troubles["write"] + self._troubles["read"]))

    def is_delivering(self, device: str) -> bool:
        return device not in self._failed_devices

    def take(self, setpoints: list[Points]) -> None:
        self._setpoints = self._setpoints | {
            points.tags["device"]: Setpoint.of(points) for points in setpoints
        }

    def drop_setpoints(self) -> None:
        """Stop writing, as a service must when another one commands the site."""
        self._setpoints = {}

    def send(self) -> None:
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
            for (device, field), point in self._polled.items():
                try:
                    if (value := read_value(self._bus, point)) is not None:
                        polled[device, field] = value
                except PointError as error:
                    yield self._refusal(f"cannot read {device}.{field} at {point}: {error}")
        finally:
            self._record(now, polled)
        if self.heartbeat:
            self._confirm(self.heartbeat.read_back())

    def _refusal(self, what: str) -> Event:
        return Event(Code.LINK_REFUSED, f"{self._name} {what}", self._name)

    def _valid_setpoints(self) -> Setpoints:
        now = self._runtime.now()
        return {device: setpoint for device, setpoint in self._setpoints.items() if setpoint.is_valid_at(now)}

    def _write(self) -> Iterator[Event]:
        """Write every point, and yield warnings.

        The heartbeat comes last, and only if no point was left with an old value.
        """
        if not (setpoints := self._valid_setpoints()):
            return
        failed: set[str] = set()
        all_current = True
        try:
            for (device, field), point in self._written.items():
                now = self._runtime.now()  # a slow link may run past the step's end
                if not any(setpoint.is_valid_at(now) for setpoint in setpoints.values()):
                    return
                is_valid = device in setpoints and setpoints[device].is_valid_at(now)
                value = setpoints[device].fields.get(field) if is_valid else None
                is_current, trouble = self._write_field(point, value)
                all_current &= is_current
                if trouble:
                    failed.add(device)
                    consequence = "; the heartbeat stops" if self.heartbeat and not is_current else ""
                    yield self._refusal(f"cannot write {device}.{field} at {point}: {trouble}{consequence}")
            written = {device: setpoints[device] for device in setpoints.keys() - failed}
            if not self.heartbeat:
                self._confirm(written)
            elif all_current:
                yield from self._beat(self.heartbeat, written, failed)
            else:
                failed.update(self._link.write)
        except BaseException:
            failed = set(self._link.write)
            raise
        finally:
            self._failed_devices = failed

    def _beat(self, heartbeat: Heartbeat, written: Setpoints, failed: set[str]) -> Iterator[Event]:
        """Write the heartbeat after these setpoints. If they do not arrive, add to the `failed` devices."""
        try:
            heartbeat.beat(written)
        except PointError as error:
            failed.update(self._link.write)
            yield self._refusal(f"cannot write its heartbeat: {error}")
            return
        if not heartbeat.is_echoed:
            self._confirm(written)
        elif any(self.receipts.get(device, [None])[0] is not written[device] for device in written):
            self._confirm(heartbeat.read_back(is_just_written=True))
        if heartbeat.is_lost:
            failed.update(self._link.write)
            yield Event(Code.LINK_DOWN, f"{self._name}: it takes writes, but they do not arrive", self._name)

    def _confirm(self, setpoints: Setpoints) -> None:
        now = self._runtime.now()
        self.receipts = self.receipts | {device: Receipt(setpoints[device], now) for device in setpoints}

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
