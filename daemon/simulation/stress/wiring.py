"""The simulated I/O between the service and the plant: the database, field buses, brokers and PLCs."""

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from daemon.database.base import DatabaseError, Points, Query, Rows
from daemon.database.memory import MemoryDatabase
from daemon.links.base import Bus, LinkDownError, PointError, RawValue, as_message
from daemon.settings import Settings
from daemon.settings.links import BusSettings, LinkPoint, ValueRangeError, fitted
from daemon.simulation.plant.plc import (
    WATCHDOG_S,
    Plc,
    polled_value,
    scale_factors,
    stored_setpoints,
    unexpired,
)
from daemon.simulation.plant.station import Station
from daemon.simulation.stress.inboxes import Inboxes
from daemon.simulation.stress.virtual_time import VirtualTime
from ies_model.operation import Step

DATABASE_TIMEOUT_S = 10  # the default of `store.timeout_s`
BROKER_WAIT_S = 3


class LinkTrouble(NamedTuple):
    """What is wrong with a link."""

    is_down: bool = False
    hangs: bool = False
    loses_writes: bool = False  # and acknowledges them all the same, as a gateway may
    write_delay_s: float = 0  # after the acknowledgement


def _place(point: LinkPoint) -> tuple[str, int | None]:
    """Where a point is on its link."""
    return str(point), getattr(point, "unit_id", None)


def _kind(point: Any) -> str:
    return str(getattr(point, "kind", None) or point.type or "float64")


class Registers(Bus):
    """A PLC's memory of what was written to it. It is a `Bus` for the PLC's own program."""

    def __init__(self, site: Settings, link: BusSettings[Any]) -> None:
        self.numbers: dict[tuple[str, int | None], float] = {}
        self.written_at = -math.inf
        self._exponents, self._has_priorities = scale_factors(site, link), link.has_priorities

    def read(self, point: Any) -> RawValue:
        return RawValue(self.numbers.get(_place(point), 0.0), self.exponent(point))

    def held(self, point: Any) -> RawValue:
        is_free = self._has_priorities and _place(point) not in self.numbers
        return RawValue(math.nan) if is_free else self.read(point)

    def kind(self, point: Any) -> str:
        return _kind(point)

    def exponent(self, point: Any) -> int:
        return self._exponents.get(point, 0) if self._exponents else 0

    def write(self, point: Any, number: float) -> None:
        """NaN frees the point's priority slot."""
        if math.isnan(number):
            self.numbers.pop(_place(point), None)
        else:
            self.numbers[_place(point)] = number

    def close(self) -> None:
        """There is nothing to close."""


class Wiring:
    """The plant's side of every connection, and the state of each.

    A component that a link writes takes its setpoint from there. Any other takes it from the broker if the
    site has one, and else from the database.
    """

    def __init__(self, site: Settings, time: VirtualTime, station: Station) -> None:
        self.site, self.time, self.station = site, time, station
        self.database, self.inboxes = MemoryDatabase(), Inboxes(time)
        self.is_database_down, self.database_delay_s = False, 0.0
        self.link_troubles: dict[str, LinkTrouble] = {}
        self.registers = {name: Registers(site, link) for name, link in site.buses.items()}
        self._plcs = {
            name: Plc(site, link, self.registers[name]) for name, link in site.buses.items() if link.write
        }
        self._on_buses = {device for link in site.buses.values() for device in link.write}
        self._has_broker = bool(site.mqtt) or len(site.links) > len(site.buses)
        self._delayed: deque[tuple[float, str, LinkPoint, float]] = deque()
        self._messages: Step = {}  # the last setpoints that the plant read from the database or a broker
        self._from_plcs: Step = {}
        self._are_stored_new = self._are_registers_new = False
        self.last_commander = ""  # the host whose command reached the plant last
        self.on_new_commander: Callable[[], None] = lambda: None
        self.on_write: Callable[[Sequence[Points]], None] = lambda _: None  # to the database

    def _note_command(self, host: str) -> None:
        if host != self.last_commander:
            self.last_commander = host
            self.on_new_commander()

    def trouble(self, link: str) -> LinkTrouble:
        return self.link_troubles.get(link, LinkTrouble())

    def write_register(self, host: str, link: str, point: LinkPoint, number: float) -> None:
        trouble = self.trouble(link)
        if not trouble.loses_writes:
            self._note_command(host)
            # A write never overtakes an earlier one on its link.
            earlier = [due for due, name, _, _ in self._delayed if name == link]
            self._delayed.append(
                (max([self.time.now + trouble.write_delay_s, *earlier]), link, point, number)
            )
            self._store_due_writes()

    def _store_due_writes(self) -> None:
        for write in [write for write in self._delayed if write[0] <= self.time.now]:
            self._delayed.remove(write)
            _, link, point, number = write
            self.registers[link].write(point, number)
            self.registers[link].written_at, self._are_registers_new = self.time.now, True

    def reset_registers(self, link: str) -> None:
        """As a power cut does to a device: it loses what was written to it."""
        self.registers[link].numbers.clear()
        self._are_registers_new = True

    def write_database(self, host: str, points: Sequence[Points]) -> None:
        self.database.write(points)
        self.on_write(points)
        if any(batch.measurement == "setpoint" for batch in points):
            self.note_new_setpoints()
            if not self._has_broker and self.site.devices.keys() - self._on_buses:
                self._note_command(host)

    def note_new_setpoints(self) -> None:
        self._are_stored_new = True

    def publish(self, host: str, setpoints: Sequence[Points]) -> None:
        for setpoint in setpoints:
            fields = {key: value for key, value in as_message(setpoint).items() if not isinstance(value, str)}
            self._messages[setpoint.tags["device"]] = fields
            self._note_command(host)

    def takes_from_database(self, name: str) -> bool:
        return name not in self._on_buses and not self._has_broker

    def setpoints(self, now: int) -> Step:
        """The setpoints that are in force at the plant."""
        self._store_due_writes()
        is_minute = now % 60 == 0  # when one that was stamped ahead may begin
        if (self._are_stored_new or is_minute) and not self._has_broker and not self.is_database_down:
            self._messages, self._are_stored_new = stored_setpoints(self.site, self.database, now), False
        if self._are_registers_new or now % 5 == 0:
            self._from_plcs, self._are_registers_new = {}, False
            for link, plc in self._plcs.items():
                for name, fields in plc.setpoints(self.registers[link].written_at, now).items():
                    self._from_plcs[name] = self._from_plcs.get(name, {}) | fields
        begun = {
            name: fields
            for name, fields in self._messages.items()
            if name not in self._on_buses and fields.get("time", 0) <= now
        }
        return unexpired(begun, now, WATCHDOG_S) | self._from_plcs


