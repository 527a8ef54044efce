"""All the ways out of a site's controller. The simulator replaces each of them."""

from typing import Any

from daemon.database import open_database
from daemon.database.base import Database
from daemon.links import notification
from daemon.links.base import Broker, Bus
from daemon.links.bus import open_bus
from daemon.links.mqtt import MqttPublisher
from daemon.runtime import SYSTEM, Runtime
from daemon.settings import MqttSettings, Settings
from daemon.settings.links import BusSettings


class Ports:
    """Opens the real database, field buses, brokers and notification addresses, on the system's clock."""

    runtime: Runtime = SYSTEM

    def database(self, settings: Settings) -> Database:
        return open_database(settings)

    def bus(self, name: str, link: BusSettings[Any]) -> Bus:
        return open_bus(link)

    def publisher(self, name: str, site: str, broker: MqttSettings) -> Broker:
        return MqttPublisher(site, broker)

    def notify(self, url: str, message: notification.Notification) -> None:
        notification.send(url, message)

    def ping(self, url: str) -> None:
        notification.ping(url)
