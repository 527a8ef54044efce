"""Opens all the links of one site, and sends setpoints to them together."""

import math
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from importlib.util import find_spec

from daemon.database.base import Points
from daemon.links.base import PlantLink, Receipt
from daemon.links.bus import BusLink
from daemon.links.heartbeat import HeartbeatView, Setpoints
from daemon.links.message_links import BrokerLink, DatabaseLink
from daemon.links.ports import Ports
from daemon.links.process_image import Polled
from daemon.runtime import BackgroundTask
from daemon.settings import MqttSettings, Settings
from daemon.settings.net_power import NET_KW
from ies_model.errors import InputError
from ies_model.events import Event

# By protocol, which names the extra.
LONGEST_WATCH_S = 10
LIBRARIES = {"bacnet": "bacpypes3", "modbus": "pymodbus", "mqtt": "paho", "opcua": "asyncua"}


def check_installed(settings: Settings) -> None:
    """Refuse a site whose links need a library that is not installed."""
    extras = {f"links.{name}": str(link.protocol) for name, link in settings.links.items()}
    if settings.mqtt:
        extras["mqtt"] = "mqtt"
    for table, extra in extras.items():
        if find_spec(LIBRARIES[extra]) is None:
            raise InputError(f"[{table}] needs the {extra} extra; install iesd with [{extra}]")


def brokers(settings: Settings) -> dict[str, MqttSettings]:
    """The site's MQTT brokers, by the name of their table in the site file."""
    found = {f"links.{name}": link for name, link in settings.links.items() if isinstance(link, MqttSettings)}
    return {**found, "mqtt": settings.mqtt} if settings.mqtt else {**found}


class Links:
    """A site's open links, and the database as one more. Without `reach_plant`, none is opened.

    Each link works on its own, so none waits for another.
    """

    def __init__(
        self,
        settings: Settings,
        record: Callable[[int, int, Polled], None],
        ports: Ports,
        *,
        reach_plant: bool = True,
    ) -> None:
        """`record` takes each poll, after the link's `store_every_s` and the time."""
        self.settings, self._runtime = settings, ports.runtime
        self._record, self._polled_as_net = record, settings.polled_as_net
        self.buses: dict[str, BusLink] = {}
        self.brokers: dict[str, BrokerLink] = {}
        self.database = DatabaseLink(partial(ports.database, settings), ports.runtime)
        self.reaches_plant = reach_plant and not settings.advisory
        buses, broker_tables = (settings.buses, brokers(settings)) if reach_plant else ({}, {})
        with ExitStack() as opened:
            opened.callback(self.database.close)
            for name, bus in buses.items():
                link = BusLink(
                    name,
                    bus,
                    ports.bus(name, bus),
                    partial(self._take_poll, bus.store_every_s),
                    ports.runtime,
                )
                self.buses[name] = opened.enter_context(closing(link))
            for table, broker in broker_tables.items():
                name = table.removeprefix("links.")
                connect = partial(ports.publisher, name, settings.name, broker)
                self.brokers[name] = opened.enter_context(closing(BrokerLink(name, connect, ports.runtime)))
            self._opened = opened.pop_all()
        self.by_name: dict[str, PlantLink] = {**self.buses, **self.brokers}
        self._sending: dict[PlantLink, BackgroundTask] = {}

    def _take_poll(self, store_every_s: int, time: int, polled: Polled) -> None:
        """Pass a poll on, with the two flows that each `net_kw` stands for."""
        for device, directions in self._polled_as_net.items():
            if (net_kw := polled.get((device, NET_KW))) is not None:
                polled |= {(device, field): flow_kw for field, flow_kw in directions.split(net_kw).items()}
        self._record(store_every_s, time, polled)

    def route(self, device: str) -> list[PlantLink]:
        """How a device gets its setpoint: by the buses that write it, else by brokers or the database."""
        buses: list[PlantLink] = [
            self.buses[name] for name in self.buses if device in self.settings.buses[name].write
        ]
        return buses or [*self.brokers.values()] or [self.database]

    def receipt(self, device: str) -> Receipt | None:
        """The last setpoint that has reached a device by its whole route."""
        receipts = [link.receipts.get(device) for link in self.route(device)]
        return (
            min(filter(None, receipts), key=lambda receipt: receipt.confirmed_at) if all(receipts) else None
        )

    def is_delivering(self, device: str) -> bool:
        return all(link.is_delivering(device) for link in self.route(device))

    @property
    def troubles(self) -> list[Event]:
        return [event for link in (*self.by_name.values(), self.database) for event in link.troubles]

    @property
    def heartbeats(self) -> HeartbeatView:
        heartbeats = [link.heartbeat for link in self.buses.values() if link.heartbeat]
        return HeartbeatView(
            any(heartbeat.is_echoed for heartbeat in heartbeats),
            max((heartbeat.foreign_at for heartbeat in heartbeats), default=-math.inf),
        )

    def watch_heartbeats(self) -> None:
        """Poll again after a wait, which shows whether another service is writing."""
        if intervals_s := [
            link.every_s for link in self.settings.buses.values() if link.heartbeat and self.buses
        ]:
            self._runtime.sleep(min(1.5 * min(intervals_s), LONGEST_WATCH_S))
            self.poll_all()

    def poll_all(self) -> None:
        for task in [self._runtime.start(link.poll) for link in self.buses.values()]:
            task.join()

    def start_writing(self) -> None:
        for link in self.brokers.values():
            link.connect()

    def catch_up_with_brokers(self) -> None:
        for link in self.brokers.values():
            link.send()

    def stop_writing(self) -> None:
        for bus in self.buses.values():
            bus.drop_setpoints()
        for broker in self.brokers.values():
            broker.close()
        self.database.drop_setpoints()

    def publish(self, setpoints: list[Points], *, is_in_outbox: bool = False) -> None:
        """Hand setpoints to every link, and let each send them in the background.

        If they are in the outbox too, the database gets them from there first.
        """
        if not (setpoints and self.reaches_plant):
            return
        for link in (*self.by_name.values(), self.database):
            link.take(setpoints)
            # A link that is still busy sends them in its next turn, so that waiting tasks do not pile up.
            is_busy = link in self._sending and self._sending[link].is_alive() and link.troubles
            if not is_busy and not (is_in_outbox and link is self.database):
                self._sending[link] = self._runtime.start(link.send)

    def release(self, expired: list[Points]) -> None:
        """Leave the plant to local control: release each bus's points, and give brokers `expired` setpoints.

        Each link goes on trying until that has arrived.
        """
        for bus in self.buses.values():
            bus.release()
        for broker in self.brokers.values():
            broker.take(expired)
        for link in self.by_name.values():
            self._sending[link] = self._runtime.start(link.send)

    def wait(self) -> None:
        """Wait until the links have sent what they were given, or have failed to."""
        for task in list(self._sending.values()):
            task.join()

    def hand_over(self, settings: Settings) -> dict[str, Setpoints]:
        """Before a reload: leave the commands that the new settings keep to the next links."""
        successors = {} if settings.advisory else settings.buses
        return {name: bus.hand_over(successors.get(name)) for name, bus in self.buses.items()}

    def take_over(self, handed_over: dict[str, Setpoints]) -> None:
        for name, bus in self.buses.items():
            bus.take_over(handed_over.get(name, {}))

    def relinquish(self) -> list[BackgroundTask]:
        """As the service stops: begin to release and close the links that would keep its commands."""
        return [self._runtime.start(bus.stop) for bus in self.buses.values() if bus.keeps_commands]

    def close(self) -> None:
        self._opened.close()