class Connection:
    """What all of one process's connections share. Once the process is dead, none does anything."""

    def __init__(self, wiring: Wiring, host: str) -> None:
        self.wiring, self.host = wiring, host
        self.is_open = self.has_database = True


class SimulatedDatabase:
    """A host's connection to the simulated database, which may be down or slow."""

    description = MemoryDatabase.description
    is_new = False

    def __init__(self, connection: Connection) -> None:
        self._connection, self._wiring = connection, connection.wiring

    def _wait_for_answer(self) -> None:
        wiring = self._wiring
        if (delay_s := wiring.database_delay_s) and self._connection.is_open:
            wiring.time.sleep(min(delay_s, DATABASE_TIMEOUT_S))
        is_cut_off = not (self._connection.is_open and self._connection.has_database)
        if wiring.is_database_down or delay_s > DATABASE_TIMEOUT_S or is_cut_off:
            raise DatabaseError(f"{self.description} cannot be reached")

    def write(self, points: Sequence[Points]) -> None:
        self._wait_for_answer()
        self._wiring.write_database(self._connection.host, points)

    def erase(self, measurement: str, tags: Mapping[str, str], start: int, end: int) -> None:
        self._wait_for_answer()
        self._wiring.database.erase(measurement, tags, start, end)
        self._wiring.note_new_setpoints()

    def read(self, queries: Sequence[Query]) -> list[list[Rows]]:
        self._wait_for_answer()
        return self._wiring.database.read(queries)

    def close(self) -> None:
        """There is nothing to close."""


class SimulatedBus(Bus):
    """A host's field bus to a simulated PLC."""

    def __init__(self, connection: Connection, name: str, link: BusSettings[Any]) -> None:
        self._connection, self._wiring = connection, connection.wiring
        self._name, self._timeout_s = name, link.timeout_s
        self._registers, self._has_priorities = self._wiring.registers[name], link.has_priorities
        self._polled = {id(point): key for key, point in link.polled.items()}

    def _wait_for_answer(self) -> None:
        trouble = self._wiring.trouble(self._name)
        if trouble.hangs and self._connection.is_open:
            self._wiring.time.sleep(self._timeout_s)
        if trouble.is_down or trouble.hangs or not self._connection.is_open:
            raise LinkDownError("the PLC does not answer")

    def read(self, point: Any) -> RawValue:
        self._wait_for_answer()
        if (key := self._polled.get(id(point))) is None:
            return self._registers.read(point)
        value, exponent = (
            polled_value(self._wiring.station, *key, self._wiring.time.now),
            self.exponent(point),
        )
        if value is None:
            return RawValue(math.nan)
        try:
            return RawValue(fitted(value * point.scale / 10.0**exponent, _kind(point)), exponent)
        except ValueRangeError as error:
            raise PointError(str(error)) from None

    def held(self, point: Any) -> RawValue:
        self._wait_for_answer()
        return self._registers.held(point)

    def exponent(self, point: Any) -> int:
        return self._registers.exponent(point)

    def is_commandable(self, point: Any) -> bool:
        return self._has_priorities

    def relinquish(self, point: Any) -> None:
        self.write(point, math.nan)

    def kind(self, point: Any) -> str:
        return _kind(point)

    def write(self, point: Any, number: float) -> None:
        self._wait_for_answer()
        self._wiring.write_register(self._connection.host, self._name, point, number)

    def close(self) -> None:
        """There is nothing to close."""


class SimulatedBroker:
    """A host's MQTT client."""

    def __init__(self, connection: Connection, name: str) -> None:
        self._connection, self._wiring, self._name = connection, connection.wiring, name

    def publish(self, setpoints: list[Points]) -> bool:
        if self.trouble and self._connection.is_open:
            self._wiring.time.sleep(BROKER_WAIT_S)
        if self.trouble or not self._connection.is_open:
            return False
        self._wiring.publish(self._connection.host, setpoints)
        return True

    @property
    def trouble(self) -> str:
        trouble = self._wiring.trouble(self._name)
        return "the broker is not connected" if trouble.is_down or trouble.hangs else ""

    def close(self) -> None:
        """There is nothing to close."""
