"""A real BACnet/IP server with the objects that a site's link names, for a simulated controller."""

import math
import socket
import time
from typing import Any

from bacpypes3.local.cmd import Commandable
from bacpypes3.local.device import DeviceObject
from bacpypes3.local.object import Object
from bacpypes3.vendor import get_vendor_info

from daemon.links.bacnet import application_on, identifier
from daemon.links.base import RawValue
from daemon.settings.bacnet import BacnetLink, BacnetObject
from daemon.simulation.plant.plc_server import PlcServer


def _make_object(point: BacnetObject, *, is_commandable: bool) -> Any:
    """An object of the point's type. bacpypes3 has ready classes for only some of the types."""
    standard_class = get_vendor_info(0).get_object_class(identifier(point)[0])
    bases = (Commandable, Object, standard_class) if is_commandable else (Object, standard_class)
    object_class = type(standard_class)(f"Simulated{standard_class.__name__}", bases, {})
    return object_class(
        objectIdentifier=identifier(point), objectName=point.object, presentValue=0, statusFlags=[0, 0, 0, 0]
    )


class BacnetServer(PlcServer):
    """A BACnet/IP device in a background thread."""

    link: BacnetLink

    def __init__(self, link: BacnetLink) -> None:
        super().__init__(link, link.host, link.port)
        self._application: Any = None
        self._objects = self._loop.run(self._make_objects())

    async def _make_objects(self) -> dict[str, Any]:
        written = {point.object for point in self.link.outputs.values()}
        return {
            point.object: _make_object(point, is_commandable=point.object in written)
            for point in (*self.link.outputs.values(), *self.link.polled.values())
        }

    async def _serve(self, udp: socket.socket) -> None:
        device = DeviceObject(objectIdentifier=("device", 1), objectName="iesd simulate")
        application = self._application = application_on(udp, device)
        for bacnet_object in (device, *self._objects.values()):
            application.add_object(bacnet_object)
        answer_write = application.do_WritePropertyRequest

        async def note_write(request: Any) -> None:
            self.written_at = time.monotonic()
            await answer_write(request)

        application.do_WritePropertyRequest = note_write

    def listen(self) -> None:
        udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            udp.bind((self.host, self.port))
        except OSError:
            udp.close()
            raise self.cannot_listen() from None
        self._loop.run(self._serve(udp))

    def read(self, point: BacnetObject) -> RawValue:
        return RawValue(float(self._objects[point.object].presentValue))

    def held(self, point: BacnetObject) -> RawValue:
        """The present value, unless every slot is free."""
        is_free = all(slot.null is not None for slot in self._objects[point.object].priorityArray)
        return RawValue(math.nan) if is_free else self.read(point)

    def write(self, point: BacnetObject, number: float) -> None:
        async def set_value() -> None:
            self._objects[point.object].presentValue = int(number) if point.kind == "bool" else number

        self._loop.run(set_value())

    def close(self) -> None:
        async def stop() -> None:
            if self._application:
                self._application.link_layer.close()

        self._loop.run(stop())
        self._loop.close()
