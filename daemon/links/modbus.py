"""The Modbus TCP driver, built on pymodbus."""

import logging
import struct
from collections.abc import Callable, Sequence
from typing import Any

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException

from daemon.links.base import LinkDownError, PointError
from daemon.settings.links import BIT_TABLES, PACKING, ModbusLink, Register

REFUSALS = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure", 6: "busy"}
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # it would log each try while a link is down


def _struct_formats(point: Register) -> tuple[str, str]:
    """The `struct` formats of a point: as one number, and as 16-bit words."""
    return f">{PACKING.get(point.kind, 'H')}", f">{len(point.addresses)}H"


def _ordered(link: ModbusLink, point: Register, words: Sequence[int]) -> list[int]:
    """Convert words between the point's word order and high word first, in either direction."""
    return list(words if (point.word_order or link.word_order) == "big" else reversed(words))


def to_words(link: ModbusLink, point: Register, number: float) -> list[int]:
    """Encode a number as the contents of the point's registers."""
    number_format, words_format = _struct_formats(point)
    return _ordered(link, point, struct.unpack(words_format, struct.pack(number_format, number)))


def from_words(link: ModbusLink, point: Register, registers: Sequence[int]) -> float:
    """Decode the contents of the point's registers."""
    number_format, words_format = _struct_formats(point)
    return float(
        struct.unpack(number_format, struct.pack(words_format, *_ordered(link, point, registers)))[0]
    )


class Modbus:
    """A `Bus` over Modbus TCP."""

    def __init__(self, link: ModbusLink) -> None:
        self._link = link
        self._client = ModbusTcpClient(link.host, port=link.port, timeout=link.timeout_s, retries=0)

    def _send(self, request: Callable[..., Any], point: Register, *values: Any, **options: int) -> Any:
        """Make one request, and turn a failure into `LinkDownError` or `PointError`."""
        where = f"{self._link.host}:{self._link.port}"
        if not self._client.connect():  # type: ignore[no-untyped-call]
            raise LinkDownError(f"{where} cannot be reached")
        try:
            answer = request(point.address, *values, device_id=self._link.unit_of(point), **options)
        except (ModbusException, OSError):
            self.close()  # or a late answer might be taken for the next request's
            if self._link.unit_of(point) != self._link.unit_id:  # the others behind a gateway may be well
                raise PointError(f"unit {point.unit_id} does not answer") from None
            raise LinkDownError(f"unit {self._link.unit_of(point)} at {where} does not answer") from None
        if answer.isError():
            raise PointError(REFUSALS.get(answer.exception_code, f"exception {answer.exception_code}"))
        return answer

    def read(self, point: Register) -> float:
        request: Any = {
            "holding": self._client.read_holding_registers,
            "input": self._client.read_input_registers,
            "coil": self._client.read_coils,
            "discrete": self._client.read_discrete_inputs,
        }[point.table]
        answer = self._send(request, point, count=len(point.addresses))
        if point.table in BIT_TABLES:
            return float(answer.bits[0])
        return from_words(self._link, point, answer.registers)

    def kind(self, point: Register) -> str:
        return point.kind

    def write(self, point: Register, number: float) -> None:
        if point.table == "coil":
            self._send(self._client.write_coil, point, bool(number))
        else:  # in one request, so that the PLC never sees half a value
            self._send(self._client.write_registers, point, to_words(self._link, point, number))

    def close(self) -> None:
        self._client.close()  # type: ignore[no-untyped-call]
