"""The two interfaces: a link to the plant, and the field bus under a link that has single points."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

from daemon.database.base import Points, Value
from ies_model.events import Event


def as_message(setpoint: Points) -> dict[str, Value]:
    """One device's setpoint in JSON's types. A field that is left to local control is absent."""
    fields = {field: value for field in setpoint.fields for _, value in setpoint.known(field)}
    return {"time": setpoint.times[0], **fields}


class Setpoint(NamedTuple):
    """The numeric fields of one device's setpoint, and the time from which it applies."""

    start: int
    fields: dict[str, float]

    @classmethod
    def of(cls, points: Points) -> "Setpoint":
        fields = {key: value for key, value in as_message(points).items() if not isinstance(value, str)}
        return cls(int(fields.pop("time")), fields)

    def is_valid_at(self, now: float) -> bool:
        return self.start <= now < self.fields["valid_until"]


class Receipt(NamedTuple):
    """A delivery receipt: the last setpoint that is known to have reached a device."""

    setpoint: Setpoint
    confirmed_at: float  # when the link last delivered it


class PlantLink(Protocol):
    """A connection that takes setpoints to the plant."""

    receipts: dict[str, Receipt]  # by device

    def take(self, setpoints: list[Points]) -> None:
        """Accept setpoints, each replacing its device's last one whole. It sends nothing, and never waits."""

    def send(self) -> None:
        """Deliver the newest setpoints. It may wait for the other side, and never raises."""

    def is_delivering(self, device: str) -> bool:
        """Whether setpoints reach this device now, as far as the link knows."""

    @property
    def troubles(self) -> list[Event]:
        """What is wrong with it now, as warnings."""

    def close(self) -> None: ...


class LinkDownError(Exception):
    """The other side does not answer."""


class PointError(Exception):
    """The other side answers, but refuses this point."""


class SilentUnitError(PointError):
    """A gateway answers, but the unit behind it that has this point does not."""


class NoValueError(PointError):
    """The point exists, but has no value until it is first written."""


class RawValue(NamedTuple):
    """A point's number as the plant holds it, and the power of ten that the plant gives with it."""

    number: float
    exponent: int = 0


ReadResult = tuple[Any, RawValue | PointError]  # a point, and its number or why there is none


class Bus(ABC):
    """A field bus driver, which reads and writes single points. Numbers are the plant's, unscaled.

    It connects when it is first used, and again after a failure.
    """

    @abstractmethod
    def read(self, point: Any) -> RawValue: ...

    def read_all(self, points: Sequence[Any]) -> Iterator[ReadResult]:
        """Read points in any order, with as few requests as the protocol allows."""
        for point in points:
            try:
                yield point, self.read(point)
            except PointError as error:
                yield point, error

    @abstractmethod
    def kind(self, point: Any) -> str:
        """The point's type, such as `uint16`."""

    def exponent(self, point: Any) -> int:
        """The power of ten by which the plant will multiply a number that is written now."""
        return 0

    @abstractmethod
    def write(self, point: Any, number: float) -> None:
        """Write a number that the caller has already fitted to the point's type."""

    def held(self, point: Any) -> RawValue:
        """What the device holds of iesd's writes to a point. It is NaN for a priority slot that is free."""
        return self.read(point)

    def is_commandable(self, point: Any) -> bool:
        """Whether the point has priority slots, so that a command can be relinquished."""
        return False

    def relinquish(self, point: Any) -> None:
        """Free iesd's priority slot of a point."""
        raise PointError("it has no priority to relinquish")

    @abstractmethod
    def close(self) -> None: ...


class Broker(Protocol):
    """A client of a message broker, which keeps each device's newest setpoint for the plant."""

    def publish(self, setpoints: list[Points]) -> bool:
        """Send setpoints, and return whether the broker took them. If not, they go when it is back."""

    @property
    def trouble(self) -> str:
        """Why setpoints do not reach the broker; empty if they do."""

    def close(self) -> None: ...
