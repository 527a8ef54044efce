"""Opens all the links of one site, and sends setpoints to them together."""

from contextlib import ExitStack, closing
from functools import partial
from importlib.util import find_spec

from daemon.database.base import Points
from daemon.links.base import PlantLink
from daemon.links.bus import BusLink
from daemon.links.ports import Ports
from daemon.links.recorder import Recorder
from daemon.settings import MqttSettings, Settings
from ies_model.errors import InputError
from ies_model.events import Event

LIBRARIES = {"modbus": "pymodbus", "mqtt": "paho", "opcua": "asyncua"}  # by protocol, which names the extra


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
    """A site's open links. Without `reach_plant`, none is opened."""

    def __init__(
        self, settings: Settings, recorder: Recorder, ports: Ports, *, reach_plant: bool = True
    ) -> None:
        self.settings, self._recorder = settings, recorder
        self._has_polled = False
        self.buses: dict[str, BusLink] = {}
        self.by_name: dict[str, PlantLink] = {}
        self._opened = ExitStack()
        if not reach_plant:
            return
        with ExitStack() as opened:
            for name, bus in settings.buses.items():
                record = partial(recorder.record, bus.store_every_s)
                link = BusLink(name, bus, ports.bus(name, bus), record, ports.runtime)
                self.by_name[name] = self.buses[name] = opened.enter_context(closing(link))
            for table, broker in brokers(settings).items():
                name = table.removeprefix("links.")
                self.by_name[name] = opened.enter_context(
                    closing(ports.publisher(name, settings.name, broker))
                )
            self._opened = opened.pop_all()

    def poll_first(self) -> bool:
        """Poll each bus into the database, on the first call only. Return whether it did.

        The first cycle then starts from the plant as it is.
        """
        if self._has_polled or not any(link.read for link in self.settings.buses.values()) or not self.buses:
            return False
        self._has_polled = True
        for link in self.buses.values():
            link.poll()
        if not self._recorder.is_database_down:
            self._recorder.deliver()
        return True

    def publish(self, setpoints: list[Points]) -> list[Event]:
        """Send setpoints over every link, unless the site is advisory. Return warnings."""
        setpoints = [] if self.settings.advisory else setpoints
        warnings = [warning for link in self.by_name.values() for warning in link.publish(setpoints)]
        return [*warnings, self._recorder.trouble] if self._recorder.trouble else warnings

    def close(self) -> None:
        self._opened.close()
