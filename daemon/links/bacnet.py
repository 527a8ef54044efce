"""The BACnet/IP driver, built on bacpypes3. It speaks to one address, and never broadcasts."""

import asyncio
import math
import socket
from collections.abc import Awaitable, Callable, Iterator, Sequence
from typing import Any

from bacpypes3.apdu import AbortPDU, AbortReason, ErrorRejectAbortNack
from bacpypes3.app import Application
from bacpypes3.appservice import ApplicationServiceAccessPoint
from bacpypes3.basetypes import ErrorType, PropertyIdentifier, StatusFlags
from bacpypes3.comm import bind
from bacpypes3.ipv4.link import NormalLinkLayer
from bacpypes3.netservice import NetworkServiceAccessPoint, NetworkServiceElement
from bacpypes3.pdu import IPv4Address
from bacpypes3.primitivedata import Null, ObjectIdentifier

from daemon.links.base import Bus, LinkDownError, PointError, RawValue, ReadResult
from daemon.links.event_loop import BackgroundLoop
from daemon.settings.bacnet import BacnetLink, BacnetObject

OBJECTS_PER_READ = 8  # so that the answer fits the 206 bytes of a small controller
TRIES = 2  # within `timeout_s`, since UDP may lose a packet
PRESENT_VALUE, STATUS_FLAGS = PropertyIdentifier("present-value"), PropertyIdentifier("status-flags")


class BacnetRefusalError(PointError):
    """The device has answered with an error, a reject or an abort."""

    def __init__(self, answer: Any) -> None:
        super().__init__(str(answer))
        self.reason = str(answer).rpartition(" ")[2]  # without an error's class


def application_on(udp: socket.socket, device: Any = None) -> Any:
    """A bacpypes3 application on a bound socket. Call it in the loop; `link_layer.close()` ends it.

    The library's own sockets may share a port with another's, and listen for broadcasts.
    """
    address, application = IPv4Address(udp.getsockname()), Application()
    application.asap = ApplicationServiceAccessPoint(device, application.device_info_cache)
    application.nsap, application.nse = NetworkServiceAccessPoint(), NetworkServiceElement()
    bind(application.nse, application.nsap)
    bind(application, application.asap, application.nsap)
    application.link_layer = NormalLinkLayer(address, bind_socket=udp)
    application.nsap.bind(application.link_layer, address=address)
    return application


def identifier(point: BacnetObject) -> Any:
    return ObjectIdentifier(point.object)


def _number(value: Any) -> RawValue:
    if isinstance(value, ErrorType):
        raise PointError(str(value.errorCode))
    if not isinstance(value, int | float):
        raise PointError("it holds no single number")
    return RawValue(float(value))


def _result(point: BacnetObject, value: Any, flags: Any) -> ReadResult:
    """A present value, unless the object's status says that it is unreliable."""
    try:
        if isinstance(flags, StatusFlags) and flags[StatusFlags.fault]:
            raise PointError("the object reports a fault")
        return point, _number(value)
    except PointError as error:
        return point, error


