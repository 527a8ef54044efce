"""The Modbus TCP driver."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from daemon.links.base import Bus, PointError, RawValue, ReadResult, SilentUnitError
from daemon.links.modbus_connection import ModbusConnection, ModbusRefusalError, SilentUnits
from daemon.links.modbus_registers import Block, exponent_in, neighbours, to_words
from daemon.settings.links import ModbusLink, Register

ILLEGAL_FUNCTION, DEVICE_BUSY = 1, 6  # exception codes


class Modbus(Bus):
    """A `Bus` over Modbus TCP."""

    def __init__(self, link: ModbusLink) -> None:
        self._link = link
        self._connection, self._silent_units = ModbusConnection(link), SilentUnits(link)
        self._refused_blocks: set[Block] = set()  # their points are read in smaller ones

    @contextmanager
    def _asking(self, unit: int) -> Iterator[None]:
        """Surround a request to a unit. One that is known to be silent fails at once."""
        self._silent_units.raise_if_silent(unit)
        try:
            yield
        except SilentUnitError as error:
            self._silent_units.add(unit, str(error))
            raise

    def _words(self, block: Block) -> list[int]:
        with self._asking(block.unit):
            return self._connection.read(block)

    def read(self, point: Register) -> RawValue:
        block = Block.of(self._link, [point])
        return block.raw_value(self._link, point, self._words(block))

    def read_all(self, points: Sequence[Register]) -> Iterator[ReadResult]:
        for group in neighbours(self._link, points):
            yield from self._read_together(group)

    def _read_together(self, points: list[Register]) -> Iterator[ReadResult]:
        """Read neighbours in one request. If that is refused, halve them until the rest can be read."""
        block, half = Block.of(self._link, points), len(points) // 2
        if half and block in self._refused_blocks:
            for part in (points[:half], points[half:]):
                for group in neighbours(self._link, part):
                    yield from self._read_together(group)
            return
        try:
            words = self._words(block)
        except PointError as error:
            if half and isinstance(error, ModbusRefusalError) and error.code != DEVICE_BUSY:
                self._refused_blocks.add(block)
                yield from self._read_together(points)
            else:
                yield from ((point, error) for point in points)
            return
        for point in points:
            try:
                yield point, block.raw_value(self._link, point, words)
            except PointError as error:
                yield point, error

    def kind(self, point: Register) -> str:
        return point.kind

    def exponent(self, point: Register) -> int:
        if (address := point.exponent_address) is None:
            return 0
        words = self._words(Block(self._link.unit_of(point), point.table, range(address, address + 1)))
        if (exponent := exponent_in(words[0])) is None:
            raise PointError("the device has no scale factor at its exponent_address")
        return exponent

    def write(self, point: Register, number: float) -> None:
        unit, connection = self._link.unit_of(point), self._connection
        client, words = connection.client, to_words(self._link, point, number)
        with self._asking(unit):
            if point.table == "coil":
                connection.send(client.write_coil, unit, point.address, bool(number))
            elif point.function == 6:
                connection.send(client.write_register, unit, point.address, words[0])
            else:
                self._write_registers(unit, point.address, words)

    def _write_registers(self, unit: int, address: int, words: list[int]) -> None:
        """Write with function 16, in one request, so that the PLC never sees half a value."""
        try:
            self._connection.send(self._connection.client.write_registers, unit, address, words)
        except ModbusRefusalError as error:
            if error.code == ILLEGAL_FUNCTION and len(words) == 1:
                raise PointError(f"{error}; the device may need `function = 6`") from None
            raise

    def close(self) -> None:
        self._connection.close()
