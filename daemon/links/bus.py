"""A link over a field bus: it repeats the setpoints while they are valid, and polls the meters."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import structlog

from daemon.database.base import Points
from daemon.links.base import Bus, LinkDownError, PointError, Receipt, Setpoint
from daemon.links.heartbeat import Heartbeat, Setpoints
from daemon.links.point_writer import PointWriter
from daemon.links.process_image import Polled
from daemon.links.scaling import value_of
from daemon.logs import redacted
from daemon.runtime import Runtime
from daemon.settings.bacnet import BacnetLink
from daemon.settings.links import BusSettings, LinkPoint, ModbusLink, OpcUaLink
from daemon.settings.net_power import field_value
from ies_model.events import Code, Event

log = structlog.get_logger(__name__)


def open_bus(link: BusSettings[Any]) -> Bus:
    """The driver for a link's protocol, imported late since its library is optional and slow to load."""
    if isinstance(link, ModbusLink):
        from daemon.links.modbus import Modbus

        return Modbus(link)
    if isinstance(link, BacnetLink):
        from daemon.links.bacnet import Bacnet

        return Bacnet(link)
    from daemon.links.opcua import OpcUa

    assert isinstance(link, OpcUaLink)
    return OpcUa(link)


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
        self._written, self._polled_points = link.written, list(link.polled.values())
        self._polled_keys = {id(point): key for key, point in link.polled.items()}
        self._writer = PointWriter(bus, runtime, has_priorities=link.has_priorities)
        # The points that this service must release, once it has no setpoints for them or closes the link.
        self._to_release: dict[tuple[str, str], LinkPoint] = {}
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

    @property
    def write_counts(self) -> dict[str, int]:
        """How often each point has been written, by `device.field` or `heartbeat`."""
        return dict(self._writer.counts)

    @property
    def keeps_commands(self) -> bool:
        """Whether the device would follow the last commands for ever, if they were not released."""
        return self._link.has_priorities or not self._link.has_watchdog

    @property
    def unreleased(self) -> list[str]:
        """Each `device.field` that is still to be released."""
        return [f"{device}.{field}" for device, field in list(self._to_release)]

    def is_delivering(self, device: str) -> bool:
        return device not in self._failed_devices

    def take(self, setpoints: list[Points]) -> None:
        self._setpoints = self._setpoints | {
            points.tags["device"]: Setpoint.of(points) for points in setpoints
        }

    def drop_setpoints(self) -> None:
        """Stop writing, as a service must when another one commands the site. It relinquishes nothing."""
        self._setpoints, self._to_release = {}, {}
        self._writer.forget()

    def release(self) -> None:
        """Leave every point to local control. `send` tries that until each has arrived, and then no more.

        If a point has no way to say so, the heartbeat's end must do.
        """
        link, self._setpoints = self._link, {}
        self._to_release = {
            key: point
            for key, point in self._written.items()
            if link.has_priorities or point.absent is not None or not link.heartbeat
        }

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
            troubles = self._troubles_of(work)
            if troubles and not self._troubles[job]:
                log.warning("link in trouble", link=self._name, job=job, reasons=troubles)
            elif self._troubles[job] and not troubles:
                log.info("link clear", link=self._name, job=job, reasons=troubles)
            self._troubles[job] = troubles

    def _troubles_of(self, work: Callable[[], Iterator[Event]]) -> list[Event]:
        try:
            return list(work())
        except LinkDownError as error:
            cause = str(error)
        except Exception as error:  # whatever a library makes of a strange answer, the cycle goes on
            cause = f"{type(error).__name__}: {error}"
        return [Event(Code.LINK_DOWN, redacted(f"{self._name}: {cause}"), self._name)]

    def _read(self) -> Iterator[Event]:
        """Poll every point, and yield warnings. What was read is recorded even if the link then fails."""
        now = int(self._runtime.now())
        polled = {}
        try:
            for point, raw in self._bus.read_all(self._polled_points):
                device, field = self._polled_keys[id(point)]
                if isinstance(raw, PointError):
                    yield self._refusal(f"cannot read {device}.{field} at {point}: {raw}")
                elif (value := value_of(point, raw)) is not None:
                    polled[device, field] = value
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
            if self._to_release and not self._awaits_next_plan():
                yield from self._release_points()
            return
        failed: set[str] = set()
        awaited: set[str] = set()  # whose new values do not show yet
        all_current = True
        try:
            for (device, field), point in self._written.items():
                now = self._runtime.now()  # a slow link may run past the step's end
                if not (
                    self._setpoints and any(setpoint.is_valid_at(now) for setpoint in setpoints.values())
                ):
                    return
                if self._link.has_priorities:
                    self._to_release[device, field] = point
                is_valid = device in setpoints and setpoints[device].is_valid_at(now)
                value = field_value(setpoints[device].fields, field) if is_valid else None
                trouble, is_current, is_shown = self._writer.write(f"{device}.{field}", point, value)
                all_current &= is_current
                if not is_shown:
                    awaited.add(device)
                if trouble:
                    failed.add(device)
                    consequence = "; the heartbeat stops" if self.heartbeat and not is_current else ""
                    yield self._refusal(f"cannot write {device}.{field} at {point}: {trouble}{consequence}")
            written = {device: setpoints[device] for device in setpoints.keys() - failed - awaited}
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
        self._writer.counts["heartbeat"] += 1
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

    def _awaits_next_plan(self) -> bool:
        """Priority slots are kept until the next plan is late, or each step's end would bump the plant."""
        if not isinstance(self._link, BacnetLink):
            return False
        now, handover_s = self._runtime.now(), self._link.handover_s
        return any(
            start - handover_s <= now < fields["valid_until"] + handover_s
            for start, fields in self._setpoints.values()
        )

    def _release_points(self) -> Iterator[Event]:
        """Free priority slots or write `absent` codes, and yield warnings. What fails stays to be done."""
        for (device, field), point in list(self._to_release.items()):
            if not self._to_release:  # another service has taken over
                return
            result = self._writer.release(f"{device}.{field}", point)
            if result.trouble:
                yield self._refusal(f"cannot release {device}.{field} at {point}: {result.trouble}")
            if result.is_current and result.is_shown:
                self._to_release.pop((device, field), None)
        if self._link.heartbeat and self._link.has_priorities and not self._to_release:
            with suppress(PointError):  # it commands nothing, and need not have priorities
                self._bus.relinquish(self._link.heartbeat)

    def hand_over(self, successor: BusSettings[Any] | None) -> Setpoints:
        """Before a reload: leave the commands that the device keeps to the next link, if it is the same.

        Otherwise `close` releases them.
        """
        if not (self.keeps_commands and self._setpoints):
            return {}
        keys = {"protocol", "host", "port", "url", "unit_id", "priority", "write", "heartbeat"}
        if successor and successor.model_dump(include=keys) == self._link.model_dump(include=keys):
            setpoints = self._setpoints
            self.drop_setpoints()
            return setpoints
        self._release_if_commanding()
        return {}

    def take_over(self, setpoints: Setpoints) -> None:
        """After a reload: go on with what `hand_over` has left."""
        self._setpoints = setpoints
        if setpoints and self._link.has_priorities:
            self._to_release = dict(self._written)

    def _release_if_commanding(self) -> None:
        """Filled priority slots are known already. Those released at an expiry must not be again."""
        if self._setpoints and not self._link.has_priorities:
            self.release()

    def stop(self) -> None:
        """Release what this service commands, and disconnect."""
        self._release_if_commanding()
        self.close()

    def close(self) -> None:
        """Relinquish priority slots, and disconnect. Other points keep the setpoints of a single cycle."""
        with self._lock:
            if self._is_closed:
                return
            self._is_closed = True
            if self._to_release and (troubles := self._troubles_of(self._release_points)):
                log.error("commands are left in force", link=self._name, reasons=troubles)
            self._bus.close()
