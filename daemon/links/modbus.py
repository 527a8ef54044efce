"""Modbus TCP."""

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


def _layout(point: Register) -> tuple[str, str]:
    """For `struct`: the number, and its words."""
    return f">{PACKING.get(point.kind, 'H')}", f">{len(point.addresses)}H"


def _ordered(link: ModbusLink, point: Register, words: Sequence[int]) -> list[int]:
    return list(words if (point.word_order or link.word_order) == "big" else reversed(words))


def to_words(link: ModbusLink, point: Register, number: float) -> list[int]:
    whole, words = _layout(point)
    return _ordered(link, point, struct.unpack(words, struct.pack(whole, number)))


def from_words(link: ModbusLink, point: Register, found: Sequence[int]) -> float:
    whole, words = _layout(point)
    return float(struct.unpack(whole, struct.pack(words, *_ordered(link, point, found)))[0])


class Modbus:
    def __init__(self, link: ModbusLink) -> None:
        self._link = link
        self._client = ModbusTcpClient(link.host, port=link.port, timeout=link.timeout_s, retries=0)

    def _ask(self, request: Callable[..., Any], point: Register, *values: Any, **options: int) -> Any:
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
        answer = self._ask(request, point, count=len(point.addresses))
        if point.table in BIT_TABLES:
            return float(answer.bits[0])
        return from_words(self._link, point, answer.registers)

    def kind(self, point: Register) -> str:
        return point.kind

    def write(self, point: Register, number: float) -> None:
        if point.table == "coil":
            self._ask(self._client.write_coil, point, bool(number))
        else:  # in one request, so that the PLC never sees half a value
            self._ask(self._client.write_registers, point, to_words(self._link, point, number))

    def close(self) -> None:
        self._client.close()  # type: ignore[no-untyped-call]
