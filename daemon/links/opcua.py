"""The OPC UA driver, built on asyncua."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from asyncua import ua
from asyncua.client.client import Client
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from asyncua.sync import ThreadLoop

from daemon.links.base import LinkDownError, PointError
from daemon.settings.links import Node, OpcUaLink

TYPES = {
    "bool": ua.VariantType.Boolean,
    "int8": ua.VariantType.SByte,
    "uint8": ua.VariantType.Byte,
    "int16": ua.VariantType.Int16,
    "uint16": ua.VariantType.UInt16,
    "int32": ua.VariantType.Int32,
    "uint32": ua.VariantType.UInt32,
    "int64": ua.VariantType.Int64,
    "uint64": ua.VariantType.UInt64,
    "float32": ua.VariantType.Float,
    "float64": ua.VariantType.Double,
}
SESSION_MS = 60_000  # a PLC has few sessions, and keeps a broken one this long
ROUND_TRIPS = 5  # that a connection takes
logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # it would log each try while a link is down


class OpcUa:
    """A `Bus` over OPC UA. The asynchronous client runs in a thread of its own."""

    def __init__(self, link: OpcUaLink) -> None:
        self._link = link
        self._loop = ThreadLoop(None)
        self._client: Client | None = None
        self._kinds: dict[str, str] = {}
        self._loop.daemon = True
        self._loop.start()

    async def _connected(self) -> Client:
        if self._client is None:
            link = self._link
            client = self._client = Client(link.url, link.timeout_s, watchdog_intervall=link.timeout_s)
            client.application_uri, client.session_timeout = link.application_uri, SESSION_MS
            if link.username and link.password:
                client.set_user(link.username)
                client.set_password(link.password.get_secret_value())
            if link.certificate_file and link.key_file:
                await client.set_security(
                    SecurityPolicyBasic256Sha256,
                    link.certificate_file,
                    link.key_file,
                    server_certificate=str(link.server_certificate_file),
                )
            await client.connect()
        return self._client

    def _send(self, point: Node, request: Callable[[Client, Any], Awaitable[Any]]) -> Any:
        """Make one request about a node, connecting first if need be.

        A node's refusal comes as a status in the answer, so any exception is a fault of the connection.
        """
        try:
            node_id = ua.NodeId.from_string(point.node)
        except ua.UaError:  # type: ignore[attr-defined]
            raise PointError('no node id; write it like "ns=3;s=Boiler.Setpoint"') from None

        async def connect_and_request() -> Any:
            client = await self._connected()
            return await request(client, client.get_node(node_id))

        try:
            return self._loop.post(
                asyncio.wait_for(connect_and_request(), ROUND_TRIPS * self._link.timeout_s)
            )
        except Exception as error:
            self._disconnect()
            raise LinkDownError(f"{self._link.url} cannot be used ({type(error).__name__})") from None

    def _variant(self, point: Node) -> ua.Variant:
        """Read a node's value together with its type."""
        (found,) = self._send(point, lambda client, node: client.read_attributes([node]))
        _raise_if_bad(found.StatusCode)
        variant: ua.Variant = found.Value
        if not isinstance(variant.Value, int | float):
            raise PointError("it holds no single number")
        return variant

    def read(self, point: Node) -> float:
        return float(self._variant(point).Value)

    def kind(self, point: Node) -> str:
        if not point.type and point.node not in self._kinds:
            found = self._variant(point).VariantType
            self._kinds[point.node] = next(
                kind for kind, variant_type in TYPES.items() if variant_type == found
            )
        return point.type or self._kinds[point.node]

    def write(self, point: Node, number: float) -> None:
        # With no timestamp, which Siemens and Kepware servers refuse.
        value = ua.DataValue(ua.Variant(number, TYPES[self.kind(point)]))
        (status,) = self._send(point, lambda client, node: client.write_values([node], [value], False))
        _raise_if_bad(status)

    def _disconnect(self) -> None:
        client, self._client = self._client, None
        self._kinds = {}  # a new PLC program may have other types
        if client:
            with suppress(Exception):  # it is given up either way
                self._loop.post(asyncio.wait_for(client.disconnect(), self._link.timeout_s))

    def close(self) -> None:
        self._disconnect()
        self._loop.stop()


def _raise_if_bad(status: ua.StatusCode | None) -> None:
    if status is not None and not status.is_good():
        raise PointError(status.name)
