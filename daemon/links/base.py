"""The two interfaces: a link to the plant, and the field bus under a link that has single points."""

from typing import Any, Protocol

from daemon.database.base import Points, Value
from ies_model.events import Event


def as_message(setpoint: Points) -> dict[str, Value]:
    """One device's setpoint in JSON's types. A field that is left to local control is absent."""
    fields = {field: value for field in setpoint.fields for _, value in setpoint.known(field)}
    return {"time": setpoint.times[0], **fields}


class PlantLink(Protocol):
    """A connection that takes setpoints to the plant."""

    def publish(self, setpoints: list[Points]) -> list[Event]:
        """Send setpoints, each replacing its device's last one whole. Return warnings, and never raise."""

    @property
    def troubles(self) -> list[Event]:
        """What is wrong with it now, as warnings."""

    def close(self) -> None: ...


class LinkDownError(Exception):
    """The other side does not answer."""


class PointError(Exception):
    """The other side answers, but refuses this point."""


class Bus(Protocol):
    """A field bus driver, which reads and writes single points. Numbers are the plant's, unscaled.

    It connects when it is first used, and again after a failure.
    """

    def read(self, point: Any) -> float: ...

    def kind(self, point: Any) -> str:
        """The point's type, such as `uint16`."""

    def write(self, point: Any, number: float) -> None:
        """Write a number that the caller has already fitted to the point's type."""

    def close(self) -> None: ...
