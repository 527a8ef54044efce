"""All the links of one site, as one."""

from contextlib import ExitStack, closing
from functools import partial
from importlib.util import find_spec

from daemon.database.base import Points
from daemon.links.base import PlantLink
from daemon.links.bus import BusLink
from daemon.links.mqtt import Publisher
from daemon.links.recorder import Recorder
from daemon.settings import MqttSettings, Settings
from ies_model.errors import InputError
from ies_model.events import Event

LIBRARIES = {"modbus": "pymodbus", "mqtt": "paho", "opcua": "asyncua"}  # by protocol, which names the extra


def check_installed(settings: Settings) -> None:
    tables = {f"links.{name}": str(link.protocol) for name, link in settings.links.items()}
    for table, extra in (tables | ({"mqtt": "mqtt"} if settings.mqtt else {})).items():
        if find_spec(LIBRARIES[extra]) is None:
            raise InputError(f"[{table}] needs the {extra} extra; install iesd with [{extra}]")


def brokers(settings: Settings) -> dict[str, MqttSettings]:
    """By the name of their table."""
    found = {f"links.{name}": link for name, link in settings.links.items() if isinstance(link, MqttSettings)}
    return {**found, "mqtt": settings.mqtt} if settings.mqtt else {**found}


class Links:
    def __init__(self, settings: Settings, recorder: Recorder, *, reach_plant: bool = True) -> None:
        self.settings, self._recorder, self._has_polled = settings, recorder, False
        self.buses: dict[str, BusLink] = {}
        self.each: dict[str, PlantLink] = {}
        with ExitStack() as opened:
            for name, bus in settings.buses.items() if reach_plant else ():
                link = opened.enter_context(
                    closing(BusLink(name, bus, partial(recorder.record, bus.store_every_s)))
                )
                self.each[name] = self.buses[name] = link
            for table, broker in brokers(settings).items() if reach_plant else ():
                publisher = opened.enter_context(closing(Publisher(settings.name, broker)))
                self.each[table.removeprefix("links.")] = publisher
            self._opened = opened.pop_all()

    def poll_first(self) -> bool:
        """Into the store, so that the first cycle starts from the plant as it is. Returns whether it did."""
        if self._has_polled or not any(link.read for link in self.settings.buses.values()) or not self.buses:
            return False
        self._has_polled = True
        for link in self.buses.values():
            link.poll()
        if not self._recorder.is_database_down:
            self._recorder.deliver()
        return True

    def publish(self, setpoints: list[Points]) -> list[Event]:
        setpoints = [] if self.settings.advisory else setpoints
        warnings = [warning for link in self.each.values() for warning in link.publish(setpoints)]
        return [*warnings, self._recorder.trouble] if self._recorder.trouble else warnings

    def close(self) -> None:
        self._opened.close()
