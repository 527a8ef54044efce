"""The tables of the links to the plant."""

import struct
from collections.abc import Callable
from typing import Any, ClassVar, Generic, Literal, Self, TypeVar

from pydantic import Field, FilePath, SecretStr, field_validator, model_validator

from daemon.settings.address import checked_address
from ies_model.core.base import Label, Name, Number, Strict

NumberType = Literal["bool", "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]
PACKING = {  # the codes of `struct`
    "int8": "b", "uint8": "B", "int16": "h", "uint16": "H", "int32": "i", "uint32": "I",
    "int64": "q", "uint64": "Q", "float32": "f", "float64": "d",
}  # fmt: skip
WordOrder = Literal["big", "little"]
BIT_TABLES = ("coil", "discrete")
MOST_REGISTERS = 125  # that one Modbus request can read
MQTT_TLS_PORT = 8883


class ValueRangeError(ValueError):
    """A number that its point cannot hold."""


def fitted(number: float, kind: str) -> float:
    """The number as a point of type `kind` holds it: rounded if need be, but never wrapped or clipped."""
    try:
        if kind == "bool":
            return {0: False, 1: True}[round(number)]
        value = float(number) if kind.startswith("float") else round(number)
        struct.pack(f">{PACKING[kind]}", value)
    except (struct.error, OverflowError, KeyError):
        raise ValueRangeError(f"{number:g} does not fit {kind}") from None
    return value


class MqttSettings(Strict):
    """An MQTT broker that setpoints are published to."""

    host: Label
    """The broker. With this table, setpoints are published to it as well as written to the database."""
    port: int = Field(default=1883, ge=1, le=65535)
    """Its port. With TLS the default is 8883."""
    topic_prefix: Label = Field(default="iesd", pattern="^[^#+]+$")
    """Topics are `<prefix>/<site>/setpoint/<device>` and `<prefix>/<site>/status`."""
    username: str | None = None
    """A user of the broker."""
    password: SecretStr | None = None
    """The password for the broker."""
    tls: bool = False
    """Connect with TLS, which is always verified."""
    ca_file: FilePath | None = None
    """Certificate of a private CA, in PEM. It turns TLS on."""

    @model_validator(mode="wrap")
    @classmethod
    def _has_the_port_of_tls(cls, given: Any, validate: Callable[[Any], Self]) -> Self:
        broker = validate(given)
        if (broker.tls or broker.ca_file) and "port" not in broker.model_fields_set:
            return broker.model_copy(update={"port": MQTT_TLS_PORT})
        return broker


class MqttLink(MqttSettings):
    """An MQTT broker as one of a site's links."""

    protocol: Literal["mqtt"]
    """Publishes setpoints, as `[mqtt]` does."""


class LinkPoint(Strict):
    """One value on a field bus, and how it is scaled."""

    scale: Number = 1
    """The plant's number is iesd's value times this: 10 for tenths, 100 for percent."""
    absent: Number | None = None
    """The plant's number for "no value", unscaled. It is written for a field left to local control."""
    on_change: bool = False
    """Write it only when the device holds another value, as a setpoint that is kept in EEPROM needs."""

    @field_validator("scale")
    @classmethod
    def _can_be_undone(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("cannot be 0")
        return scale


class Register(LinkPoint):
    """A Modbus point: a bit, or a number in one or more registers."""

    address: int = Field(ge=0, le=65535)
    """As on the wire, from 0. A manual's 40001 is usually 0."""
    type: NumberType = "uint16"
    """32 bits take two registers, and 64 bits four. A coil or discrete input is always `bool`."""
    table: Literal["holding", "input", "coil", "discrete"] = "holding"
    """Only `holding` and `coil` can be written."""
    word_order: WordOrder | None = None
    """This point's word order, in place of the link's."""
    unit_id: int | None = Field(default=None, ge=0, le=255)
    """This point's unit id, in place of the link's."""
    function: int = 16
    """The function code that writes a holding register: 16, or 6 for a device that takes only that."""
    exponent_address: int | None = Field(default=None, ge=0, le=65535)
    """A SunSpec scale factor: the plant's number is this point's × 10 to the power of that register."""

    @property
    def kind(self) -> str:
        return "bool" if self.table in BIT_TABLES else self.type

    @property
    def addresses(self) -> range:
        """The addresses of all the registers that it takes up."""
        words = 1 if self.kind == "bool" else struct.calcsize(f">{PACKING[self.kind]}") // 2
        return range(self.address, self.address + words)

    @property
    def span(self) -> range:
        """The addresses that a request must read: its own, and on to its exponent."""
        addresses = self.addresses
        if (exponent := self.exponent_address) is None:
            return addresses
        return range(min(addresses.start, exponent), max(addresses.stop, exponent + 1))

    def __str__(self) -> str:
        return f"{self.table} {self.address} {self.kind}"

    @model_validator(mode="after")
    def _can_exist(self) -> Self:
        if self.type != self.kind and "type" in self.model_fields_set:
            raise ValueError(f"a {self.table} point holds one bit; remove type")
        if self.addresses[-1] > 65535:
            raise ValueError("it runs past the last register")
        if self.absent is not None and self.kind == "bool":
            raise ValueError("one bit has no room for absent; use a uint16 register")
        if self.absent is not None:
            fitted(self.absent, self.kind)
        if self.function not in (6, 16):
            raise ValueError("function chooses how it is written; use 6 or 16, and `table` for reading")
        if self.function == 6 and (self.table != "holding" or len(self.addresses) > 1):
            raise ValueError("function 6 writes one holding register; use int16 or uint16, or function 16")
        return self

    @model_validator(mode="after")
    def _has_its_exponent_nearby(self) -> Self:
        if self.exponent_address is None:
            return self
        if self.kind == "bool":
            raise ValueError("one bit has no scale factor; remove exponent_address")
        if self.exponent_address in self.addresses:
            raise ValueError("exponent_address is one of the point's own registers")
        if len(self.span) > MOST_REGISTERS:
            raise ValueError(f"exponent_address is too far for one request of {MOST_REGISTERS} registers")
        return self


class Node(LinkPoint):
    """An OPC UA point: a node that holds one number."""

    node: str = Field(max_length=1000)
    """Its id, such as `ns=3;s=Boiler.Setpoint`."""
    type: NumberType | None = None
    """Without it, the node is asked for its type."""

    def __str__(self) -> str:
        return self.node


P = TypeVar("P", bound=LinkPoint)


class BusSettings(Strict, Generic[P]):
    """The keys of every link that reads and writes single points."""

    has_priorities: ClassVar[bool] = False  # whether a command stands until it is relinquished

    every_s: float = Field(default=2, ge=0.2, le=600)
    """How often the service repeats the setpoints and polls."""
    store_every_s: int = Field(default=10, ge=1, le=900)
    """How often a polled value goes into the database. A status also goes whenever it changes."""
    timeout_s: float = Field(default=3, gt=0, le=30)
    """Longest wait for one answer."""
    heartbeat: P | None = None
    """A point that changes each time all setpoints are written, for the PLC's watchdog."""
    write: dict[Name, dict[Name, P]] = Field(default_factory=dict)
    """`write.<device>.<field>`: the point that gets this field of the setpoint."""
    read: dict[Name, dict[Name, P]] = Field(default_factory=dict)
    """`read.<device>.<field>`: the point that is polled into this telemetry."""

    @property
    def written(self) -> dict[tuple[str, str], P]:
        """The points that get a setpoint, by device and field."""
        return {(device, field): points[field] for device, points in self.write.items() for field in points}

    @property
    def polled(self) -> dict[tuple[str, str], P]:
        """The points that are read as telemetry, by device and field."""
        return {(device, field): points[field] for device, points in self.read.items() for field in points}

    @property
    def outputs(self) -> dict[str, P]:
        """Every point that is written, by its key in the link's table."""
        points = {f"write.{device}.{field}": point for (device, field), point in self.written.items()}
        return points | ({"heartbeat": self.heartbeat} if self.heartbeat else {})

    @property
    def has_watchdog(self) -> bool:
        """Whether the device can tell that iesd has stopped: by the heartbeat, or by writes that repeat."""
        is_repeated = any(not point.on_change for point in self.written.values())
        return bool(self.heartbeat) or (is_repeated and not self.has_priorities)

    @model_validator(mode="after")
    def _writes_only_setpoints_on_change(self) -> Self:
        if self.heartbeat and self.heartbeat.on_change:
            raise ValueError("heartbeat: it changes with each repeat; remove on_change")
        for (device, field), point in self.polled.items():
            if point.on_change:
                raise ValueError(
                    f"read.{device}.{field}: on_change is for points that are written; remove it"
                )
        return self

    def _refuse_shared_points(self, what: str) -> None:
        taken: dict[str, str] = {}
        for key, point in self.outputs.items():
            if (other := taken.setdefault(str(point), key)) != key:
                raise ValueError(f"{other} and {key} share {what}; move one")


class ModbusLink(BusSettings[Register]):
    """A link to a PLC or gateway over Modbus TCP."""

    protocol: Literal["modbus"]
    """Modbus TCP."""
    host: Label
    """The PLC or gateway."""
    port: int = Field(default=502, ge=1, le=65535)
    """Its port."""
    unit_id: int = Field(default=1, ge=0, le=255)
    """The device behind that address."""
    word_order: WordOrder = "big"
    """`big` has the high word of a 32- or 64-bit value first."""
    max_read_registers: int = Field(default=MOST_REGISTERS, ge=1, le=MOST_REGISTERS)
    """The most neighbouring registers that are read in one request. With 1, each point is read alone."""

    def unit_of(self, point: Register) -> int:
        return self.unit_id if point.unit_id is None else point.unit_id

    @model_validator(mode="after")
    def _writes_each_register_once(self) -> Self:
        if self.heartbeat and self.heartbeat.exponent_address is not None:
            raise ValueError("heartbeat: it is a plain count; remove exponent_address")
        taken: dict[tuple[int, str, int], str] = {}
        for key, point in self.outputs.items():
            if point.table not in ("holding", "coil"):
                raise ValueError(f"{key}: the {point.table} table cannot be written; use holding or coil")
            for address in point.addresses:
                if (other := taken.setdefault((self.unit_of(point), point.table, address), key)) != key:
                    is_one_power = other.endswith("charge_kw") and key.endswith("charge_kw")
                    advice = "for one signed setpoint, write net_kw instead" if is_one_power else "move one"
                    raise ValueError(f"{other} and {key} share address {address}; {advice}")
        return self


class OpcUaLink(BusSettings[Node]):
    """A link to an OPC UA server."""

    protocol: Literal["opcua"]
    """OPC UA."""
    url: str
    """The server, such as `opc.tcp://plc:4840`."""
    username: str | None = None
    """A user of the server."""
    password: SecretStr | None = None
    """The password for the server."""
    certificate_file: FilePath | None = None
    """iesd's certificate. With it, messages are signed and encrypted by Basic256Sha256."""
    key_file: FilePath | None = None
    """That certificate's private key."""
    server_certificate_file: FilePath | None = None
    """The server's certificate. No other is trusted."""
    application_uri: Label = "urn:iesd"
    """The URI in iesd's certificate."""

    @field_validator("url")
    @classmethod
    def _plain_address(cls, url: str) -> str:
        return checked_address(url, ("opc.tcp",), "opc.tcp://plc:4840")

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if (self.username is None) != (self.password is None):
            raise ValueError("give both username and password, or neither")
        files = (self.certificate_file, self.key_file, self.server_certificate_file)
        if any(files) and not all(files):
            raise ValueError("give certificate_file, key_file and server_certificate_file together")
        self._refuse_shared_points("a node")
        return self
