"""The links that carry whole setpoints as messages: a broker, and the database itself."""

import math
from collections.abc import Callable

from daemon.database.base import Database, DatabaseError, Points, Query, RejectedError
from daemon.links.base import Broker, Receipt, Setpoint
from daemon.runtime import Runtime
from ies_model.events import Code, Event


class _MessageLink:
    """A `PlantLink` that keeps each device's newest setpoint, and sends those that have not arrived."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime, self._lock = runtime, runtime.lock()
        self._newest: dict[str, Points] = {}
        self._delivered: dict[str, Points] = {}
        self.receipts: dict[str, Receipt] = {}
        self._is_closed = False

    @property
    def troubles(self) -> list[Event]:
        raise NotImplementedError

    def _transmit(self, setpoints: list[Points]) -> bool:
        """Send setpoints, and return whether they arrived."""
        raise NotImplementedError

    def is_delivering(self, device: str) -> bool:
        return not self.troubles

    def take(self, setpoints: list[Points]) -> None:
        self._newest = self._newest | {points.tags["device"]: points for points in setpoints}

    def drop_setpoints(self) -> None:
        self._newest = {}

    def send(self) -> None:
        with self._lock:
            new = {name: new for name, new in self._newest.items() if new is not self._delivered.get(name)}
            if new and not self._is_closed and self._transmit(list(new.values())):
                self._delivered |= new
                now = self._runtime.now()
                self.receipts = self.receipts | {name: Receipt(Setpoint.of(new[name]), now) for name in new}


class BrokerLink(_MessageLink):
    """A link over a message broker. It connects only while this service is the site's writer."""

    def __init__(self, name: str, connect: Callable[[], Broker], runtime: Runtime) -> None:
        super().__init__(runtime)
        self._name, self._connect = name, connect
        self._broker: Broker | None = None
        self._has_failed = False

    def connect(self) -> None:
        self._broker = self._broker or self._connect()
        self._is_closed = False

    def _transmit(self, setpoints: list[Points]) -> bool:
        self._has_failed = not (self._broker and self._broker.publish(setpoints))
        return not self._has_failed

    @property
    def troubles(self) -> list[Event]:
        trouble = self._broker.trouble if self._broker else ""
        if self._has_failed:
            trouble = f"{trouble or 'the broker has not taken the setpoints'}; they go when it is back"
        return [Event(Code.MQTT_DOWN, trouble, self._name)] if trouble else []

    def close(self) -> None:
        broker, self._broker, self._is_closed = self._broker, None, True
        self.drop_setpoints()
        self._has_failed = False
        if broker:
            broker.close()


class DatabaseLink(_MessageLink):
    """The database as a link, for a plant that reads its setpoints from there."""

    def __init__(self, connect: Callable[[], Database], runtime: Runtime) -> None:
        super().__init__(runtime)
        self._connect = connect
        self._database: Database | None = None
        self._trouble = ""
        self._checked_stamp = -math.inf

    def rewrite(self) -> None:
        """Write all valid setpoints again, since a backlog or a restore may have put older ones there."""
        with self._lock:
            self._delivered = {}
        self.send()

    def _transmit(self, setpoints: list[Points]) -> bool:
        now = self._runtime.now()
        valid = [points for points in setpoints if Setpoint.of(points).is_valid_at(now)]
        try:
            if valid:
                self._database = self._database or self._connect()
                self._database.write(
                    [points._replace(replaces=False) for points in valid]
                )  # the outbox does that
                self._erase_later_ones(self._database, valid[0])
                self._trouble = ""
        except RejectedError:
            self._trouble = ""  # the outbox reports it
            return False
        except DatabaseError as error:
            self._trouble = str(error)
            return False
        return len(valid) == len(setpoints)

    def _erase_later_ones(self, database: Database, points: Points) -> None:
        """A shorter step length may have left setpoints with a later time, which would hide these."""
        setpoint, site = Setpoint.of(points), {"site": points.tags["site"]}
        if setpoint.start != self._checked_stamp:
            span = setpoint.start + 1, int(self._runtime.now()) + 1
            if database.read([Query("setpoint", "valid_until", site, *span, "last")])[0]:
                database.erase("setpoint", site, *span)
            self._checked_stamp = setpoint.start

    @property
    def troubles(self) -> list[Event]:
        return [Event(Code.STORE_UNWRITABLE, f"setpoints wait: {self._trouble}")] if self._trouble else []

    def close(self) -> None:
        self._is_closed = True
        if self._lock.acquire(blocking=False):  # a write that hangs must not hold up a reload
            if self._database:
                self._database.close()
            self._lock.release()