class Bacnet(Bus):
    """A `Bus` over BACnet/IP. It reads present values, and commands them at the link's priority."""

    def __init__(self, link: BacnetLink) -> None:
        self._link, self._loop = link, BackgroundLoop()
        self._application: Any = None
        self._address: Any = None
        self._reads_several = True  # until the device rejects ReadPropertyMultiple
        self._commandable: dict[str, bool] = {}  # by object

    async def _connect(self) -> None:
        udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            if self._link.local_port:
                udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # for the site's other links
                udp.bind(("", self._link.local_port))
            udp.connect((self._link.host, self._link.port))  # so that no other host is heard or addressed
        except OSError:
            udp.close()
            raise
        self._address, self._application = IPv4Address(udp.getpeername()), application_on(udp)
        self._application.asap.numberOfApduRetries = TRIES - 1
        self._application.asap.apduTimeout = math.ceil(1000 * self._link.timeout_s / TRIES)

    async def _disconnect(self) -> None:
        application, self._application, self._commandable = self._application, None, {}
        if application:
            application.link_layer.close()
            await asyncio.sleep(0)  # the socket closes in the loop's next turn

    def _send(self, request: Callable[[Any], Awaitable[Any]]) -> Any:
        """Make one request of the application, and turn a failure into `LinkDownError` or `PointError`."""
        where = f"{self._link.host}:{self._link.port}"

        async def connect_and_request() -> Any:
            try:
                if not self._application:
                    await self._connect()
                async with asyncio.timeout(self._link.timeout_s + 1):
                    return await request(self._application)
            except ErrorRejectAbortNack as answer:
                if not (isinstance(answer, AbortPDU) and answer.reason == AbortReason.noResponse):
                    raise BacnetRefusalError(answer) from None
                cause = "does not answer"
            except OSError as error:
                cause = f"cannot be reached ({error.strerror or 'no answer'})"
            await self._disconnect()
            raise LinkDownError(f"{where} {cause}")

        return self._loop.run(connect_and_request())

    def _property(self, point: BacnetObject, name: Any, index: int | None = None) -> Any:
        return self._send(lambda client: client.read_property(self._address, identifier(point), name, index))

    def read(self, point: BacnetObject) -> RawValue:
        return _number(self._property(point, PRESENT_VALUE))

    def read_all(self, points: Sequence[BacnetObject]) -> Iterator[ReadResult]:
        for first in range(0, len(points), OBJECTS_PER_READ):
            group = points[first : first + OBJECTS_PER_READ]
            yield from self._read_together(group) or map(self._read_alone, group)

    def _read_together(self, points: Sequence[BacnetObject]) -> list[ReadResult]:
        """Read objects in one request. Return nothing if the device refuses that."""
        if not self._reads_several:
            return []
        wanted = [item for point in points for item in (identifier(point), [PRESENT_VALUE, STATUS_FLAGS])]
        try:
            answers = self._send(lambda client: client.read_property_multiple(self._address, wanted))
        except BacnetRefusalError as error:
            self._reads_several = error.reason != "unrecognized-service"
            return []
        found = {(str(name), str(attribute)): value for name, attribute, _, value in answers or ()}
        return [
            _result(
                point, found.get((point.object, "present-value")), found.get((point.object, "status-flags"))
            )
            for point in points
        ]

    def _read_alone(self, point: BacnetObject) -> ReadResult:
        try:
            value = self._property(point, PRESENT_VALUE)
        except PointError as error:
            return point, error
        try:
            return _result(point, value, self._property(point, STATUS_FLAGS))
        except PointError:
            return _result(point, value, None)

    def kind(self, point: BacnetObject) -> str:
        return point.kind

    def _slot(self, point: BacnetObject) -> Any:
        """The link's slot in the object's priority array. None if the object has no such array."""
        try:
            slot = self._property(point, "priority-array", self._link.priority)
        except BacnetRefusalError as error:
            if error.reason != "unknown-property":
                raise
            slot = None
        self._commandable[point.object] = slot is not None
        return slot

    def is_commandable(self, point: BacnetObject) -> bool:
        if point.object not in self._commandable:
            self._slot(point)
        return self._commandable[point.object]

    def held(self, point: BacnetObject) -> RawValue:
        """The link's own slot, since the present value may be the default or another's command."""
        if (slot := self._slot(point)) is None:
            return self.read(point)
        return RawValue(math.nan) if slot.null is not None else _number(getattr(slot, slot._choice))

    def _command(self, point: BacnetObject, value: Any) -> None:
        self._send(
            lambda client: client.write_property(
                self._address, identifier(point), PRESENT_VALUE, value, priority=self._link.priority
            )
        )

    def write(self, point: BacnetObject, number: float) -> None:
        self._command(point, int(number) if point.kind == "bool" else number)

    def relinquish(self, point: BacnetObject) -> None:
        # A device may acknowledge NULL for an object without priorities, and keep its value.
        if not self.is_commandable(point):
            raise PointError("it has no priority array to relinquish; give the point an `absent`")
        self._command(point, Null(()))

    def close(self) -> None:
        self._loop.run(self._disconnect())
        self._loop.close()
