"""A real Modbus TCP server with the registers that a site's link names, for a simulated PLC."""

import time
from typing import Any

from pymodbus.pdu import ModbusPDU
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from daemon.links.base import RawValue
from daemon.links.modbus_registers import Block, to_words
from daemon.settings.links import BIT_TABLES, ModbusLink, Register
from daemon.simulation.plant.plc import scale_factors
from daemon.simulation.plant.plc_server import PlcServer
from ies_model.site import Site

# Modbus function codes. The tables are in pymodbus's order.
READ_FUNCTIONS = {"coil": 1, "discrete": 2, "holding": 3, "input": 4}
WRITE_FUNCTIONS = (5, 6, 15, 16)


def _device(link: ModbusLink, unit_id: int, points: list[Register]) -> SimDevice:
    """The memory of one Modbus unit. Each table reaches from address 0 to its last point."""

    def table(name: str) -> list[SimData]:
        in_table = [point for point in points if (link.unit_of(point), point.table) == (unit_id, name)]
        size = max((point.span.stop for point in in_table), default=1)
        if name in BIT_TABLES:
            return [SimData(0, values=[False] * size, datatype=DataType.BITS)]
        return [SimData(0, size, 0, DataType.REGISTERS)]

    coils, discrete, holding, inputs = map(table, READ_FUNCTIONS)
    return SimDevice(unit_id, (coils, discrete, holding, inputs))


class ModbusServer(PlcServer):
    """A Modbus TCP server in a background thread."""

    link: ModbusLink

    def __init__(self, site: Site, link: ModbusLink) -> None:
        super().__init__(link, link.host, link.port)
        self._server = self._loop.run(self._make_server())
        self._exponents = scale_factors(site, link)
        for point in (*link.outputs.values(), *link.polled.values()):
            if point.exponent_address is not None:
                self._set(point, point.exponent_address, [self.exponent(point) & 0xFFFF])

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
            self._loop.run(self._server.serve_forever(background=True))
        except RuntimeError:
            raise self.cannot_listen() from None

    def read(self, point: Register) -> RawValue:
        block = Block.of(self.link, [point])
        place = block.unit, READ_FUNCTIONS[point.table], block.addresses.start
        words: Any = self._loop.run(self._server.async_getValues(*place, len(block.addresses)))
        return block.raw_value(self.link, point, words)

    def exponent(self, point: Register) -> int:
        return self._exponents.get(point, 0)

    def write(self, point: Register, number: float) -> None:
        is_bit = point.table in BIT_TABLES
        self._set(point, point.address, [bool(number)] if is_bit else to_words(self.link, point, number))

    def _set(self, point: Register, address: int, values: Any) -> None:
        place = self.link.unit_of(point), READ_FUNCTIONS[point.table], address
        self._loop.run(self._server.async_setValues(*place, values))

    def close(self) -> None:
        self._loop.run(self._server.shutdown())  # type: ignore[no-untyped-call]
        self._loop.close()
