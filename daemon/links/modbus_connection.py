"""A Modbus TCP connection, built on pymodbus, and the units behind it that have fallen silent."""

import logging
import math
import threading
import time
from collections.abc import Callable
from contextlib import closing
from typing import Any

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusException

from daemon.links.base import LinkDownError, PointError, SilentUnitError
from daemon.links.modbus_registers import Block
from daemon.settings.links import BIT_TABLES, ModbusLink

REFUSALS = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure", 6: "busy"}
GATEWAY_FAULTS = {10: "the gateway has no path to it", 11: "the gateway gets no response from it"}
PROBE_EVERY_S = 10  # each probe of a silent unit occupies the gateway's serial line
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # it would log each try while a link is down


class ModbusRefusalError(PointError):
    """A unit has answered with an exception code."""

    def __init__(self, code: int) -> None:
        super().__init__(REFUSALS.get(code, f"exception {code}"))
        self.code = code


class _ClientWithoutSelect(ModbusTcpClient):
    """pymodbus waits with `select`, which fails from file descriptor 1024. A socket's time-out does not."""

    def recv(self, size: int | None) -> bytes:
        if not self.socket:
            raise ConnectionError
        try:
            received = self.socket.recv(size or 4096)
        except TimeoutError:
            return b""
        if not received:
            raise ConnectionError
        return received


class ModbusConnection:
    """One socket to a device or gateway. It connects when it is first used, and again after a failure."""

    def __init__(self, link: ModbusLink) -> None:
        self._where = f"{link.host}:{link.port}"
        self.client = _ClientWithoutSelect(link.host, port=link.port, timeout=link.timeout_s, retries=0)

    def send(self, request: Callable[..., Any], unit: int, *arguments: Any, **options: int) -> Any:
        """Call one of the client's requests. A failure becomes a `LinkDownError` or a `PointError`."""
        was_open = self.client.connected
        if not self.client.connect():  # type: ignore[no-untyped-call]
            raise LinkDownError(f"{self._where} cannot be reached")
        try:
            answer = request(*arguments, device_id=unit, **options)
        except (ModbusException, OSError) as error:
            self.close()  # or a late answer might be taken for the next request's
            if was_open and isinstance(error, ConnectionException | OSError):  # devices close idle sockets
                return self.send(request, unit, *arguments, **options)
            raise SilentUnitError(f"unit {unit} at {self._where} does not answer") from None
        if not answer.isError():
            return answer
        if (code := answer.exception_code) in GATEWAY_FAULTS:
            cause = f"{GATEWAY_FAULTS[code]} (exception {code})"
            raise SilentUnitError(f"unit {unit} at {self._where} does not answer: {cause}")
        raise ModbusRefusalError(code)

    def read(self, block: Block) -> list[int]:
        request: Any = {
            "holding": self.client.read_holding_registers,
            "input": self.client.read_input_registers,
            "coil": self.client.read_coils,
            "discrete": self.client.read_discrete_inputs,
        }[block.table]
        answer = self.send(request, block.unit, block.addresses.start, count=len(block.addresses))
        words: list[int] = answer.bits if block.table in BIT_TABLES else answer.registers
        if len(words) < len(block.addresses):
            raise ModbusRefusalError(3)  # as a device should answer if it is asked for too many
        return words

    def close(self) -> None:
        self.client.close()  # type: ignore[no-untyped-call]


class SilentUnits:
    """The units behind a gateway that do not answer.

    They are left out, and probed over a second connection in the background, so that they delay no other.
    """

    def __init__(self, link: ModbusLink) -> None:
        self._link = link
        points = [*link.outputs.values(), *link.polled.values()]
        self._probes = {link.unit_of(point): Block.of(link, [point]) for point in points}
        self._reasons: dict[int, str] = {}  # by silent unit
        self._prober: threading.Thread | None = None
        self._next_probe_at = -math.inf  # on the monotonic clock

    def add(self, unit: int, reason: str) -> None:
        """Note that a unit has not answered, and raise the error for that."""
        if len(self._probes) < 2:  # there is no other to delay
            raise LinkDownError(reason)
        self._reasons[unit] = reason
        self.raise_if_silent(unit)

    def raise_if_silent(self, unit: int) -> None:
        if (reason := self._reasons.get(unit)) is None:
            return
        are_all_silent = len(self._reasons) == len(self._probes)
        if time.monotonic() >= self._next_probe_at and not (self._prober and self._prober.is_alive()):
            self._prober = threading.Thread(target=self._probe, daemon=True)
            self._prober.start()
        raise LinkDownError(reason) if are_all_silent else SilentUnitError(reason)

    def _probe(self) -> None:
        silent = list(self._reasons)
        sound = [unit for unit in self._probes if unit not in silent]
        with closing(ModbusConnection(self._link)) as connection:
            # A gateway that serves only one connection must be asked over the link's, despite the delay.
            serves_two = not sound or any(self._answers(connection, unit) for unit in sound)
            for unit in silent:
                if not serves_two or self._answers(connection, unit):
                    del self._reasons[unit]
        self._next_probe_at = time.monotonic() + PROBE_EVERY_S * (1 if serves_two else 6)

    def _answers(self, connection: ModbusConnection, unit: int) -> bool:
        try:
            connection.read(self._probes[unit])
        except (LinkDownError, PointError) as error:
            return isinstance(error, ModbusRefusalError)
        return True
