"""The OPC UA driver, built on asyncua."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import structlog
from asyncua import ua
from asyncua.client.client import Client
from asyncua.common.ua_utils import data_type_to_variant_type
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from asyncua.crypto.uacrypto import CertProperties, load_certificate
from asyncua.ua.attribute_ids import AttributeIds
from cryptography.hazmat.primitives.serialization import Encoding

from daemon.links.base import Bus, LinkDownError, NoValueError, PointError, RawValue
from daemon.links.event_loop import BackgroundLoop
from daemon.logs import redacted
from daemon.settings.links import Node, OpcUaLink

log = structlog.get_logger(__name__)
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


def _pem_or_der(path: Path) -> CertProperties:
    """A certificate or key, with its format told by its content. asyncua goes by the file's name."""
    content = path.read_bytes()
    return CertProperties(content, "pem" if b"-----BEGIN" in content else "der")


def _policy_name(uri: str | None) -> str:
    return (uri or "None").rpartition("#")[2]


def _security_name(endpoint: ua.EndpointDescription) -> str:
    policy = _policy_name(endpoint.SecurityPolicyUri)
    return "no security" if policy == "None" else f"{policy} {endpoint.SecurityMode.name}"


class OpcUa(Bus):
    """A `Bus` over OPC UA. The asynchronous client runs in a thread of its own."""

    def __init__(self, link: OpcUaLink) -> None:
        self._link, self._loop = link, BackgroundLoop()
        self._client: Client | None = None
        self._is_connected = self._has_warned_of_password = False
        self._kinds: dict[str, str] = {}

    async def _connected(self) -> Client:
        if self._client is None:
            link = self._link
            client = self._client = Client(link.url, link.timeout_s, watchdog_intervall=link.timeout_s)
            client.application_uri, client.session_timeout = link.application_uri, SESSION_MS
            if link.username and link.password:
                client.set_user(link.username)
                client.set_password(link.password.get_secret_value())
            if link.certificate_file and link.key_file and link.server_certificate_file:
                await client.set_security(
                    SecurityPolicyBasic256Sha256,
                    _pem_or_der(link.certificate_file),
                    _pem_or_der(link.key_file),
                    server_certificate=_pem_or_der(link.server_certificate_file),
                )
            await client.connect()
            self._is_connected = True
            self._warn_of_a_plain_password(client)
        return self._client

    def _warn_of_a_plain_password(self, client: Client) -> None:
        if self._link.password and not (self._link.certificate_file or self._has_warned_of_password):
            if _policy_name(client.server_policy(ua.UserTokenType.UserName).SecurityPolicyUri) == "None":
                log.warning(
                    "the password is sent as plain text; give the link certificates", url=self._link.url
                )
            self._has_warned_of_password = True

    async def _security_mismatch(self) -> str:
        """How the server's endpoints differ from what the link asks for. Empty if they match."""
        link = self._link
        endpoints = await Client(link.url, link.timeout_s).connect_and_get_server_endpoints()
        offered = {_security_name(endpoint): endpoint for endpoint in endpoints}
        wanted = "Basic256Sha256 SignAndEncrypt" if link.certificate_file else "no security"
        if wanted not in offered:
            return f"; the link uses {wanted}, and the server offers only {', '.join(offered)}"
        if link.server_certificate_file:
            file = _pem_or_der(link.server_certificate_file)
            trusted = (await load_certificate(file.path_or_content, file.extension)).public_bytes(
                Encoding.DER
            )
            if not (offered[wanted].ServerCertificate or b"").startswith(trusted):  # a chain may follow
                return "; the server's certificate is not the one in server_certificate_file"
        return ""

    def _explain(self, error: Exception, *, was_connected: bool) -> str:
        """The cause of a failure. A server that dislikes a link's security often just falls silent."""
        cause = f"{type(error).__name__}: {error}" if str(error) else type(error).__name__
        if not was_connected:
            with suppress(Exception):  # it may not answer at all
                cause += self._loop.run(asyncio.wait_for(self._security_mismatch(), self._link.timeout_s))
        return redacted(cause)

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
            return self._loop.run(asyncio.wait_for(connect_and_request(), ROUND_TRIPS * self._link.timeout_s))
        except Exception as error:
            was_connected = self._is_connected
            self._disconnect()
            cause = self._explain(error, was_connected=was_connected)
            raise LinkDownError(f"{self._link.url} cannot be used ({cause})") from None

    def _attribute(self, point: Node, attribute: AttributeIds) -> ua.Variant:
        (found,) = self._send(point, lambda client, node: client.read_attributes([node], attribute))
        _raise_if_bad(found.StatusCode)
        variant: ua.Variant = found.Value
        return variant

    def _variant(self, point: Node) -> ua.Variant:
        """Read a node's value together with its type."""
        variant = self._attribute(point, AttributeIds.Value)
        if variant.Value is None:
            raise NoValueError("it has no value")
        if not isinstance(variant.Value, int | float):
            raise PointError("it holds no single number")
        return variant

    def read(self, point: Node) -> RawValue:
        return RawValue(float(self._variant(point).Value))

    def kind(self, point: Node) -> str:
        if not point.type and point.node not in self._kinds:
            self._kinds[point.node] = self._find_kind(point)
        return point.type or self._kinds[point.node]

    def _find_kind(self, point: Node) -> str:
        """The type of the node's value or, while it has none, that of its DataType attribute."""
        try:
            found = self._variant(point).VariantType
        except PointError:
            data_type = self._attribute(point, AttributeIds.DataType).Value
            found = self._send(point, lambda client, _: data_type_to_variant_type(client.get_node(data_type)))
        for kind, variant_type in TYPES.items():
            if variant_type == found:
                return kind
        raise PointError(f"its data type is {found.name}; if it takes a number, give the point a `type`")

    def write(self, point: Node, number: float) -> None:
        # With no timestamp, which Siemens and Kepware servers refuse.
        value = ua.DataValue(ua.Variant(number, TYPES[self.kind(point)]))
        (status,) = self._send(point, lambda client, node: client.write_values([node], [value], False))
        _raise_if_bad(status)

    def _disconnect(self) -> None:
        client, self._client = self._client, None
        self._is_connected = False
        self._kinds = {}  # a new PLC program may have other types
        if client:
            with suppress(Exception):  # it is given up either way
                self._loop.run(asyncio.wait_for(client.disconnect(), self._link.timeout_s))

    def close(self) -> None:
        self._disconnect()
        self._loop.close()


def _raise_if_bad(status: ua.StatusCode | None) -> None:
    if status is not None and not status.is_good():
        raise (NoValueError if status.name == "BadWaitingForInitialData" else PointError)(status.name)
