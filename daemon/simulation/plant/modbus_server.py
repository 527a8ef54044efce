"""A real Modbus TCP server with the registers that a site's link names, for a simulated PLC."""

import asyncio
import math
import threading
import time
from collections.abc import Coroutine
from typing import Any, TypeVar

from pymodbus.pdu import ModbusPDU
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from daemon.links.modbus import from_words, to_words
from daemon.settings.links import BIT_TABLES, ModbusLink, Register, ValueRangeError, fitted
from ies_model.errors import InputError

T = TypeVar("T")
# Modbus function codes. The tables are in pymodbus's order.
READ_FUNCTIONS = {"coil": 1, "discrete": 2, "holding": 3, "input": 4}
WRITE_FUNCTIONS = (5, 6, 15, 16)


def _device(link: ModbusLink, unit_id: int, points: list[Register]) -> SimDevice:
    """The memory of one Modbus unit. Each table reaches from address 0 to its last point."""

    def table(name: str) -> list[SimData]:
        in_table = [point for point in points if (link.unit_of(point), point.table) == (unit_id, name)]
        size = max((point.addresses.stop for point in in_table), default=1)
        if name in BIT_TABLES:
            return [SimData(0, values=[False] * size, datatype=DataType.BITS)]
        return [SimData(0, size, 0, DataType.REGISTERS)]

    coils, discrete, holding, inputs = map(table, READ_FUNCTIONS)
    return SimDevice(unit_id, (coils, discrete, holding, inputs))


class ModbusServer:
    """A Modbus TCP server in a background thread. It is also a `Bus`, to read and write its memory."""

    def __init__(self, link: ModbusLink) -> None:
        self.link = link
        self.written_at = -math.inf  # on the monotonic clock
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        self._server = self._run(self._make_server())

    def _run(self, job: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(job, self._loop).result()

    async def _make_server(self) -> ModbusTcpServer:
        link = self.link
        points = [*link.outputs.values(), *link.polled.values()]
        devices = [_device(link, unit_id, points) for unit_id in {link.unit_id, *map(link.unit_of, points)}]
        return ModbusTcpServer(devices, address=(link.host, link.port), trace_pdu=self._note_write)

    def _note_write(self, is_sending: bool, message: ModbusPDU) -> ModbusPDU:
        if not is_sending and message.function_code in WRITE_FUNCTIONS:
            self.written_at = time.monotonic()
        return message

    def listen(self) -> None:
        try:
            self._run(self._server.serve_forever(background=True))
        except RuntimeError:
            where = f"{self.link.host}:{self.link.port}"
            raise InputError(
                f"the simulated PLC cannot listen on {where}; name a free port of this host"
            ) from None

    def read(self, point: Register) -> float:
        place = self.link.unit_of(point), READ_FUNCTIONS[point.table], point.address
        found: Any = self._run(self._server.async_getValues(*place, len(point.addresses)))
        return float(found[0]) if point.table in BIT_TABLES else from_words(self.link, point, found)

    def kind(self, point: Register) -> str:
        return point.kind

    def write(self, point: Register, number: float) -> None:
        place = self.link.unit_of(point), READ_FUNCTIONS[point.table], point.address
        values: Any = [bool(number)] if point.table in BIT_TABLES else to_words(self.link, point, number)
        self._run(self._server.async_setValues(*place, values))

    def show(self, device: str, field: str, value: float) -> None:
        """Put a reading into the register that the link polls."""
        point = self.link.read[device][field]
        try:
            self.write(point, fitted(value * point.scale, point.kind))
        except ValueRangeError as error:
            raise InputError(f"read.{device}.{field}: {error}; change its type or scale") from None

    def close(self) -> None:
        self._run(self._server.shutdown())  # type: ignore[no-untyped-call]
        self._loop.call_soon_threadsafe(self._loop.stop)
