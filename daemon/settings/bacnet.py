"""The table of a BACnet/IP link."""

import re
from ipaddress import AddressValueError, IPv4Address
from typing import ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from daemon.settings.links import BusSettings, LinkPoint
from ies_model.core.base import Label

OBJECT_TYPES = {  # each with the type of its present value
    **{f"analog-{use}": "float32" for use in ("input", "output", "value")},
    **{f"binary-{use}": "bool" for use in ("input", "output", "value")},
    **{f"multi-state-{use}": "uint32" for use in ("input", "output", "value")},
    "large-analog-value": "float64",
    "integer-value": "int32",
    "positive-integer-value": "uint32",
    "accumulator": "uint32",
}
LAST_INSTANCE = 4_194_302
RESERVED_PRIORITIES = {1: "life safety", 2: "life safety", 5: "critical equipment", 6: "minimum on/off times"}


class BacnetObject(LinkPoint):
    """A BACnet point: the present value of one object."""

    object: str = Field(max_length=100)
    """Its type and instance, such as `analog-value,12`."""

    @field_validator("object")
    @classmethod
    def _in_standard_spelling(cls, text: str) -> str:
        """Take `analogValue:12` and `Analog Value 12` too."""
        match = re.fullmatch(r"([a-z]+)[,:]?([0-9]+)", re.sub(r"[-_\s]", "", text.lower()))
        by_letters = {name.replace("-", ""): name for name in OBJECT_TYPES}
        if (
            not match
            or match[1] not in by_letters
            or int(match[2]) > LAST_INSTANCE
            or re.search(r"\W-\d", text)
        ):
            raise ValueError(f'write it like "analog-value,12", with one of {", ".join(OBJECT_TYPES)}')
        return f"{by_letters[match[1]]},{int(match[2])}"

    @property
    def object_type(self) -> str:
        return self.object.partition(",")[0]

    @property
    def kind(self) -> str:
        return OBJECT_TYPES[self.object_type]

    def __str__(self) -> str:
        return self.object


class BacnetLink(BusSettings[BacnetObject]):
    """A link to one BACnet/IP controller."""

    has_priorities: ClassVar[bool] = True

    protocol: Literal["bacnet"]
    """BACnet/IP."""
    host: Label
    """The controller. It is addressed directly, with no broadcast."""
    port: int = Field(default=47808, ge=1, le=65535)
    """Its UDP port."""
    local_port: int = Field(default=0, ge=0, le=65535)
    """iesd's UDP port, for a controller or firewall that needs a fixed one. With 0, any free port."""
    priority: int = Field(default=12, ge=1, le=16)
    """The priority slot that iesd writes. The lowest number wins, and operators use 8."""
    handover_s: float = Field(default=120, ge=0, le=600)
    """How long the slots are kept after a step's end, while the next plan is made."""

    @field_validator("host")
    @classmethod
    def _is_one_device(cls, host: str) -> str:
        try:
            address = IPv4Address(host)
        except AddressValueError:
            return host
        if address.is_multicast or address.is_unspecified or address.is_reserved:
            raise ValueError("give the address of one controller; iesd does not broadcast")
        return host

    @field_validator("priority")
    @classmethod
    def _is_not_reserved(cls, priority: int) -> int:
        if priority in RESERVED_PRIORITIES:
            raise ValueError(f"BACnet keeps {priority} for {RESERVED_PRIORITIES[priority]}; use 9 to 16")
        return priority

    @model_validator(mode="after")
    def _writes_each_object_once(self) -> Self:
        for key, point in self.outputs.items():
            if point.object_type.endswith(("input", "accumulator")):
                raise ValueError(f"{key}: an {point.object_type} cannot be written; use an output or a value")
        self._refuse_shared_points("an object")
        return self
