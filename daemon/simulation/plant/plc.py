"""How a simulated plant gets its setpoints: from a PLC's registers, or from points with an expiry."""

import math
from collections.abc import Mapping
from typing import Any

from daemon.database.base import Database, Query
from daemon.links.base import Bus
from daemon.links.scaling import value_of
from daemon.settings import Settings
from daemon.settings.links import BusSettings, ModbusLink, Register
from daemon.settings.net_power import NET_KW, directions_of
from daemon.simulation.plant.station import Station
from daemon.simulation.plant.whole_steps import metered_names
from ies_model.core.base import StepFields
from ies_model.devices.component import FieldKind
from ies_model.operation import Step
from ies_model.site import Site

WATCHDOG_S = 120  # as the manual asks of a PLC; also how long a plant keeps an expired setpoint
LARGEST_INT16 = 32767
OVERLOAD = 3  # a meter's range, in ratings
UNRATED_KW = 30_000  # the range of a meter on a part that has no rating


class Plc:
    """A PLC as the manual asks: a watchdog on the heartbeat, and local control for an absent field.

    If the link gives it nothing to time, it keeps its setpoints for ever.
    """

    def __init__(
        self, site: Site, link: BusSettings[Any], registers: Bus, watchdog_s: float = WATCHDOG_S
    ) -> None:
        self._site, self.link, self._registers = site, link, registers
        self._watchdog_s = watchdog_s if link.has_watchdog else math.inf
        self._heartbeat = 0.0
        self._fed_at = -math.inf

    def setpoints(self, written_at: float, now: float) -> Step:
        """The setpoints in the registers. There are none once the watchdog has run out.

        `written_at` is when any register was last written. Without a heartbeat, that feeds the watchdog.
        """
        heartbeat = self._registers.read(self.link.heartbeat).number if self.link.heartbeat else written_at
        if heartbeat != self._heartbeat:
            self._heartbeat, self._fed_at = heartbeat, written_at
        if self._fed_at == -math.inf or now - self._fed_at > self._watchdog_s:
            return {}
        setpoints: Step = {}
        for (name, field), point in self.link.written.items():
            if (value := value_of(point, self._registers.held(point))) is not None:
                directions = directions_of(self._site.components[name]) if field == NET_KW else None
                setpoints.setdefault(name, {}).update(
                    directions.split(value) if directions else {field: value}
                )
        return setpoints


def scale_factors(site: Site, link: BusSettings[Any]) -> dict[Register, int]:
    """For each point with an `exponent_address`, a power of ten with which it fits 16 bits."""
    if not isinstance(link, ModbusLink):
        return {}
    places, exponents = {}, dict[tuple[int, str, int], int]()
    for (name, field), point in (*link.written.items(), *link.polled.items()):
        if point.exponent_address is not None and (component := site.components.get(name)):
            largest = 1.0
            if component.kind_of(field) == FieldKind.FLOW:
                largest = min(OVERLOAD * component.rating_kw, UNRATED_KW)
            exponent = math.ceil(math.log10(max(largest, 1) * abs(point.scale) / LARGEST_INT16))
            place = places[point] = link.unit_of(point), point.table, point.exponent_address
            exponents[place] = max(exponent, exponents.get(place, exponent))  # points may share one
    return {point: exponents[place] for point, place in places.items()}


def polled_value(station: Station, name: str, field: str, now: float) -> float | None:
    """What a PLC shows in a polled point: a reading, or for `net_kw` the difference of two."""
    component = station.plant.site.components[name]
    directions = directions_of(component) if field == NET_KW else None
    if not directions:
        value = station.reading(name, field, now)
        if value is not None and component.kind_of(field) == FieldKind.SOC:
            return max(value, 0.0)  # an unsigned register cannot show the noise around empty
        return value
    given_kw, taken_kw = (station.reading(name, flow, now) for flow in directions)
    return None if given_kw is None or taken_kw is None else given_kw - taken_kw


def stored_setpoints(settings: Settings, database: Database, now: int) -> Step:
    """Each component's newest setpoint that is not dated in the future, with its `valid_until`."""
    keys = [
        (name, field)
        for name in metered_names(settings)
        for field in (*settings.components[name].setpoint_fields, "valid_until")
    ]
    queries = [
        Query("setpoint", field, {"site": settings.name, "device": name}, None, now + 1, "last")
        for name, field in keys
    ]
    last = {key: series[0][-1] for key, series in zip(keys, database.read(queries), strict=True) if series}
    setpoints: Step = {}
    for (name, field), (time, value) in last.items():
        if time == last.get((name, "valid_until"), [None])[0]:  # never a field of an older point
            setpoints.setdefault(name, {})[field] = float(value)
    return setpoints


def unexpired(setpoints: Mapping[str, StepFields], now: float, handover_s: float) -> Step:
    """Those that are valid, or that expired less than `handover_s` ago."""
    return {name: fields for name, fields in setpoints.items() if now < fields["valid_until"] + handover_s}
