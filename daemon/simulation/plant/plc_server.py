"""What the real servers of a simulated PLC share."""

import math
from abc import abstractmethod
from typing import Any

from daemon.links.base import Bus
from daemon.links.event_loop import BackgroundLoop
from daemon.settings.links import BusSettings, ValueRangeError, fitted
from ies_model.errors import InputError


class PlcServer(Bus):
    """A server with the points that a site's link names. As a `Bus`, it reads and writes its own memory."""

    def __init__(self, link: BusSettings[Any], host: str, port: int) -> None:
        self.link, self.host, self.port = link, host, port
        self.written_at = -math.inf  # on the monotonic clock
        self._loop = BackgroundLoop()

    @abstractmethod
    def listen(self) -> None: ...

    def cannot_listen(self) -> InputError:
        where = f"{self.host}:{self.port}"
        return InputError(f"the simulated PLC cannot listen on {where}; name a free port of this host")

    def kind(self, point: Any) -> str:
        return str(point.kind)

    def show(self, device: str, field: str, value: float) -> None:
        """Put a reading into the point that the link polls."""
        point = self.link.read[device][field]
        try:
            self.write(point, fitted(value * point.scale / 10.0 ** self.exponent(point), point.kind))
        except ValueRangeError as error:
            raise InputError(f"read.{device}.{field}: {error}; change its type or scale") from None
